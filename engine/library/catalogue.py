"""How a built-in model is declared."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from engine.model.builder import Model, Variable

Build = Callable[[], Model]
Side = float | Sequence[float | None] | None


@dataclass(frozen=True)
class BuiltinModel:
    """How to build a model of the catalogue, and where it was published."""

    build: Build
    optimum: float
    """The best known objective. A local method may end elsewhere."""
    source: str


CATALOGUE: dict[str, BuiltinModel] = {}


def published(optimum: float, source: str) -> Callable[[Build], Build]:
    """List a model under the name of the function that builds it."""

    def register(build: Build) -> Build:
        CATALOGUE[build.__name__] = BuiltinModel(build, optimum, source)
        return build

    return register


def numbered(
    start: Sequence[float], lower: Side = None, upper: Side = None
) -> tuple[Model, list[Variable]]:
    """A model with variables x1, x2 and so on, as in the literature."""
    model = Model()
    lowers, uppers = (
        side if isinstance(side, Sequence) else [side] * len(start) for side in (lower, upper)
    )
    for number, (value, low, high) in enumerate(zip(start, lowers, uppers, strict=True), start=1):
        model.variable(f"x{number}", low, high, start=value)
    return model, model.variables
