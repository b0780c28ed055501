from dataclasses import replace

import numpy as np
import pytest
from helpers import (
    FEW_TABLES,
    assert_rate,
    assert_unbiased,
    clustered,
    distances,
    for_metric,
    interrupt,
    pair_at,
    prepared,
    question,
    totals_over_seeds,
    true_counts,
)

import lshdask
from lshdask.commands.score.densest import DensestSearch
from lshdask.cpu import costs
from lshdask.hashing import separation
from lshdask.hashing.families import Hyperplanes, grid
from lshdask.metrics import METRICS
from lshdask.search.estimator import EVERYTHING, Fitting, Share
from lshdask.search.nearest import joined
from lshdask.search.scan import tiles
from lshdask.search.scan.hash_tables import Collisions
from lshdask.search.scan.method import Scan
from lshdask.search.scan.vote import inclusion, limits, recalls_by_grade

SHAPES = {
    "clustered": clustered(),
    "off-centre": clustered() + 0.7,
    "duplicate-heavy": clustered(150).repeat(10, 0)[np.random.default_rng(0).permutation(1500)],
}
WATCHED = np.arange(0, 30_000, 10)
SMALL = {"method": "scan", "tables": 8, "samples": 32}


def loose(scan):
    """So many neighbours are missed that the weights matter."""
    tables = {"angle": FEW_TABLES, "manhattan": {}}
    by_bits = {"tables": (4,) * 3, "hashes": 4}
    return replace(scan, recall=0.5, **tables.get(scan.question.metric.name, by_bits))


def plain_scan(scan, table, voters, rows, apart):
    """The weight of every (voter, row), by NumPy alone. The sketches say only what was drawn."""
    sketcher, half, threshold = table.sketcher, scan.read // 2, scan.question.window.most
    family, rdists = sketcher.family, scan.question.metric.to_rdist(apart)

    def of_both(trait):
        own, theirs = (getattr(s, trait)[np.argsort(s.places)] for s in sketches)
        return own[:, None], theirs

    sketches = sketcher.sketch(voters), sketcher.sketch(rows)
    grades, strides = (
        np.maximum(*of_both("grades")),
        2 ** np.minimum(*of_both("levels")).astype(int),
    )
    is_kept = np.bitwise_xor(*of_both("lots")) % strides == 0

    meets, meeting = True, 1
    if scan.hashes:
        tables = np.take(scan.tables, grades)
        same = np.equal(*of_both("addresses"))[..., : scan.tables[-1]]
        meets = same.any(2) & (same.argmax(2) < tables)
        collisions = Collisions.of(scan.question, sketcher.hashers[0].family, rows)
        in_one_table = collisions.shared_buckets(scan.table_shape, (1,), rdists, grades=0)
        meeting = 1 - (1 - in_one_table) ** tables

    bits, ranked = family.margins(rows.vectors) > 0, np.argsort(family.margins(voters.vectors), 1)
    votes = np.array([bits[:, r[:half]].sum(1) + (~bits[:, r[-half:]]).sum(1) for r in ranked])
    limit = sketcher.limits.table[of_both("classes")]
    chances = inclusion(scan.question.family_type, scan.planes, scan.read)
    cells = np.sqrt(separation(family, rdists, *of_both("factors"))) * (chances.shape[1] - 1)
    below, share = np.minimum(cells, chances.shape[1] - 2).astype(int), cells % 1
    passing = (1 - share) * chances[limit, below] + share * chances[limit, below + 1]

    # No pair has a stricter limit than its own separation at the threshold calls for.
    cells = np.sqrt(separation(family, threshold, *of_both("factors"))) * (chances.shape[1] - 1)
    needed = np.array([limits(chances, recall) for recall in recalls_by_grade(scan.recall)])
    assert (limit >= needed[grades, cells.astype(int)]).all()

    is_found = meets & is_kept & (votes <= limit) & (rdists <= threshold)
    return np.where(is_found, strides / (meeting * passing).clip(1e-9), 0)


def assert_equal_weights(pairs, expected, rtol=0.05):
    weights = np.zeros(expected.shape)
    np.add.at(weights, (pairs.query, pairs.row), pairs.weight)
    assert np.count_nonzero(expected) > 500
    assert np.array_equal(weights > 0, expected > 0)
    # A rdist that comes from the one-byte codes is a little off, either way.
    assert np.allclose(weights, expected, rtol=rtol)
    assert weights.sum() == pytest.approx(expected.sum(), rel=2e-3)


