import os
from functools import partial

import numpy as np
import pandas as pd
import pytest
from helpers import clustered, distances, for_metric, interrupt
from sklearn.neighbors import LocalOutlierFactor, NearestNeighbors

import lshdask
from lshdask import InputError, LshdaskWarning
from lshdask.search.cells import cell_search
from lshdask.search.cells.centroids import NO_GAPS

K = 10
# Wide clusters, so that a row's nearest lie in many cells; and some rows that belong to none.
VECTORS = np.concatenate(
    [clustered(5800, 24, spread=1.3), np.random.default_rng(1).standard_normal((200, 24))]
).astype(np.float32)


def stacked(table, name):
    return np.stack(table[name].to_numpy())


def without_diagonal(vectors, metric="angle"):
    between = distances(vectors, vectors, metric)
    np.fill_diagonal(between, np.inf)
    return between


@pytest.fixture(scope="module")
def truth():
    return without_diagonal(VECTORS)


@pytest.fixture(scope="module")
def index(client):
    with lshdask.ingest(VECTORS, client=client, shard_size=3000) as opened:
        yield opened


@pytest.fixture(scope="module")
def scanned(index):
    return index.knn(k=K, method="scan")


def recalls(table, truth):
    """For each row, the share of its true k nearest that it got."""
    got = np.take_along_axis(truth, stacked(table, "neighbors"), axis=1)
    return (got <= np.partition(truth, K - 1)[:, [K - 1]]).mean(1)


@pytest.mark.parametrize("metric", ["angle", "euclidean", "hamming", "manhattan"])
def test_exact_agrees_with_scipy(ingest, metric):
    vectors = for_metric(metric, 500)[0]
    table = ingest(vectors, metric=metric, shard_size=200).knn(k=K, method="exact")
    between = without_diagonal(vectors, metric)
    nearest = np.argsort(between, axis=1, kind="stable")[:, :K]  # ties go to the earlier row
    expected = np.take_along_axis(between, nearest, axis=1)
    assert list(table) == ["row", "key", "neighbors", "distances", "distance", "lof", "in_degree"]
    assert np.array_equal(stacked(table, "neighbors"), nearest)
    assert stacked(table, "distances") == pytest.approx(expected, abs=1e-3)
    assert table["distance"].to_numpy() == pytest.approx(expected[:, -1], abs=1e-3)
    assert np.array_equal(table["in_degree"], np.bincount(nearest.ravel(), minlength=500))


def test_outlier_factors_equal_scikit_learns(ingest):
    vectors, queries = VECTORS[-600:], VECTORS[:50]
    index = ingest(vectors, metric="euclidean")
    theirs = LocalOutlierFactor(n_neighbors=K, novelty=True).fit(np.float64(vectors))
    own = index.knn(k=K, method="exact")
    assert own["lof"].to_numpy() == pytest.approx(-theirs.negative_outlier_factor_, rel=1e-5)

    asked = index.knn(k=K, method="exact", queries=queries)
    assert asked["lof"].to_numpy() == pytest.approx(-theirs.score_samples(queries), rel=1e-5)
    assert np.array_equal(stacked(asked, "neighbors"), theirs.kneighbors(queries)[1])
    shares = (own["distance"].to_numpy() <= asked[["distance"]].to_numpy()).mean(1)
    assert asked["percentile"].to_numpy() == pytest.approx(100 * shares)


def test_scan_meets_its_recall_with_true_distances_and_knows_it(scanned, truth):
    facts, found = scanned.attrs["lshdask"], recalls(scanned, truth)
    assert facts["method"] == "cells" and facts["audit"]["met"]
    assert 0.95 <= found.mean() < 0.999
    assert facts["audit"]["recall"] == pytest.approx(found.mean(), abs=0.01)
    true_distances = np.take_along_axis(truth, stacked(scanned, "neighbors"), axis=1)
    assert stacked(scanned, "distances") == pytest.approx(true_distances, abs=1e-3)
    assert all(len(set(line)) == K for line in scanned["neighbors"])


