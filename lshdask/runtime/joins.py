"""A join says which rows meet, and a reduction says what is made of their pairs."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from enum import Enum
from itertools import product
from typing import Any, ClassVar, Generic, NamedTuple, Self, TypeVar

import numpy as np

from lshdask.metrics import Rows
from lshdask.runtime.rows import RowSet, ScatteredRows
from lshdask.search.estimator import EVERYTHING, Estimator, Pairs, Share

_SCATTERED_SHARE_ROWS = 2**17  # about so many rows of a shard make a batch for a few queries
_UNSHARED_ROWS = 2**15  # which are not worth a second batch

Part = TypeVar("Part")
Result = TypeVar("Result")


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


class Shard(NamedTuple):
    """A shard as a worker holds it, or the share of its rows that a batch has."""

    number: int
    rows: Rows
    positions: np.ndarray  # of each of `rows` among the join's rows in this shard
    tables: list[Any]  # the method's, one for each group


class Found(NamedTuple):
    """Some pairs in range, between a block of queries and a shard, as seen from one side.

    `pairs.weight` is 1 / the probability of finding each pair. `pairs.rdist` may be a little off
    where that cannot move a pair out of its range; `nearest.remeasured` gives the true values.
    The pairs' memory is reused afterwards, so a reduction copies what it keeps.
    """

    pairs: Pairs  # `query` indexes `queries`, and `row` indexes `shard.rows`
    queries: Rows
    query_positions: np.ndarray  # of each of `queries` in its batch
    shard: Shard
    group: int  # which of the method's independent estimates they belong to
    side: Side = Side.QUERY

    @property
    def own(self) -> np.ndarray:
        """For each pair, the index of its end on this side, which is its line in the part."""
        return self.pairs.query if self.side is Side.QUERY else self.pairs.row

    @property
    def other(self) -> np.ndarray:
        """For each pair, the index of its far end in `others`."""
        return self.pairs.row if self.side is Side.QUERY else self.pairs.query

    @property
    def others(self) -> Rows:
        return self.shard.rows if self.side is Side.QUERY else self.queries


class Reduction(ABC, Generic[Part, Result]):
    """Gathers pairs in *parts*, merges the parts, and turns their total into a result.

    A subclass is a frozen dataclass. Its fields travel to the workers, and go into the name of the
    checkpoint.

    By default, a part is an array with a line for each of some rows, and the driver keeps track of
    which rows those are. The total has a line for each row of the join's `sides`, in their order.
    In a self-join each row is on both sides and has one line, and `add` sees a pair from each end.

    With `per_row = False`, a part is any object, and `add` sees each pair once. A checkpoint can
    hold such a part only if it is `Records`.
    """

    per_row: ClassVar[bool] = True

    @abstractmethod
    def empty(self, rows: int) -> Part:
        """A part for so many rows, with no pair in it."""

    @abstractmethod
    def add(self, part: Part, found: Found) -> None:
        """Add some pairs to a part, on a worker."""

    @abstractmethod
    def merge(self, a: Part, b: Part) -> Part:
        """Two parts as one, leaving both as they are.

        Parts arrive in any order. So that runs repeat, the order must not change the result:
        add integers, for example, and not floats.
        """

    @abstractmethod
    def finish(self, total: Part) -> Result:
        """The result, on the client."""

    @property
    def sides(self) -> tuple[Side, ...]:
        """In a cross join, whose lines the total has."""
        return (Side.QUERY,)

    @property
    def most_queries(self) -> float:
        """How many queries one task may take, where a part grows with its pairs."""
        return np.inf

    def narrowed(self, queries: range, shards: list[int]) -> Self:
        """A copy with only the data that one task needs, where the whole would be too large."""
        return self

    def sealed(self, part: Part) -> Part:
        """The form in which a part leaves its task, if it has working state to drop."""
        return part
