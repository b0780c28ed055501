import os
import shutil
from functools import partial

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, clustered, interrupt

import lshdask
from lshdask import LshdaskWarning
from lshdask.progress import Progress

VECTORS = clustered(2500)


RELEASED = ROOT / "tests/released"


@pytest.mark.filterwarnings("ignore:ERROR TARGET")
@pytest.mark.parametrize("method", ["scan", "exact", "lsh-count", "multi-probe"])
def test_a_stopped_run_goes_on(ingest, monkeypatch, tmp_path, method):
    index = ingest(VECTORS, shard_size=700)
    score = partial(index.score, angle=55, method=method, output=tmp_path / "out.parquet")
    done, table = interrupt(monkeypatch, score), score()
    assert 2 <= table.attrs["lshdask"]["batches_resumed"] == done
    assert table.equals(index.score(angle=55, method=method))
    assert os.listdir(tmp_path) == ["out.parquet"]


def test_a_checkpoint_of_anything_else_is_never_used(ingest, monkeypatch, tmp_path):
    index, options = ingest(VECTORS, shard_size=700), {"angle": 55, "checkpoint": tmp_path / "c"}
    interrupt(monkeypatch, lambda: index.score(**options))
    runs = [index.score(**options | other) for other in ({"angle": 56}, {"seed": 1})]
    runs.append(ingest(VECTORS[::-1], shard_size=700).score(**options))
    (saved,) = (tmp_path / "c").glob("score-*")
    saved.write_bytes(saved.read_bytes()[:-99])
    with pytest.warns(LshdaskWarning, match="starting afresh"):
        runs.append(index.score(**options))
    assert [run.attrs["lshdask"]["batches_resumed"] for run in runs] == [0] * 4


def test_released_stores_and_results_still_open(client, tmp_path):
    """`released/` must never be rewritten: it stands for what users have stored."""
    old = shutil.copytree(RELEASED / "1", tmp_path / "1")
    result = pd.read_parquet(old / "density.parquet")
    with lshdask.open(old / "store.zarr", client=client) as index:
        table = index.score(angle=55, method="exact")
    assert table["key"].tolist() == result["key"].tolist()
    assert result["count"].sum() == pytest.approx(table["count"].sum(), rel=0.02)
    assert lshdask.info(old / "density.parquet")["audit"]["rows"] == 180
    lshdask.write_report(old / "density.parquet", tmp_path / "r.html", against=table)


@pytest.mark.parametrize("version", [4, 99])
def test_a_checkpoint_of_another_release_is_ignored_and_removed(
    ingest, monkeypatch, tmp_path, version
):
    index = ingest(VECTORS, shard_size=700)
    score = partial(index.score, angle=55, method="scan", checkpoint=tmp_path / "c")
    with monkeypatch.context() as patch:
        patch.setattr("lshdask.runtime.checkpoint.FORMAT", version)
        interrupt(monkeypatch, score)
        interrupt(monkeypatch, partial(score, seed=1))
    assert score().attrs["lshdask"]["batches_resumed"] == 0
    assert not (tmp_path / "c").exists()


@pytest.mark.parametrize("first, then", [(20_000, 10**9), (10**9, 20_000)])
def test_dedupe_may_be_resumed_with_another_max_pairs(ingest, monkeypatch, tmp_path, first, then):
    """The limit decides whether the crowd is dropped before the sweep, and so which rows it has."""
    rng = np.random.default_rng(0)
    crowd = 1 + 0.4 * rng.standard_normal((900, 24))
    index = ingest(rng.permutation(np.vstack([VECTORS, crowd])), shard_size=600)
    dedupe = partial(index.dedupe, angle=30, method="exact")
    interrupt(monkeypatch, partial(dedupe, max_pairs=first, checkpoint=tmp_path), "Listing")
    assert dedupe(max_pairs=then, checkpoint=tmp_path)["keep"].equals(dedupe()["keep"])


@pytest.mark.parametrize("command", ["score", "pairs"])
def test_two_runs_on_one_output_both_finish(ingest, monkeypatch, tmp_path, command):
    """The second starts and ends while the first is in its sweep, with a store and pairs there."""
    output = tmp_path / "out.parquet"

    def run():
        with ingest(VECTORS, shard_size=700, scratch=f"{output}.checkpoint") as index:
            return getattr(index, command)(angle=55, method="scan", output=output)

    advance, tables = Progress.advance, []

    def run_the_twin(progress, amount):
        if any(tmp_path.glob("*/score-*.npz")) and not tables:
            tables.append(None)
            tables.append(run())
        advance(progress, amount)

    monkeypatch.setattr(Progress, "advance", run_the_twin)
    assert run().equals(tables[1])
    assert pd.read_parquet(output).equals(tables[1])
    assert os.listdir(tmp_path) == ["out.parquet"]


def test_a_checkpoint_that_cannot_be_saved_is_no_secret(ingest, monkeypatch, tmp_path):
    def gone(*_, **__):
        raise FileNotFoundError("no such bucket")

    monkeypatch.setattr(np, "savez", gone)
    with pytest.raises(FileNotFoundError, match="no such bucket"):
        ingest(VECTORS).score(angle=55, checkpoint=tmp_path)