def test_the_most_isolated_rows_are_exact(scanned, truth):
    kth = np.partition(truth, K - 1)[:, K - 1]
    isolated = scanned.nlargest(100, "distance")["row"]
    assert set(isolated) == set(np.argsort(-kth)[:100])
    assert (recalls(scanned, truth)[isolated] == 1).all()
    assert recalls(scanned, truth)[kth > np.quantile(kth, 0.9)].mean() >= 0.9
    assert scanned.attrs["lshdask"]["certain"] >= 100


def test_a_higher_recall_is_met_too(index, truth):
    assert recalls(index.knn(k=K, method="scan", recall=0.995), truth).mean() >= 0.995


def test_the_audit_warns_of_a_search_that_looks_too_little(ingest, monkeypatch):
    monkeypatch.setattr("lshdask.commands.knn.passes.choose_gaps", lambda *args: (NO_GAPS, 0.1))
    noise = np.random.default_rng(0).standard_normal((4000, 48))
    with pytest.warns(LshdaskWarning, match="RECALL"):
        table = ingest(noise).knn(k=K, method="scan")
    assert not table.attrs["lshdask"]["audit"]["met"]


def test_scan_finds_the_nearest_of_queries(index):
    queries = VECTORS[:1500] + np.random.default_rng(2).standard_normal((1500, 24))
    table = index.knn(k=K, method="scan", queries=queries)
    assert recalls(table, distances(queries, VECTORS)).mean() >= 0.95


def test_two_processes_give_the_same_records(scanned):
    with lshdask.ingest(VECTORS, shard_size=3000, workers=2) as index:
        assert index.knn(k=K, method="scan").equals(scanned)


def test_a_stopped_search_goes_on(index, scanned, monkeypatch, tmp_path):
    search = partial(index.knn, k=K, method="scan", output=tmp_path / "knn.parquet")
    assert interrupt(monkeypatch, search, stage="Searching by cells", after=1)
    table = search()
    assert table.attrs["lshdask"]["batches_resumed"] and table.equals(scanned)
    assert os.listdir(tmp_path) == ["knn.parquet"]
    assert np.array_equal(
        stacked(pd.read_parquet(tmp_path / "knn.parquet"), "neighbors"), stacked(table, "neighbors")
    )


@pytest.mark.parametrize("method", ["exact", "scan"])
def test_a_thousand_copies_are_each_others_nearest_with_finite_factors(ingest, method):
    vectors = np.concatenate([VECTORS[:2000], np.tile(VECTORS[7], (1000, 1))])
    table = ingest(vectors).knn(k=K, method=method)
    assert not any(row in line for row, line in zip(table["row"], table["neighbors"]))
    assert (table["distance"][2000:] == 0).all()
    assert table["lof"].between(0.5, 3).all()
    assert recalls(table, without_diagonal(vectors) - 1e-4).mean() >= 0.95


def test_rows_that_are_all_the_same_are_no_outliers(ingest):
    table = ingest(np.ones((30, 4))).knn(k=3)
    assert (table["distance"] == 0).all() and table["lof"].to_numpy() == pytest.approx(1)


def test_zero_vectors_and_skipped_rows_keep_the_rows_aligned(ingest):
    vectors = np.float32([[1, 0], [np.nan, 0], [0, 0], [1, 1], [-1, 2]])
    with pytest.warns(LshdaskWarning):
        table = ingest(vectors, skip_invalid=True).knn(k=2)
    assert table["row"].tolist() == [0, 2, 3, 4]
    assert [list(line) for line in table["neighbors"]] == [[3, 4], [], [0, 4], [3, 0]]
    assert table["lof"].isna().tolist() == [False, True, False, False]


@pytest.mark.parametrize(
    "options, words",
    [
        ({"k": 0}, "k must be"),
        ({"k": 1.5}, "k must be"),
        ({"k": 5}, "k is 5, but there are only 4 rows"),
        ({"k": 2, "recall": 0}, "recall must be"),
        ({"k": 2, "method": "lsh-count"}, "only auto, scan and exact"),
    ],
)
def test_bad_questions_are_refused(ingest, options, words):
    with pytest.raises(InputError, match=words):
        ingest(VECTORS[:5]).knn(**options)


