"""Sparse factors of KKT matrices and of bases, whose bits do not depend on the processor."""

from engine.path.factors.blocks import SupernodalFactor, factorise_blocks, substitute_blocks
from engine.path.factors.ldl import (
    NONE,
    Factor,
    SymbolicFactor,
    analyse,
    factorise,
    fill_reducing_order,
    operations,
    substitute,
)
from engine.path.factors.lu import (
    UPDATES,
    Basis,
    Columns,
    backward,
    best_columns,
    empty_basis,
    factorise_basis,
    forward,
    has_room,
    replace,
    with_identity,
)
from engine.path.factors.supernodes import Supernodes, supernodes_of

__all__ = [
    "NONE",
    "UPDATES",
    "Basis",
    "Columns",
    "Factor",
    "SupernodalFactor",
    "Supernodes",
    "SymbolicFactor",
    "analyse",
    "backward",
    "best_columns",
    "empty_basis",
    "factorise",
    "factorise_basis",
    "factorise_blocks",
    "fill_reducing_order",
    "forward",
    "has_room",
    "operations",
    "replace",
    "substitute",
    "substitute_blocks",
    "supernodes_of",
    "with_identity",
]  # fmt: skip
