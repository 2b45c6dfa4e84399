"""Describe a calibration's result in sentences, with bad news first."""

import json
import math
import textwrap
from collections.abc import Iterator

from engine.controls import CONTROLS
from engine.controls.table import VETOES
from engine.support.errors import counted
from sweep.analysis.intervals import FEWEST_GROUPS
from sweep.analysis.tables import UNJUDGED
from sweep.calibration.breaches import Breach, breaches_of
from sweep.calibration.schema import (
    OWN_STOP,
    CalibrationData,
    Contender,
    Guarantee,
    Stability,
)
from sweep.spec.ids import ENGINE
from sweep.spec.settings import briefly, describe, typed

_MAY_BE_CHANCE = ", on too few held-out models to rule out chance"


def percent(share: float) -> str:
    return f"{100 * share:.3g}%"


def finding(found: CalibrationData) -> list[str]:
    """The verdict on the tuned setting, followed by how it was reached."""
    return [*_verdict(found), *_settings(found), *_method(found), *_failures(found)]


def brief_finding(found: CalibrationData) -> list[str]:
    """The finding without the sentences on the method."""
    return [*_verdict(found), *_settings(found), *_failures(found)]


def as_toml(found: CalibrationData) -> str:
    """The tuned controls as TOML, under the verdict as a comment."""
    header = [f"# {line}" for each in _verdict(found) for line in textwrap.wrap(each, 98)]
    lines = [
        f"{name} = {json.dumps(CONTROLS[name].domain.show(float(value)))}"
        if name in CONTROLS
        else " = ".join(json.dumps(each, ensure_ascii=False) for each in (name, value))
        for name, value in found.controls.items()
    ]
    return "\n".join([*header, *lines, ""])


def too_few_groups(
    needed: int, groups: int, all_groups: int, holdout: float, tested: bool = False
) -> str:
    """Say how many groups of models the guarantee needs, and which `holdout` would give them.

    No other `holdout` is suggested once the test has seen false stops (`tested`), since another
    split would be a second try at the test.
    """
    in_all = math.floor((needed - 1) / holdout) + 1
    sentence = (
        f"The guarantee takes {counted(needed, 'held-out model')} or groups of related ones, and "
        f"there {'is' if groups == 1 else 'are'} {groups:,}. That is {in_all:,} in all at "
        f"holdout = {holdout:g}, where the spec has {all_groups:,}"
    )
    enough = math.ceil(100 * needed / all_groups) / 100
    return (
        sentence + f"; or set holdout = {enough:g}" * (holdout < enough <= 0.9 and not tested) + "."
    )


def _why_not_certified(found: CalibrationData, guarantee: Guarantee) -> list[str]:
    first, groups = guarantee.trials[0], guarantee.groups
    lead = (
        "Nothing is recommended: no setting is shown to keep the budget of "
        f"{percent(found.budget)} false convergence at {percent(guarantee.confidence)} confidence."
    )
    seen = (
        f"The safest stops falsely in {first.false_groups} of {counted(groups, 'held-out group')}, "
        f"so its rate may be as high as {percent(first.bound)}."
    )
    if first.bound <= found.budget:
        return [lead, "The safest breaks a limit on the held-out models."]
    if first.false_groups > found.budget * groups:
        return [lead, seen]
    needed = too_few_groups(
        guarantee.groups_needed,
        groups,
        guarantee.all_groups,
        guarantee.holdout,
        first.false_groups > 0,
    )
    return [lead, seen, needed]


def _breach_in_words(found: CalibrationData, breach: Breach) -> str:
    budget = f"budget of {percent(found.budget)} false convergence"
    if breach.side == "training":
        if breach.limit != "budget":
            limit = "allowance" if breach.limit == "allowance" else "budget of work"
            return f"No setting is surely within the {limit} on the training models."
        count = len(found.training)
        return (
            f"No setting meets the {budget}: the nearest stops falsely on "
            f"{round(found.tuned.training_false * count)} of {counted(count, 'training model')}."
        )
    who, where, each = "The tuned setting", "on the held-out models", found.contender("tuned")
    if breach.side == "cross_validation" and found.cross_validation:
        who, where, each = "This search", "in cross-validation", found.cross_validation
    if breach.limit == "allowance" and found.allowance is not None and each.given_up:
        limit = f"allowance of {percent(found.allowance)}"
        figure = f"gives up {percent(each.given_up.value)} of the defaults' objective"
    elif breach.limit == "work_budget":
        limit = f"budget of {found.work_budget:g} times the defaults' {found.unit}"
        figure = f"needs {each.versus_defaults.value:.3g} times"
    else:
        limit, figure = budget, f"stops falsely on {each.false_convergence.show()}"
    if breach.is_sure:
        return f"{who} breaks its {limit}: {where} it {figure}."
    return f"{who} may break its {limit}: {where} it {figure}, but the models are too few to tell."


