"""The two passes of a search for each query's k nearest.

The first looks only in a query's nearest cells. The kth rough rdist that it finds there is the
query's *radius*: no row beyond it can be among the k nearest. The second visits many more cells,
and measures the few pairs that are within a radius.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np

from lshdask.core.metrics import Rows
from lshdask.core.options import Options
from lshdask.cpu import costs
from lshdask.cpu.products import LANES, ROWS, Panel, offsets
from lshdask.methods.best import empty_lines
from lshdask.methods.codes import ERROR, STEP
from lshdask.methods.estimator import BLOCK, Estimator, Fitting, Pairs, Question
from lshdask.methods.knn.cells import Cells, Gaps, short_codes
from lshdask.methods.knn.kernel import QueryBlock, Strips, all_widened, code_squares, search_cells
from lshdask.methods.nearest import as_pairs, remeasured

# Each block of queries makes and merges a line for every row of the shard, so blocks should be few.
# But there should be enough to keep the threads busy to the end, and none should be very large.
_LEAST_BLOCK, _BLOCK_BYTES = 8 * BLOCK, 2**26
_FEWEST_BLOCKS = 12
_FOUND = 2**20  # pairs that are gathered before they are sifted by the queries' latest limits
_SLOT_BYTES = 24  # besides its code


class CellTable(NamedTuple):
    """A shard's rows by cell; `Strips` explains the fields."""

    panel: Panel
    starts: np.ndarray
    rows: np.ndarray
    steps: np.ndarray
    squares: np.ndarray
    errors: np.ndarray


