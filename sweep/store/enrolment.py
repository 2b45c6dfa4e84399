"""Make a folder stand for a spec, before any of its runs is made."""

import warnings

from engine.support.errors import InputError, Notice
from sweep.spec.reader import Spec
from sweep.store.current import CALIBRATION, SETTINGS, TUNED, settings_csv
from sweep.store.instances import write_instances
from sweep.store.inventory import Inventory
from sweep.store.journal import Journal
from sweep.store.points import PointIndex
from sweep.store.reader import Reader
from sweep.store.repair import set_aside
from sweep.store.rewriting import discard, discard_solvers
from sweep.store.snapshot import FORMAT, Stored, delete_unused_files, read_files, write_files
from sweep.store.survey import Survey


def enrol(journal: Journal, survey: Survey, spec: Spec) -> None:
    """Copy new models in, so that the folder stands alone. A stale model's rows are gone before
    the manifest names its successor, so the two never mix."""
    folder, manifest, ledger = journal.folder, survey.manifest, survey.ledger
    manifest.format = FORMAT
    if manifest.kind == "calibration" and (survey.stale or survey.stale_solvers or not ledger.rows):
        outdated = list(filter(folder.exists, (TUNED, CALIBRATION)))
        set_aside(journal, outdated, " The calibration that they held is made again.")
    sources = filter(None, [*spec.models, spec.callback, *spec.solvers])
    for source in {each.digest: each for each in sources}.values():
        try:
            read_files(folder, source)
        except InputError:  # it is new, or its copy is damaged
            write_files(folder, source, source.read())
    if survey.stale_solvers:
        discard_solvers(
            journal, Reader(Inventory(folder).complete()), manifest, survey.stale_solvers
        )
    # Points outlive the runs of a broken part, and must not be taken for a successor's.
    points = PointIndex(Reader(Inventory(folder)))
    orphans = [name for name in points.models if not ledger.has_results(name)]
    discard(journal, manifest, survey.stale + orphans)
    manifest.callback = Stored.of(spec.callback, folder) if spec.callback else None
    manifest.solvers |= {each.name: Stored.of(each, folder) for each in spec.solvers}
    if not ledger.rows:
        today = survey.today
        manifest.engine, manifest.platform = today.engine, today.platform
        manifest.defaults = today.defaults
    for stored in manifest.models.values():
        stored.current = False
    for source in spec.models:
        if source.error and ledger.has_results(source.name):
            kept = manifest.models[source.name]
            kept.current = kept.doubtful = True
            message = f"the stored runs of {source.name} may be stale: {source.error}"
            warnings.warn(message, Notice, stacklevel=2)
        else:
            reference = spec.references.get(source.name)
            manifest.models[source.name] = Stored.of(source, folder, reference)
    if spec.text not in manifest.specs:
        manifest.specs.append(spec.text)
    manifest.writer = journal.sign()
    manifest.write(folder)
    write_instances(folder, manifest)
    delete_unused_files(folder, manifest)
    if manifest.kind != "calibration":
        folder.write(SETTINGS, settings_csv(spec.settings.keys))
