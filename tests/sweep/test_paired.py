"""The paired comparison that ends `check` and `diff`, the gate on work, and "what if"."""

import json
import math
import re
import shlex
import shutil
from xml.etree import ElementTree

import numpy as np
import pyarrow.compute as pc
import pytest
import yaml

import engine
import sweep
from engine import InputError
from sweep.analysis.paired import END, Criteria, PairedComparison, Pairs, Side
from sweep.regression.gate import Gate
from sweep.regression.pairing import paired_folders, paired_settings
from sweep.store.reader import Reader
from tests.snapshots import commit_versions, transaction_in
from tests.support import ROOT, write
from tests.sweep.planted import halving

MODELS = ["builtin:hs5", "builtin:hs6", "builtin:hs7"]
SLOWER = {"newtonsteps": 1}
CHECK = ("--workers", 0, "--outcomes-only", "--set", "newtonsteps=1")


@pytest.fixture(scope="module")
def baseline(tmp_path_factory):
    folder = tmp_path_factory.mktemp("paired") / "base line"
    sweep.record({"models": MODELS}, folder, workers=0)
    return folder


def ratios(measure):
    """Of separate solves."""
    pairs = ((engine.solve(each, SLOWER), engine.solve(each)) for each in MODELS)
    return [getattr(new, measure) / getattr(old, measure) for new, old in pairs]


def test_the_same_answers_with_more_work_are_not_said_to_agree(baseline, cli):
    ending = cli("check", baseline, *CHECK, "--work", "iterations", "--verbose")
    mean = math.prod(ratios("iterations")) ** (1 / 3)
    assert (ending.code, "agree" in ending.out, mean > 2) == (0, False, True)
    assert f"Work: {mean:.3f} times the iterations" in ending.out
    assert ending.out.endswith("3 of 3 reach the same answer by another way.\n")

    found = json.loads(cli("check", baseline, *CHECK, "--json").out)
    assert (found["passed"], found["runs"], found["unlisted"]) == (True, 3, 3)
    assert found["paired"]["work"]["measure"] == "ticks"
    first = found["paired"]["moved"][0]
    assert first["explain"] in ending.out
    said = cli(*shlex.split(first["explain"])[1:]).out.splitlines()
    for line, count in zip(said[1::-1], first["iterations"], strict=True):
        assert f" after {count:.0f} iterations" in line


def test_the_gate_fails_on_the_mean_or_on_one_run(baseline, cli, tmp_path):
    each = ratios("iterations")
    mean, junit = math.prod(each) ** (1 / 3), tmp_path / "report.xml"
    for flag, figure in (("--max-slowdown", mean), ("--max-run-slowdown", max(each))):
        words = "check", baseline, *CHECK, "--work", "iterations", "--junit", junit, flag
        assert cli(*words, figure).code == 0
        ending = cli(*words, figure - 0.01)
        assert (ending.code, "Too slow" in ending.out.splitlines()[-1]) == (1, True)
        assert [e.get("type") for e in ElementTree.parse(junit).iter("failure")] == ["work"]
    assert sweep.check(baseline, max_slowdown=1, max_run_slowdown=1)

    sweep.run({"models": MODELS, "fixed": SLOWER}, tmp_path / "slower", workers=0)
    words = "--outcomes-only", "--max-slowdown", 1.2
    assert cli("diff", baseline, tmp_path / "slower", *words).code == 1
    assert cli("diff", tmp_path / "slower", baseline, *words).code == 0


def test_the_documented_workflow_passes_and_then_fails_a_slower_solver(tmp_path, cli, monkeypatch):
    def solver(steps):
        code = (
            f"def crawl(problem):\n    for k in range({steps}, -1, -1):\n        yield [1 + k, 1]\n"
        )
        write(tmp_path / "mine.py", code)

    job = yaml.safe_load((ROOT / "docs" / "workflow.yml").read_text())["jobs"]["check"]
    words = shlex.split(job["steps"][-1]["run"].replace("$GITHUB_STEP_SUMMARY", "summary.md"))
    monkeypatch.chdir(tmp_path)
    solver(3)
    sweep.record({"models": "builtin:hs1", "solver": "mine.py:crawl"}, "baseline", workers=0)
    for steps, code, verdict in ((3, 0, "passed"), (12, 1, "failed")):
        solver(steps)
        assert cli(*words[1:]).code == code
        assert (tmp_path / "summary.md").read_text().startswith(f"### slp-sweep: {verdict}")
    command = re.search("slp-sweep (explain .* --again)", (tmp_path / "summary.md").read_text())[1]
    assert re.search("Solved anew: .* after 13 iterations", cli(*shlex.split(command)).out)


