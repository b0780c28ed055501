"""`scan`: check the rows that agree with the query on enough of its strongest planes."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from lshdask.core.errors import InputError
from lshdask.core.metrics import Rows
from lshdask.core.options import Options
from lshdask.core.simd import aligned, scrambled
from lshdask.hashing.projections import PROJECTIONS
from lshdask.methods.candidates import HAND_OVER, TILE, TOGETHER, WORDS
from lshdask.methods.codes import Coder, code_width, largest, loosest
from lshdask.methods.density import Gauge
from lshdask.methods.estimator import BLOCK, PIVOTS, Estimator, Pairs, Question, salt
from lshdask.methods.exact import Exact
from lshdask.methods.scan import visits
from lshdask.methods.scan.cells import CELL, Cells, arrange
from lshdask.methods.scan.inclusion import even_limits, inclusion
from lshdask.methods.scan.kernel import Rule, scan_tiles
from lshdask.methods.scan.sketches import Sketcher, Sketches
from lshdask.methods.scan.slices import (
    MOST_PLANES,
    MOST_READ,
    ROUND,
    slice_tile,
)
from lshdask.methods.scan.thinning import LEVELS


class Slices(NamedTuple):
    """A shard's rows in tiles. Within each they are in order along the mean."""

    sketcher: Sketcher
    cells: Cells | None
    order: np.ndarray
    bits: np.ndarray  # [tile, plane, word]
    sketches: Sketches
    largest: np.ndarray  # each of the codes' sizes
    salt: int


