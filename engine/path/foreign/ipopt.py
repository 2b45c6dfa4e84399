"""Ipopt, as CasADi ships it, through its iteration callback."""

import ctypes
import os
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

import casadi
import numpy as np

from engine.controls.ipopt import PINNED
from engine.model.problem import Problem
from engine.path.foreign.iterates import ForeignIterate
from engine.path.foreign.solver import ForeignSolver, Launch, SolverEnding, SolverExit
from engine.path.foreign.solver_thread import Emit, SolverThread
from engine.support.arrays import Floats
from engine.support.errors import InputError

_QUIET = {"print_time": False, "show_eval_warnings": False, "inputs_check": False}
_OPTIONS = {
    **PINNED,
    "max_iter": 2**31 - 1,  # iterlimit decides
    "option_file_name": "",  # an ipopt.opt would change results unseen
}
_ENDINGS: dict[str, SolverEnding] = {
    "Solve_Succeeded": "solver",
    "Solved_To_Acceptable_Level": "solver",
    "Feasible_Point_Found": "solver",
    "Infeasible_Problem_Detected": "infeasible",
    "Diverging_Iterates": "unbounded",
    "Invalid_Number_Detected": "evaluation_error",
}
_MOST_NULL_STEPS = 3000
"""In a row. It is Ipopt's own limit, which `iterlimit` replaces only for steps that move."""


def ipopt_on(
    problem: Problem, start: Floats, options: Mapping[str, object], **more: object
) -> "partial[dict[str, casadi.DM]]":
    """A call that solves. `options` are Ipopt's, and `more` are CasADi's."""
    rows, bounds = problem.symbolic_rows, problem.bounds
    model = {"x": problem.symbolic_x, "f": rows[-1], "g": rows[:-1, 0]}
    own = {"print_level": 0, "sb": "yes", **options}
    more = {**_QUIET, "calc_lam_p": False, "ipopt": own, **more}
    data = dict(zip(("x0", "lbx", "ubx", "lbg", "ubg"), (start, *bounds), strict=True))
    solver = casadi.nlpsol("ipopt", "ipopt", model, more)
    return partial(solver, **{name: casadi.DM(values) for name, values in data.items()})


class _IterationCallback(casadi.Callback):  # type: ignore[misc]
    """Passes x and the row multipliers to `report`, at the start and after each iteration."""

    def __init__(self, problem: Problem) -> None:
        super().__init__()
        self._lengths = {"x": problem.pattern.width, "lam_g": problem.pattern.height}
        self.report: Callable[[Any, Any], bool] | None = None
        self.construct("listener", {})

    def get_n_in(self) -> int:
        return int(casadi.nlpsol_n_out())

    def get_sparsity_in(self, place: int) -> casadi.Sparsity:
        length = self._lengths.get(casadi.nlpsol_out(place))
        return casadi.Sparsity(0, 0) if length is None else casadi.Sparsity.dense(length)

    def eval(self, arguments: list[Any]) -> list[int]:
        named = dict(zip(casadi.nlpsol_out(), arguments, strict=True))
        assert self.report is not None
        return [int(not self.report(named["x"], named["lam_g"]))]


class _RepeatFilter:
    """Passes on the points that are new. Ipopt repeats one at each end of a restoration phase."""

    def __init__(self, sense: float, emit: Emit) -> None:
        self._sense, self._emit = sense, emit
        self._last: ForeignIterate | None = None
        """At first where Ipopt begins: the start, pushed inside its bounds."""
        self._is_wanted, self.null_steps = True, 0

    def report(self, x: casadi.DM, multipliers: casadi.DM, is_final: bool = False) -> bool:
        point, duals, last = x.full().ravel(), -self._sense * multipliers.full().ravel(), self._last
        iterate = ForeignIterate(
            point, duals if np.isfinite(duals).all() else None, has_rough_duals=True
        )
        if last is None and not is_final:
            self._last = iterate
        elif self._is_wanted and np.isfinite(point).all() and self._is_new(iterate, is_final):
            self._last, self.null_steps = iterate, 0
            self._is_wanted = self._emit(iterate._replace(assumed=last.x if last else None))
        elif self._is_wanted:
            self.null_steps += 1
            self._is_wanted = self._emit(None) and self.null_steps < _MOST_NULL_STEPS
        return self._is_wanted

    def _is_new(self, iterate: ForeignIterate, is_final: bool) -> bool:
        if self._last is None or (iterate.x != self._last.x).any():
            return True
        return is_final and bool(np.any(iterate.duals != self._last.duals))


def ipopt_with(options: Mapping[str, object]) -> ForeignSolver:
    def load(problem: Problem, start: Floats) -> Launch:
        callback = _IterationCallback(problem)
        solve = ipopt_on(problem, start, {**_OPTIONS, **options}, iteration_callback=callback)
        return partial(SolverThread, partial(_run, problem.sense, solve, callback), is_python=False)

    return ForeignSolver(name="ipopt", load=load)


def _run(sense: float, solve: Any, callback: _IterationCallback, emit: Emit) -> SolverExit:
    repeat_filter = _RepeatFilter(sense, emit)
    callback.report = repeat_filter.report
    _use_one_thread()
    found = solve()
    status = solve.func.stats()["return_status"]
    if status == "Invalid_Option":
        raise InputError("Ipopt refuses this combination of options")
    if repeat_filter.null_steps >= _MOST_NULL_STEPS:
        return SolverExit("stalled", f"Ipopt has not moved in {_MOST_NULL_STEPS:,} iterations")
    if (ending := _ENDINGS.get(status, "stalled")) == "solver":
        repeat_filter.report(found["x"], found["lam_g"], is_final=True)
    return SolverExit(ending, f"Ipopt ends with {status}")


def _use_one_thread() -> None:
    """The BLAS in CasADi's wheel rounds differently with each number, and Ray would set its own."""
    with suppress(OSError):
        ctypes.CDLL("libcasadi-tp-openblas.so.0", os.RTLD_NOLOAD).openblas_set_num_threads(1)


IPOPT = ipopt_with({})
