"""Choose `scan`'s parameters: the least counted work whose predicted error is small enough."""

from bisect import bisect_left
from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np

from lshdask.core.metrics import Rows
from lshdask.core.options import Options
from lshdask.hashing import separation
from lshdask.hashing.family import Family
from lshdask.methods.estimator import DENSE
from lshdask.methods.exact import rdist_blocks
from lshdask.methods.scan import thinning
from lshdask.methods.scan.estimator import Scan
from lshdask.methods.scan.inclusion import inclusion, limits
from lshdask.methods.scan.slices import MOST_READ, ROUND

_PLANES = (256, 512, 1024)
_MISSES = 0.2 * 0.9 ** np.arange(76)  # 1 - recall, from the loosest tried
_MARGIN = 0.9  # aim this far under the error wanted: the pilot is small, and so is the audit
_CELLS = 128  # of a rough inclusion table
_PAIR_WORK = 12  # nanoseconds to weigh and credit one neighbour


class Pilot(NamedTuple):
    """Random rows, the true counts of the first few, and a random few of those rows' neighbours."""

    pivots: Rows
    counts: np.ndarray  # [query, range], themselves included
    query: np.ndarray  # for each sampled neighbour, in ascending order, whose it is
    neighbours: Rows
    rdist: np.ndarray


def tune(scan: Scan, options: Options, pilot: Pilot, recall: float | None) -> Scan:
    """The variant of `scan` with the least work that meets the error, or else a given recall."""
    model = _Model(scan, pilot)
    best, least = scan, np.inf
    for variant in _variants(scan, options, 0 if recall else model.dense):
        table = inclusion(scan.question.family_type, variant.planes, variant.read, rough=True)
        needed = recall or _least_recall(model, table, variant.sampled, options.error)
        if needed == 1 and variant.sampled:
            continue
        picked, near = model.shares(table, needed, variant.sampled)
        variant = replace(variant, recall=needed, picked=float(f"{picked:.3g}"))
        work = _total_work(variant, near)
        if work < least:
            best, least = variant, work
    return best


def _least_recall(model: "_Model", table: np.ndarray, sampled: int, error: float) -> float:
    # With few dense rows to go by, assume the worst: ten neighbours, all at the threshold.
    loosest = 4 * error if model.informed else 10 * error**2
    recalls = (1 - _MISSES[loosest >= _MISSES]).round(6).tolist()
    first = bisect_left(
        recalls, True, key=lambda r: model.error(table, r, sampled) <= _MARGIN * error
    )
    return [*recalls, 1.0][first]


def _variants(scan: Scan, options: Options, densest: float) -> Iterator[Scan]:
    planes = [scan.planes] if options.tables or options.bits else _PLANES
    reads = [scan.read] if options.samples else range(ROUND, MOST_READ + 1, ROUND)
    # The mean of n equal draws is off by about 0.8 / sqrt(n).
    sampled = [round(factor / options.error**2) for factor in (0.5, 1, 2)]
    for p, read, left in product(planes, reads, [0, *(s for s in sampled if 2 * s <= densest)]):
        if read <= p // 2:
            yield replace(scan, planes=p, read=read, sampled=left)


def _total_work(scan: Scan, near: float) -> float:
    """Of `score`, for any use: a key's count should not depend on how many others are asked."""
    rows, shards = scan.question.rows, scan.question.shards
    per_pair = scan.query_work(1) - scan.hash_work() + near * _PAIR_WORK
    return rows * ((shards + 1) * scan.hash_work() + rows * per_pair)


def _cells(separations: np.ndarray) -> np.ndarray:
    return np.rint(np.sqrt(separations) * _CELLS).astype(np.intp)


