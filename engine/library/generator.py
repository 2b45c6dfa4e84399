"""Pooling networks of any size."""

import random

from engine.library.network import Feed, Product, pooling_model
from engine.model.builder import Model
from engine.support.errors import InputError

SIZE_LIMIT = 1_000_000
_FEEDS = 4


def random_pooling(sources: int, pools: int, products: int, qualities: int, seed: int) -> Model:
    """A pooling model that depends on its arguments alone. Cleaner sources cost more."""
    if min(sources, pools, products, qualities) < 1:
        raise InputError("a pooling network needs a source, a pool, a product and a quality")
    if (sources + pools) * (products + _FEEDS) * qualities > SIZE_LIMIT:
        raise InputError(f"a pooling network may have at most about {SIZE_LIMIT:,} terms")
    draw = random.Random(seed).random  # the one method whose stream Python promises to keep

    def between(low: float, high: float) -> float:
        return round(low + (high - low) * draw(), 2)

    def priced(low: float, high: float, base: float) -> tuple[float, list[float]]:
        levels = [between(low, high) for _ in range(qualities)]
        return round(base - 3 * levels[0] + between(0, 3), 2), levels

    supplies = {f"s{i}": Feed(*priced(0.5, 4, 17), between(50, 300)) for i in range(sources)}
    demands = {}
    for index in range(products):
        price, limits = priced(1.8, 3.2, 21)
        demands[f"t{index}"] = Product(price, between(50, 250), limits)
    feeds = {f"p{i}": sorted(supplies, key=lambda _: draw())[:_FEEDS] for i in range(pools)}
    return pooling_model(supplies, feeds, demands, list(supplies)[::3])
