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


def is_shuffled(table):
    return table.attrs["lshdask"]["parameters"]["part_sides"] > 0


def test_counts_are_right_and_the_scratch_space_is_announced_and_removed(ingest, tmp_path, capsys):
    table = ingest(VECTORS).score(**ASKED, output=tmp_path / "o.parquet", progress=True)
    assert is_shuffled(table)
    truth = true_counts(np.delete(VECTORS, 20, 0), ANGLE, queries=VECTORS[-1000:])
    assert table["count"][-1000:].sum() == pytest.approx(truth.sum(), rel=0.03)
    assert table.attrs["lshdask"]["audit"]["met"]
    size = size_text(2989 * (4 * 64 + 24))  # of the distinct rows that have an angle
    assert f"{size} of scratch space in {tmp_path}" in capsys.readouterr().err
    assert os.listdir(tmp_path) == ["o.parquet"]


@pytest.mark.parametrize("command", ["score", "pairs"])
def test_with_no_scratch_space_the_shards_give_the_very_same_result(ingest, monkeypatch, command):
    call = partial(getattr(ingest(VECTORS), command), **ASKED)
    monkeypatch.setattr(shuffle, "MOST_TASK_ROWS", 800)
    shuffled = call()

    def refuse(url):
        raise PermissionError(url)

    monkeypatch.setattr(shuffle, "_touch", refuse)
    with pytest.warns(LshdaskWarning, match="of scratch space that all workers can write to"):
        fanned_out = call()
    assert is_shuffled(shuffled)
    assert shuffled.equals(fanned_out)


@pytest.mark.parametrize("command, stage", [("score", "Scoring"), ("dedupe", "Listing")])
def test_a_stopped_run_goes_on(ingest, monkeypatch, tmp_path, command, stage):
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
