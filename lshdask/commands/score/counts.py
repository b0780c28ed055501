"""Count the neighbours of every row, of the store or of another table.

A neighbour that is found with probability p adds 1 / p, so the sum is unbiased.
"""

import time
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from lshdask.commands.copies import Copies, find_copies
from lshdask.commands.plan import Plan, Sample, goal_of, make_plan, starting_point
from lshdask.commands.run import Run
from lshdask.commands.score.densest import DensestSearch
from lshdask.commands.score.score_facts import AuditedRows, CountAudit, RangeAudit, Shown
from lshdask.methods import configure
from lshdask.metrics import Ranges
from lshdask.results.writing import texts
from lshdask.runtime.joins import CrossJoin, Found, Join, Reduction, SelfJoin, Side
from lshdask.runtime.rows import RowSet, ScatteredRows
from lshdask.runtime.shards import Method
from lshdask.runtime.workers import check_client
from lshdask.search.estimator import PIVOTS, Estimator, credit
from lshdask.search.exact import Exact
from lshdask.search.intervals import Estimates, half_widths, median_of_means
from lshdask.store.reader import Store

_STAGE = "Recounting the densest"

_STEP = 2**17  # rows at a time, so that no step needs much memory


@dataclass(frozen=True)
class Counts(Reduction[np.ndarray, np.ndarray]):
    """Gives int64 sums [group, row, range, 2], as `median_of_means` takes them.

    The last axis has the count and its variance. They leave out the row itself and its copies.
    """

    groups: int
    rdists: np.ndarray  # [range, 2]: the least and the most of each

    @classmethod
    def by(cls, estimator: Estimator) -> "Counts":
        return Counts(estimator.groups, estimator.question.ranges.rdists)

    def empty(self, rows: int) -> np.ndarray:
        return np.zeros((rows, self.groups, len(self.rdists), 2), np.int64)

    def add(self, part: np.ndarray, found: Found) -> None:
        to_rows = found.side is Side.ROW
        credit(part[:, found.group], found.pairs, to_rows, self.worth(found), self.rdists)

    def merge(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return a + b

    def finish(self, total: np.ndarray) -> np.ndarray:
        return total.swapaxes(0, 1)

    def worth(self, found: Found) -> np.ndarray:
        """int32: how many rows each of `found.others` counts for."""
        return found.others.copies


def exact_counts(run: Run, queries: ScatteredRows, rows: RowSet, stage: str) -> np.ndarray:
    """[query, range]: the true neighbours of a few rows, without themselves and their copies."""
    counts = Counts.by(run.exact.estimator)
    sums = run.driver.without_checkpoint().run(CrossJoin(queries, rows), run.exact, counts, stage)
    return median_of_means(sums).count


class Swept(NamedTuple):
    """A sweep that is done, and whose shards are still on the workers."""

    method: Method
    queries: int | None  # how many it took, as `total_work` takes them
    stored: Copies
    asking: Copies


class Checks(NamedTuple):
    recounted: np.ndarray | None  # a mask of the rows that were; None if all counts are exact
    certain: list[int]  # for each range, how many of the densest rows are sure to be those


def check_counts(
    run: Run, swept: Swept, count: np.ndarray, half_width: np.ndarray, top: int | None
) -> Checks:
    """Check a sweep's estimates [row, range], and make those of the densest exact in place."""
    estimator, rows = swept.method.estimator, swept.stored.distinct
    # An exact update of estimates still gives estimates.
    if isinstance(estimator, Exact) and not half_width.any():
        counted = int(np.count_nonzero(~np.isnan(count[:, 0])))
        return Checks(None, [counted] * count.shape[1])

    work = estimator.total_work(swept.queries) + run.exact.estimator.total_work(PIVOTS)
    search = DensestSearch(run, swept.asking, count, half_width, work, top)
    ids = search.first_rows()
    while len(ids):
        search.recounted(ids, exact_counts(run, swept.asking.scattered(ids), rows, _STAGE))
        ids = search.next_rows()
    return Checks(*search.finish())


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
    distinct: int | None  # vectors, if identical rows were looked for
    timings: dict[str, float]

    def known(self, rows: slice | np.ndarray, itself: bool) -> np.ndarray:
        """The neighbours that need no estimate: a row's copies, and perhaps the row `itself`."""
        at_zero = self.copies[rows] + float(itself)
        return np.outer(at_zero, self.estimator.question.ranges.hold_zero)

    def shown(self, rows: slice | np.ndarray, itself: bool) -> Shown:
        count = self.count[rows].clip(0)
        return Shown.around(count, self.half_width[rows], self.known(rows, itself))

    def audit(self, store: Store, wanted: float, itself: bool) -> CountAudit:
        """On the rows that tuned nothing. `store` is that of the rows that were counted."""
        ids = self.sample.ids[self.sample.audit]
        truth = self.truth[self.sample.audit] + self.known(ids, itself)
        shown = self.shown(ids, itself)
        each_range = [
            RangeAudit.of(span, truth[:, r], Shown(*(column[:, r] for column in shown)))
            for r, span in enumerate(self.estimator.question.ranges.spans)
        ]
        rows = AuditedRows(store.source_rows(ids).tolist(), truth.T.astype(int).tolist())
        return CountAudit.over(each_range, wanted, self.estimator.floor, rows)


class Calibration(NamedTuple):
    """What a method gave for the pilot's rows, and their true counts. It sets intervals' widths."""

    estimates: Estimates
    truth: np.ndarray


def score_rows(run: Run, top: int | None = None) -> Scores:
    """`top` is how many of the densest rows must be certain."""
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

    plan = make_plan(
        run, starting_point(run, run.query_count), stored, goal_of(run, run.query_count)
    )
    method = plan.method(run.options, run.query_count)
    estimator = method.estimator
    planned = time.perf_counter()

    stage = f"Scoring by {estimator.name}"
    sums = run.driver.run(join, method, Counts.by(estimator), stage)
    count, half_width = _every_row(run, estimator, plan, asking, sums)
    del sums  # so that the checks add nothing to the client's peak memory
    counted = time.perf_counter()

    swept = Swept(method, run.query_count, stored, asking)
    checks = check_counts(run, swept, count, half_width, top)
    run.driver.shards.release()

    distinct = len(stored.distinct) if untuned.symmetric else None
    copies = asking.group_sizes() - 1
    audited = plan.sample, plan.truth
    seconds = timings(started, planned, counted)
    return Scores(estimator, count, half_width, copies, *audited, checks, distinct, seconds)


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


def count_records(rows: np.ndarray, keys: np.ndarray, ranges: Ranges, shown: Shown) -> pa.Table:
    """A record for each row and range."""
    least, most = np.tile(np.array(ranges.spans), (len(rows), 1)).T
    columns = {"row": rows.repeat(len(ranges)), "key": texts(keys.repeat(len(ranges)))}
    for name, values in shown._asdict().items():
        columns[name] = pa.array(values.ravel(), from_pandas=True)
    return pa.table(columns | {"range_min": least, "range_max": most})
