"""What each device beyond plain SLP is worth: a sweep that switches them off one at a time.

python experiments/devices.py FOLDER --reference FILE.solu --out DIR
"""

import argparse
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
from benchmark_sweep import LARGEST
from scoring import score

import engine
import sweep
from engine.controls import PRESETS
from sweep.analysis.statistics import shifted_geometric_mean
from sweep.cli.output import show_table
from sweep.spec.ids import as_text
from sweep.spec.reference_objectives import read_references
from sweep.spec.settings import Settings, describe


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.split("\n")[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--reference", type=Path, required=True)
    parser.add_argument("--out", required=True)
    options = parser.parse_args()
    files = [file for file in options.folder.rglob("*.nl") if file.stat().st_size < LARGEST]
    settings = [{}, *({name: off} for name, off in PRESETS["plain"].items()), PRESETS["plain"]]
    spec = {
        "models": list(map(str, files)),
        "traces": "none",
        "fixed": {"iterlimit": 300},
        "setting": settings,
    }
    ids = map(as_text, Settings.of(settings).over(spec["fixed"]).keys)
    runs = {
        (run["model"], run["setting"]): run
        for run in sweep.run(spec, options.out, workers=0).runs.to_pylist()
    }
    points = pq.read_table(Path(options.out, "points")).to_pylist()
    x = {(each["model"], each["path"]): np.array(each["x"]) for each in points}

    references = read_references(options.reference)
    problems = {file.stem: engine.Problem(engine.load(file)) for file in files}
    rows = []
    for setting, name in zip(settings, ids, strict=True):
        made = [runs[model, name] for model in problems]
        scores = [
            score(
                problems[run["model"]], x[run["model"], run["path"]], references.get(run["model"])
            )
            for run in made
        ]
        work = [
            shifted_geometric_mean(np.array([run[key] for run in made]))
            for key in ("iterations", "lp_solves")
        ]
        counts = [sum(each.solved for each in scores), sum(each.best for each in scores)]
        rows.append(
            [*counts, *(round(float(each), 1) for each in work), describe(setting) or "defaults"]
        )
    show_table([f"solved of {len(files)}", "best", "iterations", "LPs", "setting"], rows)


if __name__ == "__main__":
    main()
