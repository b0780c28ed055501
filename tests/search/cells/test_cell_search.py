from dataclasses import replace

import numpy as np
import pytest
from helpers import clustered, prepared, question

from lshdask.metrics import Ranges
from lshdask.search.cells import cell_search
from lshdask.search.cells import centroids as k_means
from lshdask.search.cells.cell_search import CellSearch, blur_of
from lshdask.search.cells.centroids import NEAREST_CELLS, Cells, Gaps, short_codes
from lshdask.search.codes import ERROR, STEP
from lshdask.search.nearest import joined

K, QUERIES = 8, 150
GAP = 0.2
VECTORS = clustered(2000, 40)


@pytest.fixture(scope="module")
def rows():
    return prepared(VECTORS)


@pytest.fixture(scope="module")
def search(rows):
    origin = rows.vectors.mean(0)
    cells = Cells.trained(origin, short_codes(rows.vectors, origin).values, 40)
    asked = question(VECTORS, 60)
    asked = replace(asked, ranges=Ranges.everything(asked.metric))
    return CellSearch(asked, 1, cells, K, Gaps((GAP,)), visited=1)


def visited(search, queries):
    """bool [query, cell]"""
    codes = short_codes(queries.vectors, search.cells.origin)
    words = search.cells.visits(codes, np.full(QUERIES, 0 if queries.radii is None else GAP))
    return np.unpackbits(words.view(np.uint8), axis=1, bitorder="little").T[:QUERIES] == 1


def squared_distances(left, right):
    return np.square(np.float64(left)[:, None] - right).sum(2)


def test_visits_equal_plain_numpy(search, rows):
    queries = rows.take(slice(QUERIES))
    values = np.float64(short_codes(queries.vectors, search.cells.origin).values)
    centroids = np.float64(search.cells.centroids)
    dots = values @ centroids.T
    cosines = dots / np.outer(np.linalg.norm(values, axis=1), np.linalg.norm(centroids, axis=1))
    gaps = np.sort(cosines)[:, -NEAREST_CELLS:].mean(1, keepdims=True) - cosines
    found = visited(search, queries._replace(radii=np.ones(QUERIES, np.float32)))
    assert found[gaps < GAP - 0.02].all()
    assert found[dots >= np.sort(dots)[:, [-NEAREST_CELLS]]].all()
    assert found[gaps > GAP + 0.05].sum() < QUERIES * 2 * NEAREST_CELLS


def test_the_first_pass_equals_brute_force_on_the_codes(search, rows):
    queries = rows.take(slice(QUERIES))
    codes = short_codes(rows.vectors, search.cells.origin)
    decoded = codes.values * codes.sizes[:, [STEP]]
    met = visited(search, queries)[:, search.cells.of(codes)]
    roughs = np.where(met, squared_distances(decoded[:QUERIES], decoded), np.inf)

    pairs = joined(search.pairs(search.build(rows, None, None), rows, queries))
    roughs = np.maximum(roughs, blur_of(codes.sizes[:QUERIES, [ERROR]]))
    assert pairs.rdist.reshape(QUERIES, K) == pytest.approx(np.sort(roughs)[:, :K], abs=1e-5)
    assert pairs.rdist == pytest.approx(roughs[pairs.query, pairs.row], abs=1e-5)


@pytest.mark.parametrize("room", [2**20, 50])
def test_the_second_pass_finds_for_both_ends_what_brute_force_does(search, rows, monkeypatch, room):
    monkeypatch.setattr(cell_search, "_FOUND", room)
    rdists = squared_distances(rows.vectors[:QUERIES], rows.vectors)
    query_radii = np.float32(np.sort(rdists)[:, K - 1])
    row_radii = np.float32(np.sort(rdists, axis=0)[1])
    queries = rows.take(slice(QUERIES))._replace(radii=query_radii)
    table = search.build(rows, None, None)
    pairs = joined(search.pairs(table, rows._replace(radii=row_radii), queries))

    assert pairs.rdist == pytest.approx(rdists[pairs.query, pairs.row], abs=1e-5)
    found = np.zeros(rdists.shape, bool)
    found[pairs.query, pairs.row] = True
    assert found.sum() == len(pairs.query)
    cells = search.cells.of(short_codes(rows.vectors, search.cells.origin))
    met = visited(search, queries)[:, cells]
    assert not found[~met].any()
    for radii in (query_radii[:, None], row_radii):
        assert found[met & (rdists <= 0.95 * radii)].all()
        # Radii are widened by two deviations of the codes' rounding, which loses 2.3% at the edge.
        assert found[met & (rdists <= radii)].mean() > 0.977
    assert found.sum() < 0.1 * met.sum()


def test_the_sums_of_cells_equal_plain_numpy():
    rows = np.random.default_rng(0).integers(-90, 90, (300, 128), np.int8)
    where, sums = np.arange(300) % 7, np.zeros((7, 128), np.float32)
    k_means._add_up(rows, where, sums)
    assert np.array_equal(sums, [rows[where == cell].sum(0) for cell in range(7)])
