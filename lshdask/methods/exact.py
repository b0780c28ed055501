"""`exact`: every pair, a block at a time."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from lshdask.core.metrics import Metric, Rows
from lshdask.core.options import Options
from lshdask.core.simd import SQUARED, above, kernel, lowest_bit, rdist, rdists_across
from lshdask.methods.estimator import BLOCK, Estimator, Pairs, Question, Window

_CELLS = 2**20  # rdists held at once
_FEW = 6  # up to this many queries, repacking the rows for a matmul costs more than it saves


@dataclass(frozen=True)
class Exact(Estimator):
    name = "exact"
    accepts = ("groups",)
    symmetric = True
    builds = False

    @classmethod
    def configure(cls, question: Question, options: Options) -> Self:
        return cls(question, groups=1)  # all groups would agree

    def pairs(self, table: Any, rows: Rows, queries: Rows) -> Iterator[Pairs]:
        return self._near(queries.vectors, rows.vectors, start=0, own=False)

    def own_pairs(self, table: Any, rows: Rows, start: int) -> Iterator[Pairs]:
        return self._near(rows.vectors[start : start + BLOCK], rows.vectors, start, own=True)

    def _near(
        self, queries: np.ndarray, rows: np.ndarray, start: int, own: bool
    ) -> Iterator[Pairs]:
        found, window = Pairs.empty(_CELLS), self.question.window
        for first, block, tolerance in rdist_blocks(self.question.metric, queries, rows[start:]):
            shift = start if own else -1
            count = _collect(block, tolerance, window, queries, rows, start + first, shift, found)
            yield found.take(slice(count))

    def query_work(self, rows: int) -> float:
        floats = self.question.metric.floats(self.question.dimensions)
        per_float = 1 / 28 if self.question.metric.kind == SQUARED else 1 / 20
        return rows * (0.4 + floats * per_float)


def rdist_blocks(
    metric: Metric, queries: np.ndarray, rows: np.ndarray
) -> Iterator[tuple[int, np.ndarray, np.float32]]:
    """Yield (first row, rdists, the most that they may be off by) until all rows are covered.

    The rdists have a line for each query, padded with infinity to a multiple of 64 rows.
    """
    if not len(queries):
        return
    step = max(64, min(_CELLS // len(queries), len(rows) + 63) // 64 * 64)
    space = np.empty(len(queries) * step, np.float32)
    product = _Product(metric, queries) if metric.kind == SQUARED and len(queries) > _FEW else None
    for first in range(0, len(rows), step):
        part = rows[first : first + step]
        block = space[: len(queries) * -(-len(part) // 64) * 64].reshape(len(queries), -1)
        tolerance = np.float32(0)
        if product:
            tolerance = product.rdists(part, block[:, : len(part)])
        elif len(queries) <= _FEW:
            _rdists_by_row(metric.kind, queries, part, block)
        else:
            _rdists_by_panel(metric.kind, queries, part, block)
        block[:, len(part) :] = np.inf
        yield first, block, tolerance


class _Product:
    """Squared distances from a matmul: |q|² + |x|² - 2 q·x."""

    def __init__(self, metric: Metric, queries: np.ndarray) -> None:
        self.unit = metric.name == "angle"
        self.used = np.flatnonzero(queries.any(0)).max(initial=0) + 1  # leave out the padding
        # Measuring from the queries' mean keeps the three terms from cancelling.
        self.origin = queries.mean(0)
        moved = queries if self.unit else queries - self.origin
        self.squares = np.einsum("ij,ij->i", moved, moved)
        self.doubled = -2 * moved[:, : self.used]
        self.rounding = 2e-7 * np.sqrt(queries.shape[1]) + 2e-6

    def rdists(self, rows: np.ndarray, out: np.ndarray) -> np.float32:
        moved = rows if self.unit else rows - self.origin
        np.matmul(self.doubled, moved[:, : self.used].T, out=out)
        if self.unit:
            out += 2
            return np.float32(2 * self.rounding)
        squares = np.einsum("ij,ij->i", moved, moved)
        out += self.squares[:, None]
        out += squares
        return np.float32((self.squares.max() + squares.max()) * self.rounding)


@kernel
def _rdists_by_row(kind: int, queries: np.ndarray, rows: np.ndarray, out: np.ndarray) -> None:
    for x in range(len(rows)):
        for q in range(len(queries)):
            out[q, x] = rdist(kind, queries, q, rows, x, rows.shape[1])


@kernel
def _rdists_by_panel(kind: int, queries: np.ndarray, rows: np.ndarray, out: np.ndarray) -> None:
    """Turn 64 rows at a time on their side, so that each lane sums one row's rdist."""
    width = rows.shape[1]
    panel = np.zeros((width, 64), np.float32)
    for start in range(0, len(rows), 64):
        for x in range(start, min(start + 64, len(rows))):
            for k in range(width):
                panel[k, x - start] = rows[x, k]
        for q in range(len(queries)):
            rdists_across(kind, queries, q * width, panel, width, out, q * out.shape[1] + start)


@kernel
def _collect(
    block: np.ndarray,
    tolerance: float,
    window: Window,
    queries: np.ndarray,
    rows: np.ndarray,
    first: int,
    shift: int,
    found: Pairs,
) -> int:
    """List the block's near pairs. With shift >= 0, query q is row q + shift and looks onward."""
    query, row, rdists, weight = found
    count, least, most = 0, window.least, window.most
    floor = np.float32(-(most + tolerance) * 1.00001 - 1e-30)
    for q in range(len(block)):
        for start in range(0, block.shape[1], 64):
            word = above(block, q * block.shape[1] + start, np.float32(-1), floor)
            while word:
                column = start + lowest_bit(word)
                word &= word - np.uint64(1)
                value, x = block[q, column], first + column
                if shift >= 0 and x <= q + shift:
                    continue
                for end in window.ends:
                    if abs(value - end) <= tolerance:  # too close to call from the matmul
                        value = rdist(window.kind, queries, q, rows, x, rows.shape[1])
                        break
                query[count], row[count], rdists[count], weight[count] = (
                    q + max(shift, 0),
                    x,
                    value,
                    1,
                )
                count += (value >= least) & (value <= most)
    return count