def test_a_gate_that_has_nothing_to_measure_fails(tmp_path):
    sweep.record({"models": "builtin:hs1", "fixed": {"iterlimit": 2}}, tmp_path, workers=0)
    assert sweep.check(tmp_path) and sweep.check(tmp_path, max_run_slowdown=1.2)
    assert "no run is solved on both sides" in sweep.check(tmp_path, max_slowdown=1.2).too_slow[0]


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["--max-slowdown", "nan"], "--max-slowdown takes a multiple of the work"),
        (["--max-run-slowdown", "0"], "--max-run-slowdown takes a multiple of the work"),
        (["--work", "tick"], "--work: 'tick' is not one of iterations"),
        (["--judge-only", "--max-slowdown", "2"], "solves nothing"),
    ],
)
def test_a_bad_limit_or_measure_is_refused_before_any_solve(baseline, cli, words, cause):
    ending = cli("check", baseline, "--workers", 0, *words)
    assert (ending.code, cause in ending.err, "runs to do" in ending.err) == (2, True, False)


def test_labels_are_compared_where_both_sides_have_them(tmp_path):
    spec = halving(2, grid={"atol_a": [1e-2]})
    for name, keys in {"a": {"gap": 1e-4}, "b": {"gap": 1e-12}, "c": {"labels": False}}.items():
        sweep.run(spec | {"labels": True} | keys, tmp_path / name, workers=0)
    found = sweep.diff(tmp_path / "a", tmp_path / "b", outcomes_only=True)
    assert found.notes == ["The gap of the labels differs: 0.0001 -> 1e-12."]
    first = found.changes[0].differences[0]
    assert (first.half, first.field, first.old, first.new) == (
        "judge",
        "label",
        "accurate",
        "too_early",
    )
    assert [each.outcome for each in found.changes] == ["worse"] * 2
    assert (found.paired.gained, found.paired.lost, found.paired.work.ratio) == (0, 2, None)
    commit_versions(tmp_path / "a", labels="by other rules")
    assert not sweep.diff(tmp_path / "a", tmp_path / "b")
    other_rules = sweep.diff(tmp_path / "a", tmp_path / "b", outcomes_only=True)
    assert other_rules and (other_rules.unlisted, other_rules.paired.lost) == (2, 0)
    unlabelled = sweep.diff(tmp_path / "b", tmp_path / "c")
    assert unlabelled and unlabelled.paired.success == "converged"


def test_ticks_are_compared_unless_there_is_a_tolerance(baseline, tmp_path):
    sweep.run(baseline, tmp_path / "a", workers=0)
    shutil.copytree(tmp_path / "a", tmp_path / "b")

    def doubled(rows):
        place = rows.schema.get_field_index("ticks")
        return rows.set_column(place, rows.schema.field(place), pc.multiply(rows["ticks"], 2))

    with transaction_in(tmp_path / "b") as transaction:
        for file in [each for each in transaction.snapshot.data if each.dataset == "runs"]:
            transaction.rewrite(file, doubled)
    found = sweep.diff(tmp_path / "a", tmp_path / "b")
    assert [(c.differences[0].half, c.differences[0].field) for c in found.changes] == [
        ("path", "ticks")
    ] * 3
    assert found.paired.work.ratio == pytest.approx(2)
    assert sweep.diff(tmp_path / "a", tmp_path / "b", rtol=1e-9)
    assert not sweep.diff(tmp_path / "a", tmp_path / "b", rtol=1e-9, max_slowdown=1.9)


