"""What all methods share: measuring, crediting, rough counts and foreign queries."""

import numpy as np
import pytest
from helpers import clustered, distances, estimate, for_metric, prepared, question, true_counts

from lshdask import methods
from lshdask.metrics import METRICS
from lshdask.options import Options
from lshdask.search.estimator import ONE, Pairs, Share, credit, keep_near, without_self
from lshdask.search.exact import Exact, Pairwise
from lshdask.search.nearest import joined
from lshdask.search.pilot import RoughCounter


def random_pairs(count, queries, rows):
    rng, pairs = np.random.default_rng(0), Pairs.empty(count)
    pairs.query[:], pairs.row[:] = rng.integers(queries, size=count), rng.integers(rows, size=count)
    pairs.rdist[:] = rng.integers(6, size=count)  # whole, so that some lie on the ends of ranges
    pairs.weight[:] = rng.uniform(1, 9, count)
    return pairs


def rdists_between(queries, vectors, metric):
    return METRICS[metric].to_rdist(distances(queries, vectors, metric))


@pytest.mark.parametrize("back", [False, True])
def test_crediting_equals_plain_numpy(back):
    pairs, ranges = random_pairs(500, 20, 20), np.float32([[0, 2], [1, 4]])
    copies, sums = np.int32([1, 3, -2, 1] * 5), np.zeros((20, 2, 2), np.int64)
    credit(sums, pairs, back, copies, ranges)

    places, others = (pairs.row, pairs.query) if back else (pairs.query, pairs.row)
    w, c = np.float64(pairs.weight), copies[others]
    for r, (least, most) in enumerate(ranges):
        inside = (least <= pairs.rdist) & (pairs.rdist <= most)
        for n, terms in enumerate([w * c, w * c**2 * (w - 1)]):
            expected = np.bincount(places, terms * inside, 20)
            assert sums[:, r, n] / ONE == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("metric", METRICS)
def test_keeping_the_near_equals_plain_numpy(metric):
    vectors, most = for_metric(metric, 300)
    rows, window = prepared(vectors, metric), question(vectors, (most / 2, most), metric).window
    pairs = random_pairs(2000, 300, 300)
    true = rdists_between(vectors, vectors, metric)[pairs.query, pairs.row]
    inside = (window.least <= true) & (true <= window.most)
    expected = pairs._replace(rdist=true).take(inside)
    found = pairs.take(slice(keep_near(window, rows.vectors, rows.vectors, pairs, 0, 2000)))
    assert inside.sum() > 50
    assert np.array(found[:4]) == pytest.approx(np.array(expected[:4]), rel=1e-5)


@pytest.mark.parametrize("queries", [3, 40], ids=["a row at a time", "many rows at once"])
@pytest.mark.parametrize("metric", METRICS)
def test_blocks_of_rdists_equal_plain_numpy(metric, queries):
    vectors, _ = for_metric(metric, 150)
    rows = prepared(vectors, metric).vectors
    found = Pairwise(METRICS[metric], rows[:queries], coded=False).matrix(rows)
    assert found == pytest.approx(rdists_between(vectors[:queries], vectors, metric), abs=1e-4)


@pytest.mark.parametrize("metric", METRICS)
def test_exact_pairs_within_a_shard_equal_plain_numpy(metric):
    vectors, most = for_metric(metric, 500)
    exact = Exact(question(vectors, most, metric), 1)
    shares = (exact.own_pairs(None, prepared(vectors, metric), Share(n, 3)) for n in range(3))
    pairs = joined(pairs for share in shares for pairs in share)
    found = np.zeros((500, 500))
    np.add.at(found, (pairs.query, pairs.row), pairs.weight)
    expected = np.triu(distances(vectors, vectors, metric) <= most, 1)
    assert np.array_equal(found, expected)


@pytest.mark.parametrize("foreign", [False, True])
def test_rough_counts_equal_plain_numpy(foreign):
    vectors = clustered()
    rows = prepared(vectors)
    counter = RoughCounter.of(question(vectors, 55), rows.take(np.arange(0, 1500, 5)))
    rdists = counter.pivots.matrix(rows.vectors[:200])
    whole, part = np.divmod(-np.maximum(rdists - counter.most, 0) * counter.decay, 1)
    weights = 2.0**whole * (1 + part)  # 2 ** -halvings, but straight between whole numbers
    sums = (weights * (rdists <= 1.5 * counter.most)).sum(0)
    if not foreign:
        sums[::5] -= 1
    found = counter.counts(rows.take(slice(200))._replace(foreign=foreign))
    assert 2**found == pytest.approx(np.maximum(sums / 2 * 5, 8), rel=1e-4)


def test_only_a_stored_row_is_its_own_neighbour():
    rows, pairs = prepared(clustered(20)), random_pairs(500, 20, 20)
    assert len(without_self(pairs, rows, rows).query) == (pairs.query != pairs.row).sum() < 500
    assert len(without_self(pairs, rows._replace(foreign=True), rows).query) == 500


@pytest.mark.parametrize("method", sorted(set(methods.METHODS) - {"auto"}))
def test_every_method_counts_foreign_rows_whatever_their_numbers(method):
    vectors = clustered(600)
    rows = prepared(vectors)
    queries = rows.take(slice(100))._replace(foreign=True)
    estimator = methods.configure(question(vectors, 55), Options(method=method))
    total, truth = estimate(estimator, rows, queries).sum(), true_counts(vectors, 55)[:100].sum()
    assert total == pytest.approx(truth, rel=0 if method in ("exact", "uniform") else 0.2)
