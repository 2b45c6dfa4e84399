"""An AMPL executable as a solver. Its path is one point: the one in its .sol file."""

import os
import re
import select
import signal
import subprocess
import sys
import tempfile
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from engine.measurement import Claim
from engine.model.nl.sol_reader import read_sol
from engine.model.problem import Problem
from engine.path.foreign.iterates import ForeignIterate, vector_of
from engine.path.foreign.solver import (
    STUB,
    ForeignSolver,
    Launch,
    ModelFiles,
    SolverEnding,
    SolverExit,
)
from engine.support.arrays import Floats
from engine.support.errors import InputError, located
from engine.support.text import MEBIBYTE, decode, read_bytes

LOG_LIMIT = 256 * MEBIBYTE
_LOG_HEAD, _LOG_TAIL = 8_000, 24_000
"""The characters that are kept of a longer log."""
_ENDINGS: dict[str, SolverEnding] = {
    **dict.fromkeys(("solved", "solved?", "unknown"), "solver"),
    "infeasible": "infeasible",
    "unbounded": "unbounded",
}
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
"""It has one CPU, and its last bits must not depend on whether Ray runs it."""
_SUPERVISOR = Path(__file__).with_name("supervisor.py")


@dataclass(frozen=True)
class Command:
    """How to call an executable, and what to look for in its log."""

    program: str
    """An absolute path, or the name of one of `files`."""
    arguments: list[str]
    variables: Mapping[str, str]
    files: Mapping[str, bytes]
    counts: Mapping[str, str]
    """A regular expression for each, whose group is the number."""
    fails_on: str | None = None


def executable_solver(name: str, command: Command, model: ModelFiles) -> ForeignSolver:
    def load(problem: Problem, start: Floats) -> Launch:
        return partial(_SolverProcess, command, model, problem, start)

    return ForeignSolver(name=name, load=load, has_iterates=False)


class _SolverProcess:
    def __init__(
        self, command: Command, model: ModelFiles, problem: Problem, start: Floats
    ) -> None:
        self._command, self._problem, self._start = command, problem, start
        self.output: dict[str, str] = {}
        self._exit: SolverExit | None = None
        self._is_started = False
        files = {**command.files, **model(start)}
        scratch = Path(tempfile.mkdtemp(prefix="slp-sweep-"))
        self._log, self._folder = scratch / "log", scratch / "run"
        self._log.touch()
        self._folder.mkdir()
        # Options in the caller's environment would change results unrecorded.
        environment = {
            name: value
            for name, value in os.environ.items()
            if not name.lower().endswith("_options") and name != "IPOPT_DEFAULT_LINEAR_SOLVER"
        }
        words = [
            str(scratch),
            str(self._folder / command.program),
            STUB,
            "-AMPL",
            *command.arguments,
        ]
        self._supervisor = subprocess.Popen(
            [sys.executable, "-I", "-S", _SUPERVISOR, *words],
            bufsize=0,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            cwd=self._folder,
            env=environment | _ONE_THREAD | dict(command.variables),
            start_new_session=True,
        )
        try:
            for name, content in files.items():
                (self._folder / name).write_bytes(content)
                (self._folder / name).chmod(0o700 if name == command.program else 0o600)
            self._line(None)
        except BaseException:
            self.close()
            raise

    def next(self, seconds: float) -> ForeignIterate | SolverExit | None:
        if self._exit:
            return self._exit
        if not self._is_started:
            assert self._supervisor.stdin
            self._is_started = bool(self._supervisor.stdin.write(b"."))
        status = self._line(seconds)
        if self._log.stat().st_size > LOG_LIMIT:
            raise InputError(f"its log has passed the limit of {LOG_LIMIT // MEBIBYTE} MiB")
        if status is None:
            return None
        log = decode(self._log.read_bytes())
        self._keep_log()
        try:
            return self._answer(status, log)
        except InputError as error:
            last = " | ".join(
                [line.strip() for line in log[-2000:].split("\n") if line.strip()][-3:]
            )
            raise InputError(f"{error}" + f"; its log ends: {last[-300:]}" * bool(last)) from None

    def close(self) -> None:
        self._keep_log()
        self._supervisor.communicate()

    def _keep_log(self) -> None:
        with suppress(OSError), self._log.open("rb") as file:
            head = file.read(_LOG_HEAD + _LOG_TAIL)
            if (size := file.seek(0, os.SEEK_END)) > len(head):
                file.seek(size - _LOG_TAIL)
                gap = f"\n[{size - _LOG_HEAD - _LOG_TAIL:,} bytes are left out]\n"
                head = head[:_LOG_HEAD] + gap.encode() + file.read(_LOG_TAIL)
            self.output["log"] = head.decode(errors="replace")

    def _line(self, seconds: float | None) -> str | None:
        assert self._supervisor.stdout
        waiting = select.poll()  # select.select fails on a driver with many open files
        waiting.register(self._supervisor.stdout, select.POLLIN)
        if not waiting.poll(seconds and 1000 * seconds):
            return None
        return self._supervisor.stdout.readline().decode().strip()

    def _answer(self, status: str, log: str) -> ForeignIterate:
        problem, command, file = self._problem, self._command, self._folder / f"{STUB}.sol"
        if not re.fullmatch(r"-?\d+", status):
            raise InputError(f"it cannot be run ({status or 'its supervisor was killed'})")
        if int(status) < 0:
            raise InputError(f"it crashed ({signal.strsignal(-int(status))})")
        if command.fails_on and (found := re.search(command.fails_on, log, re.MULTILINE)):
            line = log[log.rfind("\n", 0, found.start()) + 1 :].partition("\n")[0]
            raise InputError(f"fails_on matches {line[:200]!r}")
        if not file.is_file():
            raise InputError(f"it exited with code {status} and wrote no .sol file")
        with located("its .sol file is broken"):
            sol = read_sol(
                read_bytes(file, LOG_LIMIT), problem.pattern.width, len(problem.row_names)
            )
            self.output["message"] = sol.message[:_LOG_HEAD]
            claim = Claim(sol.code, _counts(command.counts, log))
            ending, x = _ENDINGS.get(claim.word, "stalled"), self._start
            if ending == "solver" or (len(sol.x) and np.isfinite(sol.x).all()):
                x = vector_of(sol.x, problem.variable_names, "the solution")
        self._exit = SolverExit(ending, sol.message)
        has_duals = len(sol.duals) and np.isfinite(sol.duals).all()
        return ForeignIterate(
            x, sol.duals if has_duals else None, has_rough_duals=True, claim=claim
        )


def _counts(patterns: Mapping[str, str], log: str) -> dict[str, float]:
    """By the last match of each pattern. Without one, or without a number, a count is left out."""
    counts = {}
    for name, pattern in patterns.items():
        with suppress(IndexError, ValueError):
            if 0 <= (count := float(re.findall(pattern, log, re.MULTILINE)[-1])) < 2**53:
                counts[name] = count
    return counts
