"""`--center`, the hubs that call for it, and tokens as people read them."""

import numpy as np
import pandas as pd
import pytest
from helpers import clustered, lines_of, true_counts, unit

import lshdask
from lshdask import InputError, LshdaskWarning

VECTORS = (clustered(900) + 3) * np.float32(np.linspace(0.5, 2, 900))[:, None]
MEAN = unit(VECTORS).mean(0)
CENTRED = unit(VECTORS) - MEAN


def test_counts_and_queries_are_of_the_centred_rows(ingest, tmp_path):
    index = ingest(VECTORS, tmp_path / "v.zarr", center=True)
    assert lshdask.info(tmp_path / "v.zarr")["mean"] == pytest.approx(MEAN, abs=1e-6)
    truth = true_counts(CENTRED, 55)
    assert index.score(angle=55, method="exact")["count"].tolist() == truth.tolist()

    queries = 5 * VECTORS[:40]
    ingest(queries, tmp_path / "own-mean.zarr", center=True)
    for asked in (queries, tmp_path / "own-mean.zarr"):
        counts = index.score(angle=55, method="exact", queries=asked)["count"]
        assert counts.tolist() == truth[:40].tolist()
    assert index.count(queries, angle=55)["count"].tolist() == truth[:40].tolist()
    assert index.count("7", angle=55)["count"].tolist() == [truth[7]]


def test_an_update_keeps_the_earlier_mean(ingest, tmp_path):
    result = ingest(VECTORS, tmp_path / "0.zarr", center=True).score(angle=55)
    for night in (1, 2):
        index = ingest(VECTORS[10 * night :], tmp_path / f"{night}.zarr", center=True)
        result = index.score(previous=result)
        assert result.attrs["lshdask"]["update"]["removed"] == 10
        assert result["count"].tolist() == true_counts(CENTRED[10 * night :], 55).tolist()
    with pytest.warns(LshdaskWarning, match="differs in its --center"):
        ingest(VECTORS).score(previous=result)


@pytest.mark.parametrize("name", ["v.npy", "v.parquet", "v.zarr"])
def test_the_table_has_the_vectors_as_they_were(cli, name):
    np.save("v.npy", VECTORS)
    pd.DataFrame({"vector": list(VECTORS)}).to_parquet("v.parquet")
    cli("ingest", "v.npy", "v.zarr")
    flags = "--center", "--limit", 900, "--angle", 40, "--table", "t.parquet", "-o", "k.parquet"
    assert cli("dedupe", name, *flags)[0] == 0
    keep = pd.read_parquet("k.parquet")["keep"]
    assert 100 < keep.sum() < 900  # uncentred, nearly all are within that angle
    assert np.array_equal(np.stack(pd.read_parquet("t.parquet")["vector"]), VECTORS[keep])


def test_what_cannot_be_centred(ingest):
    with pytest.raises(InputError, match="point the same way"):
        ingest([[1, 2], [2, 4]], center=True)
    with pytest.raises(InputError, match="takes no --center"):
        ingest(VECTORS > 3, metric="hamming", center=True)
    with pytest.raises(InputError, match="store is centred"):
        ingest(VECTORS, center=True).score(metric="euclidean", radius=1)
    with pytest.warns(LshdaskWarning, match="changes no euclidean distance"):
        ingest(VECTORS, metric="euclidean", center=True)
    with pytest.warns(LshdaskWarning, match="zero vector"):
        counts = ingest([[0, 0], [1, 0], [0, 1]], center=True).score(angle=170)["count"]
    assert counts.fillna(-1).tolist() == [-1, 1, 1]


def test_hubs_at_the_mean_are_named_with_the_flag(cli):
    rng = np.random.default_rng(0)
    vectors = 1 + rng.standard_normal((2000, 64))
    vectors[:20] = 1 + 0.01 * rng.standard_normal((20, 64))
    np.save("v.npy", vectors)
    lines = dict(lines_of(cli("knn", "v.npy", "-o", "knn.parquet")[1]))
    assert "hubs are among the nearest" in lines["Hubs"] and "--center" in lines["Hubs"]
    assert pd.read_parquet("knn.parquet")["lof"].max() < 2
    assert "Hubs" not in cli("knn", "v.npy", "--center", "-o", "knn.parquet")[1]


@pytest.mark.parametrize(
    ("mark", "token", "shown"),
    [
        ("Ġ", "ĠcafÃ©", "' café' ('ĠcafÃ©')"),
        ("▁", "▁café", "' café' ('▁café')"),
        ("▁", "<0x0A>", r"'\n' ('<0x0A>')"),
        ("", "ĠcafÃ©", "'ĠcafÃ©' 3"),
    ],
)
def test_tokens_are_shown_as_they_read_beside_their_keys(cli, ingest, tmp_path, mark, token, shown):
    vectors = np.eye(30)
    vectors[0, 1:3] = 1
    ingest(vectors, tmp_path / "v.zarr", keys=[token, *(f"{mark}w{i}" for i in range(29))])
    printed = cli("score", "v.zarr", "--angle", 60, "-o", "d.parquet")[1]
    assert dict(lines_of(printed))["Densest"].startswith(shown)
    assert pd.read_parquet("d.parquet")["key"][0] == token