@dataclass(frozen=True)
class Scan(Estimator):
    planes: int
    read: int  # planes that a query reads
    recall: float  # how likely a row at the threshold is to be picked, once its tile is visited
    sampled: int = 0  # neighbours that thinning leaves a dense row; 0 for no thinning
    picked: float = 0.001  # the share of rows that a query is expected to check
    calibration: tuple[float, ...] = (-1.0, 1.0)  # of the densities, for thinning
    curve: tuple[float, ...] = ()  # see `visits`; with none, every tile is visited
    visited: float = 1.0  # the share of tiles that a query is expected to visit

    name = "scan"
    accepts = ("tables", "bits", "samples", "groups", "family")
    symmetric = True

    @classmethod
    def configure(cls, question: Question, options: Options) -> Self:
        """Parameters that need no pilot; `tuning` improves on those that the user left open."""
        planes = (options.tables or 32) * (options.bits or 32)
        if planes % 64 or not 2 * ROUND <= planes <= MOST_PLANES:
            raise InputError(
                f"scan needs tables x bits to be a multiple of 64 up to {MOST_PLANES}, not {planes}"
            )
        read = options.samples or min(128, planes // 2)
        if read % ROUND or read > min(MOST_READ, planes // 2):
            raise InputError(
                f"for scan, samples is the number of planes that a query reads: a multiple of "
                f"{ROUND}, at most {MOST_READ} and at most half of the {planes} planes, not {read}"
            )
        return cls(question, options.groups or 1, planes, read, 1 - min(options.wanted, 0.2))

    @property
    def arranges(self) -> bool:
        return bool(self.curve)

    @property
    def block(self) -> int:
        """A tile is fetched once for each block, so enough of a block must visit it."""
        return BLOCK * (
            max(min(2**25 // (BLOCK * self.question.row_bytes), 16), 1) if self.curve else 1
        )

    @property
    def shares_planes(self) -> bool:
        """With few tiles or many shards, hashing a row for each shard would be much of the work."""
        return bool(self.curve) or self.question.shards > 8

    def arrange(self, rows: Rows, rng: np.random.Generator, pivots: Rows) -> Cells:
        factors = self.question.draw(64, pivots, rng, centred=True).factors(rows.vectors)
        return arrange(rows, factors, Gauge.of(self.question, pivots), rng)

    def build(
        self, rows: Rows, rng: np.random.Generator, pivots: Rows | None, layout: Cells | None
    ) -> Slices:
        fitted = pivots if pivots and self.shares_planes else rows
        family = self.question.draw(self.planes, fitted, rng, centred=True, rounded=True)
        gauge = Gauge.of(self.question, pivots) if pivots and self._gauged else None
        coder = Coder.of(fitted.vectors, self.question.coded, rng)
        sketcher = Sketcher(family, coder, gauge, self.read, self.sampled, self.calibration)
        if layout:
            order = layout.order
        else:
            # Checkpoints count on this order, so it is worked out without rounding.
            alongs = self.question.draw(64, rows, rng, centred=True).factors(rows.vectors)[:, 1]
            order = np.argsort(alongs, kind="stable").astype(np.int32)
        sketches = sketcher.empty(len(order))
        bits = aligned((-(-len(order) // TILE), self.planes, WORDS), np.uint64)
        for tile, start in enumerate(range(0, len(order), TILE)):
            part = slice(start, start + TILE)
            slice_tile(sketcher.fill(rows.take(order[part]), sketches.take(part)), bits[tile])
        own = salt(rng) + int(rows.ids[0])
        return Slices(sketcher, layout, order, bits, sketches, largest(sketches.sizes), own)

    def pairs(self, table: Slices, rows: Rows, queries: Rows) -> Iterator[Pairs]:
        return next(self.pairs_across([(table, rows, 0)], queries))

    def pairs_across(
        self, shards: Sequence[tuple[Slices, Rows, int]], queries: Rows
    ) -> Iterator[Iterator[Pairs]]:
        sketches = None
        for table, rows, first in shards:
            if sketches is None or not self.shares_planes:
                sketches = table.sketcher.empty(len(queries.ids))
                for start in range(0, len(queries.ids), TILE):
                    part = slice(start, start + TILE)
                    table.sketcher.fill(queries.take(part), sketches.take(part))
            these = slice(first, None)
            yield self._scan(table, rows, queries.take(these), sketches.take(these))

    def own_pairs(self, table: Slices, rows: Rows, block: range) -> Iterator[Pairs]:
        return self._scan(
            table, rows, rows, table.sketches.take(slice(block.start, block.stop)), block.start
        )

    @property
    def _gauged(self) -> bool:
        return bool(self.sampled or any(self.curve[3:]))

    def _scan(
        self, table: Slices, rows: Rows, queries: Rows, sketches: Sketches, own: int = -1
    ) -> Iterator[Pairs]:
        """With own >= 0, the sketches are those of the table's rows from there on."""
        family, window, count = table.sketcher.family, self.question.window, len(sketches.names)
        places = np.arange(count, dtype=np.int32) if own < 0 else table.order[own : own + count]
        phases, tile, first = scrambled(table.salt, sketches.names), max(own, 0) // TILE, 0
        steps = np.zeros((len(table.bits), -(-count // 64) * 64), np.uint8)
        if table.cells:
            visits.draw(
                table.cells,
                self.curve,
                table.sketcher.coder.centre,
                sketches,
                phases >> LEVELS - 1,
                (family.base, float(window.most)),
                own,
                steps,
            )
        chances = inclusion(self.question.family_type, self.planes, self.read)
        slack = loosest(sketches.sizes, table.largest)
        rule = Rule(np.float32(family.base), chances, even_limits(chances, self.recall), slack)
        pairs = Pairs.empty(HAND_OVER + (TOGETHER + 64) * TILE)
        shard = table.bits, table.order, table.sketches, rows.vectors
        block = queries.vectors, places, sketches, phases, steps, own
        while tile < len(table.bits):
            tile, first, found = scan_tiles(*shard, *block, window, rule, tile, first, pairs)
            yield pairs.take(slice(found))

    def table_bytes(self, rows: int) -> float:
        return rows * (self.planes / 8 + 2 * self.read + code_width(self.question.coded) + 73)

    def task_bytes(self, rows: int) -> float:
        """A block of queries and its visits; or while cells are made, the rows' directions."""
        block = self.block * (2 * self.question.row_bytes + rows / TILE)
        return max(block, rows * (self.question.coded + 40) * self.arranges)

    def hash_work(self) -> float:
        question = self.question
        projection = PROJECTIONS.get(question.family)
        work = (
            2.0 * self.planes
            + 3.0 * self.question.coded
            + self._gauged * Exact(question, 1).query_work(PIVOTS)
        )
        in_bytes = question.metric.name == "angle" and question.family == "dense"
        projecting = projection.work(question.dimensions, self.planes) if projection else 0
        return work + projecting / (5 if in_bytes else 1)

    def layout_work(self) -> float:
        """Rough nanoseconds to put one row in its cell."""
        return 1.5 * self.question.shard_rows / CELL * self._centre_work + 2.0 * self.question.coded

    @property
    def _centre_work(self) -> float:
        return 0.3 + self.question.coded / 150

    def pair_works(self) -> tuple[float, float, float]:
        """Rough nanoseconds for a pair's vote, for its share of routing, and for checking it."""
        # A plane costs more once a tile outgrows the L1 cache.
        vote = 20 + self.read * (0.7 + self.planes / 3072)
        routing = 0.7 + self._centre_work * TILE / CELL
        check = 14 + self.question.coded / 22 if self.question.coded else self.question.check_work
        return vote / TILE, routing / TILE, check

    def query_work(self, rows: int) -> float:
        shares = self.visited, self.arranges, self.picked
        return rows * float(np.dot(shares, self.pair_works())) + self.hash_work()