class _Model:
    """Predicts error from the pilot's neighbours, and work from the pairs among its pivots."""

    def __init__(self, scan: Scan, pilot: Pilot) -> None:
        question, pivots = scan.question, pilot.pivots
        rng = np.random.default_rng([question.seed, 1])
        family = question.draw(512, pivots, rng, centred=True)
        threshold, factors = question.window.most, family.factors(pivots.vectors)
        self.pilot, self.ranges = pilot, question.ranges
        self.informed = (pilot.counts >= DENSE).sum(0).max() >= 20

        rdists = np.hstack(
            [b.copy() for _, b, _ in rdist_blocks(question.metric, pivots.vectors, pivots.vectors)]
        )
        counts = thinning.least_counts(question, pivots, pivots)
        self.dense = counts.max()
        q, x = np.triu_indices(len(factors), 1)
        rdist, left, right = rdists[q, x], factors[q], factors[x]
        # Pairs that look alike are counted together, so trying a variant takes a millisecond.
        density = np.rint(4 * np.log2(1 + np.minimum(counts[q], counts[x]))).astype(np.intp)
        cells = [_cells(separation(family, g, left, right)) for g in (threshold, rdist)]
        shape = (_CELLS + 1, _CELLS + 1, 2, 256)
        kinds, times = np.unique(
            np.ravel_multi_index((*cells, rdist <= threshold, density), shape), return_counts=True
        )
        self.threshold, self.cell, self.near, density = np.unravel_index(kinds, shape)
        self.density, self.share = 2 ** (density / 4) - 1, times / max(len(rdist), 1)

        left, right = factors[pilot.query], family.factors(pilot.neighbours.vectors)
        self.neighbour_threshold = _cells(separation(family, threshold, left, right))
        self.neighbour_cell = _cells(separation(family, pilot.rdist, left, right))
        self.neighbour_density = counts[pilot.query]
        if self.dense:
            theirs = thinning.least_counts(question, pilot.neighbours, pivots)
            self.neighbour_density = np.minimum(self.neighbour_density, theirs)
        self.correlation = _correlations(family, pilot)

    def shares(self, table: np.ndarray, recall: float, sampled: int) -> tuple[float, float]:
        """The shares of all pairs that are checked, and that are checked and near."""
        picked = table[limits(table, recall)[self.threshold], self.cell] * self.share
        picked /= 2.0 ** thinning.levels_for(self.density, sampled)
        return picked.sum(), picked @ self.near

    def error(self, table: np.ndarray, recall: float, sampled: int) -> float:
        """The mean relative error of the dense rows, in the range where it is worst."""
        pilot = self.pilot
        chance = table[limits(table, recall)[self.neighbour_threshold], self.neighbour_cell]
        stride = 2.0 ** thinning.levels_for(self.neighbour_density, sampled)
        terms = np.ones(len(chance)), stride / chance - 1, np.sqrt(1 / chance - 1)
        worst = 0.0
        for counts, (least, most) in zip(pilot.counts.T, self.ranges.rdists):
            inside = (pilot.rdist >= least) & (pilot.rdist <= most)
            seen, variance, deviation = (
                np.bincount(pilot.query, term * inside, len(counts)) for term in terms
            )
            dense = (counts >= DENSE) & (seen > 0)
            if dense.any():
                alone = variance[dense] / seen[dense] / counts[dense]
                together = self.correlation[dense] * (deviation[dense] / seen[dense]) ** 2
                worst = max(worst, np.sqrt(2 / np.pi * (alone + together)).mean())
        return worst


def _correlations(family: Family, pilot: Pilot) -> np.ndarray:
    """For each query, how alike its neighbours fare: 1 if they are all picked or missed as one."""
    correlations = np.zeros(len(pilot.counts))
    ends = np.searchsorted(pilot.query, np.arange(len(correlations) + 1))
    dense = np.flatnonzero(pilot.counts.max(1) >= DENSE)
    for q, margins in zip(dense, family.margins(pilot.pivots.vectors[dense])):
        strong = np.argsort(-np.abs(margins))[:128]
        theirs = family.margins(pilot.neighbours.vectors[ends[q] : ends[q + 1]])[:, strong]
        flips = (theirs > 0) != (margins[strong] > 0)
        flips = flips[flips.any(1) & ~flips.all(1)]
        if len(flips) > 1:
            alike = np.corrcoef(flips)[np.triu_indices(len(flips), 1)]
            # Two normal counts with correlation c both pass a far limit with about this one.
            correlations[q] = max(np.mean(0.3 * alike + 0.7 * alike**3), 0)
    return correlations + 0.01  # the strength of the query's own planes moves them all alike
