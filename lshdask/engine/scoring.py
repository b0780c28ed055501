"""`score`: the count of every row, of the store or of another table."""

import time
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from lshdask.core.options import Options
from lshdask.core.progress import Progress
from lshdask.engine.checkpoint import Checkpoint
from lshdask.engine.copies import Copies, find_copies
from lshdask.engine.fanout import Shards
from lshdask.engine.memory import check_client
from lshdask.engine.plan import (
    Sample,
    draw_sample,
    exact_is_enough,
    make_plan,
    quickest,
    take_pivots,
)
from lshdask.engine.sweeps import Sweep
from lshdask.engine.tasks import Asked
from lshdask.methods.estimator import Estimator, Question
from lshdask.methods.exact import Exact
from lshdask.methods.intervals import reaches
from lshdask.methods.median_of_means import median_of_means
from lshdask.methods.registry import configure
from lshdask.store.reader import Store

_STEP = 2**17  # rows at a time, so that no step needs much memory


class Run(NamedTuple):
    """What every command on a whole table is given."""

    shards: Shards
    question: Question
    options: Options
    checkpoint: Checkpoint | None
    progress: Progress
    other: Store | None = None  # the table whose rows ask, if it is not the store itself

    def asked(self, copies: Copies | None, once: bool) -> Asked:
        store = self.other or self.shards.store
        if self.other or not once:
            return Asked(store, *Copies.none(store.rows), foreign=bool(self.other))
        return (copies or Copies.none(store.rows)).asked(store)


@dataclass(frozen=True)
class Scores:
    """Each of `count` and `reach` is [row, range], and leaves out the row and its copies."""

    estimator: Estimator
    count: np.ndarray  # an update may leave it below zero
    reach: np.ndarray  # half of the interval
    copies: np.ndarray  # for each row, the others that are identical
    sample: Sample
    truth: np.ndarray
    facts: dict[str, Any]

    def known(self, rows: Any, itself: bool) -> np.ndarray:
        """The neighbours that need no estimate."""
        return np.outer(self.copies[rows] + float(itself), self.estimator.question.ranges.hold_zero)

    def shown(self, rows: Any, itself: bool) -> list[np.ndarray]:
        """The count and its interval's ends. A row with no angle has NaN."""
        count, reach, known = self.count[rows].clip(0), self.reach[rows], self.known(rows, itself)
        return [value + known for value in (count, (count - reach).clip(0), count + reach)]

    def audited(self, itself: bool) -> tuple[np.ndarray, ...]:
        """The rows that tuned nothing, their true counts, and what is shown for them."""
        ids, truth = self.sample.ids[self.sample.pilot :], self.truth[self.sample.pilot :]
        return ids, truth + self.known(ids, itself), *self.shown(ids, itself)


def score(run: Run) -> Scores:
    shards, question, options, checkpoint, progress, other = run
    store, started, queries = shards.store, time.perf_counter(), other.rows if other else None
    estimator = configure(question, options)
    check_client(estimator, queries or store.rows)
    sample = draw_sample(other or store, question.metric, question.seed)
    state = checkpoint.load() if checkpoint else None
    distinct = state.distinct if state else estimator.symmetric
    copies = find_copies(store, shards.cluster, progress) if distinct else None
    sweep = Sweep(shards, run.asked(copies, estimator.symmetric), copies and copies.counts)
    if state:
        pivots = take_pivots(shards, question, copies)
    else:
        estimator = Exact(question, 1) if exact_is_enough(question, options, queries) else estimator
        plan = make_plan(
            shards, estimator, options, progress, audited=True, copies=copies, other=other
        )
        state, pivots = sweep.start(quickest(plan, options, queries), plan.truth), plan.pivots
    planned, resumed = time.perf_counter(), int(state.done.sum())
    fetched = sweep.run(state, pivots, checkpoint, progress, "Scoring")
    del sweep

    facts = {"distinct": copies and int(np.count_nonzero(copies.counts)), "fetched": int(fetched)}
    copies = copies if copies and not other else Copies.none(queries or store.rows)
    pilot = copies.originals[sample.ids[: sample.pilot]], state.truth[: sample.pilot]
    count, reach = estimates(state.estimator, state.sums, copies.originals, *pilot)
    facts |= {"batches": len(state.done), "batches_resumed": resumed}
    timings = {"timings": {"plan": planned - started, "count": time.perf_counter() - planned}}
    others = copies.counts[copies.originals] - 1
    count[(other or store).unmeasured(question.metric)] = np.nan
    return Scores(state.estimator, count, reach, others, sample, state.truth, facts | timings)


def estimates(
    estimator: Estimator, sums: np.ndarray, places: np.ndarray, pilot: np.ndarray, truth: np.ndarray
) -> np.ndarray:
    """The counts and reaches at some places of the sums. The `pilot`'s have known true counts."""
    found, known = np.zeros((2, len(places), sums.shape[2])), median_of_means(sums[:, pilot])
    for start in range(0, len(places), _STEP):
        these = slice(start, start + _STEP)
        some = median_of_means(sums[:, places[these]])
        found[0, these] = some.count
        if not isinstance(estimator, Exact):
            found[1, these] = reaches(some, known, truth)
    return found
