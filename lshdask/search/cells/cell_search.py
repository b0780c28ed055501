"""The two passes of a search for each query's k nearest.

The first looks only in a query's nearest cells. The kth rough rdist that it finds there is the
query's *radius*: no row beyond it can be among the k nearest. The second visits many more cells,
and measures the few pairs that are within a radius.

Near-copies may be closer together than their codes can resolve. By the codes, each row of such a
crowd could be any other's nearest, so all their pairs would be measured. Seen from the crowd's own
centre they are well apart, so a crowd is searched from there.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain
from typing import NamedTuple, Self

import numpy as np

from lshdask.cpu import costs
from lshdask.cpu.products import LANES, ROWS, Panel, offsets
from lshdask.metrics import Rows, metric_named
from lshdask.options import Options
from lshdask.search.cells.centroids import Cells, Gaps, short_codes
from lshdask.search.cells.strips import QueryBlock, Strips, all_widened, code_squares, search_cells
from lshdask.search.codes import ERROR, STEP, Codes
from lshdask.search.estimator import BLOCK, Estimator, Fitting, Pairs, Question
from lshdask.search.exact import Pairwise
from lshdask.search.nearest import as_pairs, empty_lines, k_nearest, remeasured

_BLUR = 40  # times a code's squared error: the rdist within which codes rank rows badly
_SPREAD = 4  # times that rdist, within which a crowd's queries lie of any one of them
_LEAST_QUERIES = 32  # of one crowd in one block; the pairs of fewer are simply measured
_LEADERS = 32  # queries that are tried at once as the middles of crowds
_EUCLIDEAN = metric_named("euclidean")

# Each block of queries makes and merges a line for every row of the shard, so blocks should be few.
# But there should be enough to keep the threads busy to the end, and none should be very large.
_LEAST_BLOCK, _BLOCK_BYTES = 8 * BLOCK, 2**26
_FEWEST_BLOCKS = 12
_FOUND = 2**20  # pairs that are gathered before they are sifted by the queries' latest limits
_SLOT_BYTES = 24  # besides its code


def blur_of(errors: np.ndarray) -> np.ndarray:
    """For codes whose rounding errors have these lengths, the least radius that they resolve."""
    return np.float32(_BLUR) * errors * errors


def crowds_among(queries: Rows, blurs: np.ndarray) -> list[np.ndarray]:
    """The positions of the queries in each large crowd."""
    left = np.flatnonzero(queries.radii <= blurs)
    crowds: list[np.ndarray] = []
    while len(left) >= _LEAST_QUERIES:
        leaders = left[:: len(left) // _LEADERS][:_LEADERS]
        between = Pairwise(_EUCLIDEAN, queries.vectors[leaders], coded=False)
        is_near = between.matrix(queries.vectors[left]) <= _SPREAD * blurs[leaders, None]
        is_left = np.ones(len(left), bool)
        for is_member in is_near:
            is_member &= is_left
            if is_member.sum() >= _LEAST_QUERIES:
                crowds.append(left[is_member])
                is_left &= ~is_member
        if is_left.all():
            break
        left = left[is_left]
    return crowds


def nearest_in_crowd(crowd: Rows, rows: Rows, among: np.ndarray, k: int) -> Pairs:
    """For each query of a crowd, its k nearest of the rows at the ascending positions `among`."""
    assert crowd.radii is not None
    centre = crowd.vectors.mean(0)
    queries, candidates = crowd.vectors - centre, rows.vectors[among] - centre
    # A row beyond this would only coarsen the codes. The radii are rough, so they count twice.
    reach = np.linalg.norm(queries, axis=1).max() + 2 * np.sqrt(crowd.radii.max())
    is_within = np.einsum("ij,ij->i", candidates, candidates) <= reach**2
    among = among[is_within]
    if not len(among):
        return Pairs.empty(0)
    moved = Rows(candidates[is_within], rows.ids[among], rows.copies[among])
    pairs = k_nearest(_EUCLIDEAN, moved, crowd._replace(vectors=queries), k)
    pairs.row[:] = among[pairs.row]
    return pairs


class CellTable(NamedTuple):
    """A shard's rows by cell; `Strips` explains the fields."""

    panel: Panel
    starts: np.ndarray
    rows: np.ndarray
    steps: np.ndarray
    squares: np.ndarray
    errors: np.ndarray


