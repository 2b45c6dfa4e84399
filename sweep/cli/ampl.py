"""`slp-sweep STUB -AMPL`: the protocol by which AMPL, JuMP and Pyomo call an executable."""

import os
from pathlib import Path

from engine.controls import CONTROLS, ORDINARY_CONTROLS
from engine.support.errors import InputError, located
from sweep.cli.output import show, show_table
from sweep.clients.options import KEYWORDS, Options, pairs_of, words_of
from sweep.version import VERSION

_VARIABLES = ("slp_sweep_options", "slp-sweep_options")
_FLAGS = ("-AMPL", "-s", "-e")
"""None leaves anything to do: a .sol file is always written, and options are never echoed."""


def solve_for_ampl(words: list[str]) -> None:
    if "-=" in words:
        meanings = KEYWORDS | {name: CONTROLS[name].meaning for name in ORDINARY_CONTROLS}
        show_table(["option", "meaning"], sorted(meanings.items()))
        return
    stub, *arguments = [word for word in words if word not in _FLAGS] or [""]
    if not stub:
        raise InputError("give the name of an .nl file: slp-sweep STUB -AMPL, or slp-sweep -s STUB")
    options = _options(arguments)
    if options.version:
        show(f"slp-sweep {VERSION}")

    from engine.model.nl.reader import is_nl
    from sweep.clients.answer import answer_to

    answer = answer_to(Path(stub if is_nl(Path(stub)) else f"{stub}.nl"), options, show)
    # AMPL, which exports its version, works out reduced costs itself and owns the suffix rc.
    answer.write(with_suffixes="AMPL" not in os.environ.get("version", ""))  # noqa: SIM112


def _options(arguments: list[str]) -> Options:
    options = Options()
    for variable in _VARIABLES:
        text = os.environ.get(variable, "")
        # Pyomo repeats its arguments there, and does not quote every value that has a space.
        if text.replace('"', "") != " ".join(arguments).replace('"', ""):
            with located(variable):
                options.update(pairs_of(words_of(text)))
    options.update(pairs_of(arguments))
    return options
