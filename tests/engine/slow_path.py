"""A real path on a made-up clock."""

from dataclasses import replace

from engine.path import Path


class SlowPath(Path):
    """Each iteration takes ten seconds, with a pulse after each of the first nine."""

    clock = 0

    def __iter__(self):
        self.work.pulse = lambda: None  # the real clock must not be heard
        for measured in super().__iter__():
            for _ in range(9):
                self.clock += 1
                self.pulse()
            self.clock += 1
            yield replace(measured, seconds=float(self.clock))

    def pulse(self):
        if self.work.watcher:
            self.work.watcher(replace(self.work.total(), seconds=float(self.clock)))
