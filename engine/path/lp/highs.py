"""HiGHS, for a sequence of LPs that share one sparsity pattern."""

import time
from typing import NamedTuple

import highspy
import numpy as np
from highspy import HighsBasisStatus, HighsModelStatus, HighsStatus

from engine.model.pattern import Pattern, column_starts
from engine.path.lp.crash import crash
from engine.path.lp.highs_monitor import HighsMonitor
from engine.path.precision import FEASIBLE, TOLERANCE
from engine.path.ticks import TickCost, is_long
from engine.path.work import Work
from engine.support.arrays import Flags, Floats, Indices

OptionValues = dict[str, bool | int | float | str]

_Highs: type[highspy.Highs] = getattr(highspy, "_Highs", highspy.Highs)
"""The private base class if it is there, since the public one adds a modelling layer, slowly."""

_OPTIONS: OptionValues = {
    "output_flag": False,
    "threads": 1,
    "primal_feasibility_tolerance": TOLERANCE,
    "dual_feasibility_tolerance": TOLERANCE,
    "small_matrix_value": 1e-12,
}
_LARGE: OptionValues = {
    "primal_feasibility_tolerance": FEASIBLE,  # or a degenerate one can stall for its whole limit
    "dual_feasibility_tolerance": 1e-8,
    "small_matrix_value": 1e-10,
    "ipm_iteration_limit": 300,
}
_Strategy = highspy.simplex_constants.SimplexStrategy
_WARM: OptionValues = {
    "solver": "simplex",
    "presolve": "off",
    "simplex_strategy": int(_Strategy.kSimplexStrategyDual),
    "simplex_scale_strategy": 0,
    "simplex_dual_edge_weight_strategy": 1,  # Devex: steepest edge is dear to set up for few pivots
}
"""For an LP that comes scaled, and starts from the last one's basis."""
_FALLBACKS: tuple[OptionValues, ...] = (
    {"presolve": "on", "simplex_scale_strategy": 2},
    {"simplex_strategy": int(_Strategy.kSimplexStrategyPrimal), "simplex_scale_strategy": 2},
)
"""Tried in turn, from a cold start and with HiGHS's own scaling, when an LP fails."""
_INTERIOR: OptionValues = {"solver": "ipx", "presolve": "on", "simplex_scale_strategy": 2}
"""Tried before those on a large LP, and at once if it has no basis."""
_LONG_ROWS = 2500
"""From so many on an LP is watched however sparse it is, since it can crash HiGHS."""
_SPARE_PIVOTS, _PIVOTS_PER_DIMENSION = 1000, 5
"""An LP is taken to cycle after this many pivots, plus this many per row and column."""
_COLUMNWISE, _MINIMIZE = int(highspy.MatrixFormat.kColwise), int(highspy.ObjSense.kMinimize)

_PLACES = np.array(
    [HighsBasisStatus.kLower, HighsBasisStatus.kBasic, HighsBasisStatus.kUpper], dtype=object
)

_SIDES = {status: side for side, status in enumerate(_PLACES, start=-1)}
_BROKEN = HighsModelStatus.kSolveError, HighsModelStatus.kUnknown, HighsModelStatus.kNotset


class LpSolution(NamedTuple):
    values: Floats
    reduced_costs: Floats
    duals: Floats


class LinearProgram(NamedTuple):
    """An LP's data, but for the costs."""

    lower: Floats
    upper: Floats
    row_lower: Floats
    row_upper: Floats
    matrix: Floats


class LpUnsolved(Exception):
    def __init__(self, status: HighsModelStatus) -> None:
        super().__init__(status.name)
        self.unbounded = status in (
            HighsModelStatus.kUnbounded,
            HighsModelStatus.kUnboundedOrInfeasible,
        )


def _basis_of(columns: Indices, rows: Indices) -> highspy.HighsBasis:
    basis = highspy.HighsBasis()
    basis.col_status, basis.row_status = _PLACES[columns + 1].tolist(), _PLACES[rows + 1].tolist()
    basis.alien, basis.valid = False, True
    return basis


