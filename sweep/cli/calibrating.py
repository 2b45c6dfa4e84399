"""What `calibrate` prints."""

from collections import Counter
from collections.abc import Iterator

import pyarrow.compute as pc

from engine.support.errors import counted
from sweep.analysis.quality import falsely_stopped
from sweep.calibration.finding import brief_finding
from sweep.calibration.outcome import Calibration
from sweep.calibration.study import calibrate_spec
from sweep.calibration.tables import calibration_tables, models_table
from sweep.cli.display import Display, RoundsDisplay
from sweep.cli.output import command, complain, show, show_sentences, show_titled, suggest
from sweep.cli.sweeping import TO_MEND
from sweep.spec.reader import Spec
from sweep.store.folder import Folder
from sweep.store.reader import Reader, restart_if_a_part_goes
from sweep.store.snapshot import IPOPT_OPTIONS, OTHER_OPTIONS, TUNED

_MODELS_SHOWN = 8


def calibrate(
    spec: Spec, out: Folder, workers: int | None, address: str | None, refresh: bool, verbose: bool
) -> int:
    complain(f"Calibrating on {counted(len(spec.models), 'model')}")
    rounds = RoundsDisplay()
    found = calibrate_spec(
        spec, out, workers, address, Display(True) if verbose else rounds, refresh
    )
    rounds.sum_up()
    for table in calibration_tables(found) if verbose else ():
        show_titled(table)
    reader, kinds = _look_again(found, out, verbose)
    show_sentences(["", *(found.finding if verbose else brief_finding(found)), *kinds])
    own = [name for name in (IPOPT_OPTIONS, OTHER_OPTIONS) if name in reader.snapshot.documents]
    lead = "The tuned setting is" if found.tuned.changes else "The defaults, unchanged, are"
    show("\n".join([f"\n{lead} in:", *map(out.shown, [*own, TUNED])]))
    tables = "" if verbose else ", and --verbose prints its tables"
    suggest(f"{command('report', out)} draws this result{tables}.")
    return int(bool(found.failed or found.failed_runs or reader.lost))


@restart_if_a_part_goes
def _look_again(found: Calibration, out: Folder, verbose: bool) -> tuple[Reader, list[str]]:
    """Name any runs that are lost, or else the models that do badly. Returns the folder as it was
    seen, and sentences on the kinds of false stop."""
    reader = Reader(out)
    if reader.lost:  # they would look like failed runs
        complain(" ".join(["Notice:", *reader.damage, TO_MEND]))
        return reader, []
    if verbose and (bad := models_table(found, reader, _MODELS_SHOWN, only_bad=True)).rows:
        show_titled(bad.without(*bad.columns[3:6]))
    return reader, list(_kinds_of_false_stop(found, reader))


def _kinds_of_false_stop(found: Calibration, reader: Reader) -> Iterator[str]:
    """Over the training models too, which the finding's figures leave out."""
    models = [*found.training, *found.held_out]
    whose = {
        found.tuned.setting: "the tuned setting",
        found.contender("defaults").setting: "the defaults",
    }
    for setting, name in whose.items():
        wanted = (pc.field("setting") == setting) & pc.field("model").isin(models)
        runs = reader.table("runs", ["label", "perfect_iterations"], wanted)
        if counts := Counter(runs.filter(falsely_stopped(runs))["label"].to_pylist()):
            kinds = ", ".join(f"{count:,} {label}" for label, count in sorted(counts.items()))
            yield f"False stops of {name} on all {len(models):,} models, by label: {kinds}."
