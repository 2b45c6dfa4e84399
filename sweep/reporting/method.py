"""The paragraph on how results were made, with the versions, the split and the seeds."""

from pathlib import PurePath

import numpy as np

from engine.support.errors import InputError, counted
from sweep.analysis.current import Current
from sweep.analysis.paired import PairedComparison
from sweep.analysis.statistics import SHIFT
from sweep.analysis.summary import Summary
from sweep.calibration.outcome import Calibration
from sweep.regression.stored_spec import stored_table
from sweep.spec.ids import ENGINE
from sweep.spec.settings import describe
from sweep.spec.sources import EXECUTABLE, Source
from sweep.store.reader import Reader
from sweep.store.snapshot import Snapshot

_MOST_SEEDS = 10


def of_sweep(reader: Current, summary: Summary) -> str:
    settings, models = len(summary.keys), len(reader.models)
    seeds = np.unique(summary.values_of("startseed"))
    listed = ", ".join(f"{seed:.0f}" for seed in seeds[:_MOST_SEEDS])
    starts = f"Starts have the seeds {listed}{', …' * (len(seeds) > _MOST_SEEDS)}; 0 is the "
    return " ".join(
        [
            f"{counted(settings, 'setting')} of {_solvers(summary.solvers)} ran on "
            f"{counted(models, 'model')}. No model was held out.",
            *_sample_in_words(reader),
            f"{starts}model's own." if seeds.any() else "Each run has its model's own start.",
            *labels_in_words(reader.snapshot),
            f"Mean work is a geometric mean of {summary.unit}, shifted by {SHIFT:g}.",
            _versions_in_words(reader),
        ]
    )


def of_calibration(reader: Current, found: Calibration) -> str:
    goal = f"the least work, in {found.unit},"
    if found.work_budget is not None:
        goal = f"the best objective in {found.work_budget:g} times the defaults' {found.unit},"
    sentences = [
        f"The models were split at random, with seed {found.seed}, into {len(found.training):,} "
        f"for training and {len(found.held_out):,} held out. Related models stay on one side, and "
        f"those held out form {counted(found.held_out_groups, 'group')}.",
        f"The search tried {counted(found.settings_tried, 'setting')} of "
        f"{_solvers([found.solver])} on the training models, for {goal} with at most "
        f"{100 * found.budget:g}% false convergence.",
        *_sample_in_words(reader),
    ]
    if found.fixed:
        sentences.append(f"The defaults include {describe(found.fixed)}.")
    if found.guarantee:
        sentences.append(
            "Candidates were then tested on the held-out groups, in an order fixed beforehand, at "
            f"{100 * found.guarantee.confidence:g}% confidence."
        )
    if found.failed:
        sentences.append(f"Left out because runs failed: {', '.join(found.failed)}.")
    sentences += labels_in_words(reader.snapshot)
    if found.resolution is not None:
        sentences.append(
            "So is a case's run that is no better than that of its base or a fellow case, though "
            f"the best of its path is better by more than {found.resolution:g} (relative)."
        )
    sentences.append(f"Mean work is a geometric mean, shifted by {SHIFT:g}.")
    return " ".join([*sentences, _versions_in_words(reader)])


def of_comparison(folders: list[Reader], subject: str, found: PairedComparison) -> str:
    sentences = [
        f"They are compared on {subject}. No model was held out. Work is in {found.unit}, and its "
        "ratio is a geometric mean over the runs that both sides solve. Any interval takes groups "
        "of related models as the independent draws."
    ]
    for each in folders:
        whose = f"In {each.folder}: " * (len({f.snapshot.gap for f in folders}) > 1)
        labels = (whose + words for words in labels_in_words(each.snapshot))
        sentences += [*_sample_in_words(each), *labels]
    if len(versions := {_versions_in_words(each) for each in folders}) == 1:
        sentences += versions
    else:
        sentences += (_versions_in_words(f, f"The runs of {f.folder}") for f in folders)
    return " ".join(dict.fromkeys(sentences))


def labels_in_words(snapshot: Snapshot) -> list[str]:
    if snapshot.gap is None:
        return []
    return [
        f"A stop is accurate if its point is feasible and within {snapshot.gap:g} (relative) of "
        "the best feasible objective that its path reaches. False convergence is a claim that is "
        "not accurate, or giving up on a path that has an accurate point."
    ]


def _versions_in_words(reader: Reader, runs: str = "The runs") -> str:
    snapshot = reader.snapshot
    versions = (f"{name} {each}" for name, each in (snapshot.platform | snapshot.engine).items())
    solvers = map(_solver_version, reader.solver_sources())
    return f"{runs} were made with {', '.join([*solvers, *versions])}."


def _solver_version(solver: Source) -> str:
    if solver.is_ipopt:
        return f"{solver.name} as CasADi has it"
    code = PurePath(solver.origin.model).name if solver.origin else "a function"
    if solver.is_executable:
        build = solver.entry.removeprefix(EXECUTABLE)
        return f"{solver.name} (the executable {code}, whose SHA-256 begins {build})"
    return f"{solver.name} ({code}, with the digest {solver.fingerprint or solver.digest})"


def _solvers(names: list[str]) -> str:
    return ", ".join("slp-sweep's SLP engine" if name == ENGINE else name for name in names)


def _sample_in_words(reader: Reader) -> list[str]:
    try:
        sample = stored_table(reader).get("sample")
    except InputError:
        return ["The seed of any sample is in the spec, which could not be read."]
    if not sample:
        return []
    seed = {key.lower(): value for key, value in sample.items()}.get("seed", 0)
    return [f"The spec's sample is of scrambled Sobol points, with seed {seed}."]
