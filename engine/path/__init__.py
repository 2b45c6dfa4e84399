"""Where a run goes: the iterates, as a function of the model and the path controls alone.

`descent.py` has the loop. Each folder is a part of the method, used only through its `__init__`.
"""

from engine.path.measure import step_sizes
from engine.path.path import Path, is_too_dense, prepare

__all__ = ["Path", "is_too_dense", "prepare", "step_sizes"]
