"""Byte codes, and the exact counts that start from them."""

import numpy as np
import pytest
from helpers import clustered, distances, prepared, question, true_counts

from lshdask.core.metrics import METRICS
from lshdask.methods.codes import ERROR, LENGTH, STEP, code_width, empty_codes, encode
from lshdask.methods.exact import Exact
from lshdask.methods.nearest import joined
from lshdask.methods.pairwise import Pairwise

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
def test_exact_is_exact_whether_codes_help_or_not(angle):
    """At 90° most pairs are too close to call, so it goes over to a matmul on the way."""
    vectors = clustered(6000, 400)
    rows, exact = prepared(vectors), Exact(question(vectors, angle), 1)
    found = np.bincount(joined(exact.pairs(None, rows, rows.take(slice(1000)))).query)
    fewest, most = (
        true_counts(vectors, angle + off, queries=vectors[:1000]) for off in (-1e-4, 1e-4)
    )
    assert ((fewest <= found) & (found <= most)).all()
