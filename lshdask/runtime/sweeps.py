"""A sweep is one join, by one method, into one reduction. This cuts it into tasks."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from lshdask.cpu import costs
from lshdask.metrics import Rows
from lshdask.runtime.checkpoint import digest
from lshdask.runtime.joins import Batch, CrossJoin, Join, Reduction, SelfJoin, Side, query_work
from lshdask.runtime.rows import ScatteredRows
from lshdask.runtime.shards import Method
from lshdask.runtime.tasks import Assignment, Parts
from lshdask.search.estimator import BLOCK

_BATCHES = 48  # at least about this many, so that workers finish together and little is redone
_MOST_QUERIES = 256 * BLOCK  # in a batch, unless one block has more
_MOST_SENT = 2**25  # bytes in a batch of queries that the client holds
_BATCHES_PER_TASK = 4.5  # of full size; a task hashes its queries once for all of its shards


class Delivery(NamedTuple):
    """What some batches gave."""

    batches: list[Batch]
    parts: Any  # as their sweep's `merged` takes them


class Sweep:
    """Knows the sweep's batches, and where in the total each one's parts belong."""

    def __init__(self, join: Join, method: Method, reduction: Reduction) -> None:
        self.join = join
        self.method = method
        self.reduction = reduction
        self._estimator = method.estimator
        if isinstance(join, SelfJoin) and not self._estimator.symmetric:
            raise ValueError(f"{self._estimator.name} is not symmetric, so it cannot self-join")
        self._first_line, self._lines = self._lay_out_total()

    @cached_property
    def key(self) -> str:
        """Sweeps with the same key have the same batches, and give the same parts."""
        return digest(self.join, self.method, self.reduction, self._batch_size)

    @cached_property
    def batches(self) -> list[Batch]:
        if isinstance(self.join, CrossJoin):
            return self.join.batches(self._estimator, self._batch_size)
        own_work = max(self._batch_work, costs.SHARE_ROW * self._estimator.question.shard_rows)
        own_size = min(own_work / query_work(self._estimator), self.reduction.most_queries)
        return self.join.batches(self._estimator, self._batch_size, max(int(own_size), 1))

    @cached_property
    def work(self) -> float:
        """Nanoseconds, as the cost model predicts them. So are all the figures of work here."""
        return sum(batch.work for batch in self.batches)

    @property
    def most_task_work(self) -> float:
        reductions_limit = self.reduction.most_queries * query_work(self._estimator)
        return _BATCHES_PER_TASK * min(self._batch_work, reductions_limit)

    @property
    def building_work(self) -> float:
        """To load a shard and build its tables."""
        estimator, question = self._estimator, self._estimator.question
        hashing = estimator.groups * estimator.hash_work()
        return question.shard_rows * (costs.LOADING_BYTE * question.row_bytes + hashing)

    def empty_total(self) -> Any:
        return self.reduction.empty(self._lines)

    def merged(self, total: Any, parts: Parts) -> Any:
        """The total with some tasks' parts in it. One that is per row is changed in place."""
        for lines, part in parts.items():
            if self.reduction.per_row:
                these = slice(lines.start, lines.stop)
                total[these] = self.reduction.merge(total[these], part)
            else:
                total = self.reduction.merge(total, part)
        return total

    def assignment(self, batches: list[Batch]) -> Assignment:
        """The task for some shards' batches, which all have the same queries."""
        first = batches[0]
        shards = [batch.shard for batch in batches]
        return Assignment(
            self._estimator,
            self.reduction.narrowed(first.queries, shards),
            first,
            once=isinstance(self.join, SelfJoin),
            reflexive=isinstance(self.join, CrossJoin) and self.join.reflexive,
            query_lines=self._query_lines(first),
            shard_lines=self._shard_lines(shards),
            query_radii=self._query_radii(first),
            shard_radii=self._shard_radii(shards),
        )

    @cached_property
    def _line_bytes(self) -> float:
        return self.reduction.empty(1).nbytes if self.reduction.per_row else 0

    def _lay_out_total(self) -> tuple[dict[Side, int], int]:
        """The first line of each side that has lines in the total, and the number of all."""
        if not self.reduction.per_row:
            return {}, 0
        if isinstance(self.join, SelfJoin):
            return {Side.QUERY: 0, Side.ROW: 0}, len(self.join.rows)
        sizes = {Side.QUERY: self.join.query_count, Side.ROW: len(self.join.rows)}
        first_line = {}
        lines = 0
        for side in self.reduction.sides:
            first_line[side] = lines
            lines += sizes[side]
        return first_line, lines

    def _query_lines(self, batch: Batch) -> range | None:
        if batch.own or Side.QUERY not in self._first_line:
            return None
        return _shifted(batch.queries, self._first_line[Side.QUERY])

    def _shard_lines(self, shards: list[int]) -> dict[int, range]:
        if Side.ROW not in self._first_line:
            return {}
        first = self._first_line[Side.ROW]
        return {shard: _shifted(self.join.rows.shard(shard), first) for shard in shards}

    def _query_radii(self, batch: Batch) -> np.ndarray | None:
        if isinstance(self.join, SelfJoin) or self.join.query_radii is None:
            return None
        return self.join.query_radii[batch.queries.start : batch.queries.stop]

    def _shard_radii(self, shards: list[int]) -> dict[int, np.ndarray]:
        if isinstance(self.join, SelfJoin) or self.join.row_radii is None:
            return {}
        spans = {shard: self.join.rows.shard(shard) for shard in shards}
        return {shard: self.join.row_radii[s.start : s.stop] for shard, s in spans.items()}

    @cached_property
    def _batch_work(self) -> float:
        """The work to aim for in one batch."""
        meetings = float(self.join.query_count * self._estimator.question.shards)
        if isinstance(self.join, SelfJoin):
            meetings /= 2
        even = meetings * query_work(self._estimator) / _BATCHES
        # A batch that returns a line for each row of its shard must be long enough to pay for that.
        returned = self._estimator.question.shard_rows if Side.ROW in self._first_line else 0
        paying = costs.RETURNED_BYTE * returned * self._line_bytes
        longest = np.clip(paying, costs.USUAL_BATCH, costs.LONGEST_BATCH)
        return float(np.clip(even, costs.SHORTEST_BATCH, longest))

    @cached_property
    def _batch_size(self) -> int:
        """The queries in a batch. It follows from the sweep alone, and not from the cluster."""
        block = self._estimator.block
        if isinstance(self.join.queries, ScatteredRows):
            return max(self.join.query_count, 1)
        if isinstance(self.join.queries, Rows):
            size = block
            while size > 1 and size * self._estimator.question.row_bytes >= _MOST_SENT:
                size //= 2
            return size
        blocks = max(int(self._batch_work / query_work(self._estimator)) // block, 1)
        size = min(blocks, max(_MOST_QUERIES // block, 1)) * block
        if size > self.reduction.most_queries:
            return max(int(self.reduction.most_queries) // BLOCK, 1) * BLOCK
        return size


def _shifted(lines: range, by: int) -> range:
    return range(lines.start + by, lines.stop + by)
