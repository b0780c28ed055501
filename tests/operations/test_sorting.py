"""`score` by way of a sorted copy, which a test's small tables get only when that is made free."""

import os

import numpy as np
import pytest
from helpers import assert_unbiased, interrupt

import lshdask
from lshdask.cpu import costs
from lshdask.methods.scan import tuning
from lshdask.operations import sorting
from lshdask.store.reader import Store
from lshdask.store.subsets import write_reordered

pytestmark = pytest.mark.filterwarnings("ignore:a zero vector")


def topics():
    """Clusters of 30 within 24 topics, with some copies and a zero vector."""
    rng = np.random.default_rng(0)
    centres = rng.standard_normal((24, 64)).repeat(100, 0) + 0.7 * rng.standard_normal((2400, 64))
    vectors = np.float32(centres.repeat(30, 0) + 0.42 * rng.standard_normal((72_000, 64)))
    vectors[:50], vectors[50] = vectors[60], 0
    return rng.permutation(vectors)


@pytest.fixture(autouse=True)
def sorting_is_free(monkeypatch):
    monkeypatch.setattr(costs, "SORTING_BYTE", 0)
    monkeypatch.setattr(sorting, "_BRANCH_ROWS", 3000)
    monkeypatch.setattr(tuning, "_FEWEST_CELLS", 1)


@pytest.fixture(scope="module")
def stored(client, tmp_path_factory):
    path = tmp_path_factory.mktemp("sorting") / "store.zarr"
    with lshdask.ingest(topics(), path, client=client, shard_size=20_000) as index:
        yield index, path, index.score(angle=28, method="exact")["count"]


def test_every_row_gets_its_own_count_and_the_audit_its_own_rows(stored, tmp_path):
    index, _, truth = stored
    table = index.score(angle=28, top=10, output=tmp_path / "out.parquet")
    facts = table.attrs["lshdask"]
    assert facts["parameters"]["entered"] < 0.5
    assert table["count"].isna().equals(truth.isna())
    assert (table["count"] / truth - 1)[truth >= 10].abs().mean() <= 0.05
    assert ((table["low"] <= truth) & (truth <= table["high"])).mean() >= 0.93
    assert facts["audit"]["met"]
    densest = facts["counts"][0]["densest_rows"][:10]
    assert table["count"][densest].tolist() == truth[densest].tolist() == list(truth.nlargest(10))
    assert os.listdir(tmp_path) == ["out.parquet"]


def test_counts_are_unbiased(stored):
    index, _, truth = stored
    runs = [index.score(angle=28, error=0.1, seed=seed)["count"] for seed in range(5)]
    assert_unbiased([(run / truth).mean() for run in runs])


def test_the_numbers_are_the_same_on_other_workers_and_after_a_stop(stored, monkeypatch, tmp_path):
    index, path, _ = stored
    expected = index.score(angle=28)
    with lshdask.open(path, workers=2) as apart:
        assert apart.score(angle=28).equals(expected)
    done = interrupt(monkeypatch, lambda: index.score(angle=28, checkpoint=tmp_path))
    resumed = index.score(angle=28, checkpoint=tmp_path)
    assert resumed.attrs["lshdask"]["batches_resumed"] == done
    assert resumed.equals(expected)


@pytest.mark.parametrize("fault", ["unseen", "full"])
def test_without_room_for_a_copy_the_run_goes_on(stored, monkeypatch, capsys, tmp_path, fault):
    def full(*_):
        raise OSError("No space left on device")

    index, _, truth = stored
    if fault == "unseen":
        monkeypatch.setattr(index._cluster, "outcome", _blind(index._cluster.outcome))
    else:
        monkeypatch.setattr(sorting, "write_reordered", full)
    table = index.score(angle=28, progress=True, output=tmp_path / "out.parquet")
    assert "Going on without a sorted copy" in capsys.readouterr().err
    assert table.attrs["lshdask"]["parameters"]["entered"] == 1
    assert (table["count"] / truth - 1)[truth >= 10].abs().mean() <= 0.05
    assert os.listdir(tmp_path) == ["out.parquet"]


def _blind(outcome):
    return lambda future: not future.key.startswith("_exists") and outcome(future)


def test_a_reordered_store_has_the_rows_in_that_order(stored, tmp_path):
    store = Store.open(stored[1])
    order = np.random.default_rng(0).permutation(store.rows)
    for shard in map(store.shard, range(store.shards)):
        order[shard.start : shard.stop].sort()
    copy = write_reordered(store, order, str(tmp_path / "copy"), lambda _: None)
    assert np.array_equal(copy.take(np.arange(copy.rows)), topics()[order])
    assert order[copy.zero_rows].tolist() == store.zero_rows.tolist()
