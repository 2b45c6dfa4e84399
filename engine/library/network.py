"""Pooling networks in the p-formulation, in which each pool's qualities are variables."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from engine.model.builder import Model, Variable


class Feed(NamedTuple):
    """A raw material that enters the network."""

    cost: float
    qualities: Sequence[float]
    supply: float | None = None


class Product(NamedTuple):
    price: float
    demand: float
    limits: Sequence[float]
    """The most of each quality."""


def pooling_model(
    sources: Mapping[str, Feed],
    pools: Mapping[str, Sequence[str]],
    products: Mapping[str, Product],
    direct: Sequence[str],
) -> Model:
    """Maximise profit. `pools` names each pool's sources; pools and `direct` sources feed every
    product. A pool's balance determines its quality."""
    model = Model()
    most = sum(product.demand for product in products.values())
    outflows: dict[str, list[Variable]] = defaultdict(list)
    inflows: dict[str, dict[str, Variable]] = defaultdict(dict)
    arcs = [(source, pool, most) for pool, feeds in pools.items() for source in feeds]
    arcs += [
        (tail, name, each.demand) for name, each in products.items() for tail in (*pools, *direct)
    ]
    for tail, head, capacity in arcs:
        inflows[head][tail] = flow = model.variable(f"flow[{tail},{head}]", 0, capacity)
        outflows[tail].append(flow)

    qualities: dict[str, Sequence[float | Variable]] = {
        name: source.qualities for name, source in sources.items()
    }
    for pool, feeds in pools.items():
        model.constrain(sum(inflows[pool].values()) == sum(outflows[pool]), f"balance[{pool}]")
        levels = []
        for kind, given in enumerate(
            zip(*(sources[feed].qualities for feed in feeds), strict=True)
        ):
            low, high = min(given), max(given)
            levels.append(model.variable(f"quality[{pool},{kind}]", low, high, start=low))
            brought = sum(
                level * flow for level, flow in zip(given, inflows[pool].values(), strict=True)
            )
            taken = sum(levels[kind] * flow for flow in outflows[pool])
            model.constrain(brought == taken, f"blend[{pool},{kind}]", determines=levels[kind])
        qualities[pool] = levels

    for name, product in products.items():
        made = sum(inflows[name].values())
        model.constrain(made <= product.demand, f"demand[{name}]")
        for kind, limit in enumerate(product.limits):
            content = sum(qualities[tail][kind] * flow for tail, flow in inflows[name].items())
            model.constrain(content <= limit * made, f"limit[{name},{kind}]")
    for name, source in sources.items():
        if source.supply is not None and outflows[name]:
            model.constrain(sum(outflows[name]) <= source.supply, f"supply[{name}]")
    revenue = sum(each.price * sum(inflows[name].values()) for name, each in products.items())
    model.maximize(revenue - sum(each.cost * sum(outflows[name]) for name, each in sources.items()))
    return model
