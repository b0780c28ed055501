"""Byte codes, and the exact counts that start from them."""

import numpy as np
import pytest
from helpers import clustered, distances, prepared, question, true_counts

from lshdask.cpu.products import PEAK
from lshdask.metrics import METRICS
from lshdask.search.codes import (
    AS_QUERY,
    AS_ROW,
    ERROR,
    LENGTH,
    SQUARE,
    STEP,
    code_width,
    empty_codes,
    encode,
    largest,
    loosest,
)
from lshdask.search.exact import Exact, Pairwise
from lshdask.search.nearest import joined

RNG = np.random.default_rng(0)
SHAPES = {
    "clustered": clustered(900, 100),
    "off-centre": clustered(900, 100) + 3,
    "signs": np.sign(clustered(900, 300)),
    "sparse": clustered(900, 200) * (RNG.random((900, 200)) < 0.1),
    "lengths apart": clustered(900, 40) * np.exp(2 * RNG.standard_normal((900, 1))),
}


@pytest.mark.parametrize("name", SHAPES)
def test_dithered_codes_stay_within_their_tolerance(name):
    vectors = prepared(SHAPES[name], "euclidean").vectors
    width, centre = vectors.shape[1], vectors.mean(0)
    codes, dither = empty_codes(900, code_width(width)), RNG.random(width, np.float32) - 0.5
    encode(vectors, centre, dither, np.inf, codes)
    moved, steps = np.float64(vectors - centre), codes.sizes[:, [STEP]]
    decoded = (codes.values[:, :width] - dither) * steps
    assert (np.abs(decoded - moved) <= 0.501 * steps).all()
    allowed = np.outer(codes.sizes[:, ERROR], codes.sizes[:, LENGTH])
    assert (np.abs(decoded @ decoded.T - moved @ moved.T) <= allowed + allowed.T).all()


@pytest.mark.parametrize("metric", ["angle", "euclidean"])
@pytest.mark.parametrize("name", SHAPES)
def test_coded_blocks_stay_within_their_tolerance(name, metric):
    vectors = prepared(SHAPES[name], metric).vectors
    true = distances(vectors[:300], vectors, "euclidean") ** 2
    for first, block, tolerance in Pairwise(METRICS[metric], vectors[:300], True).blocks(vectors):
        part = true[:, first : first + block.shape[1]]
        assert np.abs(block[:, : part.shape[1]] - part).max() <= tolerance


@pytest.mark.parametrize("angle", [50, 90])
def test_exact_is_exact_whether_codes_help_or_not(angle, monkeypatch):
    """At 90° most pairs are too close to call, so it goes over to a matmul on the way."""
    monkeypatch.setattr("lshdask.search.exact.SMALL_TABLE", 0)
    vectors = clustered(6000, 400)
    rows, exact = prepared(vectors), Exact(question(vectors, angle), 1)
    found = np.bincount(joined(exact.pairs(None, rows, rows.take(slice(1000)))).query)
    fewest, most = (
        true_counts(vectors, angle + off, queries=vectors[:1000]) for off in (-1e-4, 1e-4)
    )
    assert ((fewest <= found) & (found <= most)).all()


def test_codes_equal_plain_numpy():
    vectors = prepared(SHAPES["off-centre"], "euclidean").vectors
    width, centre = vectors.shape[1], vectors.mean(0)
    dither = np.random.default_rng(0).random(width, np.float32) - 0.5
    values, sizes = codes = empty_codes(900, code_width(width))
    encode(vectors, centre, dither, np.inf, codes)

    moved = np.float64(vectors - centre)
    steps, squares = np.abs(moved).max(1) / (PEAK - 0.6), (moved**2).sum(1)
    assert np.abs(values[:, :width] - (moved / steps[:, None] + dither)).max() < 0.501
    assert not values[:, width:].any()
    assert sizes[:, STEP] == pytest.approx(steps, rel=1e-5)
    assert sizes[:, SQUARE] == pytest.approx(squares, rel=1e-5)
    of_dither = values[:, :width] @ dither - dither @ dither / 2
    assert sizes[:, AS_QUERY] == pytest.approx(of_dither, abs=0.1)
    assert sizes[:, AS_ROW] == pytest.approx(of_dither + PEAK * values.sum(1), abs=0.1)
    error, length = 4 / 12**0.5 * steps.max(), np.sqrt(squares.max())
    assert loosest(largest(sizes), largest(sizes)) == pytest.approx(
        4 * error * length + 4e-5 * length**2, rel=1e-5
    )


@pytest.mark.parametrize("blocks_coded", [1, 3])
def test_coded_blocks_equal_plain_numpy(blocks_coded, monkeypatch):
    vectors = prepared(SHAPES["clustered"], "euclidean").vectors
    monkeypatch.setattr("lshdask.search.exact.CELLS", 301 * 128)
    monkeypatch.setattr("lshdask.search.exact._CODED_BYTES", blocks_coded * vectors[:128].size)
    pairwise = Pairwise(METRICS["euclidean"], vectors[:301], coded=True)
    values, sizes = pairwise._encoded(vectors)
    decoded, squares = np.float64(values) * sizes[:, [STEP]], sizes[:, SQUARE]
    expected = squares[:301, None] + squares - 2 * decoded[:301] @ decoded.T
    assert pairwise.matrix(vectors) == pytest.approx(expected, abs=1e-3)
