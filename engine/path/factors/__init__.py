"""Sparse LDLᵀ factors of KKT matrices, whose bits do not depend on the processor."""

from engine.path.factors.blocks import factorise_blocks, substitute_blocks
from engine.path.factors.ldl import (
    Factor,
    SymbolicFactor,
    analyse,
    factorise,
    fill_reducing_order,
    operations,
    substitute,
)
from engine.path.factors.supernodes import Supernodes, supernodes_of

__all__ = [
    "Factor",
    "Supernodes",
    "SymbolicFactor",
    "analyse",
    "factorise",
    "factorise_blocks",
    "fill_reducing_order",
    "operations",
    "substitute",
    "substitute_blocks",
    "supernodes_of",
]  # fmt: skip
