"""What a folder holds, and whether a spec may be added to it. Nothing is written here."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import pyarrow.compute as pc

from engine.support.errors import InputError, Notice, some_of
from sweep.spec.ids import Keys
from sweep.spec.reader import Spec
from sweep.store.folder import Folder
from sweep.store.inventory import Inventory
from sweep.store.ledger import Ledger
from sweep.store.reader import Reader
from sweep.store.record import RECORDS
from sweep.store.repair import broken_parts
from sweep.store.schema import FAILED
from sweep.store.snapshot import MANIFEST, Manifest, read_manifest
from sweep.version import OF_THE_MACHINE, differences


@dataclass(frozen=True)
class Survey:
    today: Manifest
    """That of a new folder."""
    manifest: Manifest
    ledger: Ledger
    """It knows nothing of stale models or solvers, or of the runs in broken parts."""
    stale: list[str]
    """The models whose results are to be discarded."""
    broken: set[str]
    inventory: Inventory | None
    stale_solvers: Sequence[str] = ()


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
    if inventory.is_mixed:
        _need_refresh(folder, f"{MANIFEST} or {RECORDS}/ has been replaced", refresh, "every run")
    broken = broken_parts(inventory)
    solvers = _stale_solvers(reader := Reader(inventory, broken), spec, refresh)
    ledger = Ledger(keys, reader, without=solvers)
    stale = _stale_models(folder, old, spec, ledger, refresh)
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
    return Survey(
        today, old, ledger, stale=stale, broken=broken, inventory=inventory, stale_solvers=solvers
    )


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


def _stale_solvers(reader: Reader, spec: Spec, refresh: bool) -> list[str]:
    """Those that have changed, which takes a `refresh` if they have results; and any whose results
    are half removed. One without results may still have points, of runs that were lost."""
    stored = reader.snapshot.solvers
    edited = [
        new.name
        for new in spec.solvers
        if (old := stored.get(new.name))
        and not old.doubtful
        and (old.fingerprint or old.digest) != (new.fingerprint or new.digest)
    ]
    with_results = set[str]()
    for runs in reader.batches("runs", ["solver", "stop"]) if edited else ():
        with_results.update(
            runs["solver"].filter(pc.not_equal(runs["stop"], FAILED)).unique().to_pylist()
        )
    if stale := [name for name in edited if name in with_results]:
        subject = f"solvers {some_of(stale)} have" if stale[1:] else f"solver {stale[0]} has"
        _need_refresh(reader.folder, f"the {subject} changed", refresh)
    return edited + [name for name, each in stored.items() if each.doubtful]


def _need_refresh(
    folder: Folder, cause: str, refresh: bool, redone: str = "just what is stale"
) -> None:
    if not refresh:
        raise InputError(
            f"{folder}: {cause} since the results were made; add --refresh (in Python, "
            f"refresh=True) to redo {redone}, or choose another folder"
        )
