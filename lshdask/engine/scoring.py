"""`score`: every row against every shard."""

import time
from contextlib import closing, suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from lshdask.core.options import Options
from lshdask.core.progress import Progress
from lshdask.engine import tasks
from lshdask.engine.checkpoint import Checkpoint, State
from lshdask.engine.copies import Copies, find_copies
from lshdask.engine.fanout import Shards, Work
from lshdask.engine.memory import check_client
from lshdask.engine.plan import (
    Sample,
    draw_sample,
    exact_is_enough,
    make_plan,
    quickest,
    take_pivots,
    work_of,
)
from lshdask.engine.tasks import Batch
from lshdask.methods.estimator import BLOCK, Estimator, Question
from lshdask.methods.exact import Exact
from lshdask.methods.intervals import intervals
from lshdask.methods.median_of_means import median_of_means
from lshdask.methods.registry import configure

_BATCHES = 48  # at least about this many, so that workers finish together and little is redone
_TASK_WORK = 2e7, 4e9  # nanoseconds: far above Dask's cost for a task, and short enough to stop


@dataclass(frozen=True)
class Scores:
    """Counts and interval ends are [row, range], and leave out the row itself."""

    estimator: Estimator
    count: np.ndarray
    low: np.ndarray
    high: np.ndarray
    sample: Sample
    truth: np.ndarray
    facts: dict[str, Any]


def batch_rows(estimator: Estimator) -> int:
    wanted = np.clip(work_of(estimator, None) / _BATCHES, *_TASK_WORK)
    each = estimator.groups * estimator.query_work(estimator.question.shard_rows)
    return (
        int(np.clip(wanted / each, estimator.block, 256 * BLOCK))
        // estimator.block
        * estimator.block
    )


def batches(estimator: Estimator, size: int) -> list[list[tuple[Batch, float]]]:
    """Each shard's batches and the pairs that they cover.

    A symmetric method meets each pair once: a shard takes the rows after it, then its own.
    """
    rows, step, every = estimator.question.rows, estimator.question.shard_rows, []
    number = 0
    for first in range(0, rows, step):
        end = min(first + step, rows)
        later = (
            [(end, rows)]
            if not estimator.shares_planes
            else [(n, min(n + step, rows)) for n in range(end, rows, step)]
        )
        spans = [(*span, False) for span in (later if estimator.symmetric else [(0, rows)])]
        spans += [(0, end - first, True)] * estimator.symmetric
        mine = []
        for begin, last, own in spans:
            for start in range(begin, last, size):
                stop = min(start + size, last)
                pairs = (stop - start) * (end - first - own * (start + stop) / 2)
                mine.append((Batch(number, start, stop, own), pairs))
                number += 1
        every.append(mine)
    return every


def score(
    shards: Shards,
    question: Question,
    options: Options,
    checkpoint: Checkpoint | None,
    progress: Progress,
) -> Scores:
    store, started = shards.store, time.perf_counter()
    estimator = configure(question, options)
    check_client(estimator, store.rows)
    sample = draw_sample(store, question.metric, question.seed)
    state = checkpoint.load() if checkpoint else None
    distinct = state.distinct if state else estimator.symmetric
    copies = find_copies(shards, progress) if distinct else None
    if state:
        pivots = take_pivots(shards, question.metric, sample, copies)
    else:
        estimator = Exact(question, 1) if exact_is_enough(question, options, None) else estimator
        plan = make_plan(shards, estimator, options, progress, scoring=True, copies=copies)
        estimator, pivots = quickest(plan, options, None), plan.pivots
        size = batch_rows(estimator)
        sums = np.zeros((estimator.groups, store.rows, len(question.ranges), 2), np.int64)
        done = np.zeros(sum(map(len, batches(estimator, size))), bool)
        state = State(estimator, size, distinct, plan.truth, sums, done)
    planned, resumed = time.perf_counter(), int(state.done.sum())
    _sum_batches(shards, state, pivots, copies and copies.counts, checkpoint, progress)
    copies = copies or Copies.none(store.rows)

    estimates = median_of_means(state.sums).take(copies.originals)
    pilot = estimates.take(sample.ids[: sample.pilot])
    exact = isinstance(state.estimator, Exact)
    ends = (
        (estimates.count,) * 2
        if exact
        else intervals(estimates, pilot, state.truth[: sample.pilot])
    )
    known = np.outer(copies.counts[copies.originals] - 1, question.ranges.hold_zero)
    count, low, high = (values + known for values in (estimates.count, *ends))
    facts = {
        "distinct": int(np.count_nonzero(copies.counts)) if distinct else None,
        "batches": len(state.done),
        "batches_resumed": resumed,
        "timings": {"plan": planned - started, "count": time.perf_counter() - planned},
    }
    return Scores(state.estimator, count, low, high, sample, state.truth + known[sample.ids], facts)


def _sum_batches(
    shards: Shards,
    state: State,
    pivots: Any,
    copies: np.ndarray | None,
    checkpoint: Checkpoint | None,
    progress: Progress,
) -> None:
    every = batches(state.estimator, state.batch_rows)
    pairs = np.array([covered for mine in every for _, covered in mine])

    left = [
        [
            (b, (shards.store, b, None if b.own or copies is None else copies[b.start : b.stop]))
            for b, _ in mine
            if not state.done[b.number]
        ]
        for mine in every
    ]

    def home(batch: Batch) -> int | None:
        lends = state.estimator.shares_planes and not batch.own
        return batch.start // shards.store.shard_rows if lends else None

    work = Work(state.estimator, tasks.score, left, pivots, copies, home, warm=False)
    if state.done.any():
        progress.note(
            f"Resuming from a checkpoint: {state.done.sum():,} of {len(pairs):,} batches are done"
        )
    progress.stage(f"Scoring by {state.estimator.name}", pairs[~state.done].sum())
    try:
        with closing(shards.fan_out(work)) as results:
            for (number, *_), parts in results:
                state.adding = True
                for first, sums in parts:
                    state.sums[:, first : first + sums.shape[1]] += sums
                state.done[number], state.adding = True, False
                progress.advance(pairs[number])
                if checkpoint:
                    checkpoint.save(state)
    except BaseException:
        if checkpoint and state.done.any():
            with suppress(OSError):
                checkpoint.save(state, now=True)
        raise
