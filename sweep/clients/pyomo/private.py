"""Pyomo's solvers extend it through private names, which any release may change."""

from pyomo.version import version

from engine.support.errors import InputError


def require(owner: object, *names: str) -> None:
    """Refuse to solve, rather than fail midway or have a setting ignored."""
    if missing := [name for name in names if not hasattr(owner, name)]:
        raise InputError(
            f"Pyomo {version} has no {', '.join(missing)} in its {type(owner).__name__}, which the "
            'solver "slp_sweep" needs; use SolverFactory("asl:slp-sweep"), or an earlier Pyomo'
        )
