"""Who hears how a sweep goes."""

from collections import Counter


class Observer:
    """This one says nothing."""

    def say(self, message: str) -> None: ...

    def begin(self, runs: int, paths: int, done_before: int) -> None: ...

    def advance(self, runs: int) -> None: ...

    def end(self, runs_by_node: Counter[str]) -> None: ...
