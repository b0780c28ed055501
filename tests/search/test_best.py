import numpy as np
import pytest
from helpers import distances, for_metric, prepared

from lshdask.metrics import METRICS
from lshdask.search import nearest
from lshdask.search.nearest import k_nearest


def test_inserting_and_merging_equal_plain_numpy():
    rng, queries, k = np.random.default_rng(0), 20, 6
    rdists = np.float32(rng.integers(5, size=(queries, 30)))  # with many ties
    halves, met = [], np.zeros(rdists.shape, bool)
    for _ in range(2):
        own, other = rng.integers(queries, size=80), rng.integers(30, size=80)  # some come twice
        halves.append(nearest.empty_lines(queries, k))
        nearest.insert_pairs(halves[-1], own, other, rdists[own, other])
        met[own, other] = True
    merged = np.empty_like(halves[0])
    nearest.merge_lines(*halves, merged)

    known = np.where(met, rdists, np.inf)
    order = np.argsort(known, axis=1, kind="stable")[:, :k]
    expected = np.take_along_axis(known, order, axis=1)
    assert np.isinf(expected).any()
    assert np.array_equal(nearest.rdists_of(merged), expected)
    assert np.array_equal(nearest.rows_of(merged)[expected < np.inf], order[expected < np.inf])


@pytest.mark.parametrize("metric", ["angle", "euclidean", "manhattan"])
@pytest.mark.parametrize("queries", [3, 200])
@pytest.mark.parametrize("small_table", [0, 1000])
def test_the_k_nearest_equal_brute_force(metric, queries, small_table, monkeypatch):
    monkeypatch.setattr("lshdask.search.nearest.SMALL_TABLE", small_table)
    vectors = for_metric(metric, 700)[0]
    rows = prepared(vectors, metric)
    pairs = k_nearest(METRICS[metric], rows, rows.take(slice(queries)), 9)
    truth = distances(vectors[:queries], vectors, metric)
    found = truth[pairs.query, pairs.row].reshape(queries, 9)
    assert found == pytest.approx(np.sort(truth)[:, :9], abs=1e-3)
