"""Reductions: what is made of the pairs that a join finds."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, Generic, NamedTuple, Self, TypeVar

import numpy as np

from lshdask.core.metrics import Rows
from lshdask.methods.estimator import Pairs
from lshdask.runtime.joins import Side

Part = TypeVar("Part")
Result = TypeVar("Result")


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