def _verdict(found: CalibrationData) -> list[str]:
    """The breaches, or else the gain; then the tuned setting's figures on the held-out models."""
    tuned = found.contender("tuned")
    if found.guarantee and not found.guarantee.certified:
        why = _why_not_certified(found, found.guarantee)
        return [*why, "The tuned setting is therefore left at the defaults."]
    broken = [_breach_in_words(found, each) for each in breaches_of(found)]
    sentences = broken or [_gain(found, tuned)]
    if guarantee := found.guarantee:
        new = "models" if guarantee.groups == len(found.held_out) else "groups of models"
        sentences.append(
            f"With {percent(guarantee.confidence)} confidence, by a one-sided test, at most "
            f"{percent(found.budget)} of new {new} of the same kind have a false stop."
        )
    if found.work == "seconds":
        sentences.append("Work is time here, so this choice is not repeatable.")
    if found.unjudged:
        count = len(found.training) + len(found.held_out)
        sentences.append(f"Stops are unjudged on {found.unjudged} of {count} models. {UNJUDGED}")
    who = "the tuned setting" if found.tuned.changes else "the default setting"
    sentences.append(f"On the held-out models {who} {_performance(found, tuned)}.")
    if found.resolution is not None:
        sentences.append(_ranking_in_words(found.resolution, tuned))
    if ratio := tuned.versus_own_stop:
        worse = tuned.worse_than_own_stop
        sentences.append(
            f"Left to its own stop, {found.solver} stops falsely on "
            f"{found.contender(OWN_STOP).false_convergence.show()}, and {who} needs "
            f"{ratio.show('.2f')} times its {found.unit}."
            + f" Its answer is worse than that stop's on {worse}."
            * bool(worse)
        )
    return [*sentences, *_doubts(found)]


def _ranking_in_words(resolution: float, tuned: Contender) -> str:
    apart = f"further apart than {resolution:g} of the objective"
    if not tuned.pairs:
        return f"No two held-out cases are {apart}, so nothing shows how it ranks them."
    pairs = f"{counted(tuned.pairs, 'pair')} of held-out cases {apart}"
    if not tuned.misranked:
        return f"It ranks the cases rightly, in {'all ' * (tuned.pairs > 1)}{pairs}."
    return (
        f"In the {pairs}, it ranks {counted(tuned.misranked, 'case')} too low; each counts as a "
        "false stop."
    )


def agreement(found: CalibrationData, each: Stability) -> int:
    """How many folds of the cross-validation choose a control's tuned value."""
    tuned = typed(each.control, found.tuned.changes[each.control])
    return sum(value is not None and typed(each.control, value) == tuned for value in each.by_fold)


def _doubts(found: CalibrationData) -> Iterator[str]:
    """Sentences on the changed controls that depend on the models drawn, or on the range given."""
    counts = {each.control: (agreement(found, each), len(each.by_fold)) for each in found.stability}
    if shaky := [f"{name} in {same} of {of}" for name, (same, of) in counts.items() if same < of]:
        yield (
            "Another seed may give another setting, since not all folds of the cross-validation "
            f"choose the tuned value: {', '.join(shaky)}."
        )
    if edges := [
        f"{describe({each.control: found.tuned.changes[each.control]})} at the {each.edge} end"
        for each in found.stability
        if each.edge
    ]:
        yield f"A wider range may do better, since the choice is on an edge: {', '.join(edges)}."


def _gain(found: CalibrationData, tuned: Contender) -> str:
    """One sentence on what the tuned setting gains over the defaults."""
    unit, gain = found.unit, tuned.versus_defaults
    if not found.tuned.changes:
        supported = "can be certified" if found.guarantee else "was tried"
        return f"Nothing that {supported} beats the present defaults within the budget."
    hedge = "" if gain.has_interval else _MAY_BE_CHANCE
    if found.work_budget is not None and (given_up := tuned.given_up):
        if given_up.value > 0:
            return (
                "On the held-out models the tuned setting's objective is worse than the defaults'."
            )
        if given_up.value < 0:
            hedge = _MAY_BE_CHANCE * (given_up.high >= 0)
            return f"The tuned setting improves the objective by {percent(-given_up.value)}{hedge}."
    usual, false = found.contender("defaults").false_convergence, tuned.false_convergence
    if usual.count / usual.of > found.budget:
        return (
            f"The tuned setting cuts false stops from {usual.count} to {false.count} of "
            f"{counted(false.of, 'held-out model')}, for {gain.value:.2f} times the defaults' "
            f"{unit}."
        )
    if gain.value > 1 and (gain.low > 1 or hedge):
        return "To meet the budget, the tuned setting needs more work than the present defaults."
    if gain.value < 0.995 and (gain.high < 1 or hedge):
        return f"The tuned setting saves {1 - gain.value:.0%} of the defaults' {unit}{hedge}."
    return "The gain over the present defaults is within the noise."


