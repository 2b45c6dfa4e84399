"""The Newton step on the LP's active set (SLP-EQP), which proposes the next assumed point."""

from engine.path.newton.sequence import first_base, go_on
from engine.path.newton.step import Layout, Newton, layout_of

__all__ = ["Layout", "Newton", "first_base", "go_on", "layout_of"]
