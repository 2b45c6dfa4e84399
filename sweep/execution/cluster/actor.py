"""The Ray actor, which wraps a `Worker`."""

from typing import Any


def actor_class(home: str | None, users_folders: list[str]) -> type:
    """The class is local, so that Ray sends it by value. It can then report a node that lacks this
    package."""

    class Actor:
        def __init__(self) -> None:
            """It has no arguments, since Ray would import packages to read them."""
            import os
            import sys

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
            import os
            import sys

            if home is not None:
                os.environ["HOME"] = home
            try:
                from sweep.execution.worker import Worker
                from sweep.version import engine_versions

                self.worker = Worker()
                return engine_versions()
            except Exception as error:
                return {"engine": f"(cannot be imported: {error})"}
            finally:
                sys.path += self.last

        def execute(self, task: Any) -> Any:
            return self.worker.execute(task)

        def pulse(self) -> int:
            return int(self.worker.pulse)

    return Actor
