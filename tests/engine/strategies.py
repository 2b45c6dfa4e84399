"""Generated measurements, settings and models.

Made-up numbers come from a few powers of two, so that values often sit exactly on a threshold.
"""

import math
import random

import numpy as np
from hypothesis import strategies as st

from engine import Model, exp
from engine.controls import CONTROLS, DEFAULTS, TOLERANCE_SET
from engine.controls.domains import Tolerance
from engine.convergence.batch import Batch
from engine.convergence.names import STATUSES
from engine.convergence.stops import NO_STOP, STOPS
from engine.measurement import Iterate, Measurement, Structure
from engine.walk import walk
from sweep.execution.recordings import Recording
from tests.engine.transcription import Run

TOLERANCES = [name for name, each in CONTROLS.items() if isinstance(each.domain, Tolerance)]
ALL_ON = int(DEFAULTS["convergenceops"])
ENDINGS = ["infeasible", "unbounded", "stalled", "lp_failure", "evaluation_error", "solver"]

# One drawn seed stands for hundreds of numbers, which keeps an example cheap.
seeds = st.integers(0, 2**32).map(random.Random)


@st.composite
def recordings(draw):
    width, length, pick = draw(st.integers(1, 3)), draw(st.integers(0, 14)), draw(seeds)
    height, terms = pick.randint(1, 2), pick.randint(1, 3)

    def some(count, *values):
        return np.array([pick.choice(values) for _ in range(count)], dtype=float)

    members = [sorted(pick.sample(range(terms), pick.randint(1, terms))) for _ in range(width)]
    own = [math.nan] * 6 + [0.25, 1] * (pick.random() < 0.3)
    structure = Structure(
        sense=pick.choice([1.0, -1.0]),
        variable_names=("linear", *(f"x{index}" for index in range(width))),
        row_names=tuple(f"r{index}" for index in range(height)),
        nonlinear=np.arange(1, width + 1),
        term_rows=some(terms, 0, *range(height + 1)).astype(np.int64),
        term_starts=np.cumsum([0, *map(len, members)]),
        terms=np.concatenate(members),
        given_bounds=some(width, math.nan, math.nan, 0.5, 4),
        tolerance_sets=some(width * len(TOLERANCE_SET), *own).reshape(width, -1),
    )
    steps = pick.choice([(2, -2, 4, -8), (0, 0.25, -0.5, 1, -1, 2, math.nan)])
    errors = pick.choice([(0, 0.125), (0.25, 0.5, 1), (0, 0.25, 0.5, 1, 2, 8, math.nan)])
    objectives = pick.choice([(1,), (1, 1.25, 1.5), (-2, -2.25, -2.5, -4), (0.5, -0.5, 0, 1, 4)])
    misses = pick.choice([(0, 0.25), (0, 0.25, 0.5, 1, 4), (1, 2, 4, 8)])
    multipliers = pick.choice([(1,), (0, 0.5, 1)])

    def iterate():
        duals = some(height, 0, 0, 0, 0.25, -0.5, -4)
        measures = map(float, (pick.choice(objectives), pick.choice(misses), pick.choice(misses)))
        return Iterate(some(width + 1, *range(100)), duals, *measures)

    measurements = [
        Measurement(
            iteration=k,
            actual=iterate(),
            assumed=some(width, 0, 1, -2, -4),
            step=some(width, *steps),
            step_bound_multipliers=some(width, *multipliers),
            held=some(width, *[0] * 15, 1).astype(bool),
            effect=some(terms, 0, 1, -2, -4),
            error=some(terms, *errors),
            total=some(terms, 0, 1, 4, 8),
            step_bound=1.0,
            penalty=1.0,
            lp_solves=k,
            lp_iterations=k,
            seconds=float(k),
            claimed=pick.random() < 0.1,
        )
        for k in range(1, length + 1)
    ]
    return Recording(structure, iterate(), measurements, pick.choice(ENDINGS))


def _mask(pick):
    off = [bit for bit in range(13) if pick.random() < pick.choice([0, 0.3])]
    return ALL_ON & ~sum(1 << bit for bit in off)


