"""How far a running sweep is. Its writer keeps this in the lock, where `status` finds it."""

from pydantic import BaseModel

from engine.support.errors import counted


class Progress(BaseModel, frozen=True):
    """Of the runs that are being made: in a calibration, those of the current round."""

    total: int
    done: int = 0
    """With the failed ones. Some may not be committed yet."""
    failed: int = 0
    rate: float = 0.0
    """Runs per second, lately."""
    seconds_left: float | None = None
    cpus: int = 0
    """Those that have a task."""

    def __str__(self) -> str:
        rate = f"{self.rate:,.0f}" if self.rate >= 10 else f"{self.rate:.2g}"
        left = [] if self.seconds_left is None else [f"about {_duration(self.seconds_left)} left"]
        cpus = f"{counted(self.cpus, 'CPU')} in use"
        done = f"{self.done:,} of {counted(self.total, 'run')} done"
        return ", ".join([done, f"{rate} a second", *left, cpus, f"{self.failed:,} failed"])


def _duration(seconds: float) -> str:
    if seconds < 100:
        return f"{max(seconds, 1):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:,.1f} h"
