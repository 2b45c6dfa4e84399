"""The range of every control in a folder, read from its Parquet footers."""

import math
import sys
from collections import defaultdict
from collections.abc import Iterator, Sequence

import pyarrow.compute as pc
import pyarrow.parquet as pq

from engine.controls import CONTROLS
from sweep import signals
from sweep.store.reader import Reader


def control_ranges(
    reader: Reader, files: Sequence[str] | None = None
) -> dict[str, tuple[float, float]]:
    """The least and greatest value of every control, from the footers where they tell."""
    ends: dict[str, set[float]] = defaultdict(set)
    for _, file in reader.opened(reader.files("runs") if files is None else files):
        signals.check()
        places = {name: place for place, name in enumerate(file.schema.names)}
        groups = list(map(file.metadata.row_group, range(file.num_row_groups)))
        for name in CONTROLS if groups else ():
            ends[name].update(
                _ends(file, groups, places[name]) if name in places else [reader.defaults[name]]
            )
    return {name: (_unclipped(min(each)), _unclipped(max(each))) for name, each in ends.items()}


def _ends(file: pq.ParquetFile, groups: list[pq.RowGroupMetaData], place: int) -> Iterator[float]:
    for number, group in enumerate(groups):
        known = group.column(place).statistics
        if known is not None and known.has_min_max:
            yield from (known.min_raw, known.max_raw)
        else:
            column = file.read_row_group(number, [file.schema.names[place]]).column(0)
            yield from (end for end in pc.min_max(column).as_py().values() if end is not None)


def _unclipped(end: float) -> float:
    """Older versions of Arrow give the largest finite number as the least of infinities."""
    return float(end) + 0.0 if abs(end) < sys.float_info.max else math.copysign(math.inf, end)
