"""Choose `scan`'s parameters: the least counted work whose predicted error is small enough.

Visiting, thinning and the vote each add to a count's variance. Each is predicted apart, for every
setting and every row of the pilot, and then all their combinations are tried at once.
"""

from dataclasses import replace
from functools import cache, cached_property
from itertools import product
from typing import NamedTuple

import numpy as np

from lshdask.core.metrics import Rows
from lshdask.core.options import Options
from lshdask.hashing import separation
from lshdask.hashing.family import Family
from lshdask.methods.estimator import DENSE, PIVOTS
from lshdask.methods.exact import Exact
from lshdask.methods.pairwise import Pairwise, can_code
from lshdask.methods.scan import curve
from lshdask.methods.scan.cells import CELL
from lshdask.methods.scan.density import Gauge
from lshdask.methods.scan.estimator import Scan
from lshdask.methods.scan.inclusion import inclusion
from lshdask.methods.scan.slices import MOST_READ, ROUND
from lshdask.methods.scan.thinning import levels_for

_PLANES = (128, 256, 512, 1024, 2048)
_MISSES = 0.2 * 0.8 ** np.arange(36)  # 1 - recall, from the loosest tried
_CAUTION = (
    3.5  # aim so many times 1 / √(the pilot's dense rows) under the error: the audit is small too
)
_CELLS = 128  # of a rough inclusion table
_PAIR_WORK = 45  # nanoseconds to weigh and credit one neighbour
_INFORMED = 20  # rows of the pilot that must have neighbours for it to speak of them
# `--error` leaves the rare rows out, yet they are often what users look for. So work counts for more
# by these multiples of the share of rows shown without their neighbours, and of their variance.
_HIDING, _NOISE = 3, 0.5


class Pilot(NamedTuple):
    """Random rows, the true counts of the first few, and a random few of those rows' neighbours."""

    pivots: Rows
    others: np.ndarray  # [query, range], without the query and its copies
    query: np.ndarray  # for each sampled neighbour, in ascending order, whose it is
    neighbours: Rows
    rdist: np.ndarray
    tiles: curve.Survey | None


