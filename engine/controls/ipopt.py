"""The options of the Ipopt in CasADi, from the documentation that it prints of itself."""

import json
import re
import subprocess
import sys
import tempfile
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import casadi

from engine.controls.domains import Count, Real
from engine.support.errors import InputError

PINNED: dict[str, float | str] = {
    # By default it widens every bound, so that many of its solutions are infeasible as measured.
    "bound_relax_factor": 0.0,
    "linear_solver": "mumps",  # or IPOPT_DEFAULT_LINEAR_SOLVER would choose it, unrecorded
}
"""Where our defaults are not Ipopt's."""
REFUSED = {
    "option_file_name": "a file would change results unseen; put its options into the spec",
    "output_file": "every run would write the same file",
    **dict.fromkeys(("max_cpu_time", "max_wall_time"), "use timelimit, which stops only a run"),
}
TIGHT: dict[str, float | str] = {
    "tol": 1e-10,
    "dual_inf_tol": 1e-6,
    "constr_viol_tol": 1e-8,
    "compl_inf_tol": 1e-8,
    "acceptable_tol": 1e-8,
    "acceptable_iter": 15,
    "mu_target": 0.0,
    "max_iter": 3000,
}
"""The options by which Ipopt stops, at values with which it does not stop early."""

_LIBRARIES = ("hsllib", "pardisolib")
_MAY_NEED_A_LIBRARY = (
    *("linear_solver", "linear_system_scaling", "nlp_scaling_method", "dependency_detector"),
)
_NUMERIC = r"(?m)^(\w+)\s+(\S+) (<=?) +\( *(\S+)\) (<=?) +(\S+)"
_TEXT = r'(?m)^(\w+)\s+\("(.*)"\)\n((?: .*\n)*)'


@dataclass(frozen=True)
class IpoptOption:
    default: float | str
    domain: Real | tuple[str, ...]
    """The words that it takes, of which none stand for any text."""


@cache
def ipopt_options() -> dict[str, IpoptOption]:
    text, options = _documentation("text"), {}
    sections = _documentation("doxygen").split("\\anchor OPT_")
    whole = {each.split()[0] for each in sections if "this integer option" in each}
    for name, low, above, default, below, high in re.findall(_NUMERIC, text):
        brackets = "[("[above == "<"] + "])"[below == "<"]
        domain = Real(float(low), float(high), brackets)
        if name in whole:
            domain = Count(max(domain.low, -Count.high), min(domain.high, Count.high))
        options[name] = IpoptOption(PINNED.get(name, float(default)), domain)
    for name, default, rest in re.findall(_TEXT, text):
        words = re.findall(r"(?m)^    - ([^\s*]+)", rest)
        options[name] = IpoptOption(PINNED.get(name, default), tuple(words))
    return options


def refuse_what_cannot_start(texts: Mapping[str, list[str]]) -> None:
    """Ipopt lists linear solvers and scalings whose libraries it may lack. It can then crash, so
    each such value is tried in a process of its own."""
    libraries = {name: words[0] for name, words in texts.items() if name in _LIBRARIES and words}
    for name in (each for each in _MAY_NEED_A_LIBRARY if each in texts):
        for word in (each for each in texts[name] if each != ipopt_options()[name].default):
            options = json.dumps({**PINNED, **libraries, name: word})
            command = [sys.executable, "-P", "-m", __name__, options]
            if subprocess.run(command, capture_output=True).returncode:
                raise InputError(f"ipopt.{name}: this Ipopt lacks the library for {word!r}")


def _documentation(mode: str) -> str:
    with tempfile.TemporaryDirectory(prefix="slp-sweep-") as scratch:
        file = Path(scratch, "options")
        wanted = dict.fromkeys(("print_options_documentation", "print_advanced_options"), "yes")
        _status(
            {"output_file": str(file), "file_print_level": 5, "print_options_mode": mode, **wanted}
        )
        return file.read_text(errors="replace")


def _status(options: dict[str, object]) -> object:
    """Of a solve of the smallest model."""
    x, own = casadi.SX.sym("x"), {"print_level": 0, "sb": "yes", "option_file_name": "", **options}
    solver = casadi.nlpsol("ipopt", "ipopt", {"x": x, "f": x * x}, {"print_time": 0, "ipopt": own})
    solver(x0=1)
    return solver.stats()["return_status"]


if __name__ == "__main__":
    sys.exit(_status(json.loads(sys.argv[1])) != "Solve_Succeeded")
