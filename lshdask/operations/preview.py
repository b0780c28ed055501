"""`dedupe --preview`: the share of rows that each of a ladder of thresholds would drop.

Identical rows are counted exactly. Of the distinct rows, a random sample is followed to the fates
that an exact `dedupe` would give them. Where rows form long chains, as the frames of a video do, a
fate can hang on most of the table. Then `dedupe` itself is run, if the table is small enough.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import betaincinv

from lshdask.core.options import Options, Ranges
from lshdask.methods.estimator import PIVOTS
from lshdask.methods.nearest import firsts, rdists_between
from lshdask.operations.copies import find_measured_copies
from lshdask.operations.deduplicating import dedupe
from lshdask.operations.earlier_rows import earlier_rows
from lshdask.operations.fates import Fates
from lshdask.operations.listing import PAIR, TooManyPairs
from lshdask.operations.queries import KNearest, NeighbourList
from lshdask.operations.run import Run
from lshdask.operations.sampling import draw_among
from lshdask.runtime.joins import CrossJoin
from lshdask.runtime.rows import RowSet, ScatteredRows
from lshdask.runtime.shards import Method

_COSINES = [0.99, 0.98, 0.95, 0.9, 0.85, 0.8]
# Other metrics have no scale. Their radii are those within which these shares of the distinct rows
# have another row, judged from a few of them.
_SHARES_WITH_A_NEIGHBOUR = (0.01, 0.02, 0.05, 0.1, 0.25, 0.5)
_RADIUS_ROWS = 300

# A round measures some rows against the table. These two bound the work on a crowded table.
_MOST_ROUNDS = 6
_ROUND_ROWS = PIVOTS  # so that the first round takes the whole sample

_MOST_UNDECIDED = 0.02  # of the sample, for its share to be given
_MOST_VALUES = 2**27  # in a table that is deduplicated in full where more are undecided
_RECALL, _MOST_PAIRS = 0.995, 20_000_000  # of such a run

_TAIL = 0.025  # on each side of a 95% interval
_EXAMPLES = 3  # for each threshold
_STAGE = "Previewing"


class Rung(NamedTuple):
    """What `dedupe` would do at one threshold. Shares are of all the table's rows."""

    share: float | None  # None if it is not known to a few points
    low: float
    high: float
    undecided: int  # sampled rows whose fate was not found
    examples: np.ndarray  # of type PAIR: a dropped `row`, and a kept `other` in its range


class Preview(NamedTuple):
    ladder: Ranges  # from the tightest threshold to the widest
    rungs: list[Rung]
    sampled: int  # distinct rows
    identical: int  # rows that repeat an earlier one, and so are dropped at any threshold


def preview(run: Run, given: list[float]) -> Preview:
    """The `given` thresholds join the ladder. The run's own ranges only name the metric."""
    store, metric = run.store, run.question.metric
    zero_rows = store.unmeasured(metric)
    rows = find_measured_copies(store, run.driver, metric).distinct
    identical = store.rows - len(zero_rows) - len(rows)
    sample = draw_among(rows.ids, run.question.seed).ids

    thresholds = sorted({*given, *_usual_thresholds(run, rows, sample)})
    ladder = Ranges(metric, tuple((0.0, threshold) for threshold in thresholds))
    run = replace(run, question=replace(run.question, ranges=ladder))

    rungs = []
    tighter_rdist = -np.inf
    can_run_in_full = store.rows * store.dimensions <= _MOST_VALUES
    each_range = _follow(run, rows, sample.tolist())
    for fates, span, rdist in zip(each_range, ladder.spans, ladder.rdists[:, 1]):
        dropped = _dropped_pairs(run, fates, sample.tolist())
        undecided = len(fates.undecided(sample.tolist()))
        of_distinct = _estimate(len(dropped), undecided, len(sample), len(rows))
        share, low, high = ((identical + of_distinct * len(rows)) / store.rows).tolist()
        if undecided > _MOST_UNDECIDED * len(sample):
            share = None
        if share is None and can_run_in_full:
            try:
                dropped, least_recall = _in_full(run, span)
                share = len(dropped) / store.rows
                low, high = share * least_recall, min(share / least_recall, 1)
                undecided = 0
            except TooManyPairs:  # and so it would be at any wider threshold
                can_run_in_full = False
        examples = _farthest(dropped[dropped["rdist"] > tighter_rdist])
        rungs.append(Rung(share, low, high, undecided, examples))
        tighter_rdist = rdist
    return Preview(ladder, rungs, len(sample), identical)


