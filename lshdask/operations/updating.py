"""An update: each count is the earlier one, plus the rows that came in range, less those that left.

Every term is unbiased and each update has its own draws, so their variances add.
"""

import time
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from lshdask.core.errors import InputError, TooLittleMemory
from lshdask.methods.estimator import DENSE, PIVOTS
from lshdask.methods.exact import Exact
from lshdask.methods.intervals import normal_half_widths
from lshdask.methods.median_of_means import median_of_means
from lshdask.methods.registry import configure
from lshdask.operations.checking import Swept, check_counts
from lshdask.operations.copies import digests_of
from lshdask.operations.counting import Counts
from lshdask.operations.matching import NEW, Match
from lshdask.operations.planning import Needs, Plan, make_plan, starting_point
from lshdask.operations.run import Run
from lshdask.operations.scoring import Calibration, Scores, estimate, timings
from lshdask.runtime.joins import CrossJoin, Side
from lshdask.runtime.memory import check_client
from lshdask.runtime.reductions import Found
from lshdask.runtime.rows import RowSet
from lshdask.runtime.shards import Method
from lshdask.store.reader import Store

_UPDATE_STREAM = 5  # of random numbers
_MEMORY_FACTOR = 4  # times what a full run keeps on the client
_BELOW_ZERO_STEP = 0.25  # to which counts below zero are rounded


class NoUpdate(Exception):
    """Why the run must be a full one."""


class Earlier(NamedTuple):
    """An earlier result. Counts and half-widths are [row, range], and leave out the row itself."""

    store: Store
    count: np.ndarray  # type: ignore[assignment]
    half_width: np.ndarray
    name: str  # which tells it from any other result


@dataclass(frozen=True)
class Changes(Counts):
    """What the queries add to the counts of the stored rows near them.

    If the queries are `counted` too, their own counts follow the stored rows' in the result.
    """

    gains: np.ndarray  # int32: for each query, the rows that came with its vector, or that left
    counted: bool

    @property
    def sides(self) -> tuple[Side, ...]:
        return (Side.ROW, Side.QUERY) if self.counted else (Side.ROW,)

    def narrowed(self, queries: range, shards: list[int]) -> Self:
        return replace(self, gains=self.gains[queries.start : queries.stop])

    def worth(self, found: Found) -> np.ndarray:
        if found.side is Side.ROW:
            return self.gains[found.query_positions]
        return super().worth(found)


def update(run: Run, earlier: Earlier) -> Scores:
    """Today's scores from the earlier ones. Raises NoUpdate where a full run is the better."""
    untuned = configure(run.question, run.options)
    if not untuned.symmetric:
        raise NoUpdate(f"{untuned.name} cannot update a result")
    try:
        check_client(untuned, _MEMORY_FACTOR * run.store.rows)
        return _Update(run, earlier).scores()
    except TooLittleMemory as error:
        raise NoUpdate(f"an update needs more memory than a full run: {error}") from None


