"""An elimination order for one working set, where the whole model's would give a dense factor.

In a pooling model most flows are held at zero. The rest have a factor hundreds of times sparser
than the model's, but only in an order of their own.
"""

import numpy as np

from engine.path.factors import analyse, fill_reducing_order
from engine.path.newton.kkt import KktSystem
from engine.path.newton.quadratic import Quadratic


def reordered(system: KktSystem, model: Quadratic) -> KktSystem:
    """For the model's working set, and any that holds more: no held variable may be set free."""
    pattern, is_variable = system.pattern, np.arange(len(model.working_set)) < len(model.gradient)
    used = (model.working_set == 0) == is_variable
    possible = used | ~is_variable
    entries = np.flatnonzero(possible[pattern.rows] & possible[pattern.columns])
    rows, columns = pattern.rows[entries], pattern.columns[entries]
    present = used[rows] & used[columns] & (model.matrix[entries] != 0)
    order = fill_reducing_order(rows[present], columns[present], len(used))
    order = np.concatenate((order[used[order]], np.flatnonzero(~used)))
    return system._replace(analysis=analyse(rows, columns, entries, order))