def _usual_thresholds(run: Run, rows: RowSet, sample: np.ndarray) -> list[float]:
    metric = run.question.metric
    if metric.name == "angle":
        cosines = Ranges.parse(metric, angle=None, cosine=_COSINES, radius=None)
        return [most for _, most in cosines.spans]
    if len(rows) < 2:
        return [0.0]
    # One of a row's two nearest is the row itself, which the join leaves out.
    everything = replace(run.question, ranges=Ranges.everything(metric))
    join = CrossJoin(ScatteredRows.of(run.store, sample[:_RADIUS_ROWS]), rows)
    method = Method(KNearest(everything, groups=1, k=2))
    pairs = run.driver.run(join, method, NeighbourList(everything), "Choosing radii")
    nearest = pairs["rdist"][firsts(pairs["row"], pairs["rdist"], k=1)]
    rdists = np.quantile(nearest, _SHARES_WITH_A_NEIGHBOUR, method="inverted_cdf")
    return [float(f"{radius:.3g}") for radius in metric.to_distance(rdists)]


def _follow(run: Run, rows: RowSet, sample: list[int]) -> list[Fates]:
    """Look up the sample, and then in rounds the rows on which its fates depend, in each range."""
    each_range = [Fates() for _ in run.question.ranges.spans]
    for number in range(_MOST_ROUNDS):
        awaited = []  # the tightest range first, as it needs the fewest
        for fates in each_range:
            awaited += fates.awaited(sample, breadth=2**number)
        if not awaited:
            break
        ids = np.sort(list(dict.fromkeys(awaited))[:_ROUND_ROWS])
        earlier = earlier_rows(run, ids, rows, _STAGE)
        for span, fates in enumerate(each_range):
            fates.learn(ids, earlier[:, span])
    return each_range


def _estimate(dropped: int, undecided: int, sampled: int, population: int) -> np.ndarray:
    """The share of the population that is dropped, and the two ends of its 95% interval.

    The interval is Clopper and Pearson's. An undecided row counts as kept for its lower end, as
    dropped for its upper end, and as half for the estimate.
    """
    most = dropped + undecided
    shares = np.array([(dropped + most) / 2, dropped, most]) / max(sampled, 1)
    if sampled == population:
        return shares
    low = betaincinv(dropped, sampled - dropped + 1, _TAIL) if dropped else 0
    high = betaincinv(most + 1, sampled - most, 1 - _TAIL) if most < sampled else 1
    return np.array([shares[0], low, high])


def _in_full(run: Run, span: tuple[float, float]) -> tuple[np.ndarray, float]:
    """Type PAIR: every row that `dedupe` drops. And its least probability of finding a pair."""
    question = replace(run.question, ranges=replace(run.question.ranges, spans=(span,)))
    run = replace(run, question=question, options=Options(seed=question.seed))
    estimator, drops, _ = dedupe(run, np.arange(run.store.rows), _RECALL, _MOST_PAIRS)
    dropped = np.flatnonzero(~drops.keep)
    pairs = np.zeros(len(dropped), PAIR)
    pairs["row"] = dropped
    pairs["other"] = drops.kept_by[dropped]
    pairs["rdist"] = drops.rdists[dropped]
    return pairs, estimator.floor or _RECALL


def _dropped_pairs(run: Run, fates: Fates, sample: list[int]) -> np.ndarray:
    """Type PAIR: each sampled row that is dropped, with a kept row in its range."""
    dropped = [row for row in sample if row in fates.dropped]
    pairs = np.zeros(len(dropped), PAIR)
    if not dropped:
        return pairs
    pairs["row"] = dropped
    pairs["other"] = [fates.dropped[row] for row in dropped]
    both_ends = ScatteredRows.of(run.store, np.concatenate([pairs["row"], pairs["other"]]))
    metric = run.question.metric
    vectors = run.driver.read(both_ends, metric).vectors
    positions = np.arange(len(pairs))
    pairs["rdist"] = rdists_between(metric, vectors, positions, positions + len(pairs))
    return pairs


def _farthest(pairs: np.ndarray) -> np.ndarray:
    """The few pairs that are nearest to the threshold, each with a different kept row."""
    pairs = pairs[np.argsort(-pairs["rdist"], kind="stable")]
    _, first_of_each = np.unique(pairs["other"], return_index=True)
    return pairs[np.sort(first_of_each)[:_EXAMPLES]]