@pytest.mark.parametrize("read", [32, 96, 224])
@pytest.mark.parametrize("metric", METRICS)
def test_the_kernel_equals_plain_numpy(metric, read):
    vectors, most = for_metric(metric, 1300)
    rows = prepared(vectors, metric)
    tables = {} if metric == "manhattan" or read == 96 else {"tables": (40,) * 3, "hashes": 10}
    scan = Scan(question(vectors, most, metric), 1, 512, read, 0.7, **tables)
    table, queries = scan.build(rows, np.random.default_rng(0), Fitting()), rows.take(slice(70))
    pairs, apart = (
        joined(scan.pairs(table, rows, queries)),
        distances(vectors[:70], vectors, metric),
    )
    expected = plain_scan(scan, table, queries, rows, apart)
    assert pairs.weight.sum() == pytest.approx(expected.sum(), rel=2e-3)

    # At the distances that the kernel measured, each single weight is right too.
    apart[pairs.query, pairs.row] = scan.question.metric.to_distance(pairs.rdist.astype(float))
    assert_equal_weights(pairs, plain_scan(scan, table, queries, rows, apart), rtol=0.005)


def with_every_stage(vectors, **tables):
    """A method and its rows, with all grades and several levels among them."""
    rng = np.random.default_rng(0)
    scan = Scan(question(vectors, 60), 1, 512, 32, 0.7, sampled=8, **tables)
    rows = prepared(vectors)._replace(copies=rng.integers(1, 3, len(vectors), dtype=np.int32))
    crowds = rng.choice(np.uint8([0, 0, 0, 1, 2]), len(vectors))
    return scan, rows, Fitting(rows.take(np.arange(0, len(vectors), 4)), crowds)


@pytest.mark.parametrize("tables", [{}, FEW_TABLES], ids=["one bucket", "tables"])
def test_all_stages_together_equal_plain_numpy(tables, monkeypatch):
    monkeypatch.setattr(tiles, "VISITORS", 100)
    vectors = SHAPES["off-centre"]
    scan, rows, fitting = with_every_stage(vectors, **tables)
    table = scan.build(rows, np.random.default_rng(0), fitting)
    assert len(np.unique(table.sketches.levels)) > 2
    weights = plain_scan(scan, table, rows, rows, distances(vectors, vectors))

    assert_equal_weights(joined(scan.pairs(table, rows, rows.take(slice(300)))), weights[:300])
    positions = np.argsort(table.sketches.places)
    shares = (scan.own_pairs(table, rows, Share(number, 7)) for number in range(7))
    own = joined(pairs for share in shares for pairs in share)
    assert_equal_weights(own, weights * (positions[:, None] < positions))


def test_two_shards_have_the_very_pairs_of_one():
    scan, rows, fitting = with_every_stage(clustered(2000, 96) + 0.5, **FEW_TABLES)
    assert scan.ignores_shards

    def built(some):
        return scan.build(some, np.random.default_rng(0), fitting), some

    def listed(found, queries, rows):
        pairs = joined(found)
        ends = np.sort([queries.ids[pairs.query], rows.ids[pairs.row]], axis=0)
        return list(zip(*ends.tolist(), pairs.weight.tolist()))

    whole = listed(scan.own_pairs(*built(rows), EVERYTHING), rows, rows)
    first, second = rows.take(slice(700)), rows.take(slice(700, None))
    apart = listed(next(scan.pairs_across([built(first)], second, once=True)), second, first)
    for some in (first, second):
        apart += listed(scan.own_pairs(*built(some), EVERYTHING), some, some)
    assert len(whole) > 5000
    assert sorted(apart) == sorted(whole)


def test_a_radius_of_zero_finds_the_identical_rows(ingest):
    vectors = clustered(200).repeat(3, 0)
    counts = ingest(vectors).count(vectors, metric="euclidean", radius=0, method="scan")["count"]
    assert counts.to_numpy() == pytest.approx(3, rel=1e-3)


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


@pytest.mark.parametrize("span", [55, (40, 60), 75], ids=str)
@pytest.mark.parametrize("shards", [1, 3])
@pytest.mark.parametrize("shape", SHAPES)
def test_unbiased(shape, shards, span):
    assert_unbiased(totals_over_seeds(SHAPES[shape], span, "angle", shards, adjust=loose, **SMALL))


