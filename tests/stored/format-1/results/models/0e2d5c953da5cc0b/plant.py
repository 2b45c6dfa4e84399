import engine


def build():
    model = engine.Model()
    width, depth = model.variable("width", 0, 4), model.variable("depth", 0, 4)
    model.constrain(width + 2 * depth <= 4, "fence")
    model.maximize(width * depth)
    return model


def patient(state):
    return -1 if state.iteration < 2 else 0
