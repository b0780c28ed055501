"""Joins: which rows meet which, and how that work is cut into batches."""

from dataclasses import dataclass
from enum import Enum
from itertools import product
from typing import NamedTuple

import numpy as np

from lshdask.core.metrics import Rows
from lshdask.methods.estimator import EVERYTHING, Estimator, Share
from lshdask.runtime.rows import RowSet, ScatteredRows

_SCATTERED_SHARE_ROWS = 2**17  # about so many rows of a shard make a batch for a few queries
_UNSHARED_ROWS = 2**15  # which are not worth a second batch


class Side(Enum):
    """The two ends of a pair."""

    QUERY = "query"  # the rows that travel to the shards
    ROW = "row"  # the rows that lie in the shards


class Batch(NamedTuple):
    """Some queries against one shard: the unit of work that a checkpoint marks as done."""

    number: int
    shard: int
    queries: range  # their positions among the join's queries; none if `own`
    own: bool = False  # whether the queries are the shard's own rows
    work: float = 0  # counted nanoseconds
    share: Share = EVERYTHING  # of the shard's rows; or if `own`, of its pairs


@dataclass(frozen=True)
class SelfJoin:
    """Each pair of different rows meets once. The method must be `symmetric`."""

    rows: RowSet

    @property
    def queries(self) -> RowSet:
        return self.rows

    @property
    def query_count(self) -> int:
        return len(self.rows)

    def batches(self, estimator: Estimator, size: int, own_size: int) -> list[Batch]:
        """A shard meets the rows that come after it, `size` at a time, and then its own.

        A share of its own pairs is as much work as `own_size` queries would be.
        """
        batches: list[Batch] = []
        full_shard = query_work(estimator)
        for shard in range(self.rows.store.shards):
            held = self.rows.shard(shard)
            if held.stop < len(self.rows):
                # Cuts fall at multiples of `size` for every shard, so that one task can take a
                # batch to several. The worker leaves out the queries that are not after the shard.
                for queries in cut(held.stop // size * size, len(self.rows), size):
                    later = queries.stop - max(queries.start, held.stop)
                    batches.append(Batch(len(batches), shard, queries, work=later * full_shard))
            # On average, a row meets half of its own shard.
            own_work = len(held) ** 2 / 2 * full_shard / estimator.question.shard_rows
            shares = int(np.ceil(len(held) / 2 / own_size))
            for share in range(shares):
                work = own_work / shares
                batches.append(
                    Batch(len(batches), shard, range(0), True, work, Share(share, shares))
                )
        return batches


@dataclass(frozen=True)
class CrossJoin:
    """Each query meets each row."""

    queries: RowSet | ScatteredRows | Rows
    rows: RowSet
    reflexive: bool = False  # whether a query that is one of the rows is paired with itself
    # For a search of the nearest: float32 [position]. A method gets them as `Rows.radii`.
    query_radii: np.ndarray | None = None
    row_radii: np.ndarray | None = None

    @property
    def query_count(self) -> int:
        return len(self.queries.ids)

    def batches(self, estimator: Estimator, size: int) -> list[Batch]:
        """Each shard meets all the queries, `size` at a time.

        Scattered queries are all in one batch, so an exact search cuts a large shard in shares.
        """
        batches: list[Batch] = []
        shard_rows, shares = self.rows.store.shard_rows, 1
        is_divisible = isinstance(self.queries, ScatteredRows) and not estimator.builds
        if is_divisible and shard_rows > _UNSHARED_ROWS:
            shares = 2 * -(-shard_rows // (2 * _SCATTERED_SHARE_ROWS))
        each_query = query_work(estimator) / shares
        for shard in range(self.rows.store.shards):
            for queries, share in product(cut(0, self.query_count, size), range(shares)):
                work = len(queries) * each_query
                batches.append(
                    Batch(len(batches), shard, queries, False, work, Share(share, shares))
                )
        return batches


Join = SelfJoin | CrossJoin


def query_work(estimator: Estimator) -> float:
    """Counted nanoseconds for one query on one full shard."""
    return estimator.groups * estimator.query_work(estimator.question.shard_rows)


def cut(start: int, stop: int, size: int) -> list[range]:
    """The numbers from `start` to `stop`, in runs of `size`; the last may be shorter."""
    return [range(first, min(first + size, stop)) for first in range(start, stop, size)]
