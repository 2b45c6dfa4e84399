"""Only workers that give the same results may add to one folder."""

from collections.abc import Mapping

from sweep.store.folder import Folder
from sweep.store.snapshot import Manifest
from sweep.version import OF_THE_MACHINE, differences


class Admission:
    """A folder without results takes its C library from the first worker, whatever the driver's."""

    def __init__(self, folder: Folder, manifest: Manifest, has_results: bool) -> None:
        self._folder, self._manifest, self._is_settled = folder, manifest, has_results

    def objection(self, versions: Mapping[str, str]) -> str | None:
        manifest = self._manifest
        machine = {name: value for name, value in versions.items() if name in OF_THE_MACHINE}
        software = {name: value for name, value in versions.items() if name not in machine}
        if changes := differences(manifest.engine, software):
            return f"differs from the driver ({', '.join(changes)})"
        changes = differences(manifest.engine, machine)
        if changes and self._is_settled:
            return f"differs from the nodes that made the other results ({', '.join(changes)})"
        if changes:
            manifest.engine |= machine
            manifest.write(self._folder)
        self._is_settled = True
        return None
