"""Only workers that give the same results may add to one folder."""

from collections.abc import Callable, Mapping

from sweep.store.transaction import Store
from sweep.version import OF_THE_MACHINE, differences

Objection = Callable[[Mapping[str, str]], str | None]
"""Says why a worker with these versions may not take part, or None if it may."""


def other_software(ours: Mapping[str, str], theirs: Mapping[str, str]) -> str | None:
    software = {name: value for name, value in theirs.items() if name not in OF_THE_MACHINE}
    changes = differences(ours, software)
    return f"differs from the driver ({', '.join(changes)})" if changes else None


class Admission:
    """A folder without results takes its C library from the first worker, whatever the driver's."""

    def __init__(self, store: Store, has_results: bool) -> None:
        self._store, self._is_settled = store, has_results

    def objection(self, versions: Mapping[str, str]) -> str | None:
        engine = self._store.snapshot.engine
        if cause := other_software(engine, versions):
            return cause
        machine = {name: value for name, value in versions.items() if name in OF_THE_MACHINE}
        changes = differences(engine, machine)
        if changes and self._is_settled:
            return f"differs from the nodes that made the other results ({', '.join(changes)})"
        if changes:
            with self._store.transaction() as transaction:
                transaction.update(engine=engine | machine)
        self._is_settled = True
        return None
