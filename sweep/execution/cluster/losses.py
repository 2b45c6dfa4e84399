"""Why an actor will not answer, in Ray's own words where they say something."""

import re
import textwrap

_LONGEST = 600
_NO_CAUSE_KNOWN = "Worker unexpectedly exits with a connection error"
_NODE_HAS_DIED = "its node has died"
"""The exception keeps nothing else of that cause."""
_PADDING = re.compile(
    r"^\t\w+: .*|^The actor died unexpectedly before finishing this task\.|\x1b\[\d+m", re.MULTILINE
)
_TRACEBACK = re.compile(r"Traceback \(most recent call last\):|^  .*", re.MULTILINE)


class ActorLost(Exception):
    def __init__(self, cause: str, of_the_node: bool = False, is_lasting: bool = False) -> None:
        super().__init__(cause)
        self.of_the_node = of_the_node
        """Whether its whole node is known to be dead, preempted or out of reach."""
        self.is_lasting = is_lasting
        """Whether another actor would most likely meet the same end."""


def loss_of(error: Exception) -> ActorLost:
    from ray import exceptions

    if isinstance(error, exceptions.RayTaskError):
        return ActorLost(f"its worker raised {error.cause!r}", is_lasting=True)
    if isinstance(error, exceptions.RuntimeEnvSetupError):
        return ActorLost(gist(error), is_lasting=True)
    if isinstance(error, exceptions.OutOfMemoryError):
        return ActorLost(f"its node ran out of memory: {gist(error)}")
    if isinstance(error, exceptions.ActorUnavailableError):
        return ActorLost("it cannot be reached; its node may be gone", of_the_node=True)
    if _NO_CAUSE_KNOWN in str(error):
        return ActorLost("its process crashed or was killed")
    of_the_node = _NODE_HAS_DIED in str(error) or getattr(error, "preempted", False)
    return ActorLost(gist(error), of_the_node)


def gist(error: Exception) -> str:
    """On one line, without the actor's ids or the frames of a traceback."""
    text = _TRACEBACK.sub("", _PADDING.sub("", str(error)))
    return textwrap.shorten(text, _LONGEST, placeholder=" ...")
