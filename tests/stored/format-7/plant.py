import engine


def build(price):
    model = engine.Model()
    level = model.variable("level", 0, 20, start=1)
    model.constrain(level**2 >= 9, "demand")
    model.minimize(price * level**3)
    return model
