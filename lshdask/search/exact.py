"""`exact`: every pair, a block at a time. A block's rdists are within a known tolerance."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from lshdask.cpu import costs
from lshdask.cpu.hardware import has_byte_products
from lshdask.cpu.kernels import kernel, until_compiled
from lshdask.cpu.products import LANES, MOST_DIMENSIONS, Multiplier, Panel, multiply, safe_length
from lshdask.cpu.simd import (
    SQUARED,
    above,
    aligned,
    lowest_bit,
    plain_squared_rdists,
    rdist,
    rdists_across,
)
from lshdask.metrics import Metric, Rows
from lshdask.options import Options
from lshdask.search.codes import ERROR, LENGTH, SQUARE, STEP, Codes, empty_codes, encode
from lshdask.search.estimator import Estimator, Pairs, Question, Share, Window

CELLS = 2**19  # rdists held at once
_FEW = 6  # up to this many queries, repacking the rows for a matmul costs more than it saves
_MANY = 128  # and up to this many, so does coding them
# Bytes of rows that are coded at once. Short calls would have threads queue for the GIL.
_CODED_BYTES = 2**19
_IN_CACHE = 32  # queries whose products become rdists before the next are worked out

_REMEASURED = 0.06  # the share of a block's pairs above which a matmul is quicker than byte codes
NOT_OWN = -1  # in place of a row, for queries that are not the shard's own rows
SMALL_TABLE = 8192  # rows, whose matmul takes less time than compiling the byte products would


def can_code(metric: Metric, dimensions: int) -> bool:
    return metric.kind == SQUARED and dimensions <= MOST_DIMENSIONS


class _CodedRows(NamedTuple):
    """The rows of a few blocks."""

    span: range
    packed: np.ndarray  # their panel's strips
    sizes: np.ndarray  # [size, row]
    tolerance: float


class Pairwise:
    """With `coded`, blocks come from byte codes: three times as fast, but a few percent off.

    Codes give the same numbers on every CPU, though they are faster only with AVX2 or Arm's `sdot`.
    """

    def __init__(self, metric: Metric, queries: np.ndarray, coded: bool) -> None:
        self.metric, self.queries = metric, queries
        self.coded = coded and len(queries) > _MANY and can_code(metric, queries.shape[1])

    def blocks(self, rows: np.ndarray) -> Iterator[tuple[int, np.ndarray, np.float32]]:
        """Yield (first row, rdists, tolerance) until all rows are covered.

        The rdists have a line for each query, padded with infinity to a multiple of 64 rows.
        """
        queries, kind = self.queries, self.metric.kind
        if not len(queries):
            return
        step = max(64, min(CELLS // len(queries), len(rows) + 63) // 64 * 64)
        space = np.empty(len(queries) * step, np.float32)
        blocks_coded = max(_CODED_BYTES // (step * queries.shape[1]), 1)
        coded = None
        for first in range(0, len(rows), step):
            part, tolerance = rows[first : first + step], 0.0
            block = space[: len(queries) * -(-len(part) // 64) * 64].reshape(len(queries), -1)
            if self.coded:
                if coded is None or first not in coded.span:
                    coded = self._coded(rows, range(len(rows))[first : first + blocks_coded * step])
                self._by_codes(coded, first - coded.span.start, len(part), block)
                tolerance = coded.tolerance
            elif len(queries) <= _FEW:
                _by_row(kind, queries, part, block)
            elif kind == SQUARED:
                tolerance = self._by_matmul(part, block[:, : len(part)])
            else:
                _by_panel(kind, queries, part, block)
            block[:, len(part) :] = np.inf
            yield first, block, np.float32(tolerance)

    def matrix(self, rows: np.ndarray) -> np.ndarray:
        """All the rdists [query, row], for a few rows."""
        rdists = np.empty((len(self.queries), len(rows)), np.float32)
        for first, block, _ in self.blocks(rows):
            part = rdists[:, first : first + block.shape[1]]
            part[:] = block[:, : part.shape[1]]
        return rdists

    @cached_property
    def _origin(self) -> np.ndarray:
        """Measured from the queries' mean, the terms of |q|² + |x|² - 2 q·x do not cancel."""
        return self.queries.mean(0)

    @cached_property
    def _doubled(self) -> tuple[np.ndarray, np.ndarray]:
        used = np.flatnonzero(self.queries.any(0)).max(initial=0) + 1  # leave out the padding
        moved = self.queries if self.metric.name == "angle" else self.queries - self._origin
        return -2 * moved[:, :used], np.einsum("ij,ij->i", moved, moved)

    @property
    def _rounding(self) -> float:
        return 2e-7 * np.sqrt(self.queries.shape[1]) + 2e-6

    def _by_matmul(self, rows: np.ndarray, out: np.ndarray) -> float:
        (doubled, own_squares), unit = self._doubled, self.metric.name == "angle"
        moved = rows if unit else rows - self._origin
        np.matmul(doubled, moved[:, : doubled.shape[1]].T, out=out)
        if unit:
            out += 2
            return 2 * self._rounding
        squares = np.einsum("ij,ij->i", moved, moved)
        out += own_squares[:, None]
        out += squares
        return (own_squares.max() + squares.max()) * self._rounding

    def _encoded(self, vectors: np.ndarray) -> Codes:
        codes, width = empty_codes(*vectors.shape), vectors.shape[1]
        encode(vectors, self._origin, np.zeros(width, np.float32), safe_length(width), codes)
        return codes

    @cached_property
    def _codes(self) -> tuple[Multiplier, np.ndarray, np.ndarray]:
        """The queries' codes, their sizes, and the largest of those."""
        values, sizes = self._encoded(self.queries)
        return Multiplier.of(values), sizes, sizes.max(0)

    def _coded(self, rows: np.ndarray, span: range) -> _CodedRows:
        codes = self._encoded(rows[span.start : span.stop])
        sizes = np.ascontiguousarray(codes.sizes.T)
        (_, _, q), x = self._codes, sizes.max(1)
        # Cauchy-Schwarz: q·x moves by at most |q's error| |x's code| + |q| |x's error|.
        off = q[ERROR] * (x[LENGTH] + x[ERROR]) + q[LENGTH] * x[ERROR]
        tolerance = 2.001 * off + (q[SQUARE] + x[SQUARE]) * self._rounding
        return _CodedRows(span, Panel(codes.values).packed, sizes, tolerance)

    def _by_codes(self, coded: _CodedRows, start: int, count: int, out: np.ndarray) -> None:
        """Fill a block with `count` of the coded rows, from a multiple of LANES on."""
        multiplier, sizes, _ = self._codes
        strips = coded.packed[start // LANES :][: -(-count // LANES)]
        steps, squares = (coded.sizes[size, start : start + count] for size in (STEP, SQUARE))
        dots = aligned((_IN_CACHE, len(strips) * LANES), np.int16)
        _from_codes(multiplier, sizes, strips, steps, squares, dots, out)


@kernel
def _from_codes(
    queries: Multiplier,
    sizes: np.ndarray,
    strips: np.ndarray,
    steps: np.ndarray,
    squares: np.ndarray,
    dots: np.ndarray,
    out: np.ndarray,
) -> None:
    """out[q, x] = |q|² + |x|² - 2 q·x. The queries have `sizes`; the rest is of the rows."""
    for first in range(0, len(out), _IN_CACHE):
        stop = min(first + _IN_CACHE, len(out))
        multiply(strips, queries, first, stop, dots)
        for q in range(first, stop):
            square, step = sizes[q, SQUARE], np.float32(-2) * sizes[q, STEP]
            line, rdists = dots[q - first], out[q]
            for x in range(len(steps)):
                rdists[x] = square + squares[x] + step * steps[x] * np.float32(line[x])


@kernel
def _by_row(kind: int, queries: np.ndarray, rows: np.ndarray, out: np.ndarray) -> None:
    for x in range(len(rows)):
        for q in range(len(queries)):
            out[q, x] = rdist(kind, queries, q, rows, x, rows.shape[1])


@kernel
def _by_panel(kind: int, queries: np.ndarray, rows: np.ndarray, out: np.ndarray) -> None:
    """Turn 64 rows at a time on their side, so that each lane sums one row's rdist."""
    width = rows.shape[1]
    panel = np.zeros((width, 64), np.float32)
    for start in range(0, len(rows), 64):
        for x in range(start, min(start + 64, len(rows))):
            for k in range(width):
                panel[k, x - start] = rows[x, k]
        for q in range(len(queries)):
            rdists_across(kind, queries, q * width, panel, width, out, q * out.shape[1] + start)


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
