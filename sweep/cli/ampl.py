"""`slp-sweep STUB -AMPL`: the protocol by which AMPL, JuMP and Pyomo call an executable."""

import os
from pathlib import Path

from engine.controls import CONTROLS, ORDINARY_CONTROLS
from engine.support.errors import InputError, located
from sweep.cli.output import show, show_table
from sweep.clients.options import KEYWORDS, ClientOptions, option_pairs, split_words
from sweep.version import VERSION

_VARIABLES = ("slp_sweep_options", "slp-sweep_options")
_FLAGS = ("-AMPL", "-s", "-e")
"""These are accepted and ignored: a .sol file is always written, and options are never echoed."""


def solve_for_ampl(words: list[str]) -> None:
    """Solve the .nl file that the words name and write its .sol file, or list the options."""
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
    from sweep.clients.solution import solve_nl_file

    solution = solve_nl_file(Path(stub if is_nl(Path(stub)) else f"{stub}.nl"), options, show)
    # AMPL, which exports its version, works out reduced costs itself and owns the suffix rc.
    solution.write(with_suffixes="AMPL" not in os.environ.get("version", ""))  # noqa: SIM112


def _options(arguments: list[str]) -> ClientOptions:
    """The options from the environment, overridden by those on the command line."""
    options = ClientOptions()
    for variable in _VARIABLES:
        text = os.environ.get(variable, "")
        # Pyomo repeats its arguments there, and does not quote every value that has a space.
        if text.replace('"', "") != " ".join(arguments).replace('"', ""):
            with located(variable):
                options.update(option_pairs(split_words(text)))
    options.update(option_pairs(arguments))
    return options
