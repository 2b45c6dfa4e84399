"""What a folder holds, and whether a spec may be added to it. Nothing is written here."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.compute as pc

from engine.support.errors import InputError, Notice, some_of
from sweep.spec.ids import Keys
from sweep.spec.reader import Spec
from sweep.store.folder import Folder
from sweep.store.inventory import Inventory
from sweep.store.ledger import Ledger
from sweep.store.manifest import MANIFEST, Manifest, read_manifest
from sweep.store.repair import broken_parts
from sweep.store.results import Reader
from sweep.store.schema import FAILED
from sweep.version import OF_THE_MACHINE, differences


@dataclass(frozen=True)
class Survey:
    today: Manifest
    """That of a new folder."""
    manifest: Manifest
    ledger: Ledger
    """It knows nothing of stale models, or of the runs in broken parts."""
    stale: list[str]
    """The models whose results are to be discarded."""
    broken: set[str]
    inventory: Inventory | None


def existing_manifest(folder: Folder) -> Manifest | None:
    """None for a new or empty folder. A folder that holds anything else is refused."""
    with folder.reading():
        names = folder.sizes().keys() - {"lost+found"}
    if names and MANIFEST not in names:
        raise InputError(f"{folder}: not empty, and not a sweep's results; choose another folder")
    return read_manifest(folder) if names else None


def survey_of(
    folder: Folder,
    today: Manifest,
    spec: Spec,
    models: list[str],
    keys: Keys,
    refresh: bool,
    ask_a_worker: Callable[[], dict[str, str]],
) -> Survey:
    """For the runs of these models and settings. Results made in different ways are never mixed."""
    if existing_manifest(folder) is None:
        return Survey(today, today, Ledger(keys, None), stale=[], broken=set(), inventory=None)
    inventory = Inventory(folder)
    old = inventory.manifest
    _check_compatible(folder, old, today)
    broken = broken_parts(inventory)
    ledger = Ledger(keys, reader := Reader(inventory, broken))
    stale = _stale_models(folder, old, spec, ledger, refresh)
    stale = list(dict.fromkeys([*stale, *_solved_by_old_code(reader, spec, refresh)]))
    engine = today.engine
    changed = {name for name in engine if old.engine.get(name, engine[name]) != engine[name]}
    if changed and changed <= {*OF_THE_MACHINE} and (refresh or ledger.lacks_any(models)):
        theirs = ask_a_worker()
        engine = engine | {name: theirs[name] for name in OF_THE_MACHINE if name in theirs}
    if changes := ", ".join(differences(old.engine, engine)):
        cause = f"the engine has changed ({changes})"
        if refresh or not ledger.rows:
            stale = list(old.models)
        elif ledger.lacks_any(models):
            _need_refresh(folder, cause, refresh, "every run")
        else:
            message = f"{folder}: {cause} since the results were made; --refresh would redo them"
            warnings.warn(message, Notice, stacklevel=2)
    ledger.forget(stale)
    return Survey(today, old, ledger, stale=stale, broken=broken, inventory=inventory)


def _check_compatible(folder: Folder, old: Manifest, new: Manifest) -> None:
    causes = {
        f"it holds a {old.kind}, not a {new.kind}": old.kind != new.kind,
        "`traces` has changed": old.traces != new.traces,
        "`labels` or `gap` has changed": old.gap != new.gap,
    }
    for cause, applies in causes.items():
        if applies:
            raise InputError(f"{folder}: cannot be extended: {cause}; choose another folder")


def _stale_models(
    folder: Folder, old: Manifest, spec: Spec, ledger: Ledger, refresh: bool
) -> list[str]:
    """Those whose results were made for another model, reference or callback. That takes a
    `refresh`."""
    callbacks = {
        each and (each.fingerprint or each.digest) for each in (old.callback, spec.callback)
    }
    if len(callbacks) > 1 and (solved := list(filter(ledger.has_results, old.models))):
        _need_refresh(folder, "the callback has changed", refresh)
        return solved
    edited, referenced = [], []
    for source in spec.models:
        before = old.models.get(source.name)
        if before is None or source.error or not ledger.has_results(source.name):
            continue
        if before.digest != source.digest:
            edited.append(source.name)
        elif before.reference != spec.references.get(source.name):
            referenced.append(source.name)
    if edited or referenced:
        causes = [
            f"{what}{'s' * (len(names) > 1)} {some_of(names)} {'have' if names[1:] else 'has'} "
            "changed"
            for what, names in (("model", edited), ("the reference of model", referenced))
            if names
        ]
        _need_refresh(folder, ", and ".join(causes), refresh)
    return edited + referenced


def _solved_by_old_code(reader: Reader, spec: Spec, refresh: bool) -> list[str]:
    """The models that have results from a solver that has changed since."""
    edited = [
        new.name
        for new in spec.solvers
        if (old := reader.manifest.solvers.get(new.name))
        and (old.fingerprint or old.digest) != (new.fingerprint or new.digest)
    ]
    models = set[str]()
    for runs in reader.batches("runs", ["model", "solver", "stop"]) if edited else ():
        stale = pc.and_(
            pc.is_in(runs["solver"], pa.array(edited)), pc.not_equal(runs["stop"], FAILED)
        )
        models.update(pc.unique(runs["model"].filter(stale)).to_pylist())
    if models:
        _need_refresh(reader.folder, f"the solver {some_of(edited)} has changed", refresh)
    return sorted(models)


def _need_refresh(
    folder: Folder, cause: str, refresh: bool, redone: str = "just what is stale"
) -> None:
    if not refresh:
        raise InputError(
            f"{folder}: {cause} since the results were made; add --refresh (in Python, "
            f"refresh=True) to redo {redone}, or choose another folder"
        )
