"""`scan`'s smaller kernels against plain NumPy. test_scan.py has the twin of `scan_tiles`."""

import numpy as np
import pytest
from helpers import clustered, prepared

from lshdask.cpu.products import PEAK
from lshdask.methods import k_means
from lshdask.methods.candidates import TILE, WORDS
from lshdask.methods.directions import direction_length, directions
from lshdask.methods.scan.slices import choose_planes, slice_tile

MARGINS = np.random.default_rng(0).standard_normal((300, 128), np.float32)


def test_bit_slices_equal_plain_numpy():
    tile = np.empty((128, WORDS), np.uint64)
    slice_tile(MARGINS, tile)
    bits = np.unpackbits(tile.view(np.uint8), axis=1, bitorder="little")
    assert np.array_equal(bits, np.pad(MARGINS.T > 0, [(0, 0), (0, TILE - 300)]))


@pytest.mark.parametrize("scale, power", [(1, 1), (1e-3, 1), (0.05, 3)])
def test_the_strongest_planes_equal_plain_numpy(scale, power):
    margins = scale * MARGINS**power
    chosen, ranked = np.zeros((300, 32), np.uint16), np.argsort(margins, 1)
    choose_planes(margins, chosen)
    assert np.array_equal(chosen[:, 0::2], WORDS * np.sort(ranked[:, -16:], 1))
    assert np.array_equal(chosen[:, 1::2], WORDS * np.sort(ranked[:, :16], 1))


@pytest.mark.parametrize("dimensions", [8, 100])
def test_directions_equal_plain_numpy(dimensions):
    vectors = prepared(clustered(200, dimensions)).vectors
    centre, scales = vectors.mean(0), np.linspace(0.5, 2, 200, dtype=np.float32)
    moved = vectors * scales[:, None] - centre
    radii, found = np.linalg.norm(moved, axis=1), directions(vectors, centre, scales)
    moved *= direction_length(len(centre)) / radii[:, None]
    assert np.abs(found.values - moved.clip(-PEAK, PEAK)).max() < 0.501
    assert found.radii == pytest.approx(radii, rel=1e-5)


def test_cosines_with_centroids_equal_plain_numpy():
    vectors = prepared(clustered(900, 100)).vectors
    rows = directions(vectors, vectors.mean(0)).values
    cells, centroids, cosines = k_means.k_means(rows, 9, np.random.default_rng(0))
    products = (np.int64(rows) * centroids[cells]).sum(1)
    assert cosines == pytest.approx(products / direction_length(rows.shape[1]) ** 2)
    assert set(cells) == set(range(len(centroids)))


def test_the_sums_of_cells_equal_plain_numpy():
    rows, where = np.int8(20 * MARGINS), np.arange(300) % 7
    sums = np.zeros((7, 128), np.float32)
    k_means._add_up(rows, where, sums)
    assert np.array_equal(sums, [rows[where == cell].sum(0) for cell in range(7)])
