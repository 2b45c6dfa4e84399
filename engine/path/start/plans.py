"""Tell a *plan*, which a path stays by, from a guess, which it may leave."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from engine.model.pattern import times
from engine.model.point import Point, violations
from engine.model.problem import Hessian, Problem
from engine.model.rows import relative_violations
from engine.path.lp import MOST_SUPERBASICS
from engine.path.precision import NEARBY
from engine.support.arrays import Flags, Floats

_BLEND = 2
"""Rows of products that make a model a blend: a pool's balance, and a product's quality."""
FEW = 0.05
"""The share of the rows, or of the variables, that is few."""


class Plan(NamedTuple):
    """With what an earlier solve knew of it, where it comes from one."""

    point: Point
    duals: Floats | None = None
    """For the objective that is minimised."""
    step_bounds: Floats | None = None


def product_rows(problem: Problem, hessian: Hessian) -> Flags:
    """The rows of a blend: their terms are linear in each variable alone, and none is free."""
    pattern, terms, bounds = hessian.pattern, problem.term_pattern, problem.bounds
    unlike = np.isinf(bounds.lower) & np.isinf(bounds.upper)
    unlike[pattern.rows[pattern.rows == pattern.columns]] = True
    products = np.append(problem.is_nonlinear_row, False)
    products[problem.term_rows[terms.rows[unlike[terms.columns]]]] = False
    return products[:-1]


def is_blend(problem: Problem) -> bool:
    if np.count_nonzero(problem.is_nonlinear_row) < _BLEND or not problem.hessian:
        return False
    return bool(np.count_nonzero(product_rows(problem, problem.hessian)) >= _BLEND)


def is_mostly_products(problem: Problem) -> bool:
    products = product_rows(problem, problem.hessian).sum() if problem.hessian else 0
    return bool(2 * products > problem.is_nonlinear_row.sum())


def is_large(problem: Problem, controls: Mapping[str, float]) -> bool:
    return problem.pattern.width + problem.pattern.height >= controls["interiorsize"]


def about_works(problem: Problem, point: Point, sizes: Floats) -> bool:
    """The plant is not idle, and no row is further off than rounding the values could put it."""
    slack = NEARBY * times(problem.pattern, np.abs(point.jacobian), sizes)
    is_near = violations(point.rows, problem.bounds) <= slack
    is_near |= relative_violations(problem.rows, point, sizes) <= NEARBY
    return point.finite and bool(point.terms.any() and is_near.all())


def was_solved(problem: Problem, point: Point, sizes: Floats) -> bool:
    """Its nonlinear equalities hold as no guess would make them, and so do its other rows, but for
    the few that changed data can break."""
    bounds, missed = problem.bounds, relative_violations(problem.rows, point, sizes)
    in_use = np.bincount(problem.term_rows, point.terms != 0, len(missed) + 1)[:-1] > 0
    balances = missed[in_use & (bounds.row_lower == bounds.row_upper)]
    if not (point.finite and len(balances)):
        return False
    return bool(max(np.mean(balances > NEARBY**2), np.mean(missed > NEARBY)) <= FEW)


def has_little_freedom(problem: Problem, point: Point, sizes: Floats) -> bool:
    """Bounds and rows hold nearly all of a plan. A start that only meets its equations may instead
    come from a simulation at some guess of the controls."""
    bounds, near = problem.bounds, NEARBY**2
    free = np.minimum(point.x - bounds.lower, bounds.upper - point.x) > near * sizes
    room = np.minimum(point.rows - bounds.row_lower, bounds.row_upper - point.rows)
    held = room <= near * times(problem.pattern, np.abs(point.jacobian), sizes)
    return bool(np.count_nonzero(free) - np.count_nonzero(held) <= MOST_SUPERBASICS)
