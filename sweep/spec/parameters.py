"""What a solver says of its options: Ipopt by its own list, and a generator by its signature."""

import inspect
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from engine.controls.domains import Count, Real
from engine.controls.ipopt import REFUSED, ipopt_options
from engine.support.errors import InputError, suggestion
from engine.support.text import decode
from sweep import signals
from sweep.spec.executables import option_named_in
from sweep.spec.options import OptionType, OptionValue
from sweep.spec.solvers import definition_of
from sweep.spec.sources import Source
from sweep.spec.unpacking import function_of

_ANNOTATED: dict[str, OptionType] = {"float": "real", "int": "whole", "bool": "flag", "str": "text"}


@dataclass(frozen=True)
class Parameter:
    """One option, as far as its solver describes it."""

    type: OptionType | None = None
    numbers: OptionType | None = None
    """Without a `type`, that of values which are all numbers. None if they tell themselves."""
    default: OptionValue | None = None
    domain: Real | None = None
    words: tuple[str, ...] = ()
    """The only texts that it takes, if it does not take all."""


def parameters_of(solver: Source) -> Callable[[str], Parameter]:
    """A function from an option's name, which raises if the solver cannot take that option."""
    if solver.is_ipopt:
        return _of_ipopt
    if solver.is_executable:
        return partial(_of_an_executable, solver)
    function, _ = signals.abandonable(partial(function_of, solver, solver.read()))
    try:
        return partial(_of_a_generator, list(inspect.signature(function).parameters.values()))
    except (TypeError, ValueError):  # it is compiled, and does not tell
        return lambda _: Parameter()


def _of_ipopt(name: str) -> Parameter:
    known = ipopt_options()
    if name in REFUSED:
        raise InputError(f"cannot be set: {REFUSED[name]}")
    if name not in known:
        raise InputError(f"Ipopt has no such option{suggestion(name, known)}")
    default, domain = known[name].default, known[name].domain
    if isinstance(domain, tuple):
        return Parameter("text", default=default, words=domain)
    return Parameter("whole" if isinstance(domain, Count) else "real", None, default, domain)


def _of_an_executable(solver: Source, name: str) -> Parameter:
    definition = definition_of(solver)
    if not re.fullmatch(r"""[^\s="'#-][^\s="'#]*""", name) or not name.isprintable():
        raise InputError("an option's name cannot begin with -, or hold a space, =, # or quotes")
    if name in definition.counts:
        raise InputError("a count has this name too, and each needs a column; rename the count")
    for file, content in solver.read().items():
        is_rewritten = file.rpartition("/")[2] == definition.options_file
        is_read = not is_rewritten and file.endswith((".opt", ".set"))
        if is_read and name in map(option_named_in, decode(content).split("\n")):
            raise InputError(
                f"{file} sets it too, and the solver may prefer that; remove it there, or name "
                "that file as options_file"
            )
    return Parameter(numbers="number")


def _of_a_generator(signature: list[inspect.Parameter], name: str) -> Parameter:
    """Its first parameter takes the problem."""
    named = {
        each.name: each
        for each in signature[1:]
        if each.kind in (each.POSITIONAL_OR_KEYWORD, each.KEYWORD_ONLY)
    }
    if name not in named:
        if any(each.kind == each.VAR_KEYWORD for each in signature):
            return Parameter()
        hint = suggestion(name, named) or f"; it takes {', '.join(named) or 'only the problem'}"
        raise InputError(f"the generator has no such keyword{hint}")
    annotation, default = named[name].annotation, named[name].default
    kind = _ANNOTATED.get(str(getattr(annotation, "__name__", annotation)))
    return Parameter(
        type=kind,
        numbers="real" if isinstance(default, float) else None,
        default=default if isinstance(default, OptionValue) else None,
    )
