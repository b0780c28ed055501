"""Self-joins of a table that no worker can hold."""

import os
from functools import partial

import numpy as np
import pytest
from helpers import clustered, interrupt, true_counts

import lshdask
from lshdask import LshdaskError, LshdaskWarning
from lshdask.errors import size_text
from lshdask.runtime import shuffle
from lshdask.search.scan import tuning
from lshdask.search.scan.parameters import ScanParameters

ANGLE = 22
ASKED = {"angle": ANGLE, "method": "scan"}
# Off centre, so that some parts are too large for one task; with copies, and a zero vector.
VECTORS = clustered(3000, 64, spread=0.28) + 0.3
VECTORS[:10] = VECTORS[10]
VECTORS[20] = 0
# A crowd of near-copies. Like the copies, they have a grade.
CROWD = range(100, 550)
VECTORS[CROWD] = VECTORS[99] + np.random.default_rng(0).normal(0, 0.002, (len(CROWD), 64))
SCRATCH_BYTES = 2989 * (4 * 64 + 24)  # of the distinct rows that have an angle

pytestmark = pytest.mark.filterwarnings("ignore:.*zero vector")


@pytest.fixture(autouse=True)
def small_workers(monkeypatch):
    """Each can hold about 2,400 of these rows."""
    monkeypatch.setattr("lshdask.runtime.workers._HELD_SHARE", 0)
    monkeypatch.setattr("lshdask.runtime.workers._LEAST_ROOM", 2**21.5)
    monkeypatch.setattr(tuning, "_FEWEST_ROWS_FOR_TABLES", 0)
    monkeypatch.setattr(tuning, "_PART_SIDES", (2,))
    # With so few rows, shards would still be less work.
    monkeypatch.setattr(ScanParameters, "_in_shards_work", lambda _: 1e12)


@pytest.fixture(params=[False, True], ids=["graded in tables", "graded apart"])
def graded_apart(request, monkeypatch):
    """Leaves tuning only one way with the rows that have a grade."""

    def work(scan):
        return in_rounds_work(scan) if scan.graded_apart == request.param else 1e12

    in_rounds_work = ScanParameters._in_rounds_work
    monkeypatch.setattr(ScanParameters, "_in_rounds_work", work)
    return request.param


def parameters(table):
    return table.attrs["lshdask"]["parameters"]


def is_shuffled(table):
    return parameters(table)["part_sides"] > 0


def test_counts_are_right_and_the_scratch_space_is_announced_and_removed(ingest, tmp_path, capsys):
    table = ingest(VECTORS).score(**ASKED, output=tmp_path / "o.parquet", progress=True)
    assert is_shuffled(table)
    truth = true_counts(np.delete(VECTORS, 20, 0), ANGLE, queries=VECTORS[-1000:])
    assert table["count"][-1000:].sum() == pytest.approx(truth.sum(), rel=0.03)
    assert table.attrs["lshdask"]["audit"]["met"]
    assert f"{size_text(SCRATCH_BYTES)} of scratch space in {tmp_path}" in capsys.readouterr().err
    assert os.listdir(tmp_path) == ["o.parquet"]


@pytest.mark.parametrize("command", ["score", "pairs"])
def test_with_no_scratch_space_the_shards_give_the_very_same_result(
    ingest, monkeypatch, command, graded_apart
):
    call = partial(getattr(ingest(VECTORS), command), **ASKED)
    monkeypatch.setattr(shuffle, "MOST_TASK_ROWS", 800)
    shuffled = call()

    def refuse(url):
        raise PermissionError(url)

    monkeypatch.setattr(shuffle, "_touch", refuse)
    with pytest.warns(LshdaskWarning, match="of scratch space that all workers can write to"):
        fanned_out = call()
    assert is_shuffled(shuffled)
    assert parameters(shuffled)["graded_apart"] == graded_apart
    assert shuffled.equals(fanned_out)


def test_a_few_graded_rows_add_no_round(ingest):
    vectors = clustered(3000, 64, spread=0.5)
    vectors[:10] = vectors[10]
    chosen = parameters(ingest(vectors).score(**ASKED))
    assert chosen["graded_apart"]
    assert chosen["tables"][-1] > chosen["tables"][0]


@pytest.mark.parametrize("graded_apart", [True], indirect=True)
def test_rows_that_are_set_apart_have_each_pair_once(ingest, monkeypatch, graded_apart):
    monkeypatch.setattr(shuffle, "MOST_TASK_ROWS", 400)  # so that their own part is cut too
    index = ingest(VECTORS)
    found, every = index.pairs(**ASKED), index.pairs(angle=ANGLE, method="exact")
    assert parameters(found)["graded_apart"]

    def of_the_crowd(pairs):
        is_wanted = pairs["row"].isin(CROWD) | pairs["other_row"].isin(CROWD)
        return pairs.loc[is_wanted, ["row", "other_row"]].to_numpy()

    assert len(of_the_crowd(every)) > len(CROWD) ** 2 / 2
    np.testing.assert_array_equal(of_the_crowd(found), of_the_crowd(every))


@pytest.mark.parametrize("command, stage", [("score", "Scoring"), ("dedupe", "Listing")])
def test_a_stopped_run_goes_on(ingest, monkeypatch, tmp_path, command, stage, graded_apart):
    call = partial(getattr(ingest(VECTORS), command), **ASKED, output=tmp_path / "o.parquet")
    interrupt(monkeypatch, call, stage, after=14)
    assert not list(tmp_path.glob("*/*.zarr"))
    resumed = call()
    assert is_shuffled(resumed)
    assert resumed.attrs["lshdask"]["batches_resumed"] > 0
    assert resumed.equals(call())


def test_with_the_store_on_s3_the_scratch_files_lie_beside_it(client, ingest, s3, capsys):
    fs, bucket = s3
    with lshdask.ingest(VECTORS, f"s3://{bucket}/v.zarr", client=client) as index:
        stored = fs.find(bucket)
        table = index.score(**ASKED, progress=True)
    assert f"scratch space in s3://{bucket}/" in capsys.readouterr().err
    fs.invalidate_cache()
    assert fs.find(bucket) == stored
    assert table.equals(ingest(VECTORS).score(**ASKED))


def test_a_damaged_scratch_file_is_named(ingest, monkeypatch):
    def deal_and_damage(*args):
        segments = deal(*args)
        np.memmap(max(segments, key=len)[0].url, np.uint8, "r+")[100] ^= 1
        return segments

    deal = shuffle.Rounds._deal
    monkeypatch.setattr(shuffle.Rounds, "_deal", deal_and_damage)
    with pytest.raises(LshdaskError, match=r"scratch file .* is gone or damaged"):
        ingest(VECTORS).score(**ASKED)