@seeds.map
def made_up_settings(pick):
    choices = dict.fromkeys(TOLERANCES, (0, 0, 0.125, 0.25, 0.5, 1, -1)) | {
        "djtol": (0, 0.5), "xlimit": (2, 5, 100, 100), "xcount": (0, 1, 2, 3, 9),
        "ocount": (0, 0, 2, 3), "vcount": (0, 0, 0, 2, 4), "vlimit": (0, 2, 4), "sbstart": (0, 3),
        "wcount": (0, 1, 2, 3), "validationtarget_r": (0.25, 1), "validationtarget_k": (0.5, 2),
        "validationfactor": (0, 0.5), "validationcount": (1, 3, 20), "autovariable": (1, 4),
        "autoobjective": (0.5, 1), "iterlimit": (4, 100, 100, 100),
        "timelimit": (pick.choice([0.5, 2.5, 4, 4]), *[math.inf] * 5),
        "convergenceops": (_mask(pick),), "ownstop": (*[0] * 9, 1),
    }  # fmt: skip
    return DEFAULTS | {name: float(pick.choice(values)) for name, values in choices.items()}


@seeds.map
def stop_settings(pick):
    """Stop controls on the scale of real models."""
    choices = dict.fromkeys(TOLERANCES, (-1, -1, 1e-8, 1e-4, 1e-2, 0.3)) | {
        "xlimit": (3, 100), "xcount": (0, 2, 5), "ocount": (0, 2, 5), "vcount": (0, 0, 3),
        "vlimit": (0, 4), "wcount": (0, 1, 3), "validationtarget_r": (1e-8, 1e-6, 1e-2),
        "validationtarget_k": (1e-8, 1e-3, 10), "validationcount": (2, 20), "iterlimit": (5, 40),
        "convergenceops": (_mask(pick),),
    }  # fmt: skip
    return {name: float(pick.choice(values)) for name, values in choices.items()}


path_settings = st.fixed_dictionaries(
    {
        "acceleration": st.sampled_from([0.0, 1.0]),
        "safeguard": st.sampled_from([0.0, 3.0]),
        "sbstart": st.sampled_from([0.0, 2.0]),
        "algorithm": st.sampled_from([0.0, 6.0]),
        "damp": st.sampled_from([1.0, 0.7]),
        "initialstepbound": st.sampled_from([0.0, 0.5]),
    }
)


@st.composite
def models(draw):
    """A bilinear, a convex or a badly scaled model, which minimises."""
    kind = draw(st.sampled_from(["bilinear", "convex", "badly scaled"]))
    width, height, pick = draw(st.integers(2, 4)), draw(st.integers(0, 3)), draw(seeds)
    units = [10.0 ** pick.randint(-3, 4) if kind == "badly scaled" else 1.0 for _ in range(width)]
    model = Model(kind)
    x = [
        model.variable(None, -2 * unit, 3 * unit, start=pick.choice([None, unit])) / unit
        for unit in units
    ]

    def body():
        first, second = pick.sample(x, 2)
        linear = sum(pick.uniform(-2, 2) * each for each in x)
        if kind == "bilinear":
            return linear + pick.uniform(-2, 2) * first * second + x[0] * x[-1]
        return (
            linear + sum((each - pick.uniform(-1, 1)) ** 2 for each in x) + exp(first - second) / 4
        )

    for _ in range(height):
        weight = 10.0 ** pick.randint(-3, 5) if kind == "badly scaled" else 1.0
        row, side = weight * body(), weight * pick.uniform(0, 4)
        model.constrain(row == side if kind == "bilinear" and pick.random() < 0.4 else row <= side)
    model.minimize(pick.choice(units) * body())
    return model


def judged(trajectory, settings, callback=None):
    """The engine's runs for a batch of settings, in the form that the transcription gives."""
    runs = [Run() for _ in settings]

    def observe(_, verdict):
        for at, setting in enumerate(verdict.settings):
            proposal = None if verdict.proposal[at] == NO_STOP else STOPS[verdict.proposal[at]]
            events = [bool(each[at]) for each in (verdict.saved, verdict.vetoed, verdict.restored)]
            codes, status = (
                verdict.codes[:, verdict.groups[at]].tolist(),
                STATUSES[verdict.status[at]],
            )
            runs[setting].rows.append(
                (codes, status, verdict.active_step_bounds[at], proposal, *events)
            )

    columns = {name: np.array([setting[name] for setting in settings]) for name in CONTROLS}
    outcomes = walk(trajectory, Batch(columns, len(settings)), callback, observe).outcomes
    for at, run in enumerate(runs):
        run.stop, run.status = STOPS[outcomes.stop[at]], STATUSES[outcomes.status[at]]
        run.returned, run.converged = outcomes.returned[at], outcomes.converged[at]
        assert outcomes.iterations[at] == len(run.rows)
    return runs


def moody(state):
    """A callback that gives every kind of answer."""
    return (0, 0, 0, -1, 2, 5, 10, 0, 37)[(state.iteration * 5 + state.index + state.code) % 9]


callbacks = st.sampled_from([None, None, moody])
