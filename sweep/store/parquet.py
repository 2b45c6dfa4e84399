"""How the datasets' files are written and opened."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from sweep.store.folder import Folder

DATASETS = ("measurements", "paths", "points", "traces", "runs")
BATCH_ROWS = 32_768


def open_parquet(path: Path, schema: pa.Schema) -> pq.ParquetWriter:
    # Without Arrow's own schema, every reader sees dictionary columns as plain strings.
    return pq.ParquetWriter(
        path, schema, compression="zstd", store_schema=False, write_page_checksum=True
    )


def write_table(folder: Folder, name: str, table: pa.Table) -> None:
    with folder.replacing(name) as staged, open_parquet(staged, table.schema) as file:
        file.write_table(table)


@contextmanager
def parquet_file(folder: Folder, name: str) -> Iterator[pq.ParquetFile]:
    with folder.open(name) as source:
        yield pq.ParquetFile(source, pre_buffer=False, page_checksum_verification=True)


def batches_in(file: pq.ParquetFile, columns: list[str] | None) -> Iterator[pa.RecordBatch]:
    yield from file.iter_batches(BATCH_ROWS, columns=columns, use_threads=False)
