"""An update: each count is the earlier one, plus the rows that came in range, less those that left.

Rows are matched by their vectors. Every term is unbiased and each update has its own draws, so
their variances add.
"""

import time
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from lshdask.commands.copies import Copies, digests_of, originals_among
from lshdask.commands.plan import Plan, goal_of, make_plan, starting_point
from lshdask.commands.run import Run, recorded_options
from lshdask.commands.score.counts import (
    Calibration,
    Counts,
    Scores,
    Swept,
    check_counts,
    estimate,
    timings,
)
from lshdask.commands.score.score_facts import ScoreResult, Update
from lshdask.errors import InputError, TooLittleMemory
from lshdask.methods import configure
from lshdask.metrics import Ranges
from lshdask.options import Options
from lshdask.runtime.joins import CrossJoin, Found, Side
from lshdask.runtime.rows import RowSet
from lshdask.runtime.shards import Method
from lshdask.runtime.workers import check_client
from lshdask.search.estimator import DENSE, PIVOTS
from lshdask.search.exact import Exact
from lshdask.search.intervals import median_of_means, normal_half_widths
from lshdask.store.reader import Store

NEW = -1  # in place of an earlier row

_UPDATE_STREAM = 5  # of random numbers
_MEMORY_FACTOR = 4  # times what a full run keeps on the client
_BELOW_ZERO_STEP = 0.25  # to which counts below zero are rounded


class Match(NamedTuple):
    """A vector is known by the first row that has it. Its figures stand there; others have 0."""

    copies: Copies  # today's
    now: np.ndarray  # [today's id] how many rows have the vector
    before: np.ndarray  # [today's id] how many earlier rows had it
    earlier_row: np.ndarray  # [today's id] one of those, or NEW
    gone: np.ndarray  # [earlier id] how many rows had a vector that none has today
    lost: np.ndarray  # [earlier id] how many fewer rows have the vector today, gone or not

    @classmethod
    def of(cls, store: Store, digests: np.ndarray, earlier_digests: np.ndarray) -> Self:
        # With today's rows first, a vector that both stores have gets one of them as its original.
        originals = originals_among(np.hstack([digests, earlier_digests]))
        copies = Copies.of(store, originals[: store.rows])
        now = copies.distinct.by_id(copies.distinct.multiplicities)

        of_earlier_rows = originals[store.rows :]
        earlier_counts = np.bincount(of_earlier_rows, minlength=len(originals)).astype(np.int32)
        before, gone = earlier_counts[: store.rows], earlier_counts[store.rows :]

        stayed = np.flatnonzero(of_earlier_rows < store.rows)
        earlier_row = np.full(store.rows, NEW)
        earlier_row[of_earlier_rows[stayed]] = stayed

        shrunk = np.flatnonzero(before > now)
        lost = gone.copy()
        lost[earlier_row[shrunk]] = before[shrunk] - now[shrunk]
        return cls(copies, now, before, earlier_row, gone, lost)

    @property
    def gains(self) -> np.ndarray:
        """[today's id] how many more rows have the vector than before; it may be negative."""
        return self.now - self.before

    @property
    def added(self) -> int:
        return int(self.gains.clip(0).sum())

    @property
    def removed(self) -> int:
        return int(self.lost.sum())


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


def update(
    run: Run, previous: ScoreResult, exclude_self: bool, top: int | None
) -> tuple[Scores, Update]:
    """Today's scores from the earlier ones. Raises NoUpdate where a full run is the better."""
    earlier = _earlier(run, previous, exclude_self)
    untuned = configure(run.question, run.options)
    if not untuned.symmetric:
        raise NoUpdate(f"{untuned.name} cannot update a result")
    try:
        check_client(untuned, _MEMORY_FACTOR * run.store.rows)
        steps = _Updater(run, earlier, top)
        scores = steps.scores()
    except TooLittleMemory as error:
        raise NoUpdate(f"an update needs more memory than a full run: {error}") from None
    for shortfall in scores.audit(run.store, run.options.wanted, not exclude_self).shortfalls():
        raise NoUpdate(f"an update had {shortfall.measured}")
    return scores, steps.totals()


