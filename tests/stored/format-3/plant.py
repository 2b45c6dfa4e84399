from pathlib import Path

import engine


def build(demand, price):
    model = engine.Model()
    made = model.variable("made", 0, 20, start=1, step_bound=4, tolerances={"atol_a": 1e-7})
    used = model.variable("used")
    model.constrain(used == made**2, "use", determines=used)
    model.constrain(made >= float(Path(demand).read_text()), "demand")
    model.minimize(price * used)
    return model
