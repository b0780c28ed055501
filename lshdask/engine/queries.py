"""`count` and `neighbors`: some queries against every shard."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from lshdask.core.metrics import Rows
from lshdask.core.options import Options
from lshdask.core.progress import Progress
from lshdask.engine import tasks
from lshdask.engine.cluster import result
from lshdask.engine.dealing import Batch
from lshdask.engine.fanout import Shards, Work
from lshdask.engine.memory import check_client
from lshdask.engine.plan import Plan, exact_is_enough, make_plan, quickest
from lshdask.methods.estimator import Estimator, Pairs, Question
from lshdask.methods.exact import Exact
from lshdask.methods.intervals import reaches
from lshdask.methods.median_of_means import Estimates, median_of_means
from lshdask.methods.nearest import firsts, joined
from lshdask.methods.registry import configure

_INLINE = 2**16  # bytes of queries that travel in each task, sooner than in one of their own
_BATCH = 2**22  # bytes
_ROUND = 2**28  # bytes of queries on the cluster at once
_PLANS = 8
_BUNDLE = 2e9  # nanoseconds of one task


@dataclass
class _Known:
    plan: Plan
    pilots: dict[Estimator, Estimates] = field(default_factory=dict)


class Queries:
    """Answers queries on one store, and remembers its plans, so that asking again is quick."""

    def __init__(self, shards: Shards) -> None:
        self.shards = shards
        self._known: dict[Any, _Known] = {}

    def release(self) -> None:
        self._known.clear()
        self.shards.release()

    def count(
        self, question: Question, options: Options, queries: Rows, progress: Progress
    ) -> tuple[Estimator, np.ndarray, np.ndarray, np.ndarray]:
        """Counts and their intervals' ends, [query, range], without the queries themselves."""
        estimator, known = self._choose(question, options, len(queries.ids), progress, None)
        estimates = self._estimate(estimator, known, queries, progress)
        if known is None:
            return estimator, estimates.count, estimates.count, estimates.count
        plan = known.plan
        if estimator not in known.pilots:
            rows = result(plan.pivots).take(slice(plan.sample.pilot))
            known.pilots[estimator] = self._estimate(estimator, known, rows, progress)
        count, reach = estimates.count, reaches(estimates, known.pilots[estimator], plan.truth)
        return estimator, count, (count - reach).clip(0), count + reach

    def neighbours(
        self,
        question: Question,
        options: Options,
        queries: Rows,
        progress: Progress,
        *,
        recall: float,
        k: int | None,
    ) -> tuple[Estimator, Pairs]:
        """For each query in turn, its neighbours from the nearest on."""
        estimator, known = self._choose(question, options, len(queries.ids), progress, recall)
        found = [Pairs.empty(0)]
        for start, pairs in self._run(estimator, known, queries, progress, tasks.neighbours, k):
            found.append(pairs._replace(query=pairs.query + start))
        pairs = joined(found)
        other = pairs.row != queries.ids[pairs.query]  # of equal rows, the query itself comes first
        return estimator, pairs.take(firsts(pairs.query, pairs.rdist, other, pairs.row, k=k))

    def _choose(
        self,
        question: Question,
        options: Options,
        queries: int,
        progress: Progress,
        recall: float | None,
    ) -> tuple[Estimator, _Known | None]:
        estimator = configure(question, options)
        check_client(estimator, queries)
        if exact_is_enough(question, options, queries):
            return Exact(question, 1), None
        key = question, options, recall
        if key not in self._known or self._known[key].plan.pivots.cancelled():  # by a restart
            plan = make_plan(
                self.shards, estimator, options, progress, audited=False, recall=recall
            )
            self._known = dict(list(self._known.items())[1 - _PLANS :]) | {key: _Known(plan)}
        estimator = quickest(self._known[key].plan, options, queries)
        return estimator, None if isinstance(estimator, Exact) else self._known[key]

    def _estimate(
        self, estimator: Estimator, known: _Known | None, queries: Rows, progress: Progress
    ) -> Estimates:
        sums = tasks.zeros(estimator, len(queries.ids))
        for start, part in self._run(estimator, known, queries, progress, tasks.count):
            sums[:, start : start + part.shape[1]] += part
        return median_of_means(sums)

    def _run(
        self,
        estimator: Estimator,
        known: _Known | None,
        queries: Rows,
        progress: Progress,
        function: Callable[..., Any],
        *args: Any,
    ) -> Iterator[tuple[int, Any]]:
        """Yield (first query, result) for each task."""
        question, total = estimator.question, len(queries.ids)
        size = estimator.block >> min(
            (estimator.block * question.row_bytes // (2 * _BATCH)).bit_length(), 8
        )
        step = max(_ROUND // (size * question.row_bytes), 1) * size
        pivots = known.plan.pivots if known else None
        each = estimator.groups * estimator.query_work(question.shard_rows)
        # With few batches, threads are better off with a shard each.
        bundle = min(each * total * question.shards / (4 * self.shards.cluster.room()), _BUNDLE)
        progress.stage(f"Searching by {estimator.name}", -(-total // size) * question.shards)
        for first in range(0, total, step):
            blocks, batches = {}, list[Batch]()
            for start in range(first, min(first + step, total), size):
                block: Any = queries.take(slice(start, start + size))
                stop, work = start + len(block.ids), each * len(block.ids)
                batches += [Batch(0, n, start, stop, False, work) for n in range(question.shards)]
                if block.vectors.nbytes > _INLINE:
                    block = self.shards.cluster.submit(tasks.keep, block)
                blocks[start] = block, *args
            arguments = partial(_block_of, blocks)
            for flight in self.shards.fan_out(
                Work(estimator, function, batches, arguments, pivots, bundle=bundle)
            ):
                progress.advance(len(flight.batches))
                yield flight.batches[0].start, result(flight.future)


def _block_of(blocks: dict[int, tuple], batch: Batch) -> tuple:
    return blocks[batch.start]
