"""Spherical k-means on directions. Its sums are whole numbers, so every CPU gets the same cells."""

from concurrent.futures import ThreadPoolExecutor
from itertools import repeat
from typing import NamedTuple

import numpy as np

from lshdask.cpu.kernels import kernel
from lshdask.cpu.products import Panel, products
from lshdask.methods.directions import direction_length, directions

TRAINED = 48  # rows for each cell that the first rounds learn from
_TRAINING_ROUNDS = 3
_AT_ONCE = 512  # rows whose products with all the centroids stay in cache
_NEVER = np.iinfo(np.int16).min  # below any product


class Clustering(NamedTuple):
    cells: np.ndarray  # [row]; no cell is empty, and cells with adjacent numbers are alike
    centroids: np.ndarray  # [cell, dimension], directions
    cosines: np.ndarray  # [row] with its own cell's centroid


def k_means(rows: np.ndarray, count: int, rng: np.random.Generator) -> Clustering:
    """Up to `count` cells of directions: a few rounds on a sample, and then one on all."""
    sample = rows[rng.choice(len(rows), min(TRAINED * count, len(rows)), replace=False)]
    cells = nearest_centroids(rows, train_centroids(sample, count))
    centroids = _mean_directions(rows, cells, count)

    used = np.flatnonzero(np.bincount(cells, minlength=count))
    chain = used[_chain(centroids[used])]
    new_numbers = np.zeros(count, np.int32)
    new_numbers[chain] = np.arange(len(chain))
    return Clustering(new_numbers[cells], centroids[chain], own_cosines(rows, cells, centroids))


def own_cosines(rows: np.ndarray, cells: np.ndarray, centroids: np.ndarray) -> np.ndarray:
    """Each row's cosine with the centroid of its cell."""
    return _own_products(rows, cells, centroids) / direction_length(rows.shape[1]) ** 2


def train_centroids(
    sample: np.ndarray, count: int, threads: int = 1, rounds: int = _TRAINING_ROUNDS
) -> np.ndarray:
    """Lloyd's rounds on rows in random order. The centroid of an empty cell is all zeros."""
    centroids = sample[:count]
    pieces = np.array_split(sample, min(threads, len(sample)))
    with ThreadPoolExecutor(threads) as pool:
        for _ in range(rounds):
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


def stable_order(numbers: np.ndarray) -> np.ndarray:
    """A stable argsort of small whole numbers. In 16 bits, NumPy does it in linear time."""
    return np.argsort(numbers.astype(np.min_scalar_type(numbers.max(initial=0))), kind="stable")


def _mean_directions(rows: np.ndarray, cells: np.ndarray, count: int) -> np.ndarray:
    sums = np.zeros((count, rows.shape[1]), np.float32)
    _add_up(rows, cells, sums)
    return directions(sums, np.zeros(rows.shape[1], np.float32)).values


def _chain(centroids: np.ndarray) -> list[int]:
    """An order of the cells in which each is followed by the most alike of those left."""
    alike = products(Panel(centroids), centroids)[:, : len(centroids)].copy()
    order = [0]
    for _ in range(len(centroids) - 1):
        alike[:, order[-1]] = _NEVER
        order.append(int(alike[order[-1]].argmax()))
    return order


@kernel
def _add_up(rows: np.ndarray, cells: np.ndarray, sums: np.ndarray) -> None:
    for i in range(len(rows)):
        row, total = rows[i], sums[cells[i]]
        for k in range(len(row)):
            total[k] += np.float32(row[k])


@kernel
def _own_products(rows: np.ndarray, cells: np.ndarray, centroids: np.ndarray) -> np.ndarray:
    out = np.empty(len(rows), np.int32)
    for i in range(len(rows)):
        row, centroid = rows[i], centroids[cells[i]]
        total = np.int32(0)
        for k in range(len(row)):
            total = np.int32(total + np.int32(row[k]) * np.int32(centroid[k]))
        out[i] = total
    return out