def pairs_of(old, new, groups=None):
    """From a (solved, iterations, cost) for each model."""
    sides = []
    for rows in (old, new):
        ends = np.zeros(len(rows), END)
        ends["solved"], ends["iterations"], ends["cost"] = np.array(rows, dtype=float).T
        ends["ticks"] = np.nan
        sides.append(Side("", np.zeros(len(rows), np.uint64), ends))
    models = np.arange(len(old))
    groups = models if groups is None else groups
    return Pairs(*sides, list(map(str, models)), models, Criteria("converged"), lambda: groups, str)


def test_a_paired_comparison_by_hand():
    old = [(1, 10, 100), (1, 10, -50), (1, 4, 7), (0, 1000, math.inf), (1, 0, 0), (0, 5, math.inf)]
    new = [
        (1, 80, 125),
        (1, 10, -100),
        (0, 9, math.inf),
        (1, 3, 2),
        (1, 0, 1e-9),
        (0, 50, math.inf),
    ]
    found = PairedComparison.of(pairs_of(old, new))
    assert (found.solved_before, found.solved_after, found.gained, found.lost) == (4, 4, 1, 1)
    assert (found.work.measure, found.work.runs, found.work.ratio) == (
        "iterations",
        3,
        pytest.approx(2),
    )
    objective = found.objective
    assert (objective.runs, objective.worse, objective.better) == (3, 1, 1)
    assert (objective.lost, objective.most_lost) == pytest.approx(((0.2 - 0.5) / 3, 0.2))
    assert [each.model for each in found.moved] == ["2", "0", "3", "1", "5"]


def test_the_limit_for_single_runs_covers_those_that_are_lost_and_not_those_gained():
    pairs = pairs_of([(1, 1, 0), (0, 1, 0), (0, 1, 0)], [(0, 5, 0), (0, 4, 0), (1, 9, 0)])
    (failure,) = Gate(max_run_slowdown=3).failures(pairs, PairedComparison.of(pairs))
    assert failure.startswith("Too slow: 2 runs over the limit") and failure.endswith("at 5.")


def test_the_interval_of_the_work_covers_the_truth_with_groups_of_1_to_30():
    draw, covered = np.random.default_rng(0), []
    truth = math.exp(0.1 + 0.15 * 1.0)
    for count in [12, 40] * 200:
        groups = np.repeat(np.arange(count), draw.integers(1, 31, count))
        by_group = draw.normal(0.1, 0.2, count) + 1.0 * (draw.random(count) < 0.15)
        work = 50 * np.exp(by_group[groups] + draw.normal(0, 0.1, len(groups)))
        solved, zero = (draw.random(count) > 0.05)[groups], 0 * work
        sides = np.column_stack([zero + 1, zero + 50, zero]), np.column_stack([solved, work, zero])
        found = PairedComparison.of(pairs_of(*sides, groups)).work
        covered += [] if found.low is None else [found.low <= truth <= found.high]
    assert len(covered) > 300 and np.mean(covered) >= 0.93


def test_the_groups_of_the_spec_and_copies_count_as_one_in_that_interval(tmp_path):
    def interval(name, spec):
        sweep.run(spec, tmp_path / name, workers=0)
        reader = Reader(tmp_path / name)
        x, y = reader.table("runs", ["setting"])["setting"].unique().to_pylist()
        return PairedComparison.of(paired_settings(reader, x[:8], y, None)).work.low

    spec = halving(10, grid={"atol_a": [1e-6, 1e-2]})
    assert interval("ten", spec) is not None
    assert interval("nine", spec | {"calibrate": {"groups": ["*=[01])"]}}) is None
    spec["family"]["model"] = lambda number: halving(1)["family"]["model"](min(number, 8))
    assert interval("copies", spec) is None


