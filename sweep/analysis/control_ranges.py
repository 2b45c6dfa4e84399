"""The range of every control in a folder, read from its Parquet footers."""

import math
import sys
from itertools import product

import pyarrow.compute as pc
import pyarrow.parquet as pq

from engine.controls import CONTROLS
from sweep.store.reader import Reader


def control_ranges(reader: Reader) -> dict[str, tuple[float, float]]:
    """The least and greatest value of every control, from the footers where they tell."""
    ends: dict[str, list[float]] = {}
    for _, file in reader.opened(reader.files("runs")):
        places = {name: place for place, name in enumerate(file.schema.names)}
        for group, name in product(range(file.num_row_groups), CONTROLS):
            found = _ends(file, group, places[name]) if name in places else [reader.defaults[name]]
            ends.setdefault(name, []).extend(found)
    return {name: (min(values), max(values)) for name, values in ends.items()}


def _ends(file: pq.ParquetFile, group: int, place: int) -> list[float]:
    known = file.metadata.row_group(group).column(place).statistics
    if known is not None and known.has_min_max:
        return [_unclipped(known.min), _unclipped(known.max)]
    column = file.read_row_group(group, [file.schema.names[place]]).column(0)
    return [float(end) for end in pc.min_max(column).as_py().values() if end is not None]


def _unclipped(end: float) -> float:
    """Older versions of Arrow give the largest finite number as the least of infinities."""
    return float(end) + 0.0 if abs(end) < sys.float_info.max else math.copysign(math.inf, end)
