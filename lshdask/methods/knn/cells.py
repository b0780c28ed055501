"""Cells that all shards share, and the rule by which a query picks some of them.

A cell is the rows whose direction from the table's mean is nearest to one centroid. A query visits
its few nearest cells, and every cell whose cosine with it is within a *gap* of their mean cosine.
A row that is far from all others has its neighbours in more cells, so it gets a wider gap.
"""

import os
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from lshdask.cpu.kernels import kernel
from lshdask.cpu.products import Panel, products, safe_length
from lshdask.methods.codes import LENGTH, STEP, Codes, empty_codes, encode
from lshdask.methods.knn.k_means import direction_length, nearest_centroids, train_centroids

NEAREST_CELLS = 6  # that every query visits, at the least

# The nearest cells are found without a sort: as those that beat the NEAREST_CELLS-th best of the
# maxima of so many runs of cells. Cells are in random order, so that takes in few others.
_RUNS = 16
_SHARE_STEP = 4  # one in so many training rows is enough to show the cells' sizes
_AT_ONCE = 128  # queries whose products with all the centroids stay in cache; a multiple of 64


class Gaps(NamedTuple):
    """Each query's gap, which widens in steps with its radius."""

    sizes: tuple[float, ...]  # [step]
    beyond: tuple[float, ...] = ()  # the radii past which the second and each later step hold

    def of(self, radii: np.ndarray) -> np.ndarray:
        return np.take(self.sizes, np.searchsorted(self.beyond, radii))


NO_GAPS = Gaps((0.0,))  # with which a query visits its nearest cells and no others


class Routes(NamedTuple):
    """Some queries' products with the centroids. "Nearest" is by runs; see _RUNS."""

    dots: np.ndarray  # int16 [query, cell], with spare columns at the end
    mean: np.ndarray  # [query] the mean of its nearest cells'
    nearest: np.ndarray  # [query] the least of its nearest cells'
    scales: np.ndarray  # [query] what a cosine is multiplied by to give a product


@dataclass(frozen=True, eq=False)
class Cells:
    origin: np.ndarray  # the table's mean
    centroids: np.ndarray  # int8 [cell, dimension], directions
    shares: np.ndarray  # [cell] of the rows that the centroids were trained on

    @classmethod
    def trained(cls, origin: np.ndarray, sample: np.ndarray, count: int) -> Self:
        """Up to `count` cells, from the codes' values of some rows in random order."""
        centroids = train_centroids(sample, count, threads=os.cpu_count() or 1)
        sizes = np.bincount(nearest_centroids(sample[::_SHARE_STEP], centroids), minlength=count)
        used = np.count_nonzero(centroids, axis=1) > 0
        used[0] = True  # even if every row lies at the origin
        return cls(origin, centroids[used], sizes[used] / sizes.sum())

    def __len__(self) -> int:
        return len(self.centroids)

    def of(self, codes: Codes) -> np.ndarray:
        """Each row's cell."""
        return nearest_centroids(codes.values, self.centroids)

    def visits(self, codes: Codes, gaps: np.ndarray) -> np.ndarray:
        """uint64 [cell, word], where bit q % 64 of word q // 64 says whether query q visits."""
        words = np.zeros((-(-len(codes.values) // 64), len(self)), np.uint64)
        for first, routes in self.routes(codes):
            margins = gaps[first : first + len(routes.mean)] * np.maximum(routes.scales, 1)
            cutoffs = np.minimum(routes.nearest, np.floor(routes.mean - margins))
            least = np.iinfo(np.int16).min
            _mark(routes.dots, cutoffs.clip(least).astype(np.int16), words[first // 64 :])
        return np.ascontiguousarray(words.T)

    def routes(self, codes: Codes) -> Iterator[tuple[int, Routes]]:
        """A few queries at a time, with the number of the first. Each reuses the last's memory."""
        panel = Panel(self.centroids)
        room = panel.room(_AT_ONCE)
        runs = min(_RUNS, len(self))
        code_lengths = codes.sizes[:, LENGTH] / codes.sizes[:, STEP]
        scales = code_lengths * direction_length(len(self.origin))
        for first in range(0, len(scales), _AT_ONCE):
            these = slice(first, first + _AT_ONCE)
            dots = products(panel, codes.values[these], room)
            maxima = np.sort(_run_maxima(dots, len(self), runs), axis=1)
            nearest = maxima[:, -NEAREST_CELLS:]
            yield first, Routes(dots, nearest.mean(1), nearest[:, 0], scales[these])


def short_codes(vectors: np.ndarray, origin: np.ndarray) -> Codes:
    """The vectors less the origin, in bytes that `products` can multiply."""
    width = len(origin)
    codes = empty_codes(len(vectors), width)
    encode(vectors, origin, np.zeros(width, np.float32), safe_length(width), codes)
    return codes


@kernel
def _run_maxima(dots: np.ndarray, cells: int, runs: int) -> np.ndarray:
    """int32 [query, run]: the largest product in each of so many equal runs of the cells."""
    maxima = np.empty((len(dots), runs), np.int32)
    for q in range(len(dots)):
        for run in range(runs):
            some = dots[q, run * cells // runs : (run + 1) * cells // runs]
            largest = some[0]
            for i in range(len(some)):
                largest = max(largest, some[i])
            maxima[q, run] = largest
    return maxima


@kernel
def _mark(dots: np.ndarray, cutoffs: np.ndarray, words: np.ndarray) -> None:
    """Set query q's bit in words[q // 64, cell] wherever its product reaches its cutoff."""
    for q in range(len(dots)):
        line, marks = dots[q], words[q // 64]
        bit, cutoff = np.uint64(1) << np.uint64(q % 64), cutoffs[q]
        for cell in range(len(marks)):
            marks[cell] |= bit if line[cell] >= cutoff else np.uint64(0)