def test_unbiased_beyond_a_right_angle():
    assert_unbiased(totals_over_seeds(SHAPES["clustered"], 100, error=0.2, **SMALL))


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
def test_score_is_unbiased_though_it_meets_each_pair_once(ingest, monkeypatch, shape):
    # Recounting the highest estimates would lower the sum of so small a table.
    monkeypatch.setattr(DensestSearch, "first_rows", lambda _: [])
    index, truth = ingest(SHAPES[shape], shard_size=600), true_counts(SHAPES[shape], 55).sum()
    runs = [index.score(angle=55, error=0.2, seed=seed, **SMALL) for seed in range(12)]
    assert_unbiased([run["count"].sum() / truth for run in runs])


def test_one_bucket_is_taken_at_a_wide_angle(ingest):
    vectors = np.random.default_rng(0).standard_normal((40_000, 64), np.float32)
    made = ingest(vectors).score(angle=65, method="scan").attrs["lshdask"]
    assert made["parameters"]["hashes"] == 0


@pytest.fixture(scope="module")
def topics(client, tmp_path_factory):
    """An index, and the true counts of every 10th row. Votes are so dear that it gets tables."""
    rng = np.random.default_rng(1)
    sizes = rng.zipf(1.4, 6000).clip(max=150)
    vectors = rng.standard_normal((6000, 64)).repeat(sizes, 0)[:30_000]
    vectors = np.float32(vectors + 0.5 * rng.standard_normal(vectors.shape))
    vectors[::75] = vectors[3::75]
    store = tmp_path_factory.mktemp("topics") / "store"
    index = lshdask.ingest(rng.permutation(vectors), store, client=client, shard_size=8000)
    with index, pytest.MonkeyPatch.context() as patch:
        patch.setattr(costs, "VOTE_TILE", 2000)
        yield index, store, index.count(WATCHED, angle=36, method="exact")["count"]


def test_the_pilot_chooses_tables_and_meets_the_error(topics):
    index, _, truth = topics
    scored = index.score(angle=36, method="scan")
    assert scored.attrs["lshdask"]["parameters"]["voted"] < 0.3
    asked = index.count(WATCHED, angle=36, method="scan")
    for table in (scored[::10].reset_index(), asked):
        errors = (table["count"] / truth - 1)[truth >= 10]
        assert errors.abs().mean() <= 0.05
        assert abs(errors.mean()) < 0.01
        inside = (table["low"] <= truth) & (truth <= table["high"])
        assert inside.groupby(np.digitize(truth, [2, 10, 100])).mean().min() >= 0.88


def test_the_numbers_do_not_depend_on_the_workers_or_on_a_stop(topics, monkeypatch, tmp_path):
    index, store, _ = topics
    expected = index.score(angle=36, method="scan")
    with lshdask.open(store, workers=2) as apart:
        assert apart.score(angle=36, method="scan").equals(expected)

    # Workers with little memory cannot merge the store's shards.
    monkeypatch.setattr("lshdask.commands.run.merged_shard_rows", lambda q, _: q.shard_rows)
    asked = {"angle": 36, "method": "scan", "checkpoint": tmp_path}
    done = interrupt(monkeypatch, lambda: index.score(**asked), after=3)
    resumed = index.score(**asked)
    assert resumed.attrs["lshdask"]["batches_resumed"] == done >= 3
    assert resumed.attrs["lshdask"]["batches"] != expected.attrs["lshdask"]["batches"]
    assert resumed.equals(expected)


@pytest.mark.parametrize("method", ["exact", "scan"])
def test_identical_rows_are_worked_on_once(ingest, method):
    vectors = clustered(300)[np.random.default_rng(0).zipf(1.3, 3000) % 300]
    table = ingest(vectors, shard_size=700).score(angle=[55, (40, 60)], method=method)
    truth = np.column_stack([true_counts(vectors, span) for span in (55, (40, 60))]).ravel()
    assert table.attrs["lshdask"]["distinct"] == len(np.unique(vectors, axis=0))
    assert np.abs(table["count"] / truth - 1)[truth >= 10].mean() <= 0.05 * (method == "scan")
    assert table.attrs["lshdask"]["audit"]["met"]
