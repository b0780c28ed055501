from dataclasses import replace

import numpy as np
import pytest
from helpers import (
    BOLD_VISITS,
    assert_rate,
    assert_unbiased,
    clustered,
    distances,
    drawn_steps,
    for_metric,
    pair_at,
    prepared,
    question,
    totals_over_seeds,
    true_counts,
)

from lshdask.core.metrics import METRICS
from lshdask.hashing import separation
from lshdask.hashing.family import ALONG, grid
from lshdask.hashing.hyperplanes import Hyperplanes
from lshdask.methods.candidates import TILE
from lshdask.methods.estimator import Home
from lshdask.methods.nearest import joined
from lshdask.methods.scan import steps as visits
from lshdask.methods.scan import thinning
from lshdask.methods.scan.estimator import Scan
from lshdask.methods.scan.inclusion import even_limits, inclusion

SHAPES = {
    "clustered": clustered(),
    "off-centre": clustered() + 0.7,
    "duplicate-heavy": clustered(150).repeat(10, 0)[np.random.default_rng(0).permutation(1500)],
}
SMALL = {"method": "scan", "tables": 8, "samples": 32}


def loose(scan):
    """So many neighbours are missed that the weights matter."""
    return replace(scan, recall=0.5)


def plain_scan(scan, table, rows, queries, apart):
    """The weight of every (query, row), by NumPy alone."""
    family, half, threshold = table.sketcher.family, scan.read // 2, scan.question.window.most
    rdists = scan.question.metric.to_rdist(apart)
    bits, factors = family.margins(rows.vectors) > 0, family.factors(rows.vectors)
    chances = inclusion(scan.question.family_type, scan.planes, scan.read)
    most, weights = even_limits(chances, scan.recall), np.zeros(rdists.shape)
    knots, top = table.knots.factors.T, len(most) - 1
    asked = zip(family.margins(queries.vectors), family.factors(queries.vectors))
    for q, (margins, own) in enumerate(asked):
        ranked = np.argsort(margins)
        votes = bits[:, ranked[:half]].sum(1) + (~bits[:, ranked[-half:]]).sum(1)
        at_knots = most[np.int64(separation(family, threshold, own, knots) * top + 0.999)]
        for start in range(0, len(bits), 8):
            octet = table.order[start : start + 8]
            alongs = factors[octet, ALONG]
            lower = np.flatnonzero(knots[:, ALONG] <= alongs.min())[-1]
            upper = np.flatnonzero(knots[:, ALONG] >= alongs.max())[0]
            limit = max(at_knots[lower], at_knots[upper])
            found = octet[(votes[octet] <= limit) & (rdists[q, octet] <= threshold)]
            where = separation(family, rdists[q, found], own, factors[found])
            weights[q, found] = 1 / np.interp(where, grid(chances.shape[1] - 1), chances[limit])
    return weights


@pytest.mark.parametrize("read", [32, 96, 224])
@pytest.mark.parametrize("metric", METRICS)
def test_the_kernel_equals_plain_numpy(metric, read):
    vectors, most = for_metric(metric, 1300)
    rows, scan = (
        prepared(vectors, metric),
        Scan(question(vectors, most, metric), 1, 512, read, 0.7),
    )
    table, queries = scan.build(rows, np.random.default_rng(0), None, None), rows.take(slice(70))
    expected = plain_scan(scan, table, rows, queries, distances(vectors[:70], vectors, metric))
    pairs, weights = joined(scan.pairs(table, rows, queries)), np.zeros(expected.shape)
    np.add.at(weights, (pairs.query, pairs.row), pairs.weight)
    assert np.count_nonzero(expected) > 1000
    assert np.array_equal(weights > 0, expected > 0)
    # A rdist that comes from the one-byte codes is a little off, either way.
    assert np.allclose(weights, expected, rtol=0.04)
    assert weights.sum() == pytest.approx(expected.sum(), rel=1e-3)


