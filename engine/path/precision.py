"""What the whole method takes for small. All are relative to a scale or a size.

None can be a target, since those are stop controls.
"""

ROUNDING = 1e-15
"""The error to expect of a computed value: a few units in the last place."""
NEGLIGIBLE = 1e-12
"""What is left of a sum that has cancelled, and a step that is no move."""
TOLERANCE = 1e-9
"""What an LP or a QP cannot tell from zero."""
FEASIBLE = 1e-7
"""The path's own idea of feasible."""
OPTIMAL = 1e-5
"""And of a gain that is not worth having."""
NEARBY = 1e-2
"""A step over which a linearisation can be trusted, or what a row may be off by after one."""
