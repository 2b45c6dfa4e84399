"""Find the limits that a calibration's result is over."""

from collections.abc import Iterator
from typing import Literal, NamedTuple

from sweep.calibration.schema import CalibrationData, Contender, Estimate

Limit = Literal["budget", "allowance", "work_budget", "confidence"]
Side = Literal["training", "held_out", "cross_validation"]


class Breach(NamedTuple):
    limit: Limit
    """Its key under [calibrate]."""
    side: Side
    is_sure: bool
    """False if the excess may be chance: the figure's interval reaches the limit."""


def breaches_of(found: CalibrationData) -> list[Breach]:
    """False stops come first. Only `meets_budget` tells of the search's margin in training."""
    if found.guarantee and not found.guarantee.certified:
        return [Breach(limit="confidence", side="held_out", is_sure=True)]
    breaches = sorted(_tested(found), key=lambda each: each.limit != "budget")
    if found.guarantee is None and found.tuned.training_false > found.budget:
        breaches.insert(0, Breach(limit="budget", side="training", is_sure=True))
    if not (breaches or found.meets_budget):
        limit: Limit = "allowance" if found.work_budget is None else "work_budget"
        breaches.append(Breach(limit=limit, side="training", is_sure=False))
    return breaches


def _tested(found: CalibrationData) -> Iterator[Breach]:
    sides: dict[Side, Contender | None] = {
        "held_out": found.contender("tuned"),
        "cross_validation": found.cross_validation,
    }
    for side, each in sides.items():
        if each is None:
            continue
        rate = each.false_convergence
        figures: dict[Limit, tuple[Estimate | None, float | None]] = {
            # Not rounded, or 2 of 3 would be over a budget of two thirds.
            "budget": (rate.model_copy(update={"value": rate.count / rate.of}), found.budget),
            "allowance": (each.given_up, found.allowance),
            "work_budget": (each.versus_defaults, found.work_budget),
        }
        for limit, (figure, most) in figures.items():
            if figure and most is not None and figure.value > most:
                yield Breach(limit=limit, side=side, is_sure=figure.low > most)
