"""How well each measure of work tracks time, and the prices of ticks that would track it best.

    python experiments/ticks.py FOLDER... [--seconds 10] [--jobs 2]

Each model is solved at the defaults, and again without the interior phase and without Newton steps.
Prices are fitted on every other model, by name, and all figures are taken on the rest.
"""

import argparse
import itertools
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
from scipy.optimize import least_squares

import engine
from engine.controls import resolve
from engine.path.ticks import TickCost
from engine.path.work import Work
from engine.solving import solve_observed
from sweep.cli.output import show, show_table

PATHS = ({}, {"interiorsteps": 0}, {"acceleration": False})
LONG_SECONDS = 0.1


def count(file: Path, seconds: float) -> list[dict]:
    """The counts at the last whole iteration on each path."""
    units, rows, problem = Counter(), [], engine.Problem(engine.load(file))
    Work.charge = lambda _, price, amount=1: units.update({price: amount})
    for controls in PATHS:
        units.clear()
        seen = []

        def observe(measured, _, seen=seen):
            seen[:] = [
                {
                    "model": file.name,
                    "seconds": measured.seconds,
                    "iterations": measured.iteration,
                    "lp_solves": measured.lp_solves,
                    "lp_iterations": measured.lp_iterations + 1,
                    "units": [units[price] for price in TickCost],
                }
            ]

        limits = {"timelimit": seconds if not controls else seconds / 4, "iterlimit": 100}
        solve_observed(problem, resolve(controls | limits), observe=observe)
        rows += seen
    return rows


def fitted(units: np.ndarray, milliseconds: np.ndarray) -> np.ndarray:
    """The prices with the least squared error in log time, which long solves weigh most in."""
    weights = np.where(milliseconds > 1000 * LONG_SECONDS, 1.0, 0.3)
    guess = np.log(milliseconds.sum() / np.maximum(units.sum(axis=0), 1) / units.shape[1])
    found = least_squares(lambda logs: weights * np.log(units @ np.exp(logs) / milliseconds), guess)
    return np.exp(found.x)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.split("\n")[0])
    parser.add_argument("folders", type=Path, nargs="+")
    parser.add_argument("--seconds", type=float, default=10)
    parser.add_argument("--jobs", type=int, default=2)
    options = parser.parse_args()
    files = sorted(file for folder in options.folders for file in folder.rglob("*.nl*"))
    with ProcessPoolExecutor(options.jobs) as pool:
        rows = list(itertools.chain(*pool.map(partial(count, seconds=options.seconds), files)))
    columns = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    seconds, units = columns["seconds"], columns["units"]
    fitting = np.isin(columns["model"], sorted(file.name for file in files)[::2])

    prices = fitted(units[fitting], 1000 * seconds[fitting])
    show_table(["price", "today", "fitted"], [
        [price.name, f"{price.value:.2g}", f"{value:.2g}"]
        for price, value in zip(TickCost, prices, strict=True)
    ])  # fmt: skip
    columns |= {
        "ticks": units @ [price.value for price in TickCost],
        "ticks, fitted": units @ prices,
    }
    tested, table = ~fitting & (seconds >= LONG_SECONDS), []
    for name in ("iterations", "lp_solves", "lp_iterations", "ticks", "ticks, fitted"):
        logs = np.log(columns[name][tested]), np.log(seconds[tested])
        error = np.abs(logs[0] - logs[1] - np.median(logs[0] - logs[1]))
        factors = np.exp(np.quantile(error, [0.5, 0.9]))
        table.append(
            [name, f"{np.corrcoef(*logs)[0, 1]:.2f}", *(f"{each:.2f}" for each in factors)]
        )
    show(f"\nOn {tested.sum()} solves of at least {LONG_SECONDS} s:")
    show_table(["measure", "correlation of logs", "median factor off", "9 in 10 within"], table)


if __name__ == "__main__":
    main()
