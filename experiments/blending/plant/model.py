"""The plan with the most profit. Demand grows by a tenth in each period."""

import pyomo.environ as pyomo

from .tables import CRUDES, read


def build(market: str, periods: int) -> pyomo.ConcreteModel:
    crudes, products, times = read(CRUDES), read(market), range(periods)
    model = pyomo.ConcreteModel()
    model.tanked = pyomo.Var(list(crudes), times, bounds=(0, None))
    model.drawn = pyomo.Var(list(products), times, bounds=(0, None))
    model.topped = pyomo.Var(list(products), times, bounds=(0, None))  # with the sweetest crude
    model.sulphur = pyomo.Var(times, bounds=(0, max(each["sulphur"] for each in crudes.values())))
    sweetest = min(crudes, key=lambda crude: crudes[crude]["sulphur"])

    def bought(crude: str, time: int) -> object:
        return model.tanked[crude, time] + (sum(model.topped[:, time]) if crude == sweetest else 0)

    def sold(product: str, time: int) -> object:
        return model.drawn[product, time] + model.topped[product, time]

    @model.Constraint(times)
    def balance(model, time):
        return sum(model.tanked[:, time]) == sum(model.drawn[:, time])

    @model.Constraint(times)
    def mixing(model, time):
        entering = sum(crudes[crude]["sulphur"] * model.tanked[crude, time] for crude in crudes)
        return entering == model.sulphur[time] * sum(model.drawn[:, time])

    @model.Constraint(list(products), times)
    def quality(model, product, time):
        sulphur = model.sulphur[time] * model.drawn[product, time]
        sulphur += crudes[sweetest]["sulphur"] * model.topped[product, time]
        return sulphur <= products[product]["sulphur"] * sold(product, time)

    @model.Constraint(list(products), times)
    def demand(model, product, time):
        return sold(product, time) <= products[product]["demand"] * (1 + time / 10)

    @model.Constraint(list(crudes))
    def supply(model, crude):
        return sum(bought(crude, time) for time in times) <= crudes[crude]["supply"]

    income = sum(products[each]["price"] * sold(each, time) for each in products for time in times)
    cost = sum(crudes[each]["cost"] * bought(each, time) for each in crudes for time in times)
    model.profit = pyomo.Objective(expr=income - cost, sense=pyomo.maximize)
    return model
