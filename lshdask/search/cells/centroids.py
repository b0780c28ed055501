"""Cells that all shards share, and the rule by which a query picks some of them.

A cell is the rows whose direction from the table's mean is nearest to one centroid. A query visits
its few nearest cells, and every cell whose cosine with it is within a *gap* of their mean cosine.
A row that is far from all others has its neighbours in more cells, so it gets a wider gap.

The centroids come from spherical k-means in whole numbers, so every CPU gets the same cells. The
gaps are the cheapest at which a pilot's true neighbours are met often enough.
"""

import os
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import repeat
from typing import NamedTuple, Self

import numpy as np

from lshdask.cpu.kernels import kernel
from lshdask.cpu.products import PEAK, Panel, products, safe_length
from lshdask.search.codes import LENGTH, STEP, Codes, empty_codes, encode

_TRAINING_ROUNDS = 3
_ASSIGNED_AT_ONCE = 512  # rows whose products with all the centroids stay in cache
_MANY_DIMENSIONS = 64

NEAREST_CELLS = 6  # that every query visits, at the least

# The nearest cells are found without a sort: as those that beat the NEAREST_CELLS-th best of the
# maxima of so many runs of cells. Cells are in random order, so that takes in few others.
_RUNS = 16
_SHARE_STEP = 4  # one in so many training rows is enough to show the cells' sizes
_AT_ONCE = 128  # queries whose products with all the centroids stay in cache; a multiple of 64

# A gap widens where a radius is among the largest of these shares. The first is more than the
# sparsest tenth, as radii are only rough. The others are too rare to show among random rows.
STEP_SHARES = (0.15, 0.04, 0.01, 0.0025)

_CAUTION = 2.0  # standard errors of the pilot's recall, by which it must pass what is wanted
_ROUNDING_LOSS = 0.002  # the share of the neighbours that are met, but lost to their codes
_SPARSE_MISSES = 2  # times the share of misses that is allowed overall, for the sparsest rows
_STRETCHES = (1, 1.15, 1.3, 1.5)  # of the second step's gap over the first's, which are tried
_WIDEST = 2.0  # no two cosines differ by more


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
    room = panel.room(_ASSIGNED_AT_ONCE)
    nearest = np.empty(len(rows), np.int64)
    for start in range(0, len(rows), _ASSIGNED_AT_ONCE):
        these = slice(start, start + _ASSIGNED_AT_ONCE)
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


class PilotNeighbours(NamedTuple):
    """Some queries and their true neighbours."""

    queries: Codes
    neighbours: Codes  # [query * k + j]
    radii: np.ndarray  # [query]
    neighbours_radii: np.ndarray | None  # [query, j]; None unless the rows are queries too
    is_random: np.ndarray  # [query] whether it was drawn at random
    is_sparse: np.ndarray  # [query] whether it was drawn from the sparsest tenth


class _Needs(NamedTuple):
    """The gap with which each of the pilot's pairs [query, j] meets, from either end."""

    pilot: PilotNeighbours
    forth: np.ndarray
    back: np.ndarray | None  # None unless the rows are queries too

    def as_multiples_of(self, gaps: Gaps) -> np.ndarray:
        needed = self.forth / gaps.of(self.pilot.radii)[:, None]
        if self.pilot.neighbours_radii is None:
            return needed
        return np.minimum(needed, self.back / gaps.of(self.pilot.neighbours_radii))

    def left_by(self, gaps: Gaps) -> np.ndarray:
        """What the queries need, where their neighbours do not come to them with these gaps."""
        if self.pilot.neighbours_radii is None:
            return self.forth
        return np.where(self.back <= gaps.of(self.pilot.neighbours_radii), 0, self.forth)


def choose_gaps(
    cells: Cells, pilot: PilotNeighbours, recall: float, beyond: tuple[float, ...]
) -> tuple[Gaps, float]:
    """The gaps, and the share of the rows that a query then meets, on average.

    `beyond` has the radii of the STEP_SHARES. Where the rows are queries too, a pair is met if
    either of them visits the other.
    """
    k = len(pilot.neighbours.values) // len(pilot.queries.values)
    forth = _gaps_needed(cells, pilot.queries, cells.of(pilot.neighbours).reshape(-1, k))
    back = None
    if pilot.neighbours_radii is not None:
        homes = cells.of(pilot.queries).repeat(k)[:, None]
        back = _gaps_needed(cells, pilot.neighbours, homes).reshape(-1, k)
    needs = _Needs(pilot, forth, back)
    misses = max(1 - recall - _ROUNDING_LOSS, (1 - recall) / 2)

    tried = [_two_steps(needs, misses, stretch, beyond[0]) for stretch in _STRETCHES]
    gaps = min(tried, key=lambda trial: _share_visited(cells, pilot, trial))
    # Rows of small topics lie in the rare steps. A mean over all rows would hide their misses.
    steps = np.searchsorted(beyond, pilot.radii)
    for step, radius in enumerate(beyond[1:], start=2):
        gap = _least_gap(needs.left_by(gaps)[steps == step], misses, caution=0)
        gaps = Gaps((*gaps.sizes, max(gap, gaps.sizes[-1])), (*gaps.beyond, radius))
    return gaps, _share_visited(cells, pilot, gaps)


def _two_steps(needs: _Needs, misses: float, stretch: float, radius: float) -> Gaps:
    """The least gaps in the ratio 1 : stretch that serve both random rows and sparse ones."""
    needed = needs.as_multiples_of(Gaps((1, stretch), (radius,)))
    overall = _least_gap(needed[needs.pilot.is_random], misses, _CAUTION)
    # Most of these were drawn for a large radius, which a row also gets if its nearest cells
    # serve it badly. So they are harder than the sparse rows at large, and need no margin.
    sparse = _least_gap(needed[needs.pilot.is_sparse], _SPARSE_MISSES * misses, caution=0)
    usual = max(overall, sparse)
    return Gaps((usual, stretch * usual), (radius,))


def _share_visited(cells: Cells, pilot: PilotNeighbours, gaps: Gaps) -> float:
    random = Codes(*(column[pilot.is_random] for column in pilot.queries))
    visitors = np.bitwise_count(cells.visits(random, gaps.of(pilot.radii[pilot.is_random]))).sum(1)
    return float((visitors * cells.shares).sum() / len(random.values))


def _gaps_needed(cells: Cells, queries: Codes, targets: np.ndarray) -> np.ndarray:
    """[query, j]: the least gap with which the query visits the cell targets[query, j]."""
    needed = np.empty(targets.shape)
    for first, routes in cells.routes(queries):
        these = slice(first, first + len(routes.mean))
        dots = np.take_along_axis(routes.dots, targets[these], axis=1)
        gaps = (routes.mean[:, None] - dots) / np.maximum(routes.scales[:, None], 1)
        needed[these] = np.where(dots >= routes.nearest[:, None], 0, gaps)
    return needed


def _least_gap(needed: np.ndarray, misses: float, caution: float) -> float:
    """The least gap at which the share missed, plus so many standard errors, is within `misses`.

    A query's neighbours tend to be missed together, so the standard error is over the queries.
    The last gap that is tried misses nothing, so one is always found.
    """
    if not len(needed):
        return 0.0
    # With no miss seen, the rule of three still allows 3 / n.
    if caution and misses * needed.size < 3:
        return _WIDEST
    for gap in np.unique(np.quantile(needed, np.linspace(1 - misses, 1, 101), method="higher")):
        missed = (needed > gap).mean(1)
        if missed.mean() + caution * missed.std() / np.sqrt(len(missed)) <= misses:
            break
    return float(gap)
