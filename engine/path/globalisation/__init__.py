"""What makes the method converge from afar: step bounds, a merit function, and giving up."""

from engine.path.globalisation.acceptance import AcceptedStep, NewtonStep, choose
from engine.path.globalisation.best_points import BestPoints
from engine.path.globalisation.domain import Domain
from engine.path.globalisation.merit import Merit, TrialPoint, weight_of
from engine.path.globalisation.plateau import PlateauSearch
from engine.path.globalisation.progress import FAR, ProgressMonitor
from engine.path.globalisation.searched import CLEARLY, STATIONARY, SearchedPoint
from engine.path.globalisation.step_bounds import StepBounds
from engine.path.globalisation.trial_step import TrialStep
from engine.path.globalisation.trust_region import (
    after_newton_step,
    reopened,
    while_lp_leans,
    while_open,
)

__all__ = [
    "CLEARLY",
    "FAR",
    "STATIONARY",
    "AcceptedStep",
    "BestPoints",
    "Domain",
    "Merit",
    "NewtonStep",
    "PlateauSearch",
    "ProgressMonitor",
    "SearchedPoint",
    "StepBounds",
    "TrialPoint",
    "TrialStep",
    "after_newton_step",
    "choose",
    "reopened",
    "weight_of",
    "while_lp_leans",
    "while_open",
]  # fmt: skip