def _performance(found: CalibrationData, each: Contender) -> str:
    """A setting's false stops, work and losses, as the predicate of a sentence."""
    unit, perfect = found.unit, each.versus_perfect.value
    ratios = []
    if each.setting != found.contender("defaults").setting:
        ratios.append(f"{each.versus_defaults.show('.2f')} times the defaults' {unit}")
    for ratio, whose in (
        (each.versus_tight.value if found.has_tight else math.nan, "uniformly tight tolerances"),
        (perfect, "the perfect rule"),
    ):
        if not math.isnan(ratio):
            ratios.append(f"{ratio:.2f} times {'those' if ratios else f'the {unit}'} of {whose}")
    needs = " and ".join(filter(None, [", ".join(ratios[:-1]), *ratios[-1:]]))
    sentences = f"stops falsely on {each.false_convergence.show()}"
    sentences += f". It needs {needs}" * bool(needs)
    if not (each.lost and found.weighs_losses):
        return sentences
    sentences += f". It loses {percent(each.lost.value)} of the best known objective on average"
    if each.worse or each.better:
        sentences += f", and beats the defaults' on {each.better} and trails it on {each.worse}"
    return sentences


def _settings(found: CalibrationData) -> Iterator[str]:
    """Sentences on what the defaults and the tuned setting are."""
    defaults = found.contender("defaults")
    if found.solver != ENGINE:
        yield f"The iterates are those of {found.solver}."
    if found.fixed:
        whose = "the spec's " * (found.solver == ENGINE)  # a solver's tolerances bring their own
        yield f"The defaults here include {whose}{describe(found.fixed)}."
    switches = int(found.fixed.get("convergenceops", VETOES))
    if not switches & VETOES:
        yield "Both vetoes are off, so nothing checks a point before a test stops there."
    if defaults.false_convergence.count and (found.tuned.changes or not found.meets_budget):
        yield f"The defaults stop falsely on {defaults.false_convergence.show()}."
    if found.tuned.changes:
        yield (
            f"The tuned setting was chosen from {counted(found.settings_tried, 'setting')} on "
            f"{counted(len(found.training), 'other model')}: {briefly(found.tuned.changes)}."
        )


def _method(found: CalibrationData) -> Iterator[str]:
    """Sentences on the search, the cross-validation and the intervals."""
    if race := found.race:
        yield (
            f"{counted(race.paths, 'path was', 'paths were')} raced, for {race.passes:.3g} times "
            f"the work of solving the training models once (race_budget = {race.budget:g})."
        )
    if validated := found.cross_validation:
        what = "the search on the race's finalists" if found.race else "the whole search"
        yield f"In cross-validation over all models, {what} {_performance(found, validated)}."
    if (groups := found.held_out_groups) < len(found.held_out):
        worth = found.effective_groups or groups
        unequal = f", of such unequal sizes that they are worth {worth:.1f}" * (
            worth < groups - 0.05
        )
        yield f"Related models count as one in intervals, which leaves {groups} held out{unequal}."
    if found.effective_groups is None:
        yield "An earlier version made these intervals, which may be too narrow; calibrate again."
    elif found.guarantee and (count := found.guarantee.candidates) > 1:
        yield (
            f"The held-out models chose among {count} settings, so the intervals are widened to "
            "hold for all of those at once."
        )
    if groups < FEWEST_GROUPS:
        yield f"Work has no interval, which takes {FEWEST_GROUPS} unrelated held-out models."


def _failures(found: CalibrationData) -> Iterator[str]:
    if found.failed:
        yield f"Left out because runs failed: {', '.join(found.failed)}."
    if found.failed_runs:
        failed = "failed" if found.solver == ENGINE else "failed, or had no count of work"
        yield (
            f"{counted(found.failed_runs, 'run')} {failed}. Such runs count as false stops, and "
            "calibrating again retries them."
        )
