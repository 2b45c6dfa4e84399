"""Count stored runs by how they ended, a few files at a time."""

from collections import Counter
from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from sweep.analysis.columns import is_in, is_true
from sweep.analysis.current import Current, LeftOut, stored_rows
from sweep.store.schema import FAILED


class RunCounts:
    def __init__(self) -> None:
        self.converged, self.stops = 0, Counter[str]()
        """Of all runs, whether or not the spec asks for them."""
        self.errors = Counter[tuple[str, str]]()
        """The failed runs that the spec asks for, by model and error."""
        self.left_out = LeftOut()

    def add(self, current: Current, files: Sequence[str]) -> None:
        for rows in stored_rows(current, files, ["stop", "converged", "error"]):
            batch, asked = rows.batch, current.asks_for(rows)
            self.converged += int(np.count_nonzero(is_true(batch["converged"])))
            for each in batch["stop"].value_counts().to_pylist():
                self.stops[each["values"]] += each["counts"]
            if (failed := is_in(batch["stop"], FAILED) & asked).any():
                self.errors.update(failures_in(batch.filter(failed)))
            if not asked.all():
                self.left_out.add(current, rows.only(~asked))


def errors_in(current: Current) -> Counter[tuple[str, str]]:
    """As `RunCounts.errors`, of the whole folder."""
    (counts := RunCounts()).add(current, current.files("runs"))
    return counts.errors


def failures_in(failed: pa.RecordBatch) -> dict[tuple[str, str], int]:
    """The number of these runs for each model and error."""
    groups = pa.table(failed).group_by(["model", "error"]).aggregate([([], "count_all")])
    return {(row["model"], row["error"]): row["count_all"] for row in groups.to_pylist()}
