"""The interface through which a sweep reports its progress."""

from collections import Counter

from sweep.progress import Progress


class Observer:
    """Ignores every event. Subclasses show them in a terminal or a notebook."""

    def say(self, message: str) -> None: ...

    def fail(self, message: str) -> None:
        """Once for each model and error, as its runs fail."""
        self.say(message)

    def begin(self, runs: int, paths: int, done_before: int) -> None: ...

    def advance(self, runs: int) -> None: ...

    def show(self, progress: Progress) -> None:
        """About once a second, while runs are made."""

    def end(self, runs_by_node: Counter[str]) -> None: ...
