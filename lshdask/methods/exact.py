"""`exact`: every pair, a block at a time."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from lshdask.core.metrics import Rows
from lshdask.core.options import Options
from lshdask.cpu import costs
from lshdask.cpu.features import has_byte_products
from lshdask.cpu.kernels import kernel, until_compiled
from lshdask.cpu.simd import SQUARED, above, lowest_bit, plain_squared_rdists, rdist
from lshdask.methods.estimator import Estimator, Pairs, Question, Share, Window
from lshdask.methods.pairwise import CELLS, Pairwise, can_code

_REMEASURED = 0.06  # the share of a block's pairs above which a matmul is quicker than byte codes
NOT_OWN = -1  # in place of a row, for queries that are not the shard's own rows
SMALL_TABLE = 8192  # rows, whose matmul takes less time than compiling the byte products would


@dataclass(frozen=True)
class Exact(Estimator):
    name = "exact"
    accepts = ("groups",)
    symmetric = True
    builds = False

    @classmethod
    def configure(cls, question: Question, options: Options) -> Self:
        return cls(question, groups=1)  # all groups would agree

    @property
    def floor(self) -> float:
        return 1.0

    def pairs(self, table: Any, rows: Rows, queries: Rows) -> Iterator[Pairs]:
        return self._near(queries.vectors, rows.vectors, own=NOT_OWN)

    def own_pairs(self, table: Any, rows: Rows, share: Share) -> Iterator[Pairs]:
        # A row meets those after it, so the first f of the rows have 1 - (1 - f)² of the pairs.
        first, stop = (round(len(rows.ids) * (1 - (1 - end) ** 0.5)) for end in share.ends)
        for start in range(first, stop, self.block):
            queries = rows.vectors[start : min(start + self.block, stop)]
            yield from self._near(queries, rows.vectors, own=start)

    def _near(self, queries: np.ndarray, rows: np.ndarray, own: int) -> Iterator[Pairs]:
        """Unless `own` is NOT_OWN, query q is row own + q, and meets only the rows after it."""
        start = 0 if own == NOT_OWN else own
        found, window = Pairs.empty(CELLS + 64 * len(queries)), self.question.window
        # With codes or without, the same pairs are found, so the quicker is taken.
        coded = self.question.rows > SMALL_TABLE and has_byte_products()
        pairwise = Pairwise(self.question.metric, queries, coded)
        collect = _collect_squared if window.kind == SQUARED else _collect
        excess = 0.0
        for first, rdists, tolerance in pairwise.blocks(rows[start:]):
            block = _RdistBlock(rdists, tolerance, start + first, own)
            count, remeasured = collect(block, window, queries, rows, found)
            # A few crowded blocks do not speak for the rest, so the excess must add up to a block.
            excess = max(excess + remeasured / rdists.size - _REMEASURED, 0)
            if excess >= 1:
                pairwise.coded = False
            yield found.take(slice(count))

    def query_work(self, rows: int) -> float:
        metric, dimensions = self.question.metric, self.question.dimensions
        if can_code(metric, dimensions):
            each_float = costs.BLOCK_FLOAT_IN_BYTES
        elif metric.kind == SQUARED:
            each_float = costs.BLOCK_FLOAT_BY_MATMUL
        else:
            each_float = costs.BLOCK_FLOAT_BY_TERMS
        return rows * costs.block_pair(metric.floats(dimensions), each_float)


class _RdistBlock(NamedTuple):
    rdists: np.ndarray  # [query, column], padded with infinity to a multiple of 64 columns
    tolerance: np.float32  # how far off they may be
    first_row: int  # that of column 0
    own: int  # the row that query 0 is, or NOT_OWN


@kernel
def _collect(
    block: _RdistBlock, window: Window, queries: np.ndarray, rows: np.ndarray, found: Pairs
) -> tuple[int, int]:
    """List the block's near pairs; return their number, and how many had to be measured again."""
    rough, tolerance, first_row, own = block
    query, row, rdists, weight = found
    kind, least, most, ends = window
    columns = rough.shape[1]
    first_query = 0 if own == NOT_OWN else own
    beyond = np.float32((most + tolerance) * 1.00001 + 1e-30)  # just past all that may be in range
    count, remeasured = 0, 0
    for q in range(len(rough)):
        for start in range(0, columns, 64):
            maybe_near = above(rough, q * columns + start, np.float32(-1), -beyond)
            while maybe_near:
                column = start + lowest_bit(maybe_near)
                maybe_near &= maybe_near - np.uint64(1)
                value, x = rough[q, column], first_row + column
                if own != NOT_OWN and x <= own + q:
                    continue
                for end in ends:
                    if abs(value - end) <= tolerance:  # too close to call
                        value = rdist(kind, queries, q, rows, x, rows.shape[1])
                        remeasured += 1
                        break
                query[count], row[count], rdists[count] = first_query + q, x, value
                weight[count] = 1
                count += (value >= least) & (value <= most)
    return count, remeasured


def _collect_plainly(
    block: _RdistBlock, window: Window, queries: np.ndarray, rows: np.ndarray, found: Pairs
) -> tuple[int, int]:
    """`_collect`, for rdists that are squared distances."""
    rough, tolerance, first_row, own = block
    beyond = np.float32(float(window.most + tolerance) * 1.00001 + 1e-30)
    q, columns = np.divmod(np.flatnonzero(rough < beyond), rough.shape[1])
    if own != NOT_OWN:
        is_later = first_row + columns > own + q
        q, columns = q[is_later], columns[is_later]
    values, x = rough[q, columns], first_row + columns
    too_close = np.flatnonzero((np.abs(values[:, None] - window.ends) <= tolerance).any(1))
    for some in np.array_split(too_close, len(too_close) * rows.shape[1] // CELLS + 1):
        values[some] = plain_squared_rdists(queries[q[some]], rows[x[some]])

    near = np.flatnonzero((values >= window.least) & (values <= window.most))
    first_query = 0 if own == NOT_OWN else own
    for column, filling in zip(found, (first_query + q[near], x[near], values[near], 1)):
        column[: len(near)] = filling
    return len(near), len(too_close)


_collect_squared = until_compiled(_collect, _collect_plainly)