@dataclass(frozen=True)
class CellSearch(Estimator):
    """It is the first pass if the queries have no radii, and then its rdists are rough.

    Both passes have the same tables, so the fields in which they differ are not compared.
    """

    cells: Cells
    k: int  # with the query itself, if that is among the rows
    gaps: Gaps = field(compare=False)
    visited: float = field(compare=False)  # the share of the rows that a query is expected to meet

    name = "cells"
    accepts = ()

    @classmethod
    def configure(cls, question: Question, options: Options) -> Self:
        raise NotImplementedError("a search needs cells that were trained on the table")

    @property
    def block(self) -> int:
        rows = -(-self.question.rows // _FEWEST_BLOCKS)
        fitting = _BLOCK_BYTES // self.question.row_bytes
        return max(-(-min(rows, fitting) // BLOCK) * BLOCK, _LEAST_BLOCK)

    def parameters(self) -> dict[str, Any]:
        gaps = {"gap": self.gaps.usual, "wide_gap": self.gaps.wide}
        return {"cells": len(self.cells), **gaps, "visited": self.visited}

    def build(self, rows: Rows, rng: np.random.Generator, fitting: Fitting) -> CellTable:
        codes = short_codes(rows.vectors, self.cells.origin)
        starts, slot_rows, is_padding = _slots(self.cells.of(codes), len(self.cells))
        values = codes.values[slot_rows]
        steps = codes.sizes[slot_rows, STEP]
        squares = code_squares(values, steps)
        squares[is_padding] = np.nan
        errors = codes.sizes[slot_rows, ERROR]
        return CellTable(Panel(values), starts, slot_rows, steps, squares, errors)

    def pairs(self, table: CellTable, rows: Rows, queries: Rows) -> Iterator[Pairs]:
        return next(self.pairs_across([(table, rows)], queries, once=False))

    def pairs_across(
        self, shards: Sequence[tuple[CellTable, Rows]], queries: Rows, once: bool
    ) -> Iterator[Iterator[Pairs]]:
        block = self._routed(queries)
        for table, rows in shards:
            fresh = block._replace(heaps=empty_lines(len(queries.ids), self.k))
            if queries.radii is None:
                # One shard's limits hold for the next, and cannot change the k least of both.
                yield self._roughly_nearest(table, rows, fresh)
            else:
                # Here they could change which stored rows are offered a pair. The result would then
                # depend on which shards share a task, and so on the cluster.
                fresh = fresh._replace(limits=block.limits.copy())
                yield self._within_radii(table, rows, queries, fresh)

    def _routed(self, queries: Rows) -> QueryBlock:
        codes = short_codes(queries.vectors, self.cells.origin)
        steps, errors = codes.sizes[:, STEP].copy(), codes.sizes[:, ERROR].copy()
        limits = np.full(len(steps), np.inf, np.float32)
        gaps = np.zeros(len(steps))
        if queries.radii is not None:
            gaps = self.gaps.of(queries.radii)
            limits = all_widened(queries.radii, errors, len(self.cells.origin))
        squares = code_squares(codes.values, steps)
        visits = self.cells.visits(codes, gaps)
        heaps = empty_lines(0, self.k)
        return QueryBlock(
            codes.values, offsets(codes.values), steps, squares, errors, visits, limits, heaps
        )

    def _strips(self, table: CellTable, rows: Rows) -> Strips:
        radii = np.full(len(table.rows), -np.inf, np.float32)
        if rows.radii is not None:
            radii = all_widened(rows.radii[table.rows], table.errors, len(self.cells.origin))
        return Strips(
            table.panel.packed, table.starts, table.rows, table.steps, table.squares, radii
        )

    def _roughly_nearest(self, table: CellTable, rows: Rows, block: QueryBlock) -> Iterator[Pairs]:
        for _ in _candidates(self._strips(table, rows), block):
            pass  # only the heaps are wanted
        pairs = as_pairs(block.heaps)
        yield pairs._replace(row=table.rows[pairs.row])

    def _within_radii(
        self, table: CellTable, rows: Rows, queries: Rows, block: QueryBlock
    ) -> Iterator[Pairs]:
        strips = self._strips(table, rows)
        for pairs in _candidates(strips, block):
            wanted = np.maximum(block.limits[pairs.query], strips.radii[pairs.row])
            pairs = pairs.take(np.flatnonzero(pairs.rdist <= wanted))
            pairs = pairs._replace(row=table.rows[pairs.row])
            yield remeasured(self.question.window, pairs, queries, rows)

    def table_bytes(self, rows: int) -> float:
        slots = rows + len(self.cells) * LANES / 2
        return slots * (2 * self.question.coded + _SLOT_BYTES)

    def task_bytes(self, rows: int) -> float:
        """A block of queries, and some lines of keys for the shard's rows that await merging."""
        return self.block * self.question.row_bytes + 3 * rows * empty_lines(1, self.k).nbytes

    def hash_work(self) -> float:
        return costs.cell_search(len(self.cells), 0, self.question.coded)

    def query_work(self, rows: int) -> float:
        return costs.cell_search(len(self.cells), self.visited * rows, self.question.coded)


def _slots(cells: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """From each row's cell: each cell's first strip, each slot's row, and the padding slots."""
    sizes = np.bincount(cells, minlength=count)
    starts = np.concatenate([[0], np.cumsum(-(-sizes // LANES))])
    padding_before = starts[:-1] * LANES - (sizes.cumsum() - sizes)
    filled = np.arange(len(cells)) + padding_before.repeat(sizes)
    slot_rows = np.zeros(starts[-1] * LANES, np.int32)
    slot_rows[filled] = np.argsort(cells, kind="stable")
    is_padding = np.ones(len(slot_rows), bool)
    is_padding[filled] = False
    return starts, slot_rows, is_padding


def _candidates(strips: Strips, block: QueryBlock) -> Iterator[Pairs]:
    """The pairs that mattered when they were met. Each item reuses the last's memory."""
    largest_cell = int(np.diff(strips.starts).max()) * LANES
    found = Pairs.empty(_FOUND + ROWS * largest_cell)
    resume = 0, 0
    while resume[0] < len(strips.starts) - 1:
        count, resume = search_cells(strips, block, found, resume)
        yield found.take(slice(count))