def for_pilot(scan: Scan) -> Scan:
    """With a curve, so that the pilot gets cells to try, if the votes that they could save repay them."""
    question = scan.question
    cheap = replace(scan, planes=512, read=64, picked=0)
    votes = cheap.query_work(question.rows // 2) - cheap.hash_work()
    possible = can_code(question.metric, question.dimensions) and question.shard_rows >= 16 * CELL
    return (
        replace(scan, curve=(0, 0, 0, 0)) if possible and votes > 2 * scan.layout_work() else scan
    )


def tune(
    scan: Scan, options: Options, pilot: Pilot, *, symmetric: bool, recall: float | None
) -> Scan:
    """The variant of `scan` with the least work that meets the error, or else a given recall."""
    model, error = _Model(scan, pilot, symmetric), options.error
    shards = scan.question.shards
    # Rough counts cost a comparison with each pivot, for each shard that a row meets.
    gauging = (shards + 5) / 3 * Exact(scan.question, 1).query_work(PIVOTS)
    gauged = not recall and pilot.others.min(1).mean() * _PAIR_WORK > gauging
    # The mean of n equal draws is off by about 0.8 / sqrt(n).
    thinnings = [
        0,
        *(round(factor / error**2) for factor in (0.35, 0.5, 0.7, 1, 1.4, 2, 4) if gauged),
    ]
    curves = [curve.Option((), 1.0, *np.zeros((3, pilot.others.size)))]
    if pilot.tiles and len(np.unique(pilot.tiles.hits.owner)) >= _INFORMED:
        lumped = 0.5 if symmetric else 1
        curves += curve.options(pilot.tiles, model.counts, error, gauged=gauged, lumped=lumped)
    harms = np.array([model.harm(option.missed, option.variances) for option in curves])

    if recall:
        # With cells the vote may miss half of what is allowed, and the pilot's visits half the rest.
        recalls = np.array([recall, (1 + recall) / 2])
        rarely = [4 * model.lost(option.missed) <= 1 - recall for option in curves]
        allowed = np.array([[[not option.curve for option in curves]], [rarely]])
    else:
        # With few dense rows to go by, assume the worst: ten neighbours, all at the threshold.
        loosest = 4 * error if model.informed else 10 * error**2
        recalls = np.append((1 - _MISSES[loosest >= _MISSES][:16]).round(6), 1.0)
        allowed = np.array([model.hidden(option.missed) <= 0.4 * error for option in curves])
        if not model.informed:
            allowed &= [model.lost(option.missed) <= error / 5 for option in curves]
        thinned = np.array([model.thinning(sampled) for sampled in thinnings])
        stages = thinned[:, None] + np.array([option.tempered for option in curves])

    kept = model.kept(thinnings)

    @cache
    def best_with(planes: int, read: int) -> tuple[float, Scan]:
        table = inclusion(scan.question.family_type, planes, read, rough=True)
        variances, missed, picked, near = model.vote(table, recalls, kept)
        fits = allowed  # [recall, thinning, curve]
        if not recall:
            errors = model.error(variances[:, None, None] + stages / recalls[:, None, None, None])
            fits = allowed & (errors <= model.margin * error)
        variant = replace(scan, planes=planes, read=read)
        work = _work(variant, curves, thinnings, picked, near)
        work *= 1 + np.array([*map(model.harm, missed, variances)])[:, None, None] + harms
        work = np.where(fits, work, np.inf)
        r, s, c = np.unravel_index(work.argmin(), work.shape)
        return work[r, s, c], replace(
            variant,
            recall=float(recalls[r]),
            sampled=thinnings[s],
            picked=float(f"{picked[r, s] * _concentration(curves[c].visited):.3g}"),
            calibration=model.calibration if thinnings[s] else scan.calibration,
            curve=curves[c].curve,
            visited=curves[c].visited,
        )

    planes = [scan.planes] if options.tables or options.bits else _PLANES
    reads = [scan.read] if options.samples else range(ROUND, MOST_READ + 1, ROUND)
    settings = [(p, r) for p, r in product(planes, reads) if 2 * r <= p]
    # Work falls and then rises along both, so walking downhill finds the least.
    here = min(settings, key=lambda setting: abs(setting[0] - 512) + abs(setting[1] - 64))
    while True:
        near = [s for s in settings if abs(s[1] - here[1]) <= ROUND and 0.5 <= s[0] / here[0] <= 2]
        better = min(
            [here, *(s for s in near if s[0] == here[0] or s[1] <= here[1])],
            key=lambda s: best_with(*s)[0],
        )
        if better == here:
            return best_with(*here)[1]
        here = better


def _concentration(visited: float) -> float:
    """The share of the candidates that lie in the tiles visited."""
    return visited**0.3


def _work(
    scan: Scan,
    curves: list[curve.Option],
    thinnings: list[int],
    picked: np.ndarray,
    near: np.ndarray,
) -> np.ndarray:
    """For one row of `score`, whatever the use: a key's count should not depend on who else is asked."""
    rows, shards = scan.question.rows, scan.question.shards
    visited = np.array([option.visited for option in curves])
    routed = np.array([bool(option.curve) for option in curves])
    hashing = [
        replace(scan, sampled=s, curve=curves[-1].curve * r).hash_work()
        for s in thinnings
        for r in (0, 1)
    ]
    # With cells a row is hashed once if the worker holds its shard, which it often does.
    meetings = np.where(routed, (shards + 5) / 3, shards + 1)
    fixed = meetings * np.reshape(hashing, (-1, 2))[:, routed.astype(int)]
    vote, routing, check = scan.pair_works()
    candidates = (picked * check)[..., None] * _concentration(visited) + (near * _PAIR_WORK)[
        ..., None
    ]
    return fixed + rows * (visited * vote + routed * routing + candidates)


def _calibration(densities: np.ndarray, counts: np.ndarray) -> tuple[float, float]:
    """The line from densities to log2 of the true counts, through the denser half of the pilot."""
    dense = (densities >= np.median(densities)) & (counts >= 1)
    if dense.sum() < _INFORMED or np.ptp(densities[dense]) < 1:
        return round(float(np.log2(counts + 1).mean() - densities.mean()), 3), 1.0
    slope, intercept = np.polyfit(densities[dense], np.log2(counts[dense]), 1)
    return round(float(intercept), 3), round(float(slope), 3)


def _cells(separations: np.ndarray) -> np.ndarray:
    return np.rint(np.sqrt(separations) * _CELLS).astype(np.intp)


class _Model:
    """Predicts error from the pilot's neighbours, and work from the pairs among its pivots.

    Figures for the pilot's rows are flat: [query x ranges + range].
    """

    def __init__(self, scan: Scan, pilot: Pilot, symmetric: bool) -> None:
        question, pivots = scan.question, pilot.pivots
        family = question.draw(512, pivots, np.random.default_rng([question.seed, 1]), centred=True)
        threshold, factors = question.window.most, family.factors(pivots.vectors)
        queries, self.ranges = pilot.others.shape
        self.others = pilot.others.ravel()
        self.counts = (
            pilot.others + np.outer(pivots.copies[:queries], question.ranges.hold_zero)
        ).ravel()
        self.dense = np.flatnonzero(self.counts >= DENSE)
        dense = (self.counts >= DENSE).reshape(pilot.others.shape).sum(0).max()
        self.informed, self.margin = dense >= _INFORMED, 1 / (1 + _CAUTION / np.sqrt(max(dense, 1)))

        gauge = Gauge.of(question, pivots)
        densities = gauge.counts(pivots)
        self.calibration = _calibration(densities[:queries], pilot.others.min(1))
        blocks = Pairwise(question.metric, pivots.vectors[:queries], coded=True).blocks(
            pivots.vectors[queries:]
        )
        rdists = np.hstack([block.copy() for _, block, _ in blocks])[:, : len(factors) - queries]
        left, right = factors[:queries, None], factors[queries:]
        # Pairs that look alike are counted together, so trying a variant takes a millisecond.
        cells = [_cells(separation(family, value, left, right)) for value in (threshold, rdists)]
        density = np.minimum(densities[:queries, None], densities[queries:])
        shape = (_CELLS + 1, _CELLS + 1, 2, 128)
        kinds = (*cells, rdists <= threshold, np.rint(2 * density).astype(np.intp))
        found, times = np.unique(np.ravel_multi_index(kinds, shape), return_counts=True)
        self.threshold, self.cell, self.near, doubled = np.unravel_index(found, shape)
        self.density, self.share = doubled / 2, times / rdists.size

        # Each sampled neighbour, once for each range that holds it.
        ends = question.ranges.rdists
        n, r = np.nonzero(
            (pilot.rdist[:, None] >= ends[:, 0]) & (pilot.rdist[:, None] <= ends[:, 1])
        )
        left, right = factors[pilot.query], family.factors(pilot.neighbours.vectors)
        self.their_threshold = _cells(separation(family, threshold, left, right))[n]
        self.their_cell = _cells(separation(family, pilot.rdist, left, right))[n]
        self.owner, self.copies = (
            pilot.query[n] * self.ranges + r,
            pilot.neighbours.copies[n].astype(float),
        )
        self._gauge, self._pilot, self._n, self._densities = gauge, pilot, n, densities
        sampled = np.bincount(self.owner, self.copies, len(self.others))
        self.stands_for = (self.others / np.maximum(sampled, 1))[self.owner] * self.copies
        # In `score`, half of a row's pairs are voted on with the other row's strongest planes.
        self.correlation = _correlations(family, pilot).repeat(self.ranges) / (1 + symmetric)

    def _summed(self, terms: np.ndarray) -> np.ndarray:
        """Over all of each query's neighbours, from terms [setting, sampled neighbour]."""
        places = self.owner + len(self.others) * np.arange(len(terms))[:, None]
        sums = np.bincount(
            places.ravel(), (terms * self.stands_for).ravel(), len(terms) * len(self.others)
        )
        return sums.reshape(len(terms), -1)

    @cached_property
    def _their_density(self) -> np.ndarray:
        pilot = self._pilot
        theirs = self._gauge.counts(pilot.neighbours) - np.log2(pilot.neighbours.copies)
        mine = self._densities - np.log2(pilot.pivots.copies)
        return np.minimum(mine[pilot.query], theirs)[self._n]

    def thinning(self, sampled: int) -> np.ndarray:
        """The variances that thinning adds."""
        if not sampled:
            return np.zeros(len(self.others))
        strides = 2.0 ** levels_for(self._their_density, sampled, self.calibration)
        return self._summed((strides - 1)[None] * self.copies)[0]

    def kept(self, thinnings: list[int]) -> np.ndarray:
        """[kind of pair, thinning]: their share of all pairs, less those that are thinned out."""
        levels = np.array([levels_for(self.density, s, self.calibration) for s in thinnings])
        return (self.share / 2.0**levels).T

    def vote(
        self, table: np.ndarray, recalls: np.ndarray, kept: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """For each recall: the variances, the neighbours missed, and for each thinning the shares
        of all pairs that are checked, and that are checked and near."""
        limits = np.minimum((table < recalls[:, None, None]).sum(1), len(table) - 1)
        chances = table[limits[:, self.their_threshold], self.their_cell]
        odds = 1 / chances - 1
        variances = (
            self._summed(odds * self.copies) + self.correlation * self._summed(np.sqrt(odds)) ** 2
        )
        picked = table[limits[:, self.threshold], self.cell]
        return variances, self._summed(1 - chances), picked @ kept, (picked * self.near) @ kept

    def error(self, variances: np.ndarray) -> np.ndarray:
        """The mean relative error of the dense rows, in the range where it is worst."""
        members = self.dense[:, None] % self.ranges == np.arange(self.ranges)
        weights = members / np.maximum(members.sum(0), 1) / self.counts[self.dense, None]
        roots = np.sqrt(variances[..., self.dense].astype(np.float32))
        return np.sqrt(2 / np.pi) * (roots @ weights.astype(np.float32)).max(-1)

    def lost(self, missed: np.ndarray) -> float:
        """The share of its neighbours that a row with any is expected to miss."""
        some = self.others > 0
        return float((missed[some] / self.others[some]).mean()) if some.any() else 0.0

    def harm(self, missed: np.ndarray, variances: np.ndarray) -> float:
        """The share more work that it would be worth to spare the rare rows these faults."""
        rare = (self.others > 0) & (self.counts < DENSE)
        noise = variances[rare].sum() / (self.others[rare].sum() + _INFORMED)
        return _HIDING * self.hidden(missed) + _NOISE * noise

    def hidden(self, missed: np.ndarray) -> float:
        """The share of the rows with a neighbour that are expected to show none."""
        some = self.counts > 1
        lost = missed[some] / np.maximum(self.others[some], 1)
        return float((lost ** (self.counts[some] - 1)).mean()) if some.any() else 0.0


def _correlations(family: Family, pilot: Pilot) -> np.ndarray:
    """For each query, how alike its neighbours fare: 1 if they are all picked or missed as one."""
    correlations = np.zeros(len(pilot.others))
    ends = np.searchsorted(pilot.query, np.arange(len(correlations) + 1))
    dense = np.flatnonzero(pilot.others.max(1) >= DENSE - 1)
    some = np.minimum(ends[:-1, None] + np.arange(8), len(pilot.query) - 1)[dense]
    others = (
        family.margins(pilot.neighbours.vectors[some.ravel()]).reshape(*some.shape, 512)
        if len(pilot.query)
        else []
    )
    for q, margins, theirs in zip(dense, family.margins(pilot.pivots.vectors[dense]), others):
        strong = np.argsort(-np.abs(margins))[:128]
        theirs = theirs[: ends[q + 1] - ends[q], strong]
        flips = (theirs > 0) != (margins[strong] > 0)
        flips = flips[flips.any(1) & ~flips.all(1)]
        if len(flips) > 1:
            alike = np.corrcoef(flips)[~np.eye(len(flips), dtype=bool)]
            # Two normal counts with correlation c both pass a far limit with about this one.
            correlations[q] = max(np.mean(0.3 * alike + 0.7 * alike**3), 0)
    return correlations + 0.01  # the strength of the query's own planes moves them all alike
