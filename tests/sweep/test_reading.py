"""Reading part of a folder."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest

import sweep
from engine import InputError
from sweep.analysis.columns import indices_in, is_in
from sweep.analysis.control_ranges import control_ranges
from sweep.results import in_order
from sweep.store.reader import Reader
from sweep.store.schema import keys_of

SPEC = {
    "models": ["builtin:hs71", "builtin:hs1", "builtin:haverly1"],
    "grid": {"validationtarget_k": {"log": [1e-8, 1], "n": 4}, "interiorsteps": [0, 5]},
}


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    return sweep.run(SPEC, tmp_path_factory.mktemp("out"), workers=0)


def test_a_part_is_what_filtering_the_whole_gives(results):
    traces, settings = results.traces, results.runs["setting"][:2]
    assert traces == traces.sort_by([(key, "ascending") for key in traces.column_names[:3]])
    late = pc.field("iteration") > 1
    for asked, wanted in (
        ({"model": "builtin:hs1"}, pc.field("model") == "hs1"),
        ({"model": ["hs71", "hs1"]}, pc.field("model") != "haverly1"),
        ({"setting": settings}, pc.field("setting").isin(settings.to_pylist())),
        ({"model": "hs1", "where": late}, (pc.field("model") == "hs1") & late),
    ):
        part = results.read("traces", **asked, columns=["kkt", "model"])
        assert part == traces.filter(wanted).select(["kkt", "model"])
        assert 0 < part.num_rows < traces.num_rows
    assert results.read("runs", where=pc.field("iterations") < 0) == results.runs.slice(0, 0)


@pytest.mark.parametrize(
    ("dataset", "asked", "message"),
    [
        ("trace", {}, "no dataset 'trace'"),
        ("runs", {"model": "hs72"}, "no model 'hs72'; did you mean 'hs71'"),
        ("runs", {"columns": ["objectiv"]}, "no column 'objectiv'; did you mean 'objective'"),
        ("points", {"setting": "0"}, "points has no column 'setting'"),
        ("runs", {"where": pc.field("kt") > 0}, "`where` cannot be applied to runs"),
        ("runs", {"where": "kkt > 0"}, "`where` must be an expression"),
    ],
)
def test_what_is_not_there_is_named(results, dataset, asked, message):
    with pytest.raises(InputError, match=message):
        results.read(dataset, **asked)


def test_a_control_that_is_infinite_throughout_did_not_vary(results):
    assert control_ranges(results._reader)["timelimit"] == (np.inf, np.inf)


@pytest.mark.parametrize("discarded", [[], ["hs1"]])
def test_text_that_is_read_as_dictionaries_means_the_same(results, tmp_path, discarded):
    (tmp_path / "runs").mkdir()
    runs = results.runs.drop_columns("solver")  # as in an earlier format
    pq.write_table(runs, tmp_path / "runs/a.parquet", row_group_size=5, store_schema=False)
    reader = Reader(tmp_path, results._reader.snapshot.model_copy(update={"discarded": discarded}))
    columns = ["model", "setting", "solver", "error"]
    (plain,), (coded,) = (
        reader.batches_of("runs/a.parquet", columns, each) for each in ((), columns)
    )
    assert pa.types.is_dictionary(coded["model"].type) and coded.to_pylist() == plain.to_pylist()
    assert (keys_of(coded["setting"]) == keys_of(plain["setting"])).all()
    for name in columns:
        assert (indices_in(coded[name], ["hs71"]) == indices_in(plain[name], ["hs71"])).all()
        assert (is_in(coded[name], "hs71", "slp") == is_in(plain[name], "hs71", "slp")).all()


@pytest.mark.slow
def test_more_than_2_gibibytes_of_text_are_put_in_order():
    rows, model = 2**16, "m" * 1100
    batch = {"model": pa.repeat(model, rows), "setting": pa.repeat("0" * 16, rows)}
    batches = (
        pa.record_batch(batch | {"iteration": np.arange(rows) + rows * place})
        for place in reversed(range(32))
    )
    table = pa.concat_tables(in_order(batches, ["model", "setting", "iteration"]))
    assert table["model"].nbytes > 2**31
    assert (np.diff(table["iteration"].to_numpy()) == 1).all()
