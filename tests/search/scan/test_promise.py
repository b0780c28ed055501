"""The least probability of finding a pair, on data that is chosen to be hard."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import prepared, question, true_counts, turned, unit
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from lshdask.search.estimator import Fitting
from lshdask.search.nearest import joined
from lshdask.search.scan import method
from lshdask.search.scan.hash_tables import Collisions, TableShape
from lshdask.search.scan.method import Scan

ROWS, DIMENSIONS, DRAWS = 300, 64, 40
SHAPES = [TableShape(8, 1), TableShape(4, 2), TableShape(64, 1)]
IN_ROUNDS = TableShape(8, 1, part_sides=4, per_round=2)


def random_directions(rng, *shape):
    return unit(rng.standard_normal((*shape, DIMENSIONS)))


def hard_rows(rng, kind):
    """Rows, and for each a direction that sums up how its surroundings lie."""
    own = random_directions(rng, ROWS)
    if kind == "boilerplate":
        shared = random_directions(rng, 10)[rng.integers(10, size=ROWS)]
    elif kind == "at the mean":
        shared = random_directions(rng, 1) * rng.uniform(0, 20, (ROWS, 1))
    elif kind == "few directions":
        shared = rng.standard_normal((ROWS, 3)) @ random_directions(rng, 3)
    else:  # one value is nearly all of a row
        shared = 30 * np.eye(DIMENSIONS)[rng.integers(DIMENSIONS, size=ROWS)]
    return unit(own + shared), shared


def trials(kind, way, degrees, shape, seed=0):
    """The promise, and the weight that each pair at the threshold got in each draw, or 0."""
    rng = np.random.default_rng(seed)
    vectors, shared = hard_rows(rng, kind)
    towards = {"in": shared, "out": -shared, "to the mean": vectors.mean(0), "axis": np.eye(64)[0]}
    twins = turned(vectors, np.broadcast_to(towards[way], vectors.shape), 0.999 * degrees)
    rows, queries = prepared(vectors), prepared(twins)._replace(foreign=True)

    asked = question(vectors, degrees)
    in_one = Collisions.of(asked, asked.draw(1, rows, rng, centred=False), rows).least(shape)
    rounds = int(np.ceil(np.log(0.3) / np.log1p(-in_one)))  # so that many pairs never meet
    table_recall = 1 - (1 - in_one) ** rounds
    scan = Scan(asked, 1, 256, 64, 0.8, (rounds * shape.per_round,) * 3, *shape, table_recall)

    weights = np.zeros((DRAWS, ROWS))
    for draw in weights:
        scan = replace(scan, question=replace(asked, seed=int(rng.integers(2**32))))
        pairs = joined(scan.pairs(scan.build(rows, rng, Fitting(rows)), rows, queries))
        pairs = pairs.take(pairs.query == pairs.row)
        draw[pairs.row] = pairs.weight
    return scan.floor, weights


def assert_promise(floor, weights):
    """Within four standard errors over the draws, which are independent."""
    rates, totals = (weights > 0).mean(1), weights.mean(1)
    assert rates.mean() >= floor - 4 * rates.std(ddof=1) / np.sqrt(DRAWS)
    assert abs(totals.mean() - 1) <= 4 * totals.std(ddof=1) / np.sqrt(DRAWS)


@settings(max_examples=16, phases=[Phase.generate])
@given(
    kind=st.sampled_from(["boilerplate", "at the mean", "few directions", "spikes"]),
    way=st.sampled_from(["in", "out", "to the mean", "axis"]),
    degrees=st.integers(13, 62),
    shape=st.sampled_from([*SHAPES, IN_ROUNDS]),
    seed=st.integers(0, 1000),
)
def test_a_pair_is_found_as_often_as_promised_and_weighs_1(kind, way, degrees, shape, seed):
    assert_promise(*trials(kind, way, degrees, shape, seed))


@pytest.mark.parametrize("degrees", [0.5, 4])
def test_rounding_does_not_break_the_promise_at_a_tiny_angle(degrees):
    floor, weights = trials("spikes", "axis", degrees, TableShape(64, 2))
    assert (weights > 0).mean() >= floor


@pytest.mark.parametrize(
    "owner, probability", [(Collisions, "in_some_bucket"), (method, "inclusion")]
)
@pytest.mark.parametrize("factor", [0.9, 1.1])
def test_a_weight_that_is_wrong_by_a_tenth_is_caught(monkeypatch, owner, probability, factor):
    right = getattr(owner, probability)
    monkeypatch.setattr(owner, probability, lambda *args: factor * right(*args))
    with pytest.raises(AssertionError):
        assert_promise(*trials("boilerplate", "out", 30, TableShape(8, 1)))


@pytest.mark.parametrize("heavy_side", ["row", "query"])
@pytest.mark.parametrize(
    "tables, shape",
    [((1, 10, 30), TableShape(8, 1)), ((2, 10, 30), IN_ROUNDS._replace(graded_apart=True))],
)
def test_a_row_with_many_copies_is_found_from_either_side_whatever_the_recall(
    heavy_side, tables, shape
):
    rng = np.random.default_rng(0)
    vectors = random_directions(rng, 2000)
    beside = turned(vectors[:500], random_directions(rng, 500), 39.9)
    rows, queries = prepared(vectors), prepared(beside)._replace(foreign=True)
    (rows if heavy_side == "row" else queries).copies[:500] = 100
    scan = Scan(question(vectors, 40), 1, 128, 32, 0.5, tables, *shape, sampled=1)
    table = scan.build(rows, rng, Fitting(rows.take(slice(None, None, 10))))
    pairs = joined(scan.pairs(table, rows, queries))
    assert pairs.weight[pairs.query == pairs.row] == pytest.approx(np.ones(500), abs=1e-3)


def with_rare_rows(kind, rows=60_000):
    """A shuffled table with rows that a pilot does not see, those rows, and the angle."""
    rng = np.random.default_rng(0)
    centres = random_directions(rng, rows // 500)[rng.integers(rows // 500, size=rows)]
    vectors = unit(centres + rng.uniform(0.25, 0.55, (rows, 1)) * random_directions(rng, rows))
    vectors[: rows // 5] = random_directions(rng, rows // 5)

    def ring(around, each, degrees):
        return turned(around.repeat(each, 0), random_directions(rng, each * len(around)), degrees)

    if kind == "pairs that leave their cluster":
        vectors[:300] = vectors[-300:]
        vectors[-300:] = random_directions(rng, 300)
        vectors[300:600], watched, angle = turned(vectors[:300], -centres[-300:], 12), 600, 12.5
    elif kind == "small clusters":
        vectors[:480], watched, angle = ring(vectors[1000:1040], 12, 20), 480, 30
    else:
        crowded = vectors[1000:1020]
        vectors[:400], watched, angle = ring(crowded, 20, 39), 400, 40
        crowds = crowded.repeat(100, 0) if kind == "copies" else ring(crowded, 100, 2)
        vectors = np.vstack([vectors, crowds])
    order = rng.permutation(len(vectors))
    return vectors[order], np.argsort(order)[:watched], angle


@pytest.mark.parametrize("kind", ["small clusters", "copies", "near-copies"])
def test_rare_rows_are_counted_well(ingest, kind):
    vectors, watched, angle = with_rare_rows(kind)
    table = ingest(vectors).score(angle=angle)
    assert table.attrs["lshdask"]["method"] == "scan"
    assert table.attrs["lshdask"]["audit"]["met"]
    table, truth = table.iloc[watched], true_counts(vectors, angle, queries=vectors[watched])
    assert (table["count"] / truth).between(0.5, 2).mean() >= (0.99 if "small" in kind else 1)
    assert ((table["low"] <= truth) & (truth <= table["high"])).mean() >= 0.9


@pytest.mark.parametrize("recall, least", [(0.95, 0.95), (0.999, 0.99)])
def test_duplicates_are_found_whichever_way_they_lie(ingest, recall, least):
    vectors, watched, angle = with_rare_rows("pairs that leave their cluster")
    index, asked = ingest(vectors), {"angle": angle, "recall": recall, "method": "scan"}
    kept = index.dedupe(**asked)["keep"].to_numpy()
    assert (~(kept[watched[:300]] & kept[watched[300:]])).mean() >= least
    found = index.neighbors([str(row) for row in watched[:300]], exclude_self=True, **asked)
    assert np.isin(watched[300:], found["row"]).mean() >= least


def test_euclidean_pairs_are_found_however_far_they_lie_from_the_mean(ingest):
    vectors = np.random.default_rng(0).standard_normal((1500, DIMENSIONS))
    vectors[:, 1] += np.tile([1e5, -1e5], 750)
    twins = vectors + 0.0099 * np.eye(DIMENSIONS)[0]
    index = ingest(np.float32([*vectors, *twins]), metric="euclidean")
    assert len(index.pairs(radius=0.01, method="scan")) >= 0.93 * 1500
