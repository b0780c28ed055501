"""Spherical k-means on directions. Its sums are whole numbers, so every CPU gets the same cells."""

from concurrent.futures import ThreadPoolExecutor
from itertools import repeat

import numpy as np

from lshdask.cpu.kernels import kernel
from lshdask.cpu.products import PEAK, Panel, products, safe_length

_TRAINING_ROUNDS = 3
_AT_ONCE = 512  # rows whose products with all the centroids stay in cache
_MANY_DIMENSIONS = 64


def direction_length(width: int) -> float:
    """The length of a *direction*: a vector in one byte a value, for quick and exact cosines.

    In few dimensions, one value may be most of a vector's length, and must still fit a byte.
    """
    return safe_length(width) if width >= _MANY_DIMENSIONS else PEAK


def train_centroids(sample: np.ndarray, count: int, threads: int = 1) -> np.ndarray:
    """Lloyd's rounds on rows in random order. The centroid of an empty cell is all zeros."""
    centroids = sample[:count]
    pieces = np.array_split(sample, min(threads, len(sample)))
    with ThreadPoolExecutor(threads) as pool:
        for _ in range(_TRAINING_ROUNDS):
            cells = pool.map(nearest_centroids, pieces, repeat(centroids))
            centroids = _mean_directions(sample, np.concatenate(list(cells)), count)
    return centroids


def nearest_centroids(rows: np.ndarray, centroids: np.ndarray) -> np.ndarray:
    panel = Panel(centroids)
    room = panel.room(_AT_ONCE)
    nearest = np.empty(len(rows), np.int64)
    for start in range(0, len(rows), _AT_ONCE):
        these = slice(start, start + _AT_ONCE)
        nearest[these] = products(panel, rows[these], room).argmax(1)
    # The panel's spare lanes hold 0, which wins for a row that is opposite to every centroid.
    return nearest.clip(max=len(centroids) - 1)


def _mean_directions(rows: np.ndarray, cells: np.ndarray, count: int) -> np.ndarray:
    sums = np.zeros((count, rows.shape[1]), np.float32)
    _add_up(rows, cells, sums)
    lengths = np.linalg.norm(sums.astype(np.float64), axis=1, keepdims=True).clip(1e-18)
    scaled = sums * direction_length(rows.shape[1]) / lengths
    return np.rint(scaled).clip(-PEAK, PEAK).astype(np.int8)


@kernel
def _add_up(rows: np.ndarray, cells: np.ndarray, sums: np.ndarray) -> None:
    for i in range(len(rows)):
        row, total = rows[i], sums[cells[i]]
        for k in range(len(row)):
            total[k] += np.float32(row[k])
