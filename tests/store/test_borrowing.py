"""Temporary stores that read their vectors in place."""

import numpy as np
import pytest
from helpers import clustered

import lshdask

VECTORS = clustered(3000, 300)  # more than a chunk, and the last is not full
VECTORS[7] = 0

pytestmark = pytest.mark.filterwarnings("ignore:a zero vector")


def chunks_in(folder):
    return list(folder.rglob("vectors/c.*"))


def saved(tmp_path, vectors=VECTORS):
    np.save(tmp_path / "vectors.npy", vectors)
    return tmp_path / "vectors.npy"


@pytest.fixture
def own_cluster(monkeypatch):
    """Even if another test has left a client to be taken."""
    monkeypatch.setattr("lshdask.runtime.cluster._current_client", lambda: None)


@pytest.mark.parametrize("options", [{}, {"limit": 2500}, {"shard_size": 700}], ids=str)
@pytest.mark.parametrize("kind", ["file", "array"])
def test_it_gives_what_a_copy_gives(own_cluster, ingest, tmp_path, kind, options):
    source = saved(tmp_path) if kind == "file" else VECTORS
    expected = ingest(source, **options).score(angle=55, method="scan")
    with lshdask.ingest(source, copy=False, scratch=tmp_path / "s", **options) as index:
        assert not chunks_in(tmp_path)
        table = index.score(angle=55, method="scan")
    assert table.equals(expected)
    assert table.attrs["lshdask"]["fingerprint"] == expected.attrs["lshdask"]["fingerprint"]


@pytest.mark.parametrize(
    "vectors, options",
    [
        (np.float64(VECTORS), {}),
        (VECTORS.astype(">f4"), {}),
        (np.asfortranarray(VECTORS), {}),
        (np.float32(VECTORS > 0), {"metric": "hamming"}),
        (VECTORS, {"skip_invalid": True}),
    ],
    ids=["float64", "big-endian", "by columns", "bits", "skipping"],
)
@pytest.mark.parametrize("kind", ["file", "array"])
def test_other_sources_are_copied_after_all(own_cluster, tmp_path, vectors, options, kind):
    source = saved(tmp_path, vectors) if kind == "file" else vectors
    with lshdask.ingest(source, copy=False, scratch=tmp_path / "s", **options):
        assert chunks_in(tmp_path)


def test_another_cluster_may_not_see_the_file_so_it_gets_a_copy(ingest, tmp_path):
    ingest(saved(tmp_path), copy=False, scratch=tmp_path / "s")
    assert chunks_in(tmp_path)


@pytest.mark.parametrize("change", ["edited", "cut short", "removed", "array"])
def test_a_change_meanwhile_is_an_error(own_cluster, tmp_path, change):
    vectors = VECTORS.copy()
    source = vectors if change == "array" else saved(tmp_path)
    with lshdask.ingest(source, copy=False) as index:
        vectors[2900, 5] += 1
        if change == "removed":
            source.unlink()
        elif change != "array":
            saved(tmp_path, vectors[:100] if change == "cut short" else vectors)
        with pytest.raises(lshdask.InputError, match="changed or removed while"):
            index.score(angle=55)


def test_by_default_the_source_may_go(own_cluster, tmp_path):
    with lshdask.ingest(source := saved(tmp_path)) as index:
        source.unlink()
        assert len(index.score(angle=55)) == len(VECTORS)


def test_a_store_that_is_kept_cannot_borrow(tmp_path):
    with pytest.raises(lshdask.InputError, match="needs its own copy"):
        lshdask.ingest(VECTORS, tmp_path / "store.zarr", copy=False)
    assert not list(tmp_path.iterdir())
