"""Find a key in an array, and the model or run that a user means."""

import json
import re
import shlex
from typing import Any

import numpy as np
import pyarrow.compute as pc

from engine.support.arrays import Indices
from engine.support.errors import InputError, some_of, suggestion
from sweep.keys import SortedKeys
from sweep.spec.ids import Keys
from sweep.store.folder import Folder
from sweep.store.reader import Reader
from sweep.store.schema import FAILED
from sweep.store.snapshot import CALIBRATION


class Lookup:
    """Where each key first stands in an array, or −1."""

    def __init__(self, keys: Keys) -> None:
        order = np.argsort(keys)
        keys = keys[order]
        starts = np.flatnonzero(np.append(True, keys[1:] != keys[:-1])[: len(keys)])
        self._keys = SortedKeys(keys[starts])
        self._places = np.append(np.minimum.reduceat(order, starts), -1)

    def __len__(self) -> int:
        """The number of distinct keys."""
        return len(self._keys)

    def __call__(self, wanted: Keys) -> Indices:
        return self._places[self._keys.find(wanted)]


def find_model(reader: Reader, typed: str) -> str:
    if typed in reader.snapshot.models:
        return typed
    alike = [name for name in reader.models if _may_mean(typed, name)]
    if len(alike) != 1:
        hint = suggestion(typed, reader.models) or f"; it has {some_of(alike or reader.models, 3)}"
        raise InputError(f"{reader.folder}: no model {typed!r}{hint}")
    return alike[0]


def find_run(reader: Reader, model: str, setting: str | None) -> dict[str, Any]:
    """As `find_stored_run`, but one that failed is an error."""
    run = find_stored_run(reader, model, setting)
    if run["stop"] == FAILED:
        log = f"\nIts log:\n{run['log'].rstrip()}" if run.get("log") else ""
        raise InputError(f"{reader.folder}: this run of {run['model']} failed: {run['error']}{log}")
    return run


def find_stored_run(reader: Reader, model: str, setting: str | None) -> dict[str, Any]:
    """The start of a setting's id will do, or none if there is just one."""
    model, start = find_model(reader, model), start_of_id(reader, setting or "")
    wanted = (pc.field("model") == model) & pc.starts_with(pc.field("setting"), start)
    runs = reader.table("runs", where=wanted)
    if runs.num_rows != 1:
        some = ", ".join(runs["setting"][:3].to_pylist())
        if runs.num_rows and reader.snapshot.solvers:
            firsts = dict(zip(runs["solver"].to_pylist(), runs["setting"].to_pylist(), strict=True))
            some = ", ".join(f"{each} ({solver})" for solver, each in sorted(firsts.items()))
        which = f" with a setting that starts with {start!r}" * bool(start)
        cause = f"{runs.num_rows:,} runs{which}; choose one by its setting, such as {some}"
        raise InputError(f"{reader.folder}: {model} has {cause if some else f'no run{which}'}")
    run: dict[str, Any] = runs.to_pylist()[0]
    return run


def start_of_id(reader: Reader, typed: str) -> str:
    """The typed start of an id, or the id of a calibration's `tuned`, `defaults` or a rival."""
    rivals = json.loads(reader.document(CALIBRATION) or "{}").get("contenders", ())
    named: dict[str, str] = {each["name"]: each["setting"] for each in rivals if each["setting"]}
    return named.get(typed, typed).strip().lower()


def explain_command(folder: Folder, model: str, setting: str) -> str:
    """The command that explains a run, from whichever directory it is typed in."""
    where = (folder.root or "/") if folder.is_local else str(folder)
    return shlex.join(["slp-sweep", "explain", where, f"--model={model}", f"--setting={setting}"])


def _may_mean(typed: str, name: str) -> bool:
    typed = typed.casefold().removeprefix("builtin:").removesuffix(".nl").replace(".py:", ":")
    return typed in (
        name.casefold(),
        *re.split("[:/]", name.casefold()),
        name.casefold().partition(":")[2],
    )
