"""An operation from outside the package: each row's mean angle to the rows in its range."""

from dataclasses import dataclass

import numpy as np

from lshdask.commands.run import Run
from lshdask.runtime.joins import Reduction, SelfJoin
from lshdask.runtime.rows import RowSet
from lshdask.search.estimator import ONE, Question
from lshdask.search.nearest import remeasured


@dataclass(frozen=True)
class MeanDistance(Reduction):
    """A row's line has its number of neighbours, and their summed distance in units of 1 / ONE."""

    question: Question

    def empty(self, rows):
        return np.zeros((rows, 2), np.int64)

    def add(self, part, found):
        pairs = remeasured(self.question.window, found.pairs, found.queries, found.shard.rows)
        rows = found._replace(pairs=pairs).own
        distances = self.question.metric.to_distance(pairs.rdist.astype(float))
        np.add.at(part[:, 0], rows, 1)
        np.add.at(part[:, 1], rows, np.rint(distances * ONE).astype(np.int64))

    def merge(self, a, b):
        return a + b

    def finish(self, total):
        return total[:, 1] / ONE / np.maximum(total[:, 0], 1)


def mean_distance(run: Run):
    join = SelfJoin(RowSet.all(run.store))
    return run.driver.run(join, run.exact, MeanDistance(run.question), "Averaging")
