"""Files that are joined from encoded row groups are plain Parquet, for every reader."""

import tempfile
from dataclasses import replace
from pathlib import Path

import duckdb
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import sweep
from sweep.execution import output, pool
from sweep.execution.row_groups import JoinedFile, encode
from sweep.execution.worker import Worker
from sweep.store.digests import Checksum
from sweep.store.schema import TEXT, plain
from tests.support import assert_same_results


def table_of(number, rows):
    random = np.random.default_rng(number)
    return pa.table(
        {
            "number": np.full(rows, number),
            "name": pa.array([f"näme {number}"] * rows).cast(TEXT),
            "real": pa.array(random.normal(size=rows), mask=random.random(rows) < 0.3),
            "flag": random.random(rows) < 0.5,
            "nothing": pa.nulls(rows, pa.float64()),
            "list": [[float(row)] * ((row + 1) % 3) for row in range(rows)],
        }
    )


def join(path, pieces):
    file = JoinedFile(path)
    for each in pieces:
        file.append(each)
    file.finish()
    return file


@settings(max_examples=15)
@given(st.lists(st.sampled_from([1, 2, 300, 5000]), min_size=1, max_size=20))
@example([1] * 14)
@example([1] * 15)  # where Thrift's lists change their form
@example([1] * 130)
def test_arrow_and_duckdb_read_the_rows_that_were_encoded(sizes):
    tables = [table_of(number, rows) for number, rows in enumerate(sizes)]
    whole = plain(pa.concat_tables(tables))
    with tempfile.TemporaryDirectory() as folder:
        file = join(Path(folder, "joined.parquet"), map(encode, tables))
        read = pq.read_table(file.path, page_checksum_verification=True)
        assert read.to_pylist() == whole.to_pylist()
        assert file.checksum == sum(map(Checksum.of, read.to_batches()), Checksum())
        assert pq.ParquetFile(file.path).num_row_groups == file.count == len(sizes)
        last = len(sizes) - 1  # which is found by its statistics
        assert pq.read_table(file.path, filters=[("number", "=", last)]).num_rows == sizes[last]
        query = f"select * from read_parquet('{file.path}', file_row_number = true)"
        rows = [(*row.values(), place) for place, row in enumerate(whole.to_pylist())]
        assert duckdb.sql(query).fetchall() == rows
        assert len(duckdb.sql(f"{query} where number = {last}").fetchall()) == sizes[last]


def test_a_table_of_several_row_groups_keeps_them_all(tmp_path):
    long = pa.table({"step": np.arange(2_200_000)})
    pieces = [encode(long.slice(0, 5)), encode(long)]
    assert pieces[1].count > 1 and pieces[1].decoded() == long
    read = pq.read_table(join(tmp_path / "joined.parquet", pieces).path)
    assert read == pa.concat_tables([long.slice(0, 5), long])


def test_what_another_arrow_has_encoded_is_encoded_anew(tmp_path):
    tables = [table_of(0, 10), table_of(1, 10)]
    theirs = encode(tables[0])
    theirs = replace(theirs, arrow="1.0", tail=theirs.tail.replace(b"parquet-cpp", b"another-one"))
    path = join(tmp_path / "joined.parquet", [theirs, encode(tables[1])]).path
    assert pq.read_table(path).to_pylist() == pa.concat_tables(tables).to_pylist()
    assert pq.read_metadata(path).created_by.startswith("parquet-cpp")


@pytest.mark.parametrize("fewest", [0, 40])
def test_a_folder_is_the_same_whoever_encodes_and_has_each_point_once(
    fewest, tmp_path, monkeypatch, cli
):
    def sweep_twice(out):
        for targets in ([1e-1, 1e-4], [1e-1, 1e-2, 1e-4, 1e-8]):  # some points are then known
            grid = {"validationtarget_k": targets, "startseed": [0, 1], "interiorsteps": [0]}
            results = sweep.run({"models": "builtin:hs1?", "grid": grid}, out, workers=0)
        return results

    by_the_driver = sweep_twice(tmp_path / "driver")
    monkeypatch.setattr(output, "COLUMN_BYTES", fewest)
    monkeypatch.setattr(output, "GROUP_BYTES", 10_000)
    monkeypatch.setattr(
        pool.InProcessPool, "__init__", lambda self: setattr(self, "_worker", Worker(encodes=True))
    )
    assert sweep_twice(tmp_path / "worker").read("points") == by_the_driver.read("points")
    assert_same_results(tmp_path / "driver", tmp_path / "worker")
    assert max(pq.read_metadata(each).num_row_groups for each in tmp_path.glob("w*/runs/*")) > 1
    assert cli("diff", tmp_path / "driver", tmp_path / "worker").code == 0