@pytest.mark.parametrize("kind", [{"k": 5}, {"radius": 7}])
def test_a_graph_with_its_diagonal_gives_scikit_learn_the_nearest(ingest, kind):
    vectors = clustered(300)
    graph = ingest(vectors, metric="euclidean").graph(**kind, include_self=True, method="exact")
    assert np.array_equal(graph.indices[graph.indptr[:-1]], np.arange(300))
    ours = NearestNeighbors(n_neighbors=1, metric="precomputed").fit(graph).kneighbors()[1]
    assert np.array_equal(ours, NearestNeighbors(n_neighbors=1).fit(vectors).kneighbors()[1])


def test_the_command_names_the_isolated_and_writes_lists_as_text(cli, file):
    file("east 1 0\nnorth 0 1\nboth 1 1\n=far -1 -2\n", "words.txt")
    code, out, _ = cli("knn", "words.txt", "-k", 2, "-o", "knn.csv")
    assert code == 0 and "'=far' 153.4°; its nearest is 'east'" in out
    table = pd.read_csv("knn.csv")
    assert table["neighbors"][0] == "[2, 1]" and table["key"][3] == "'=far"


@pytest.mark.parametrize("spread", [1e-2, 1e-4])
def test_near_copies_get_their_true_nearest_from_few_measured_pairs(ingest, monkeypatch, spread):
    rng = np.random.default_rng(3)
    crowds = [VECTORS[row] * (1 + spread * rng.standard_normal((1500, 24))) for row in (5, 900)]
    vectors = rng.permutation(np.concatenate([VECTORS[:2000], *crowds]).astype(np.float32))
    measured = []
    remeasured = cell_search.remeasured

    def counting(window, pairs, *sides):
        measured.append(len(pairs.query))
        return remeasured(window, pairs, *sides)

    monkeypatch.setattr(cell_search, "remeasured", counting)
    table = ingest(vectors, metric="euclidean").knn(k=K, method="scan")
    assert recalls(table, without_diagonal(vectors, "euclidean")).mean() >= 0.95
    assert sum(measured) < 20 * K * len(vectors)  # the crowds have 4.5 million pairs


def test_rows_of_rare_small_topics_find_their_own(ingest):
    rng = np.random.default_rng(4)

    def topics(count, size, spread):
        centres = rng.standard_normal((count, 64)).repeat(size, axis=0)
        return centres + spread * rng.standard_normal(centres.shape)

    small = topics(15, K + 4, 0.9)
    vectors = np.concatenate([small, rng.standard_normal((300, 64)), topics(100, 300, 0.5)])
    table = ingest(vectors).knn(k=K, method="scan")
    between = distances(small, vectors)
    np.fill_diagonal(between, np.inf)
    assert recalls(table[: len(small)], between).mean() >= 0.95


@pytest.mark.parametrize("noise", [0, 0.0055, 0.03])
def test_outliers_lead_beside_near_copies(ingest, noise):
    rng = np.random.default_rng(0)
    spreads = np.repeat([0.6, noise], [300, 40])[:, None]
    around_one = rng.standard_normal(384) + spreads * rng.standard_normal((340, 384))
    factors = ingest(np.vstack([around_one, rng.standard_normal((5, 384))])).knn()["lof"]
    assert sorted(factors.nlargest(5).index) == [340, 341, 342, 343, 344]


def test_outliers_lead_where_most_rows_are_near_copies(ingest):
    rng = np.random.default_rng(0)
    spreads = np.repeat([0.6, 0.0055], [300, 1000])[:, None]
    around_one = rng.standard_normal(384) + spreads * rng.standard_normal((1300, 384))
    factors = ingest(np.vstack([rng.standard_normal((5, 384)), around_one])).knn()["lof"]
    assert sorted(factors.nlargest(5).index) == [0, 1, 2, 3, 4]
