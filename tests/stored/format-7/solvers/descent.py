def iterate(problem, step=0.25):
    x = problem.start
    while True:
        slope = problem.derivatives(x)[0]
        x = x - step * slope
        yield {"x": x, "measures": {"slope": abs(slope).max()}}