def test_visits_and_thinning_within_a_shard_equal_plain_numpy():
    """Rows 512 to 712 of the tile order look at the rows after them, with all three stages."""
    vectors, rng = SHAPES["off-centre"], np.random.default_rng(0)
    rows = prepared(vectors)._replace(copies=rng.integers(1, 3, 1500, dtype=np.int32))
    pivots, block = rows.take(np.arange(0, 1500, 4)), range(512, 712)
    scan = Scan(question(vectors, 60), 1, 512, 32, 0.7, sampled=8, **BOLD_VISITS)
    table = scan.build(rows, rng, pivots, scan.arrange(rows, rng, pivots))
    asking, sketches = table.order[block], table.sketches.take(slice(block.start, block.stop))
    sketched = scan._sketched(table, rows.vectors, asking, sketches, block.start)
    phases = scan._block(table, scan._tiles(table).rule, sketched).phases

    # Arrays are [query, position].
    apart, positions = distances(vectors[asking], vectors), np.arange(1500)
    voted = plain_scan(scan, table, rows, rows.take(asking), apart)[:, table.order]
    tiles = positions // TILE
    steps = np.int64(drawn_steps(scan, table, sketched)[tiles].T)
    levels = np.maximum(sketches.levels[:, None] - steps // visits.STEPS, 0)
    strides = 2 ** np.minimum(levels, table.sketches.levels)
    left = (positions - phases[:, None] - tiles) % strides == 0
    met = (steps != visits.SKIPPED) & (positions > np.array(block)[:, None])
    weights = voted * visits.WEIGHTS[steps] * strides * left * met
    counted = weights * table.sketches.copies
    in_tile = np.add.reduceat(counted, np.arange(0, 1500, TILE), axis=1)[:, tiles]
    shared = (in_tile - counted) * (1 - 1 / visits.WEIGHTS[steps]) * (weights > 0)

    pairs, position_of = joined(scan.own_pairs(table, rows, block)), np.argsort(table.order)
    where = position_of[pairs.query] - block.start, position_of[pairs.row]
    assert len(pairs.query) == np.count_nonzero(weights) > 1000
    assert len(np.unique(strides[where])) > 2 and len(np.unique(steps[where])) > 2
    assert pairs.weight == pytest.approx(weights[where], rel=0.04)
    assert pairs.shared == pytest.approx(shared[where], rel=0.04, abs=1e-3)


def test_a_radius_of_zero_finds_the_identical_rows(ingest):
    vectors = clustered(200).repeat(3, 0)
    counts = ingest(vectors).count(vectors, metric="euclidean", radius=0, method="scan")["count"]
    assert counts.to_numpy() == pytest.approx(3, rel=1e-3)


def test_thinning_masks_equal_plain_numpy():
    levels = np.random.default_rng(0).integers(thinning.LEVELS, size=500).astype(np.uint8)
    (masks,) = thinning.thinning_masks(levels)
    masks = np.unpackbits(masks.view(np.uint8), axis=1, bitorder="little")
    for level in range(thinning.LEVELS):
        for phase in range(2**level):
            low, high = thinning.mask_lines.py_func(level, phase)
            expected = (np.arange(500) - phase) % 2 ** np.minimum(np.int64(levels), level) == 0
            assert np.array_equal(masks[low] & masks[high], np.pad(expected, (0, TILE - 500)))


@pytest.mark.parametrize("dimensions", [24, 96])
def test_queries_find_the_same_pairs_with_their_home_as_without(dimensions):
    vectors, rng = clustered(3000, dimensions), np.random.default_rng
    rows = prepared(vectors)
    pivots, shards = (
        rows.take(slice(0, None, 10)),
        [rows.take(slice(n, n + 1500)) for n in (0, 1500)],
    )
    scan = Scan(question(vectors, 60, shards=2), 1, 128, 32, 0.8, sampled=5, **BOLD_VISITS)
    table, other = (scan.build(s, rng(0), pivots, scan.arrange(s, rng(1), pivots)) for s in shards)
    queries = shards[1].take(slice(100, 900))
    found = []
    for home in (None, Home(other, 100)):
        pairs = joined(next(scan.pairs_across([(table, shards[0])], queries, home)))
        found.append(pairs.take(np.lexsort((pairs.row, pairs.query))))
    assert table.sketcher.is_repeatable == (dimensions == 96)
    assert len(found[0].query) > 1000
    assert all(map(np.array_equal, *found))


@pytest.mark.parametrize("degrees", [30, 60, 110])
def test_the_inclusion_table_matches_simulation(degrees):
    planes = np.random.default_rng(0).standard_normal((2, 20_000 * 128))
    query, row = (pair_at(degrees, 2) @ planes).reshape(2, -1, 128)
    row = np.take_along_axis(row, np.argsort(query, 1), 1)
    votes = (row[:, :16] > 0).sum(1) + (row[:, -16:] < 0).sum(1)
    table, apart = inclusion(Hyperplanes, 128, 32), (1 - np.cos(np.radians(degrees))) / 2
    expected = np.array([np.interp(apart, grid(512), line) for line in table])
    likely = np.flatnonzero((expected > 0.001) & (expected < 0.999))
    assert len(likely)
    assert_rate(votes[:, None] <= likely, expected[likely])


@pytest.mark.parametrize("span", [55, (40, 60), 100], ids=str)
@pytest.mark.parametrize("shards", [1, 3])
@pytest.mark.parametrize("shape", SHAPES)
def test_unbiased(shape, shards, span):
    assert_unbiased(totals_over_seeds(SHAPES[shape], span, "angle", shards, adjust=loose, **SMALL))


@pytest.mark.parametrize("metric", ["euclidean", "hamming", "manhattan"])
def test_unbiased_for_other_metrics(metric):
    ratios = totals_over_seeds(*for_metric(metric), metric, 2, seeds=120, adjust=loose, **SMALL)
    assert_unbiased(ratios)


@pytest.mark.parametrize("family", ["achash", "dhhash"])
def test_fast_projections_cause_little_bias(family):
    ratios = totals_over_seeds(clustered(900, 200), 53, error=0.1, family=family, **SMALL)
    assert ratios.mean() == pytest.approx(1, abs=0.015)


@pytest.mark.parametrize("sampled", [20, 1])
def test_unbiased_with_thinning(sampled):
    def thinned(scan):
        return replace(scan, sampled=sampled)

    vectors = SHAPES["off-centre"]
    ratios = totals_over_seeds(vectors, 65, shards=2, adjust=thinned, **SMALL)
    assert np.median(true_counts(vectors, 65)) > 8 * 20
    assert_unbiased(ratios)


@pytest.mark.parametrize("shape", SHAPES)
def test_score_is_unbiased_though_it_meets_each_pair_once(ingest, shape):
    index, truth = ingest(SHAPES[shape], shard_size=600), true_counts(SHAPES[shape], 55).sum()
    runs = [index.score(angle=55, error=0.2, seed=seed, **SMALL) for seed in range(12)]
    assert_unbiased([run["count"].sum() / truth for run in runs])
