import os

import engine


def build():
    model = engine.Model()
    level = model.variable("level", 0, 20, start=1)
    model.constrain(level**2 >= 9, "demand")
    model.minimize(level**3)
    return model


def crashes():
    os._exit(3)