def difference(
    previous: ScoreResult, ranges: Ranges, options: Options, exclude_self: bool
) -> str | None:
    """The name of an option that the result was not made with, if there is one."""
    facts = previous.facts
    now = recorded_options(options)
    is_same = {name: value == facts.options.get(name) for name, value in now.items()}
    is_same["method"] |= options.method == facts.method  # which `auto` may have chosen
    is_same["metric"] = ranges.metric.name == facts.metric
    is_same["queries"] = facts.queries is None
    is_same["by"] = previous.score.by is None
    is_same["ranges"] = [list(span) for span in ranges.spans] == facts.ranges
    is_same["exclude-self"] = bool(exclude_self) == facts.exclude_self
    return next((name for name in is_same if not is_same[name]), None)


def _earlier(run: Run, previous: ScoreResult, exclude_self: bool) -> Earlier:
    ranges = run.question.ranges
    if option := difference(previous, ranges, run.options, exclude_self):
        raise NoUpdate(f"the earlier result differs in its {option}")
    if bool(previous.facts.mean) != bool(run.store.mean):
        raise NoUpdate("the earlier result differs in its --center")
    is_unchanged = previous.facts.fingerprint == run.store.about.fingerprint
    store = run.store if is_unchanged else _earlier_store(previous)
    if store.dimensions != run.store.dimensions:
        raise NoUpdate(f"the earlier vectors have {store.dimensions} dimensions")
    if not np.array_equal(previous.numbers("row"), store.source_rows(np.arange(store.rows))):
        raise NoUpdate("the earlier result's records are no longer in their order")

    shown, high = (
        np.column_stack([previous.numbers(name, r) for r in range(len(ranges))])
        for name in ("count", "high")
    )
    count, half_width = np.nan_to_num(shown), np.nan_to_num(high - shown)
    if below_zero := previous.score.below_zero:
        count.flat[below_zero.record] += below_zero.by
    if not exclude_self:
        count -= ranges.hold_zero
    name = f"{store.fingerprint} {previous.score.updates} {count.sum()}"
    return Earlier(store, count, half_width, name)


def _earlier_store(previous: ScoreResult) -> Store:
    location = previous.store_location
    if not location:
        raise NoUpdate("the earlier result names no store; --previous-store can")
    try:
        store = Store.open(location)
        store.source_rows(np.arange(1))  # which reads a list that may be damaged
    except (InputError, OSError) as error:
        raise NoUpdate(f"the earlier store cannot be used: {error}") from None
    if store.fingerprint != previous.facts.fingerprint:
        raise NoUpdate(f"{location} is not the store that the earlier result was made from")
    return store.with_mean(previous.facts.mean)


class _Updater:
    """The steps of one update. Its arrays have a line for each of today's rows."""

    def __init__(self, run: Run, earlier: Earlier, top: int | None) -> None:
        self._top = top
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

    def totals(self) -> Update:
        """Of the rows, once the scores are made."""
        match = self._match
        recounted = int(np.minimum(match.before, match.now)[self._swept_ids()].sum())
        reused = self._run.store.rows - match.added - recounted
        return Update(match.added, match.removed, reused, recounted)

    def _plan(self) -> tuple[Plan, Method]:
        run = self._run
        queries = self._check_cost()
        untuned = starting_point(run, queries) if queries else run.exact.estimator
        # Recounts about double the rows that are swept.
        plan = make_plan(run, untuned, self._match.copies, goal_of(run, 2 * queries))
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
        checks = check_counts(run, swept, count, half_width, self._top)

        copies = match.copies.group_sizes() - 1
        audited = plan.sample, plan.truth
        seconds = timings(self._started, planned, counted)
        distinct = len(self._distinct)
        return Scores(
            method.estimator, count, half_width, copies, *audited, checks, distinct, seconds
        )


def _match(run: Run, earlier: Store) -> Match:
    digests = digests_of(run.store, run.driver)
    if earlier.fingerprint == run.store.fingerprint:
        return Match.of(run.store, digests, digests)
    try:
        return Match.of(run.store, digests, digests_of(earlier, run.driver))
    except InputError as error:
        raise NoUpdate(str(error)) from None
