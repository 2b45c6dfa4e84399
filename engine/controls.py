"""Every control, once. Help, docs, presets and result columns are generated from this table.

A *path* control decides which iterates occur. A *stop* control only decides at which one to stop.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from engine.domains import AUTO, Count, Domain, Mask, Real, Switch, Tolerance
from engine.errors import InputError, located, suggestion
from engine.text import read_toml


@dataclass(frozen=True)
class Control:
    name: str
    kind: Literal["path", "stop"]
    domain: Domain
    default: float
    meaning: str
    classic: float | None = None
    """Its published default, where it has one."""
    plain: float | None = None
    """The value that switches it off, where it is a device beyond textbook SLP."""

    def typed(self, value: float) -> str:
        """A value as it would be typed after --set."""
        shown = self.domain.show(float(value))
        return f"{shown:.12g}" if isinstance(shown, float) else str(shown).lower()


VARIABLE = Tolerance(factor="autovariable", target="validationtarget_r")
OBJECTIVE = Tolerance(factor="autoobjective", target="validationtarget_k")
POSITIVE = Real(0, brackets="(]")
ALGORITHM = Mask({"nobounds": 0, "oscillation": 1, "estimate": 2})
SWITCHES = Mask(
    {"ctol": 0, "atol": 1, "mtol": 2, "itol": 3, "stol": 4, "user": 5}
    | {"vtol": 6, "xtol": 7, "otol": 8, "wtol": 9, "feasibility": 11, "kkt": 12}
)

# fmt: off
_TABLE = (
    Control("ctol", "stop", VARIABLE, AUTO, classic=1e-3,
            meaning="Step, relative to an initial step bound that the user gave."),
    Control("atol_a", "stop", VARIABLE, AUTO, classic=1e-3,
            meaning="Step, absolute."),
    Control("atol_r", "stop", VARIABLE, AUTO, classic=1e-3,
            meaning="Step, relative to the variable's assumed value."),
    Control("mtol_a", "stop", VARIABLE, AUTO, classic=AUTO,
            meaning="A term's linearisation error, absolute."),
    Control("mtol_r", "stop", VARIABLE, AUTO, classic=1e-3,
            meaning="A term's error, relative to the term's size."),
    Control("itol_a", "stop", VARIABLE, AUTO, classic=1e-3,
            meaning="A term's impact on its row, absolute."),
    Control("itol_r", "stop", VARIABLE, AUTO, classic=1e-3,
            meaning="A term's error, relative to its row's total."),
    Control("stol_a", "stop", VARIABLE, AUTO, classic=1e-3,
            meaning="A term's error in an inactive row, absolute."),
    Control("stol_r", "stop", VARIABLE, AUTO, classic=AUTO,
            meaning="A term's error in an inactive row, relative to the row's total."),
    Control("mvtol", "stop", VARIABLE, AUTO, classic=1e-3,
            meaning="Smallest dual that makes a row active."),
    Control("djtol", "stop", Real(0), 1e-6, classic=1e-6,
            meaning="Reduced cost above which a step bound is active."),

    Control("xlimit", "stop", Count(), 1000, classic=100,
            meaning="After this iteration, status (c) is enough to stop."),
    Control("xcount", "stop", Count(), 2, classic=5,
            meaning="Length of XTOL's window, for status (c); off below 2."),
    Control("xtol_a", "stop", OBJECTIVE, AUTO, classic=AUTO,
            meaning="Spread of the objective over XTOL's window, absolute."),
    Control("xtol_r", "stop", OBJECTIVE, AUTO, classic=1e-3,
            meaning="Spread of the objective over XTOL's window, relative."),
    Control("ocount", "stop", Count(), 5, classic=5,
            meaning="Length of OTOL's window, for statuses (c) and (d); off below 2."),
    Control("otol_a", "stop", OBJECTIVE, AUTO, classic=AUTO,
            meaning="Spread of the objective over OTOL's window, absolute."),
    Control("otol_r", "stop", OBJECTIVE, AUTO, classic=1e-5,
            meaning="Spread of the objective over OTOL's window, relative."),
    Control("vlimit", "stop", Count(), 0, classic=0,
            meaning="Iterations after sbstart before VTOL applies."),
    Control("vcount", "stop", Count(), 0, classic=0,
            meaning="Length of VTOL's window, for any status; off below 2."),
    Control("vtol_a", "stop", OBJECTIVE, AUTO, classic=AUTO,
            meaning="Spread of the objective over VTOL's window, absolute."),
    Control("vtol_r", "stop", OBJECTIVE, AUTO, classic=1e-3,
            meaning="Spread of the objective over VTOL's window, relative."),
    Control("wcount", "stop", Count(), 0, classic=0,
            meaning="Iterations without significant gain before WTOL restores; off at 0."),
    Control("wtol_a", "stop", OBJECTIVE, AUTO, classic=AUTO,
            meaning="Significant gain over the saved objective, absolute."),
    Control("wtol_r", "stop", OBJECTIVE, AUTO, classic=1e-4,
            meaning="Significant gain over the saved objective, relative."),

    Control("validationtarget_r", "stop", POSITIVE, 1e-6, classic=1e-6,
            meaning="Largest infeasibility of a feasible point."),
    Control("validationtarget_k", "stop", POSITIVE, 1e-5, classic=1e-6,
            meaning="Largest kkt residual of an optimal point."),
    Control("validationfactor", "stop", Real(0, 1, "[)"), 1e-3, classic=1e-3,
            meaning="Fraction by which the smallest miss must shrink for vetoes to go on."),
    Control("validationcount", "stop", Count(1), 40,
            meaning="Iterations in which it must do so."),
    Control("autovariable", "stop", POSITIVE, 3,
            meaning="An automatic variable tolerance starts at this times validationtarget_r."),
    Control("autoobjective", "stop", POSITIVE, 1,
            meaning="An automatic objective tolerance starts at this times validationtarget_k."),
    Control("convergenceops", "stop", SWITCHES, 7167, classic=7167,
            meaning="The tests and vetoes that are switched on."),
    Control("iterlimit", "stop", Count(1), 1000, classic=1000,
            meaning="Most iterations."),
    Control("timelimit", "stop", Real(0, math.inf), math.inf,
            meaning="Most seconds on the path, checked after each iteration."),

    Control("algorithm", "path", ALGORITHM, 0, classic=6,
            meaning="When step bounds come into force, and how the first is found."),
    Control("sbstart", "path", Count(), 0, classic=8,
            meaning="Iterations without step bounds."),
    Control("defaultstepbound", "path", POSITIVE, 1, classic=16,
            meaning="Smallest automatic first step bound."),
    Control("initialstepbound", "path", Real(0), 0,
            meaning="Counts as the user's first step bound for variables without one; off at 0."),
    Control("shrink", "path", Real(0, 1, "(]"), 0.5, classic=0.5,
            meaning="Multiplies a step bound when its variable turns round."),
    Control("expand", "path", Real(1, 1e6), 2, classic=2,
            meaning="Multiplies a step bound after samecount moves onto it."),
    Control("samecount", "path", Count(1), 3, classic=3,
            meaning="Moves in a row onto one side of a step bound that expand it."),
    Control("damp", "path", Real(0, 1, "(]"), 1, classic=1,
            meaning="Fraction of the step that leads to the next assumed point."),
    Control("cascade", "path", Switch(), 1,
            meaning="Recompute determined variables from their rows after each LP."),
    Control("drcoltol", "path", Real(0), 1e-6, classic=1e-6,
            meaning="A determined variable is held while its determining column is below this."),
    Control("startseed", "path", Count(), 0,
            meaning="Seed of a random start; 0 is the model's own start."),
    Control("penalty", "path", Real(1e-6, 1e6), 10,
            meaning="First cost of violating a row, relative to the objective's slope."),
    Control("penaltydecay", "path", Real(0, 1, "(]"), 0.1, plain=1,
            meaning="Multiplies a penalty that is far above the duals; 1 lets it only rise."),
    Control("scaling", "path", Switch(), 1, plain=0,
            meaning="Scale rows and variables by their derivatives."),
    Control("safeguard", "path", Count(0, 100), 3, plain=0,
            meaning="A step must beat the worst of this many last points; 0 takes every step."),
    Control("acceleration", "path", Switch(), 1, plain=0,
            meaning="Find the next assumed point by a Newton step on the LP's active set."),
    Control("corrections", "path", Count(0, 100), 3, plain=0,
            meaning="Most second-order corrections of a Newton step."),
    Control("restarts", "path", Count(0, 1000), 5, plain=0,
            meaning="Most fresh starts out of local infeasibility."),
    Control("stallcount", "path", Count(1), 50,
            meaning="Iterations without a move before the path ends."),
)
# fmt: on

CONTROLS = {control.name: control for control in _TABLE}
PATH_CONTROLS = tuple(control.name for control in _TABLE if control.kind == "path")
TOLERANCE_SET = tuple(
    each.name for each in _TABLE if each.domain is VARIABLE and each.name != "mvtol"
)
"""The tolerances of codes 1 to 9, in order. A variable may have its own."""
DEFAULTS = {control.name: float(control.default) for control in _TABLE}
PRESETS: dict[str, dict[str, float]] = {
    "default": {},
    "classic": {each.name: float(each.classic) for each in _TABLE if each.classic is not None},
    "plain": {each.name: float(each.plain) for each in _TABLE if each.plain is not None},
}

Given = dict[str, float | str]
"""Checked controls as a user gave them: no defaults, and `preset` still a name."""


def canonical_name(spelling: str) -> str:
    name = spelling.strip().lower()
    name = name[5:] if name.startswith("xslp_") else name.removeprefix("slp").lstrip("_")
    if name not in CONTROLS and name != "preset":
        hint = suggestion(name, [*CONTROLS, "preset"]) or "; see `slp-sweep controls`"
        raise InputError(f"unknown control {spelling!r}{hint}")
    return name


def canonical_names(spellings: Iterable[str]) -> list[str]:
    """The controls that these spellings name, none of which may come twice."""
    seen: dict[str, str] = {}
    for spelling in spellings:
        name = canonical_name(spelling)
        if name in seen:
            raise InputError(f"{name} is given twice, as {seen[name]!r} and as {spelling!r}")
        seen[name] = spelling
    return list(seen)


def parse_value(name: str, value: object) -> float | str:
    with located(name):
        if name != "preset":
            return CONTROLS[name].domain.parse(value)
        preset = str(value).strip().lower()
        if preset not in PRESETS:
            raise InputError(f"{value!r} is not one of {', '.join(PRESETS)}")
        return preset


def parse_controls(controls: Mapping[str, object]) -> Given:
    names = canonical_names(controls)
    return dict(zip(names, map(parse_value, names, controls.values()), strict=True))


def parse_assignments(assignments: Iterable[str]) -> Given:
    """Controls from words of the form NAME=VALUE."""
    parts = [assignment.partition("=") for assignment in assignments]
    for name, equals, _ in parts:
        if not equals:
            raise InputError(f"{name!r} is not of the form NAME=VALUE")
    names = canonical_names(name for name, _, _ in parts)
    return {name: parse_value(name, part[2]) for name, part in zip(names, parts, strict=True)}


def resolve(given: Given) -> dict[str, float]:
    """A value for every control: the one given, else the preset's, else the default."""
    explicit = {name: float(value) for name, value in given.items() if name != "preset"}
    return DEFAULTS | PRESETS[str(given.get("preset", "default"))] | explicit


def read_controls(path: Path) -> Given:
    """Controls from a TOML file of NAME = VALUE lines."""
    table = read_toml(path)
    with located(path):
        return parse_controls(table)
