"""What the pilot predicts of `scan`: each row's variance, and the pairs that will be checked.

A neighbour with the inclusion probability p adds 1 / p - 1 to the variance of a Horvitz–Thompson
count. As in `Prediction`, an axis named *count* runs over the pilot's queries and their ranges.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lshdask.hashing import separation
from lshdask.hashing.families import Family
from lshdask.metrics import Rows
from lshdask.search.crowding import grades_of
from lshdask.search.estimator import DENSE, Pilot, Question
from lshdask.search.pilot import INFORMED, Prediction
from lshdask.search.scan.hash_tables import Collisions, TableShape
from lshdask.search.scan.sketches import Thinning
from lshdask.search.scan.vote import ROUGH_CELLS, recalls_by_grade

# `--error` leaves out the rare rows, which are often what users look for. So work counts for more
# by these multiples of the share of rows shown without their neighbours, and of their variance.
_HIDING_PRICE, _NOISE_PRICE = 3, 0.5

# Of the pilot's pairs with the other pivots, so many stand for all. The nearest are all among them.
_TRIAL_PAIRS = 4000

# Correlations are measured on one trial vote, with a few neighbours of each dense query.
_TRIAL_PLANES, _TRIAL_READ, _TRIAL_NEIGHBOURS = 512, 128, 8
# On so few planes, tight clusters were measured to fare twice as alike as on the trial's.
_FEW_PLANES = 128
_LEAST_CORRELATION = 0.01  # the strength of the query's own planes moves all neighbours alike


class Outcome(NamedTuple):
    """What a random stage is expected to do, at each of its settings."""

    variances: np.ndarray  # [setting, count]
    missed: np.ndarray  # [setting, count] neighbours that do not get through
    through: np.ndarray  # [setting, random pair] the probability that it does


class TrialPairs(NamedTuple):
    """What the stages need to know of some pairs."""

    rdist: np.ndarray
    threshold_cell: np.ndarray  # the grid cell of their separation if they were at the threshold
    cell: np.ndarray  # that of their actual separation
    grade: np.ndarray
    densities: np.ndarray  # [end, pair]
    copies: np.ndarray  # [end, pair]

    def take(self, which: np.ndarray) -> "TrialPairs":
        return TrialPairs(*(trait[..., which] for trait in self))

    def strides(self, thinning: Thinning) -> np.ndarray:
        """1 / the probability that thinning keeps each."""
        return 2.0 ** thinning.levels(self.densities, self.copies).min(0)


class ScanPrediction(Prediction):
    """Predicts error from the pilot's neighbours, and work from its pairs with the other pivots."""

    def __init__(self, question: Question, pilot: Pilot, symmetric: bool) -> None:
        super().__init__(question, pilot)
        self._pilot = pilot
        self._threshold = question.window.most
        rng = np.random.default_rng([question.seed, 1])
        self._family = question.draw(_TRIAL_PLANES, pilot.pivots, rng, centred=True)
        uncentred = question.draw(_TRIAL_READ, pilot.pivots, rng, centred=False)
        self.collisions = Collisions.of(question, uncentred, pilot.pivots)

        everyone = np.arange(len(pilot.query))
        near = self._pairs(pilot.query, pilot.neighbours, everyone, pilot.rdist)
        self._neighbours = near.take(self.neighbour)
        self.random, self.shares = self._random_pairs()

        alike, same_planes = _correlations(self._family, pilot)
        of_own_planes = alike + _LEAST_CORRELATION
        of_any_planes = alike * same_planes + _LEAST_CORRELATION / 2
        self._in_tables = of_own_planes.repeat(self.ranges)
        self._in_vote = (of_any_planes if symmetric else of_own_planes).repeat(self.ranges)

    def _pairs(
        self, query: np.ndarray, others: Rows, other: np.ndarray, rdist: np.ndarray
    ) -> TrialPairs:
        """The pairs of the pilot's queries[query] with others[other]."""
        family, queries, crowds = self._family, self._pilot.queries, self._pilot.crowds
        factors = family.factors(queries.vectors)[query], family.factors(others.vectors)[other]
        return TrialPairs(
            rdist,
            _cells(separation(family, self._threshold, *factors)),
            _cells(separation(family, rdist, *factors)),
            np.maximum(grades_of(queries, crowds)[query], grades_of(others, crowds)[other]),
            np.array([self.densities[query], self.counter.counts(others)[other]]),
            np.array([queries.copies[query], others.copies[other]]),
        )

    def _random_pairs(self) -> tuple[TrialPairs, np.ndarray]:
        """Some pairs, and the share of all pairs of distinct rows that each stands for.

        Near pairs are rare but make much of the work, so the sample thins out with the distance.
        """
        order = np.argsort(self.rdists, axis=None, kind="stable")
        bounds = np.unique(np.geomspace(1, len(order) + 1, _TRIAL_PAIRS).round().astype(int)) - 1
        query, other = np.divmod(order[(bounds[:-1] + bounds[1:]) // 2], self.rdists.shape[1])
        pairs = self._pairs(query, self.rest, other, self.rdists[query, other].clip(0))
        # A row is drawn as often as it has copies, but is worked on once.
        shares = np.diff(bounds) / len(order) / pairs.copies.prod(0, dtype=float)
        return pairs, shares

    def thinning(self, thinnings: Sequence[Thinning]) -> Outcome:
        """Lots are independent, and what is thinned out is not a rare row's loss."""
        strides = np.array([self._neighbours.strides(each) for each in thinnings])
        variances = self.summed((strides - 1) * self.copies)
        kept = np.array([1 / self.random.strides(each) for each in thinnings])
        return Outcome(variances, np.zeros_like(variances), kept)

    def tables(self, options: Sequence[tuple[TableShape, tuple[int, ...]]]) -> Outcome:
        """An option is a shape, and the number of tables for each grade."""

        def meeting(pairs: TrialPairs) -> np.ndarray:
            in_some_bucket = self.collisions.in_some_bucket
            return np.array([in_some_bucket(*each, pairs.rdist, pairs.grade) for each in options])

        return self._outcome(meeting(self._neighbours), self._in_tables, meeting(self.random))

    def shared_buckets(self, shape: TableShape, tables: tuple[int, ...]) -> np.ndarray:
        """[random pair]: how many buckets each is expected to share."""
        return self.collisions.shared_buckets(shape, tables, self.random.rdist, self.random.grade)

    def part_share(self, shape: TableShape) -> float:
        """The share of the table that a row's part is expected to hold."""
        return float(self.collisions.in_one_part(shape, self.random.rdist) @ self.shares)

    def vote(self, planes: int, table: np.ndarray, recalls: np.ndarray) -> Outcome:
        """`table` has rough inclusion probabilities [limit, grid cell]."""
        wanted = np.array([recalls_by_grade(recall) for recall in recalls])
        too_strict = table < wanted[:, :, None, None]
        limits = np.minimum(too_strict.sum(2), len(table) - 1)  # [recall, grade, grid cell]

        def passing(pairs: TrialPairs) -> np.ndarray:
            return table[limits[:, pairs.grade, pairs.threshold_cell], pairs.cell]

        correlation = self._in_vote * (1 + (_FEW_PLANES / planes) ** 2)
        return self._outcome(passing(self._neighbours), correlation, passing(self.random))

    def _outcome(self, found: np.ndarray, correlation: np.ndarray, through: np.ndarray) -> Outcome:
        """From the probabilities found[setting, sampled neighbour], and correlation[count]."""
        odds = 1 / found - 1
        independent = self.summed(odds * self.copies)
        # Two neighbours' covariance is their correlation times both their standard deviations.
        correlated = correlation * self.summed(np.sqrt(odds)) ** 2
        return Outcome(independent + correlated, self.summed(1 - found), through)

    def _hidden(self, missed: np.ndarray) -> float:
        """The share of the rows with a neighbour that are expected to show none."""
        some = self.counts > 1
        if not some.any():
            return 0.0
        miss_rates = np.minimum(missed[some] / np.maximum(self.others[some], 1), 1)
        return float((miss_rates ** (self.counts[some] - 1)).mean())

    def penalties(self, outcome: Outcome) -> np.ndarray:
        """[setting]: the share more work that it is worth to spare the rare rows its faults."""
        rare = (self.others > 0) & (self.counts < DENSE)
        noise = outcome.variances[:, rare].sum(1) / (self.others[rare].sum() + INFORMED)
        hidden = np.array([self._hidden(missed) for missed in outcome.missed])
        return _HIDING_PRICE * hidden + _NOISE_PRICE * noise


def _cells(separations: np.ndarray) -> np.ndarray:
    """The nearest cells of a rough table of inclusion probabilities."""
    return np.rint(np.sqrt(separations) * ROUGH_CELLS).astype(np.intp)


def _correlations(family: Family, pilot: Pilot) -> tuple[np.ndarray, np.ndarray]:
    """For each query, how alike its neighbours fare, and `_share_of_same_planes`.

    The first is 1 if they are all picked or missed as one.
    """
    correlations, same_planes = np.zeros((2, len(pilot.others)))
    if len(pilot.query):
        dense = np.flatnonzero(pilot.others.max(1) >= DENSE - 1)
        starts = np.searchsorted(pilot.query, dense)
        sampled = np.searchsorted(pilot.query, dense, side="right") - starts
        # All are projected at once. Where a query has too few, those of the next are cut off below.
        tried = np.minimum(starts[:, None] + np.arange(_TRIAL_NEIGHBOURS), len(pilot.query) - 1)
        of_neighbours = family.margins(pilot.neighbours.vectors[tried.ravel()])
        of_neighbours = of_neighbours.reshape(*tried.shape, _TRIAL_PLANES)
        of_queries = family.margins(pilot.queries.vectors[dense])
        for n, query in enumerate(dense):
            margins = of_queries[n], of_neighbours[n, : sampled[n]]
            correlations[query] = _correlation(*margins)
            if sampled[n]:
                same_planes[query] = _share_of_same_planes(*margins)
    return correlations, same_planes


def _share_of_same_planes(query: np.ndarray, neighbours: np.ndarray) -> float:
    """In a self-join, the share of their planes that two of a row's pairs are both voted on with.

    Half of the pairs are voted on with the row's own strongest planes, so one couple of pairs in
    four has all its planes in common. The others use a neighbour's, which overlap the more, the
    tighter the cluster is.
    """
    strongest = np.argsort(-np.abs(query))[:_TRIAL_READ]
    sizes = np.abs(neighbours)
    cutoffs = np.partition(sizes, -_TRIAL_READ, axis=1)[:, [-_TRIAL_READ]]
    overlap = float((sizes[:, strongest] >= cutoffs).mean())
    return 1 / 4 + 3 / 4 * overlap


def _correlation(query: np.ndarray, neighbours: np.ndarray) -> float:
    """That of passing the vote, from the margins query[plane] and neighbours[neighbour, plane]."""
    strongest = np.argsort(-np.abs(query))[:_TRIAL_READ]
    flips = (neighbours[:, strongest] > 0) != (query[strongest] > 0)
    varying = flips[flips.any(1) & ~flips.all(1)]
    if len(varying) < 2:
        return 0.0
    of_flips = np.corrcoef(varying)[~np.eye(len(varying), dtype=bool)]
    # Two normal counts with correlation c both pass a far limit with about 0.3 c + 0.7 c³.
    return max(np.mean(0.3 * of_flips + 0.7 * of_flips**3), 0)
