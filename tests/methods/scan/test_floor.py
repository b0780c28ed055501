"""Rows that are unlike the rest, which a random pilot does not see."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import drawn_steps, prepared, question, true_counts
from scipy.spatial.distance import cdist

from lshdask import LshdaskWarning
from lshdask.methods.branches import Branches
from lshdask.methods.candidates import TILE
from lshdask.methods.nearest import joined
from lshdask.methods.scan import cells, floor, repeats
from lshdask.methods.scan.estimator import Scan
from lshdask.methods.scan.steps import SKIPPED

ROWS, DIMENSIONS, LONERS = 60_000, 64, 12_000


def unit(vectors):
    return np.float32(vectors / np.linalg.norm(vectors, axis=-1, keepdims=True))


def turned(rng, vectors, degrees):
    """Each unit vector, turned by an angle in a random direction."""
    aside = rng.standard_normal(vectors.shape)
    aside = unit(aside - (aside * vectors).sum(1, keepdims=True) * vectors)
    return unit(np.cos(np.radians(degrees)) * vectors + np.sin(np.radians(degrees)) * aside)


def table_with_loners(rng, rows=ROWS):
    """Its first fifth lies anywhere, and the rest is in tight clusters of about 400."""
    centres = unit(rng.standard_normal((rows // 500, DIMENSIONS)))
    noise = rng.standard_normal((rows, DIMENSIONS)) / np.sqrt(DIMENSIONS)
    spreads = rng.uniform(0.25, 0.55, (rows, 1))
    vectors = centres[rng.integers(len(centres), size=rows)] + spreads * noise
    vectors[: rows // 5] = noise[: rows // 5]
    return unit(vectors)


def with_rare_rows(kind):
    """A shuffled table, the rows to watch, and the angle."""
    rng = np.random.default_rng(0)
    vectors = table_with_loners(rng)
    if kind == "lone pairs":
        vectors[300:600], watched, angle = turned(rng, vectors[:300], 22), 600, 25.8
    elif kind == "small clusters":
        vectors[:480], watched, angle = turned(rng, vectors[1000:1040].repeat(12, 0), 20), 480, 30
    else:
        heavy = vectors[[1000, 2000, LONERS + 1, LONERS + 2]]
        vectors[:400], watched, angle = turned(rng, heavy.repeat(100, 0), 39), 400, 40
        vectors = np.vstack([vectors, heavy.repeat([20, 2000, 100, 2000], 0)])
    order = rng.permutation(len(vectors))
    return vectors[order], np.argsort(order)[:watched], angle


def test_the_floors_formula_equals_a_simulation():
    shortfalls = np.random.default_rng(0).standard_normal(200_000)
    for wanted in (0.5, 0.85, 0.99):
        beyond = (shortfalls - floor.certain_shortfall(wanted)).clip(0)
        assert np.exp2(-floor.HALVINGS * beyond).mean() == pytest.approx(wanted, abs=0.003)


@pytest.mark.parametrize("metric, offset", [("angle", 0), ("angle", 0.1), ("euclidean", 3)])
@pytest.mark.parametrize("degrees", [3, 25, 50])
@pytest.mark.parametrize("gated", [False, True])
def test_even_a_cells_worst_row_has_the_floor(metric, offset, degrees, gated):
    """Over the direction in which its neighbour lies, at the very threshold."""
    rng = np.random.default_rng(0)
    vectors, span = table_with_loners(rng, 10_000) + offset, degrees
    if metric == "euclidean":
        vectors, span = offset + (vectors - offset) * rng.uniform(0.5, 2, (10_000, 1)), degrees / 57
    rows = prepared(vectors, metric)
    asked = question(vectors, span, metric)
    if gated:
        asked = replace(asked, branches=Branches.trained(rng.permutation(rows.vectors), 3))
    scan = Scan(asked, 1, 128, 32, 0.9, visit_floor=0.85, entered=0.5 if gated else 1)
    pivots = rows.take(slice(None, None, 20))
    table = scan.build(rows, rng, pivots, layout := scan.arrange(rows, rng, pivots))
    assert layout.gates.skippable.any() == gated

    tiles, worst = [], []
    for first_tile, branch in zip(layout.first_tiles, layout.branches):
        for tile in np.flatnonzero(branch.skippable):
            members = layout.order[(first_tile + tile) * TILE :][:TILE]
            centroids = branch.centroids[branch.owners[slice(*branch.spans[tile])]]
            apart = cdist(rows.vectors[members] - layout.origin, centroids, "cosine").min(1)
            tiles.append(first_tile + tile)
            worst.append(members[apart.argmax()])
    own = rows.vectors[worst].repeat(200, 0)
    steps_aside = span * unit(rng.standard_normal(own.shape))
    planted = turned(rng, own, span) if metric == "angle" else own + steps_aside
    queries = prepared(planted, metric)._replace(foreign=True)
    steps = drawn_steps(scan, table, scan._sketch(table, queries, None))
    visited = steps[np.repeat(tiles, 200), np.arange(len(own))] != SKIPPED
    assert len(tiles) > 10
    assert visited.mean() >= 0.85
    # Four standard errors, for each tile.
    assert visited.reshape(-1, 200).mean(1).min() >= 0.85 - 4 * np.sqrt(0.85 * 0.15 / 200)


@pytest.mark.parametrize("visit_floor", [1, 0.002])
@pytest.mark.parametrize("heavy_side", ["row", "query"])
def test_a_heavy_row_is_found_from_either_side_whatever_the_parameters(visit_floor, heavy_side):
    rng = np.random.default_rng(0)
    vectors = table_with_loners(rng, 5000)
    rows, queries = prepared(vectors), prepared(turned(rng, vectors[:500], 39.9))
    queries = queries._replace(foreign=True)
    (rows if heavy_side == "row" else queries).copies[:500] = 100
    scan = Scan(question(vectors, 40), 1, 128, 32, 0.5, sampled=1, visit_floor=visit_floor)
    pivots = rows.take(slice(None, None, 10))
    layout = scan.arrange(rows, rng, pivots) if scan.arranges else None
    pairs = joined(scan.pairs(scan.build(rows, rng, pivots, layout), rows, queries))
    assert pairs.weight[pairs.query == pairs.row] == pytest.approx(np.ones(500), abs=1e-3)


@pytest.mark.parametrize("kind", ["lone pairs", "small clusters", "heavy copies"])
def test_rare_rows_are_counted_well(ingest, kind):
    vectors, watched, angle = with_rare_rows(kind)
    table = ingest(vectors).score(angle=angle)
    assert table.attrs["lshdask"]["parameters"]["visited"] < 0.7
    assert table.attrs["lshdask"]["audit"]["met"]
    table, truth = table.iloc[watched], true_counts(vectors, angle, queries=vectors[watched])
    assert (table["count"] / truth).between(0.5, 2).mean() >= 0.99
    assert ((table["low"] <= truth) & (truth <= table["high"])).mean() >= 0.9
    assert (table["count"] > 1)[truth > 1].mean() >= 0.9


@pytest.mark.parametrize("recall, least", [(0.95, 0.95), (0.999, 0.99)])
def test_lone_pairs_are_found(ingest, recall, least):
    vectors, watched, angle = with_rare_rows("lone pairs")
    index, asked = ingest(vectors), {"angle": angle, "recall": recall, "method": "scan"}
    kept = index.dedupe(**asked)["keep"].to_numpy()
    assert (kept[watched[:300]] != kept[watched[300:]]).mean() >= least
    found = index.neighbors([str(row) for row in watched[:300]], exclude_self=True, **asked)
    assert np.isin(watched[300:], found["row"]).mean() >= least


@pytest.mark.parametrize("kind", ["lone pairs", "small clusters", "heavy copies"])
def test_with_the_floor_switched_off_the_audit_warns(ingest, monkeypatch, kind):
    """The method still claims its floor, but only the curve is left to decide the visits."""
    monkeypatch.setattr(floor, "certain_shortfall", lambda _: -40.0)
    monkeypatch.setattr(cells, "_strays", lambda _, rows, *__: np.zeros(len(rows.radii), bool))
    monkeypatch.setattr(repeats, "grades", lambda copies: np.zeros(len(copies), np.uint8))
    vectors, _, angle = with_rare_rows(kind)
    with pytest.warns(LshdaskWarning, match="planted"):
        audit = ingest(vectors).score(angle=angle).attrs["lshdask"]["audit"]
    assert not audit["met"]