class _Crowd(NamedTuple):
    queries: np.ndarray  # their positions in the block
    cells: np.ndarray  # [cell] whether any of them would visit it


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
        wanted = max(min(rows, fitting), _LEAST_BLOCK)
        # Small shards are those of small workers.
        return -(-min(wanted, self.question.shard_rows // 4 + 1) // BLOCK) * BLOCK

    def parameters(self) -> dict[str, object]:
        gaps = [round(gap, 4) for gap in self.gaps.sizes]
        return {"cells": len(self.cells), "gaps": gaps, "visited": self.visited}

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
        codes = short_codes(queries.vectors, self.cells.origin)
        if queries.radii is None:
            # One shard's limits hold for the next, and cannot change the k least of both.
            block = self._for_first_pass(codes)
            for table, rows in shards:
                yield self._roughly_nearest(table, rows, block)
            return
        block = self._for_second_pass(codes, queries.radii)
        crowds = [_taken_out(block, some) for some in crowds_among(queries, blur_of(block.errors))]
        for table, rows in shards:
            yield chain(
                self._within_radii(table, rows, queries, block),
                (self._in_crowd(table, rows, queries, crowd) for crowd in crowds),
            )

    def _for_first_pass(self, codes: Codes) -> QueryBlock:
        count, steps = len(codes.values), codes.sizes[:, STEP].copy()
        return QueryBlock(
            values=codes.values,
            offsets=offsets(codes.values),
            steps=steps,
            squares=code_squares(codes.values, steps),
            errors=np.zeros(count, np.float32),
            enough=blur_of(codes.sizes[:, ERROR]),
            visits=self.cells.visits(codes, np.zeros(count)),
            limits=np.full(count, np.inf, np.float32),
            heaps=empty_lines(0, self.k),
        )

    def _for_second_pass(self, codes: Codes, radii: np.ndarray) -> QueryBlock:
        steps, errors = codes.sizes[:, STEP].copy(), codes.sizes[:, ERROR].copy()
        return QueryBlock(
            values=codes.values,
            offsets=offsets(codes.values),
            steps=steps,
            squares=code_squares(codes.values, steps),
            errors=errors,
            enough=np.full(len(steps), -np.inf, np.float32),
            visits=self.cells.visits(codes, self.gaps.of(radii)),
            limits=all_widened(radii, errors, len(self.cells.origin)),
            heaps=empty_lines(0, self.k),
        )

    def _strips(self, table: CellTable, rows: Rows) -> Strips:
        radii = np.full(len(table.rows), -np.inf, np.float32)
        if rows.radii is not None:
            radii = all_widened(rows.radii[table.rows], table.errors, len(self.cells.origin))
        return Strips(
            table.panel.packed, table.starts, table.rows, table.steps, table.squares, radii
        )

    def _roughly_nearest(self, table: CellTable, rows: Rows, block: QueryBlock) -> Iterator[Pairs]:
        """No rdist is given as less than is `enough`, since the search stops there."""
        block = block._replace(heaps=empty_lines(len(block.values), self.k))
        for _ in _candidates(self._strips(table, rows), block):
            pass  # only the heaps are wanted
        pairs = as_pairs(block.heaps)
        rdists = np.maximum(pairs.rdist, block.enough[pairs.query])
        yield pairs._replace(row=table.rows[pairs.row], rdist=rdists)

    def _within_radii(
        self, table: CellTable, rows: Rows, queries: Rows, block: QueryBlock
    ) -> Iterator[Pairs]:
        strips = self._strips(table, rows)
        # One shard's limits would change which of the next one's rows are offered a pair. The
        # result would then depend on which shards share a task, and so on the cluster.
        heaps = empty_lines(len(block.values), self.k)
        block = block._replace(limits=block.limits.copy(), heaps=heaps)
        for pairs in _candidates(strips, block):
            wanted = np.maximum(block.limits[pairs.query], strips.radii[pairs.row])
            pairs = pairs.take(np.flatnonzero(pairs.rdist <= wanted))
            pairs = pairs._replace(row=table.rows[pairs.row])
            yield remeasured(self.question.window, pairs, queries, rows)

    def _in_crowd(self, table: CellTable, rows: Rows, queries: Rows, crowd: _Crowd) -> Pairs:
        is_visited = crowd.cells.repeat(np.diff(table.starts) * LANES) & ~np.isnan(table.squares)
        among = np.sort(table.rows[is_visited])
        pairs = nearest_in_crowd(queries.take(crowd.queries), rows, among, self.k)
        pairs.query[:] = crowd.queries[pairs.query]
        return remeasured(self.question.window, pairs, queries, rows)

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


def _taken_out(block: QueryBlock, queries: np.ndarray) -> _Crowd:
    """Clear these queries' visits, as they are searched apart."""
    is_member = np.zeros(64 * block.visits.shape[1], bool)
    is_member[queries] = True
    bits = np.packbits(is_member, bitorder="little").view(np.uint64)
    cells = (block.visits & bits).any(1)
    block.visits[cells] &= ~bits
    return _Crowd(queries, cells)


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
