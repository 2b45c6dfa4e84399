"""What `calibrate` prints."""

from engine.support.errors import counted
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
    reader = _look_again(found, out, verbose)
    show_sentences(["", *(found.finding if verbose else brief_finding(found))])
    own = [name for name in (IPOPT_OPTIONS, OTHER_OPTIONS) if name in reader.snapshot.documents]
    show("\n".join(["\nThe tuned setting is in:", *map(out.shown, [*own, TUNED])]))
    tables = "" if verbose else ", and --verbose prints its tables"
    suggest(f"{command('report', out)} draws this result{tables}.")
    return int(bool(found.failed or found.failed_runs or reader.lost))


@restart_if_a_part_goes
def _look_again(found: Calibration, out: Folder, verbose: bool) -> Reader:
    """Name any runs that are lost, or else the models that do badly. Returns the folder as seen."""
    reader = Reader(out)
    if reader.lost:  # they would look like failed runs
        complain(" ".join(["Notice:", *reader.damage, TO_MEND]))
    elif verbose and (bad := models_table(found, reader, _MODELS_SHOWN, only_bad=True)).rows:
        show_titled(bad.without(*bad.columns[3:6]))
    return reader
