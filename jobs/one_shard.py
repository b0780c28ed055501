"""A whole vocabulary as one shard in this process, for experiments that redraw the tables often."""

from typing import Any

import numpy as np

from lshdask.core.metrics import METRICS, Rows
from lshdask.core.options import Options, Ranges
from lshdask.engine import tasks
from lshdask.methods import registry
from lshdask.methods.estimator import Estimator, Question
from lshdask.methods.median_of_means import median_of_means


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
        return registry.configure(self.question, Options(**options))

    def build(self, method: Estimator, draw: int) -> list[Any]:
        return tasks.build(method, self.rows, draw, None)

    def count(self, method: Estimator, tables: list[Any], queries: Rows) -> np.ndarray:
        """The estimates, with each query counting itself."""
        sums = tasks.count([tasks.Shard(method, self.rows, tables)], queries)
        return median_of_means(sums).count[:, 0] + 1
