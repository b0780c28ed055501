import shutil
import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest
from helpers import clustered, interrupt, true_counts
from hypothesis import given, settings
from hypothesis import strategies as st

import lshdask
from lshdask import InputError, LshdaskWarning
from lshdask.commands.score import update as updating

POOL = clustered(160, 8, seed=3)
POOL[:6] = 0


@settings(max_examples=15)
@given(
    seed=st.integers(0, 10**6),
    changes=st.lists(st.tuples(st.integers(0, 12), st.integers(0, 12)), min_size=1, max_size=2),
    span=st.sampled_from([50, (30, 70), [0, 40, (20, 60)]]),
    metric=st.sampled_from(["angle", "angle", "euclidean"]),
    exclude_self=st.booleans(),
)
def test_an_exact_update_is_a_full_run(client, seed, changes, span, metric, exclude_self):
    rng = np.random.default_rng(seed)
    asked = {"angle": span} if metric == "angle" else {"radius": [2.5, (1, 3)], "metric": metric}
    asked |= {"exclude_self": exclude_self, "method": "exact"}
    vectors = POOL[rng.integers(len(POOL), size=200)]  # with repeats
    with warnings.catch_warnings(action="ignore"):
        indexes = [lshdask.ingest(vectors, client=client, shard_size=90)]
        table = indexes[0].score(**asked)
        for removed, added in changes:
            vectors = np.vstack([vectors[removed:], POOL[rng.integers(len(POOL), size=added)]])
            vectors = rng.permutation(vectors)
            indexes.append(lshdask.ingest(vectors, client=client, shard_size=110))
            table = indexes[-1].score(**asked, previous=table)
            update = table.attrs["lshdask"]["update"]
            assert table.equals(indexes[-1].score(**asked))
            assert update["added"] - update["removed"] == added - removed
            assert update["added"] + update["reused"] + update["recounted"] == len(vectors)
    for index in indexes:
        index.close()


def test_error_does_not_pile_up(ingest):
    rng, pool = np.random.default_rng(0), clustered(9000)
    crowd = 3 * rng.standard_normal(24) + 2 * rng.standard_normal((500, 24))
    vectors, asked = np.vstack([crowd[:300], pool[:6000]]), {"angle": 55, "method": "scan"}
    table = ingest(vectors).score(**asked)
    for night in range(10):
        gone = np.arange(270) if night == 0 else rng.choice(len(vectors), 120, replace=False)
        new = -crowd[300:] if night == 5 else pool[6000 + 120 * night :][:120]
        vectors = rng.permutation(np.vstack([np.delete(vectors, gone, 0), new]))
        table = ingest(vectors).score(**asked, previous=table)
    assert table.attrs["lshdask"]["updates"] == 10
    truth = true_counts(vectors, 55)
    relative, left = table["count"] / truth - 1, (vectors[:, None] == crowd[270:300]).all(2).any(1)
    assert relative[truth >= 10].abs().mean() < 0.05
    assert abs(relative[truth >= 10].mean()) < 0.01
    assert ((table["low"] <= truth) & (truth <= table["high"])).mean() >= 0.92
    assert relative[left].abs().mean() < 0.05  # what remains of the cluster that left


@pytest.fixture
def nights(ingest, tmp_path):
    vectors = clustered(3100)
    ingest(vectors[:3000], tmp_path / "old.zarr", shard_size=700).score(
        angle=55, method="scan", output=tmp_path / "old.parquet"
    )
    index = ingest(vectors[50:], shard_size=700)
    return partial(index.score, angle=55, method="scan", previous=tmp_path / "old.parquet")


def test_counts_below_zero_are_carried_and_not_shown(ingest):
    vectors = np.float32([[1, 0], [0, 1], *([-1, -n] for n in range(20))])
    before = ingest(vectors).score(angle=5)
    before.attrs["lshdask"]["below_zero"] = {"record": [0, 1], "by": [-0.75, -0.5]}
    after = ingest(np.vstack([vectors, [[1, 0.01]]])).score(angle=5, previous=before)
    assert after["count"][:2].tolist() == [1.25, 1]
    assert after.attrs["lshdask"]["below_zero"] == {"record": [1], "by": [-0.5]}


def test_a_stopped_update_goes_on(nights, monkeypatch, tmp_path):
    saving = partial(nights, checkpoint=tmp_path / "c")
    interrupt(monkeypatch, saving, "Adding", after=1)
    table = saving()
    assert table.attrs["lshdask"]["batches_resumed"]
    assert table.equals(nights())
    assert not (tmp_path / "c").exists()


def test_it_runs_in_full_and_says_why(nights, ingest, tmp_path, monkeypatch):
    def in_full(reason, score=nights, **options):
        with pytest.warns(LshdaskWarning, match=f"scoring in full: .*{reason}"):
            table = score(**options)
        assert table.equals(score(**options | {"previous": None, "previous_store": None}))
        assert "update" not in table.attrs["lshdask"]

    in_full("its ranges", angle=50)
    in_full("its error", error=0.1)
    in_full("exclude-self", exclude_self=True)
    in_full("as cheap", partial(ingest(clustered(3000, seed=1)).score, **nights.keywords))
    with monkeypatch.context() as patch:
        patch.setattr(updating, "estimate", lambda *_: (0, 0))
        in_full("an update had an error")
    moved = shutil.move(tmp_path / "old.zarr", tmp_path / "moved.zarr")
    in_full("does not exist")
    assert nights(previous_store=moved).attrs["lshdask"]["update"]["added"] == 100
    (moved / "vectors/c.0.0").write_bytes(b"")
    in_full("damaged", previous_store=moved)
    with pytest.raises(InputError, match="does not exist"):
        nights(previous=tmp_path / "typo.parquet")


def test_the_command_updates_in_place(cli):
    for name, rows in (("a", slice(300)), ("b", slice(5, 310))):
        np.save(f"{name}.npy", clustered(310)[rows])
        cli("ingest", f"{name}.npy", f"{name}.zarr")
    cli("score", "a.zarr", "--angle", 55, "-o", "d.parquet")
    out = cli("score", "b.zarr", "--angle", 55, "-o", "d.parquet", "--previous", "d.parquet")[1]
    assert "10 rows added, 5 removed, 295 reused" in out
    assert "10 rows added" in cli("info", "d.parquet")[1]
    counts = pd.read_parquet("d.parquet")["count"]
    assert counts.tolist() == true_counts(clustered(310)[5:], 55).tolist()


def test_an_update_that_lacks_memory_becomes_a_full_run(nights, monkeypatch):
    expected = nights(previous=None)
    monkeypatch.setattr("lshdask.runtime.workers.MEMORY_LIMIT", 100 * len(expected))
    with pytest.warns(LshdaskWarning, match="scoring in full: .*more memory"):
        assert nights().equals(expected)


def test_an_estimated_change_widens_an_interval(ingest):
    """The earlier counts are made exact, so all of a reused row's error is the update's."""
    vectors, asked = clustered(4200), {"angle": 55, "method": "scan"}
    before = ingest(vectors[:4000]).score(**asked)
    before["count"] = before["high"] = true_counts(vectors[:4000], 55).astype(float)
    after = ingest(vectors).score(**asked, previous=before)[:4000]
    truth = true_counts(vectors, 55)[:4000]
    has_gained = truth > before["count"]
    assert (after["high"] > after["count"])[has_gained].mean() > 0.8
    assert ((after["low"] <= truth) & (truth <= after["high"])).mean() >= 0.92