def test_two_solvers_are_paired_by_their_points(tmp_path):
    for solver in ("slp", "ipopt"):
        sweep.run({"models": MODELS, "solver": solver}, tmp_path / solver, workers=0)
    sweep.run({"models": MODELS, "solver": ["slp", "ipopt"]}, tmp_path / "both", workers=0)
    apart = paired_folders(Reader(tmp_path / "slp"), Reader(tmp_path / "ipopt"), None)
    together = paired_settings(Reader(tmp_path / "both"), "slp", "ipopt", None)
    assert (apart.criteria.success, apart.measure) == ("solved", "iterations")
    assert PairedComparison.of(apart).work == PairedComparison.of(together).work
    found = sweep.diff(tmp_path / "slp", tmp_path / "ipopt", max_slowdown=100, work="ticks")
    assert "3 solved runs without a count of ticks" in found.too_slow[0]
    with pytest.raises(InputError, match="'ipopd' is no solver, and starts no setting's id"):
        paired_settings(Reader(tmp_path / "both"), "slp", "ipopd", None)


def test_a_name_stays_text_in_markdown(tmp_path, cli):
    name = "a|b <img> @all ```\n# x"
    sweep.record({"models": {name: "builtin:hs6"}}, tmp_path / "base", workers=0)
    file = tmp_path / "new" / "summary.md"
    assert (
        cli("check", tmp_path / "base", *CHECK, "--max-slowdown", 1.2, "--markdown", file).code == 1
    )
    head, code, _ = file.read_text().split("\n````\n")
    assert head.startswith("### slp-sweep: failed")
    assert r"| a\|b \<img\> @&#8203;all \`\`\` \# x | 0 | 0 |" in head
    assert shlex.split(code)[3] == f"--model={name}"
    ending = cli("diff", *[tmp_path / "base"] * 2, "--markdown", write(tmp_path / "f", "") / "x.md")
    assert (ending.code, "x.md: cannot be written" in ending.err) == (2, True)


def test_what_if_is_the_run_that_a_sweep_would_make_and_stores_nothing(tmp_path, cli):
    spec = {"models": "builtin:hs1", "fixed": {"newtonsteps": 2}, "grid": {"xcount": [2, 3]}}
    setting = (
        sweep.run(spec, tmp_path / "a", workers=0).runs.sort_by("xcount")["setting"][0].as_py()
    )
    before = (tmp_path / "a" / "manifest.json").read_bytes()
    for number, (start, words, fixed) in enumerate(
        [
            (["--setting", setting], ["validationtarget_k=10"], {"xcount": 2}),
            ([], ["newtondamping=1", "iterlimit=7"], {}),
        ]
    ):
        fixed |= spec["fixed"] | dict(each.split("=") for each in words)
        sweep.run({"models": "builtin:hs1", "fixed": fixed}, tmp_path / str(number), workers=0)
        sets = [f"--set={each}" for each in words]
        said = cli("explain", tmp_path / "a", "--model", "hs1", *start, *sets, "--iteration", 3).out
        head, body = said.split("\n\n", 1)
        assert body == sweep.explain(tmp_path / str(number), "hs1", iteration=3) + "\n"
        assert ("As stored" in head) == bool(start)
    assert (tmp_path / "a" / "manifest.json").read_bytes() == before
    ending = cli("explain", tmp_path / "a", "--model", "hs1", "--set", "xcont=2")
    assert (ending.code, "xcount" in ending.err) == (2, True)


def test_what_if_takes_another_solvers_options(tmp_path):
    spec = {"models": "builtin:hs71", "solver": ["slp", "ipopt"], "fixed": {"ownstop": True}}
    runs = sweep.run(spec, tmp_path / "a", workers=0).runs.sort_by("solver")
    ipopt, ours = runs["setting"].to_pylist()
    option = {"ipopt.mu_strategy": "adaptive"}
    sweep.run(
        spec | {"solver": "ipopt", "fixed": spec["fixed"] | option}, tmp_path / "b", workers=0
    )
    said = sweep.explain(tmp_path / "a", "hs71", ipopt, controls=option)
    assert said.endswith("\n\n" + sweep.explain(tmp_path / "b", "hs71"))
    idle = sweep.explain(tmp_path / "a", "hs71", ours, controls=option)
    assert idle.startswith("These options are not of this run's solver: ipopt.mu_strategy.")
    with pytest.raises(InputError, match="2 runs; choose one by its setting"):
        sweep.explain(tmp_path / "a", "hs71", controls=option)
