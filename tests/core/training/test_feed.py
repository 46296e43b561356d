import gc
import sys
import time

import numpy as np
import pyarrow as pa
import pytest
from pyarrow import parquet

from fastr_spark import switches
from fastr_spark.errors import StorageError
from fastr_spark.storage.locations import Location
from fastr_spark.train.feed import sorting
from fastr_spark.train.feed.batches import Feed
from fastr_spark.train.parallel.group import Group
from tests.local import fit
from tests.truth import EQUATION_4, ratings


def write(file, values):
    with file.create() as stream:
        parquet.write_table(pa.table({"id": np.array(values, np.int32)}), stream, row_group_size=7)


@pytest.fixture
def feed(tmp_path):
    files = [Location.of(tmp_path / "a b#%20" / f"{number}.parquet") for number in range(3)]
    for file, values in zip(files, (range(40), [], range(40, 100)), strict=True):
        write(file, list(values))
    return Feed(files, {"id": "int32"}, Group(), batch_rows=30)


def ids(batches):
    return np.concatenate([batch["id"] for batch in batches]).tolist()


@pytest.fixture(params=["in memory", "on disk"])
def either_place(request, monkeypatch):
    if request.param == "on disk":
        monkeypatch.setattr(switches, "KEPT_ROW_BYTES", 0)


def test_every_pass_has_each_row_once(feed, either_place):
    orders = set()
    for seed in range(10):
        assert ids(feed.batches()) == list(range(100))
        shuffled = ids(feed.batches(np.random.default_rng(seed)))
        assert sorted(shuffled) == list(range(100))
        assert shuffled == ids(feed.batches(np.random.default_rng(seed)))
        orders.add(shuffled[0])
    assert orders == {0, 40}


def test_petastorm_reads_the_rows_and_leaves_no_stand_in(feed, monkeypatch):
    ids(feed.batches())
    feed.forget()
    reader, calls = sys.modules["petastorm.reader"].Reader, []
    original = reader.__next__
    monkeypatch.setattr(reader, "__next__", lambda self: calls.append(1) or original(self))
    ids(feed.batches())
    assert len(calls) == feed.row_groups == 15
    assert getattr(sys.modules.get("pyarrow.filesystem", pa), "__file__", None)


def test_passes_leave_no_rows_for_the_garbage_collector(feed, monkeypatch):
    monkeypatch.setattr(switches, "KEPT_ROW_BYTES", 0)
    gc.collect()
    gc.disable()
    try:
        before = pa.total_allocated_bytes()
        for _ in range(5):
            for _batch in feed.batches():
                time.sleep(0.02)  # Petastorm reads ahead meanwhile.
        assert pa.total_allocated_bytes() == before
    finally:
        gc.enable()


@pytest.mark.parametrize("rows", [59, 62])
def test_a_pass_of_the_wrong_length_is_an_error(feed, rows, either_place):
    write(feed.files[-1], list(range(rows)))
    with pytest.raises(StorageError, match="staged rows"):
        ids(feed.batches())


def test_levels_may_span_minibatches_and_sort_buckets(monkeypatch, either_place):
    data = ratings(1500, users=8, items=5)
    whole = fit(data, EQUATION_4, max_iter=4).predict(data)
    monkeypatch.setattr(sorting, "_BUCKET_ROWS", 400)
    assert fit(data, EQUATION_4, max_iter=4, batch_size=37).predict(data) == pytest.approx(
        whole, abs=1e-4
    )
