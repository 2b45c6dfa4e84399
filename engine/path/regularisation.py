"""The shifts of a KKT matrix's diagonal, for Newton steps and for the interior phase.

A small one lets it be factorised without pivoting (Vanderbei, 1995), and refinement takes that
out again. The *regularisation* is a share of a shift that would make the Hessian diagonally
dominant. It rises until the factor shows a convex model (Wächter and Biegler, 2006).
"""

from engine.path.precision import NEGLIGIBLE
from engine.support.kernel import helper

SHIFT = 1e-9
"""For a variable without curvature, and for a row that depends on others."""
MOST_SHIFT = 1e6
"""More regularisation, or more damping, leaves no step."""


@helper
def raised(regularisation: float, needed: float, rise: float, least: float) -> float:
    """What to try after one that was too little: first a little less than was last `needed`."""
    return max(rise * regularisation, needed / rise, least, NEGLIGIBLE)