class _Update:
    """The steps of one update. Its arrays have a line for each of today's rows."""

    def __init__(self, run: Run, earlier: Earlier) -> None:
        self._started = time.perf_counter()
        self._earlier = earlier
        self._match = _match(run, earlier.store)
        self._distinct = self._match.copies.distinct
        # The vectors that are counted in full, and not from their earlier count.
        self._afresh = (self._match.now > 0) & (self._match.earlier_row == NEW)

        both = f"{earlier.name} {run.store.fingerprint}".encode()
        self._rng = np.random.default_rng([run.options.seed, _UPDATE_STREAM, *both])
        question = replace(run.question, seed=int(self._rng.integers(2**62)))
        # The changes are tuned to half of the error, as theirs adds to the earlier counts' own.
        options = replace(run.options, error=run.options.wanted / 2)
        self._run = replace(run, question=question, options=options)

    def scores(self) -> Scores:
        run, match, earlier = self._run, self._match, self._earlier
        plan, method = self._plan()
        exact = isinstance(method.estimator, Exact)
        planned = time.perf_counter()

        # The earlier counts, without each vector's copies.
        earlier_copies = np.outer(match.before - 1, run.question.ranges.hold_zero)
        count = earlier.count[match.earlier_row] - earlier_copies
        half_width = earlier.half_width[match.earlier_row]

        if match.removed and (half_width.any() or not exact):
            self._afresh |= self._draw_recounts(count)
            self._check_cost()
        # The pilot's rows calibrate the intervals of all that are counted afresh.
        pilot = plan.sampled.ids[:0] if exact else plan.sampled.ids[plan.sample.pilot]
        self._afresh[pilot] = True

        gone = np.flatnonzero(match.gone)
        left = RowSet(earlier.store, gone, match.gone[gone], foreign=True)
        sums = self._sweep(left, -match.gone[gone], method, "Subtracting the rows that left")
        swept = self._distinct.take(self._distinct.positions_of(self._swept_ids()))
        both = self._sweep(swept, match.gains[swept.ids], method, "Adding new rows")
        added_sums, fresh_sums = np.split(both, [len(self._distinct)], axis=1)

        change = median_of_means(sums + added_sums)
        count[self._distinct.ids] += change.count
        half_width[self._distinct.ids] = np.hypot(
            half_width[self._distinct.ids], normal_half_widths(change)
        )
        # A vector that only gained or lost copies was counted too, and so keeps that count.
        pilot_estimates = median_of_means(fresh_sums[:, swept.positions_of(pilot)])
        calibration = Calibration(pilot_estimates, plan.truth[plan.sample.pilot])
        count[swept.ids], half_width[swept.ids] = estimate(
            method.estimator, fresh_sums, calibration
        )
        self._round_below_zero(count)
        return self._result(method, plan, count, half_width, planned)

    def _plan(self) -> tuple[Plan, Method]:
        run = self._run
        queries = self._check_cost()
        untuned = starting_point(run, queries) if queries else run.exact.estimator
        # Recounts about double the rows that are swept.
        plan = make_plan(run, untuned, self._match.copies, Needs(2 * queries))
        return plan, plan.method(run.options, 2 * queries)

    def _swept_ids(self) -> np.ndarray:
        return np.flatnonzero(self._afresh | (self._match.gains != 0))

    def _query_count(self) -> int:
        return int(np.count_nonzero(self._match.gone)) + len(self._swept_ids())

    def _check_cost(self) -> int:
        """How many rows must be swept. Raises NoUpdate if a full run is as cheap.

        A swept row meets every row, while in a full run each meets half of them: twice the work.
        Unless it is exact, an update also aims at half of the error, which about doubles it again.
        """
        match = self._match
        queries = self._query_count()
        dearer = 2 if self._run.options.method == "exact" else 4
        if dearer * queries >= len(self._distinct):
            raise NoUpdate(
                f"{match.added:,} rows were added and {match.removed:,} removed, so a full run is "
                f"as cheap as an update"
            )
        return queries

    def _sweep(self, queries: RowSet, gains: np.ndarray, method: Method, stage: str) -> np.ndarray:
        """The sums of `Changes`. Today's own rows are counted too, and those that left are not."""
        changes = Changes(
            method.estimator.groups,
            self._run.question.ranges.rdists,
            gains.astype(np.int32),
            counted=not queries.foreign,
        )
        join = CrossJoin(queries, self._distinct)
        return self._run.driver.run(join, method, changes, f"{stage} by {method.estimator.name}")

    def _draw_recounts(self, count: np.ndarray) -> np.ndarray:
        """Which vectors to count afresh, so that error does not pile up over many updates.

        The chance is 2 f + (3 s)², where f is the share of the table that left, and s the share of
        the vector's neighbours. s comes from exact distances to a sample of the rows that left,
        and so not from the draws whose outcome the choice would keep.
        """
        run, match, earlier = self._run, self._match, self._earlier
        removed = np.arange(len(match.lost)).repeat(match.lost)
        drawn = self._rng.choice(removed, min(PIVOTS, len(removed)), replace=False)
        ids, times = np.unique(drawn, return_counts=True)
        sample = RowSet.of(earlier.store, ids, foreign=True)
        sums = self._sweep(sample, times, run.exact, "Sampling the rows that left")

        near = self._distinct.by_id(median_of_means(sums).count)
        neighbours_lost = near * match.removed / len(drawn)
        share = (neighbours_lost / (count.clip(0) + DENSE)).max(1)
        chance = 2 * match.removed / earlier.store.rows + (3 * share) ** 2
        return (match.now > 0) & (self._rng.random(run.store.rows) < chance)

    def _round_below_zero(self, count: np.ndarray) -> None:
        """Counts below zero are stored apart. Rounding at random keeps them few, and unbiased."""
        below = count < 0
        steps = np.floor(count[below] / _BELOW_ZERO_STEP + self._rng.random(below.sum()))
        count[below] = steps * _BELOW_ZERO_STEP

    def _result(
        self,
        method: Method,
        plan: Plan,
        count: np.ndarray,
        half_width: np.ndarray,
        planned: float,
    ) -> Scores:
        """Give each row the figures of its original, and check them."""
        run, match = self._run, self._match
        originals = match.copies.originals
        count, half_width = count[originals], half_width[originals]
        count[run.store.unmeasured(run.question.metric)] = np.nan
        counted = time.perf_counter()

        swept = Swept(method, self._query_count(), match.copies, match.copies)
        checks = check_counts(run, swept, count, half_width)

        recounted = int(np.minimum(match.before, match.now)[self._swept_ids()].sum())
        facts = {
            "distinct": len(self._distinct),
            "update": {
                "added": match.added,
                "removed": match.removed,
                "reused": run.store.rows - match.added - recounted,
                "recounted": recounted,
            },
            **run.batch_facts(),
            "timings": timings(self._started, planned, counted),
        }
        copies = match.copies.group_sizes() - 1
        estimator = method.estimator
        return Scores(estimator, count, half_width, copies, plan.sample, plan.truth, checks, facts)


def _match(run: Run, earlier: Store) -> Match:
    digests = digests_of(run.store, run.driver)
    if earlier.fingerprint == run.store.fingerprint:
        return Match.of(run.store, digests, digests)
    try:
        return Match.of(run.store, digests, digests_of(earlier, run.driver))
    except InputError as error:
        raise NoUpdate(str(error)) from None
