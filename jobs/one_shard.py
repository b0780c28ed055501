"""A whole vocabulary as one shard in this process, for experiments that redraw the tables often."""

from dataclasses import replace
from typing import Any

import numpy as np

from lshdask import methods
from lshdask.commands.score.counts import Counts
from lshdask.metrics import METRICS, Ranges, Rows
from lshdask.options import Options
from lshdask.runtime import tasks
from lshdask.runtime.joins import Batch
from lshdask.runtime.rows import Loaded
from lshdask.search.estimator import Estimator, Question
from lshdask.search.intervals import median_of_means


def shard_sums(method: Estimator, rows: Rows, tables: list[Any], queries: Rows) -> np.ndarray:
    """What a worker would find for these queries on one shard, as `Counts` gives it."""
    counts, lines = Counts.by(method), range(len(queries.ids))
    batch = Batch(number=0, shard=0, queries=lines)
    assignment = tasks.Assignment(
        method, counts, batch, once=False, reflexive=False, query_lines=lines, shard_lines={}
    )
    held = [tasks.ShardInputs(0, Loaded.whole(rows), tables)]
    parts = tasks.meet(assignment, queries, held)
    return counts.finish(parts[lines])


class OneShard:
    """Whatever the metric, the vectors are scaled to length 1, and zero vectors are left out."""

    def __init__(
        self, vectors: np.ndarray, reach: float, metric: str = "angle", family: str = "dense"
    ) -> None:
        count, dimensions = vectors.shape
        self.rows = METRICS["angle"].prepare(vectors, np.arange(count), dimensions)
        ranges = Ranges(METRICS[metric], ((0.0, float(reach)),))
        self.question = Question(ranges, dimensions, count, count, family, seed=0)

    def queries(self, ids: np.ndarray) -> Rows:
        return self.rows.take(np.searchsorted(self.rows.ids, ids))

    def method(self, **options: Any) -> Any:
        return methods.configure(self.question, Options(**options))

    def build(self, method: Estimator, draw: int) -> list[Any]:
        if method.shares_planes:  # so another shard's number would not give another draw
            method = replace(method, question=replace(method.question, seed=draw))
        return tasks.build(method, Loaded.whole(self.rows), draw, None)

    def count(self, method: Estimator, tables: list[Any], queries: Rows) -> np.ndarray:
        """The estimates, with each query counting itself."""
        sums = shard_sums(method, self.rows, tables, queries)
        return median_of_means(sums).count[:, 0] + 1
