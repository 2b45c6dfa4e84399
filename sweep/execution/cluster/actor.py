"""The actor, which wraps a `Worker`."""

import os
import sys
from pathlib import Path
from typing import Any


def users_folders() -> list[str]:
    """The folders that Ray adds to an actor's `sys.path`, except the one that holds this
    package."""
    script = os.path.dirname(os.path.realpath(sys.argv[0]))
    folders = {os.path.realpath(each) for each in (os.curdir, script, *sys.path[:1])}
    return sorted(folders - {str(Path(__file__).resolve().parents[3])})


def actor_class(home: str | None, users_folders: list[str]) -> type:
    """The class is local, so that Ray sends it by value. It can then report a node that lacks this
    package."""

    class Actor:
        def __init__(self) -> None:
            """It has no arguments, since Ray would import packages to read them."""
            # Ray puts them first, where a user's sweep.py or numpy.py is taken for the package.
            self.last = [each for each in sys.path if os.path.realpath(each) in users_folders]
            sys.path[:] = [each for each in sys.path if each not in self.last]
            self.worker: Any = None
            """Made by `load`, which can still answer if that fails."""

        def locate(self) -> tuple[str, str]:
            """The id and the address of its node."""
            import ray

            return ray.get_runtime_context().get_node_id(), ray.util.get_node_ip_address()

        def load(self) -> dict[str, str]:
            """Import the engine, and return its versions or why it cannot be imported."""
            if home is not None:
                os.environ["HOME"] = home
            try:
                from sweep.execution.worker import Worker
                from sweep.version import engine_versions

                self.worker = Worker(encodes=True)
                return engine_versions()
            except Exception as error:
                return {"engine": f"(cannot be imported: {error})"}
            finally:
                sys.path += self.last

        def execute(self, workload: Any, bundle: Any) -> Any:
            """A workload comes only with its first bundle. A copy frees Ray's memory of it."""
            import copy

            if workload is not None:
                self.workload = copy.deepcopy(workload)
            return self.worker.execute(self.workload, bundle)

        def pulse(self) -> Any:
            return self.worker.pulse()

    return Actor