class Simplex:
    """Use one per descent: HiGHS remembers its past."""

    def __init__(
        self, pattern: Pattern, work: Work, large: bool = False, primal: bool = True
    ) -> None:
        """Without `primal` that method is no fallback. On a very degenerate LP it can loop without
        pivoting, where neither a limit nor an interrupt reaches it."""
        self._fallbacks = _FALLBACKS if primal else _FALLBACKS[:-1]
        self.large, self.tolerance = large, FEASIBLE if large else TOLERANCE
        self._height, self._width, self._work = pattern.height, pattern.width, work
        self._pattern = pattern
        self._starts = column_starts(pattern).astype(np.int32)
        self._rows = pattern.rows.astype(np.int32)
        self._continuous = np.zeros(pattern.width, dtype=np.int32)
        self._basis: highspy.HighsBasis | None = None
        began = time.perf_counter()
        self._highs = _Highs()
        # A count of pivots, unlike a time limit, ends a cycling LP at the same place every time.
        self._limit = _SPARE_PIVOTS + _PIVOTS_PER_DIMENSION * (pattern.height + pattern.width)
        # After so many, a large LP would have been quicker from a cold start.
        warm = 2 * (_SPARE_PIVOTS + pattern.height) if large else self._limit
        self._warm = _WARM | {"simplex_iteration_limit": warm}
        self._set(_OPTIONS | self._warm | (_LARGE if large else {}))
        long = pattern.height >= _LONG_ROWS or is_long(TickCost.BASIS_ENTRY, len(pattern.rows))
        self._call = HighsMonitor(self._highs, work).run if long else self._highs.run
        self._owns_scheduler = not long  # a watched run has its own thread's
        work.lp_seconds += time.perf_counter() - began

    def suggest(self, columns: Indices, rows: Indices) -> None:
        """Start from this basis: −1 at the lower bound, 1 at the upper, 0 basic."""
        self._basis = _basis_of(columns, rows)

    def perturb(self, is_on: bool) -> None:
        """Perturbed costs help a degenerate LP, but lead away from a basis that is optimal."""
        self._set({"dual_simplex_cost_perturbation_multiplier": float(is_on)})

    def solve(self, cost: Floats, program: LinearProgram, aside: bool = False) -> LpSolution:
        """The next LP starts from this one's basis, unless it is solved as an `aside`."""
        highs, began = self._highs, time.perf_counter()
        try:
            accepted = highs.passModel(
                self._width, self._height, len(self._rows), _COLUMNWISE, _MINIMIZE, 0.0, cost,
                program.lower, program.upper, program.row_lower, program.row_upper,
                self._starts, self._rows, program.matrix, self._continuous,
            )  # fmt: skip
            if accepted == HighsStatus.kError:
                self._work.lp_solves += 1
                raise LpUnsolved(HighsModelStatus.kModelError)
            if self._basis is not None:
                highs.setBasis(self._basis)
            self._run_until_solved(program)
            basis, solution = highs.getBasis(), highs.getSolution()
            if not aside:
                self._basis = basis if basis.valid else None
        finally:
            self._work.lp_seconds += time.perf_counter() - began
        return LpSolution(
            values=np.array(solution.col_value),
            reduced_costs=np.array(solution.col_dual),
            duals=np.array(solution.row_dual),
        )

    def basic(self) -> Flags:
        """The basic columns, and then rows, of the last LP."""
        basis = self._highs.getBasis()
        return np.array([each == _PLACES[1] for each in basis.col_status + basis.row_status])

    def crash(self, matrix: Floats, free_rows: Flags) -> Flags:
        """Start from a basis of as many columns as are independent in the rows that are not free.
        Return the basic columns, followed by the basic rows."""
        freedom = np.append(np.full(self._width, np.inf), np.where(free_rows, np.inf, 0.0))
        basic = crash(self._pattern, matrix, freedom, self._work)
        self._basis = _basis_of(*np.split(basic.astype(np.int64) - 1, [self._width]))
        return basic

    def _run_until_solved(self, program: LinearProgram) -> None:
        cold = self.large and self._basis is None
        status = HighsModelStatus.kNotset if cold else self._run()
        if self.large and status in _BROKEN and self._mend_basis(program):
            status = self._run()
        for options in (_INTERIOR, *self._fallbacks) if self.large else self._fallbacks:
            if status in (HighsModelStatus.kOptimal, HighsModelStatus.kUnbounded):
                break
            self._highs.clearSolver()
            self._set(options | {"simplex_iteration_limit": self._limit})
            status = self._run()
            self._set(self._warm)
        if status != HighsModelStatus.kOptimal:
            raise LpUnsolved(status)

    def _mend_basis(self, program: LinearProgram) -> bool:
        """Swap out the few columns with which the last basis has become almost singular here, as
        it does when a flow falls to almost zero. Return whether there was a basis."""
        if (basis := self._basis) is None:
            return False
        places = np.array([_SIDES.get(each, -1) for each in basis.col_status + basis.row_status])
        fixed = np.append(program.lower == program.upper, program.row_lower == program.row_upper)
        freedom = np.where(places == 0, np.inf, 1.0 * ~fixed)
        basic = crash(self._pattern, program.matrix, freedom, self._work)
        places = np.where(basic, 0, places - (places == 0))
        self._highs.clearSolver()
        self._highs.setBasis(_basis_of(places[: self._width], places[self._width :]))
        return True

    def _run(self) -> HighsModelStatus:
        failed = self._call() == HighsStatus.kError
        if failed and self._highs.getModelStatus() == HighsModelStatus.kNotset:
            # HiGHS refuses one thread if the program has already used it with more. The simplex
            # is serial either way.
            self._set({"threads": 0})
            self._call()
            self._owns_scheduler = False
        if self._owns_scheduler:  # or HiGHS would refuse more threads to the rest of the program
            self._highs.resetGlobalScheduler(False)
        self._count_work()
        return self._highs.getModelStatus()

    def _count_work(self) -> None:
        work, entries = self._work, len(self._rows)
        pivots = self._count("simplex_iteration_count")
        work.lp_solves, work.lp_iterations = work.lp_solves + 1, work.lp_iterations + pivots
        work.charge(TickCost.STEP)
        work.charge(TickCost.BASIS_ENTRY, entries)
        work.charge(TickCost.PIVOT, pivots * (self._height + entries))
        if self.large:
            work.charge(TickCost.BASIS_ENTRY, self._count("ipm_iteration_count") * entries)

    def _count(self, name: str) -> int:
        """After a failed run a count is uninitialised memory."""
        known, count = self._highs.getInfoValue(name)
        return int(count) if known == HighsStatus.kOk else 0

    def _set(self, options: OptionValues) -> None:
        for name, value in options.items():
            self._highs.setOptionValue(name, value)
