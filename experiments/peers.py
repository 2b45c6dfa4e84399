"""Other solvers on the same compiled model, at their defaults and from the file's start.

Each function does its loading and returns a function that solves. That gives the point, and a
way to ask how the solver stopped, so that asking is not timed.
"""

import time
from collections.abc import Callable

import numpy as np
from scipy.optimize import Bounds, minimize

from engine.model.problem import Problem
from engine.path.foreign.ipopt import ipopt_on
from engine.support.arrays import Floats

Returned = tuple[Floats, Callable[[], str]]
Solve = Callable[[], Returned]


def _start(problem: Problem) -> Floats:
    return np.nan_to_num(problem.start)


def ipopt(problem: Problem, seconds: float) -> Solve:
    solve = ipopt_on(problem, _start(problem), {"max_wall_time": seconds})
    return lambda: (solve()["x"].full().ravel(), lambda: solve.func.stats()["return_status"])


def slsqp(problem: Problem, seconds: float) -> Solve:
    pattern, lower, upper = problem.pattern, problem.bounds.row_lower, problem.bounds.row_upper

    def jacobian(x: Floats) -> Floats:
        dense = np.zeros((pattern.height, pattern.width))
        dense[pattern.rows, pattern.columns] = problem.evaluate(x).jacobian
        return dense

    def constraint(kind: str, rows: np.ndarray, side: Floats, sign: float) -> dict[str, object]:
        return {
            "type": kind,
            "fun": lambda x: sign * (problem.values(x)[1] - side)[rows],
            "jac": lambda x: sign * jacobian(x)[rows],
        }

    groups = (
        ("eq", lower == upper, lower, 1.0),
        ("ineq", (lower < upper) & np.isfinite(lower), lower, 1.0),
        ("ineq", (lower < upper) & np.isfinite(upper), upper, -1.0),
    )

    def solve() -> Returned:
        deadline = time.perf_counter() + seconds

        def watch(_: Floats) -> None:
            if time.perf_counter() > deadline:
                raise StopIteration

        result = minimize(
            lambda x: problem.values(x)[0],
            np.clip(_start(problem), problem.bounds.lower, problem.bounds.upper),
            jac=lambda x: problem.evaluate(x).gradient,
            method="SLSQP",
            bounds=Bounds(problem.bounds.lower, problem.bounds.upper),
            constraints=[constraint(*group) for group in groups if group[1].any()],
            options={"maxiter": 1000},
            callback=watch,
        )
        return result.x, lambda: f"status {result.status}"

    return solve


def uno_filter_slp(problem: Problem, seconds: float) -> Solve:
    import unopy

    def into(values: Callable[[Floats], Floats]) -> Callable[[Floats, Floats], None]:
        def write(x: Floats, output: Floats) -> None:
            output[:] = values(x)

        return write

    pattern = problem.pattern
    model = unopy.Model(
        unopy.PROBLEM_NONLINEAR,
        pattern.width,
        problem.bounds.lower,
        problem.bounds.upper,
        unopy.ZERO_BASED_INDEXING,
    )
    model.set_objective(
        unopy.MINIMIZE, lambda x: problem.values(x)[0], into(lambda x: problem.evaluate(x).gradient)
    )
    if pattern.height:
        model.set_constraints(
            pattern.height,
            into(lambda x: problem.values(x)[1]),
            problem.bounds.row_lower,
            problem.bounds.row_upper,
            len(pattern.rows),
            pattern.rows.tolist(),
            pattern.columns.tolist(),
            into(lambda x: problem.evaluate(x).jacobian),
        )
    model.set_initial_primal_iterate(_start(problem))
    solver = unopy.UnoSolver()
    solver.set_preset("filterslp")
    solver.set_option("logger", "SILENT")
    solver.set_option("time_limit", float(seconds))

    def solve() -> Returned:
        result = solver.optimize(model)
        x = np.array(result.primal_solution)[: pattern.width]
        return x, lambda: result.optimization_status.name

    return solve


PEERS = {"ipopt": ipopt, "uno": uno_filter_slp, "slsqp": slsqp}
