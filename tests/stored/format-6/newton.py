"""Gauss-Newton steps towards the rows, with its own stop marked."""

import numpy as np


def iterate(problem):
    x = problem.start
    for iteration in range(1, 9):
        jacobian = problem.derivatives(x)[1].toarray()
        rows = problem.values(x)[1]
        missed = rows - np.clip(rows, problem.row_lower, problem.row_upper)
        x = x - np.linalg.lstsq(jacobian, missed, rcond=None)[0]
        yield {"x": x, "stop": iteration == 2}
