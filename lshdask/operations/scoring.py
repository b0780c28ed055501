"""`score`: the count of every row, of the store or of another table."""

import time
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from lshdask.methods.estimator import Estimator
from lshdask.methods.exact import Exact
from lshdask.methods.intervals import half_widths
from lshdask.methods.median_of_means import Estimates, median_of_means
from lshdask.methods.registry import configure
from lshdask.operations.checking import Checks, Swept, check_counts
from lshdask.operations.copies import Copies, find_copies
from lshdask.operations.counting import Counts
from lshdask.operations.planning import Needs, Plan, make_plan, starting_point
from lshdask.operations.run import Run
from lshdask.operations.sampling import Sample
from lshdask.runtime.joins import CrossJoin, Join, SelfJoin
from lshdask.runtime.memory import check_client

_STEP = 2**17  # rows at a time, so that no step needs much memory


class Shown(NamedTuple):
    """Counts and the ends of their 95% intervals, each [row, range]."""

    count: np.ndarray  # type: ignore[assignment]
    low: np.ndarray
    high: np.ndarray

    @classmethod
    def around(cls, count: np.ndarray, half_width: np.ndarray, known: np.ndarray) -> "Shown":
        """From estimated neighbours, and those that are `known` without an estimate."""
        low = (count - half_width).clip(0)
        return cls(count + known, low + known, count + half_width + known)


@dataclass(frozen=True)
class Scores:
    """`count` and `half_width` are [row, range]. They leave out the row and its copies."""

    estimator: Estimator
    count: np.ndarray  # NaN for a row with no angle; an update may leave it below zero
    half_width: np.ndarray  # of the interval
    copies: np.ndarray  # for each row, how many others are identical
    sample: Sample
    truth: np.ndarray  # the sample's true counts
    checks: Checks
    facts: dict[str, Any]

    def known(self, rows: slice | np.ndarray, itself: bool) -> np.ndarray:
        """The neighbours that need no estimate: a row's copies, and perhaps the row `itself`."""
        at_zero = self.copies[rows] + float(itself)
        return np.outer(at_zero, self.estimator.question.ranges.hold_zero)

    def shown(self, rows: slice | np.ndarray, itself: bool) -> Shown:
        count = self.count[rows].clip(0)
        return Shown.around(count, self.half_width[rows], self.known(rows, itself))

    def audited(self, itself: bool) -> tuple[np.ndarray, np.ndarray, Shown]:
        """The rows that tuned nothing, their true counts, and what is shown for them."""
        ids = self.sample.ids[self.sample.audit]
        truth = self.truth[self.sample.audit] + self.known(ids, itself)
        return ids, truth, self.shown(ids, itself)


class Calibration(NamedTuple):
    """What a method gave for the pilot's rows, and their true counts. It sets intervals' widths."""

    estimates: Estimates
    truth: np.ndarray


def score(run: Run) -> Scores:
    started = time.perf_counter()
    run = run.with_merged_shards()
    untuned = configure(run.question, run.options)
    check_client(untuned, run.asking.rows)
    # The paper's methods are run as published: on every row, and meeting each pair from both ends.
    stored = find_copies(run.store, run.driver) if untuned.symmetric else Copies.none(run.store)
    asking = Copies.none(run.other, foreign=True) if run.other else stored
    join: Join = CrossJoin(asking.distinct, stored.distinct)
    if untuned.symmetric and not run.other:
        join = SelfJoin(stored.distinct)

    plan = make_plan(run, starting_point(run, run.query_count), stored, Needs(run.query_count))
    method = plan.method(run.options, run.query_count)
    estimator = method.estimator
    planned = time.perf_counter()

    stage = f"Scoring by {estimator.name}"
    sums = run.driver.run(join, method, Counts.by(estimator), stage)
    count, half_width = _every_row(run, estimator, plan, asking, sums)
    del sums  # so that the checks add nothing to the client's peak memory
    counted = time.perf_counter()

    swept = Swept(method, run.query_count, stored, asking)
    checks = check_counts(run, swept, count, half_width)
    run.driver.shards.release()

    facts = {
        "distinct": len(stored.distinct) if untuned.symmetric else None,
        "fetched": run.driver.totals.fetched,
        **run.batch_facts(),
        "timings": timings(started, planned, counted),
    }
    copies = asking.group_sizes() - 1
    return Scores(estimator, count, half_width, copies, plan.sample, plan.truth, checks, facts)


def timings(started: float, planned: float, counted: float) -> dict[str, float]:
    """The seconds of each stage, from the moments between them. The checks end now."""
    checked = time.perf_counter()
    return {"plan": planned - started, "count": counted - planned, "check": checked - counted}


def _every_row(
    run: Run, estimator: Estimator, plan: Plan, asking: Copies, sums: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """`estimate` for each row of the table that asks, from the sums of its originals."""
    pilot_lines = asking.positions(plan.sample.ids[plan.sample.pilot])
    calibration = Calibration(median_of_means(sums[:, pilot_lines]), plan.truth[plan.sample.pilot])
    count = np.empty((run.asking.rows, len(run.question.ranges)))
    half_width = np.empty_like(count)
    for start in range(0, len(count), _STEP):
        rows = slice(start, start + _STEP)
        some = sums[:, asking.positions(rows)]
        count[rows], half_width[rows] = estimate(estimator, some, calibration)
    count[run.asking.unmeasured(run.question.metric)] = np.nan
    return count, half_width


def estimate(
    estimator: Estimator, sums: np.ndarray, calibration: Calibration
) -> tuple[np.ndarray, np.ndarray]:
    """Counts and their intervals' half-widths, each [row, range], from the result of `Counts`."""
    estimates = median_of_means(sums)
    if isinstance(estimator, Exact):
        return estimates.count, np.zeros_like(estimates.count)
    return estimates.count, half_widths(estimates, *calibration)
