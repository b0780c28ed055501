"""`scan`: check the rows that agree with the query on enough of its strongest planes."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from lshdask.core.errors import InputError
from lshdask.core.metrics import Rows
from lshdask.core.options import Options
from lshdask.core.simd import SQUARED, aligned, scrambled
from lshdask.hashing.family import Family
from lshdask.hashing.projections import PROJECTIONS
from lshdask.methods.codes import Codes, code_width, empty_codes, encode, loosest
from lshdask.methods.estimator import BLOCK, PIVOTS, Estimator, Pairs, Question, salt
from lshdask.methods.exact import Exact
from lshdask.methods.scan import visits
from lshdask.methods.scan.cells import CELL, Cells, arrange, directions
from lshdask.methods.scan.density import Gauge
from lshdask.methods.scan.inclusion import even_limits, inclusion
from lshdask.methods.scan.kernel import HAND_OVER, TOGETHER, Rule, Sketches, scan_tiles
from lshdask.methods.scan.slices import (
    MOST_PLANES,
    MOST_READ,
    ROUND,
    TILE,
    WORDS,
    choose_planes,
    slice_tile,
)
from lshdask.methods.scan.thinning import levels_for


class Sketcher(NamedTuple):
    """A shard's random choices, by which its rows and the queries are sketched alike."""

    family: Family
    centre: np.ndarray  # from which the codes are measured
    dither: np.ndarray
    gauge: Gauge | None
    salt: int


class Slices(NamedTuple):
    """A shard's rows in tiles. Within each they are in order along the shard's mean."""

    sketcher: Sketcher
    cells: Cells | None
    order: np.ndarray
    bits: np.ndarray  # [tile, plane, word]
    sketches: Sketches
    densities: np.ndarray
    largest: np.ndarray  # each of the codes' sizes


@dataclass(frozen=True)
class Scan(Estimator):
    planes: int
    read: int  # planes that a query reads
    recall: float  # how likely a row at the threshold is to be picked, once its tile is visited
    sampled: int = 0  # neighbours that thinning leaves a dense row; 0 for no thinning
    picked: float = 0.001  # the share of rows that a query is expected to check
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
        return cls(question, options.groups or 1, planes, read, 1 - min(options.error, 0.2))

    @property
    def arranges(self) -> bool:
        return bool(self.curve)

    @property
    def block(self) -> int:
        """A tile is fetched once for each block, so enough of a block must visit it."""
        return BLOCK * (
            max(min(2**24 // (BLOCK * self.question.row_bytes), 16), 1) if self.curve else 1
        )

    def arrange(self, rows: Rows, rng: np.random.Generator, pivots: Rows) -> Cells:
        factors = self.question.draw(64, rows, rng, centred=True).factors(rows.vectors)
        return arrange(rows, factors, Gauge.of(self.question, pivots), rng)

    def build(
        self, rows: Rows, rng: np.random.Generator, pivots: Rows | None, layout: Cells | None
    ) -> Slices:
        family = self.question.draw(self.planes, rows, rng, centred=True, rounded=True)
        factors = family.factors(rows.vectors)
        order = (
            layout.order if layout else np.argsort(factors[:, 1], kind="stable").astype(np.int32)
        )
        centre = rows.vectors[:: len(order) // 4096 + 1, : self._coded].mean(0)
        gauge = Gauge.of(self.question, pivots) if pivots and self._gauged else None
        sketcher = Sketcher(
            family, centre, rng.random(self._coded, np.float32) - 0.5, gauge, salt(rng)
        )
        densities = self._densities(sketcher, rows)[order]
        sketches = self._sketches(factors[order], densities, rows.copies[order])
        bits = aligned((-(-len(order) // TILE), self.planes, WORDS), np.uint64)
        for tile, start in enumerate(range(0, len(order), TILE)):
            part = slice(start, start + TILE)
            vectors = rows.vectors.take(order[part], 0)
            slice_tile(self._sketch(sketcher, vectors, sketches.take(part)), bits[tile])
        return Slices(
            sketcher, layout, order, bits, sketches, densities, sketches.sizes.max(0, keepdims=True)
        )

    def pairs(self, table: Slices, rows: Rows, queries: Rows) -> Iterator[Pairs]:
        sketcher, vectors = table.sketcher, queries.vectors
        densities = self._densities(sketcher, queries)
        sketches = self._sketches(sketcher.family.factors(vectors), densities, queries.copies)
        for start in range(0, len(vectors), TILE):
            part = slice(start, start + TILE)
            self._sketch(sketcher, vectors[part], sketches.take(part))
        places = np.arange(len(vectors), dtype=np.int32)
        return self._scan(table, rows, queries, places, sketches, densities, own=-1)

    def own_pairs(self, table: Slices, rows: Rows, block: range) -> Iterator[Pairs]:
        these = slice(block.start, block.stop)
        sketches, densities = table.sketches.take(these), table.densities[these]
        return self._scan(table, rows, rows, table.order[these], sketches, densities, block.start)

    @property
    def _coded(self) -> int:
        """The floats that a vector's code holds: none, unless the rdist is a squared distance."""
        metric = self.question.metric
        return metric.width(self.question.dimensions) if metric.kind == SQUARED else 0

    @property
    def _gauged(self) -> bool:
        return bool(self.sampled or any(self.curve[3:]))

    def _densities(self, sketcher: Sketcher, rows: Rows) -> np.ndarray:
        return (
            sketcher.gauge.counts(rows) if sketcher.gauge else np.zeros(len(rows.ids), np.float32)
        )

    def _sketches(self, factors: np.ndarray, densities: np.ndarray, copies: np.ndarray) -> Sketches:
        chosen = aligned((len(copies), self.read), np.uint16)
        levels = levels_for(densities - np.log2(copies), self.sampled)
        return Sketches(
            chosen, factors, levels, copies, *empty_codes(len(copies), code_width(self._coded))
        )

    def _sketch(self, sketcher: Sketcher, vectors: np.ndarray, sketches: Sketches) -> np.ndarray:
        """Fill in the vectors' planes and codes, and return their margins."""
        margins = sketcher.family.margins(vectors)
        sketches.chosen.fill(0)
        choose_planes(margins, sketches.chosen)
        if self._coded:
            encode(
                vectors,
                sketcher.centre,
                sketcher.dither,
                np.inf,
                Codes(sketches.codes, sketches.sizes),
            )
        return margins

    def _scan(
        self,
        table: Slices,
        rows: Rows,
        queries: Rows,
        places: np.ndarray,
        sketches: Sketches,
        densities: np.ndarray,
        own: int,
    ) -> Iterator[Pairs]:
        family, window, cells = table.sketcher.family, self.question.window, table.cells
        # Queries from outside the store have no number of their own, so their values stand in.
        names = queries.ids[places] ^ queries.vectors[places, :2].view(np.int32).sum(1) << 24
        phases, tile, first = scrambled(table.sketcher.salt, names), max(own, 0) // TILE, 0
        steps = np.zeros((len(table.bits), -(-len(places) // 64) * 64), np.uint8)
        if cells:
            vectors = queries.vectors if own < 0 else queries.vectors.take(places, 0)
            visitors = visits.Visitors.of(
                directions(vectors, cells.origin), sketches.factors, densities
            )
            found = visits.features(cells, visitors, family.base, window.most, tile)
            visits.draw(cells, self.curve, found, sketches.copies, phases >> 8, steps)
        chances = inclusion(self.question.family_type, self.planes, self.read)
        rule = Rule(
            np.float32(family.base),
            chances,
            even_limits(chances, self.recall),
            np.float32(loosest(sketches.sizes.max(0, keepdims=True), table.largest)),
        )
        pairs = Pairs.empty(HAND_OVER + (TOGETHER + 64) * TILE)
        shard = table.bits, table.order, table.sketches, rows.vectors
        block = queries.vectors, places, sketches, phases, steps, own
        while tile < len(table.bits):
            tile, first, count = scan_tiles(*shard, *block, window, rule, tile, first, pairs)
            yield pairs.take(slice(count))

    def table_bytes(self, rows: int) -> float:
        return rows * (self.planes / 8 + 2 * self.read + code_width(self._coded) + 57)

    def task_bytes(self, rows: int) -> float:
        """A block of queries and its visits; or while cells are made, the rows' directions."""
        block = self.block * (2 * self.question.row_bytes + rows / TILE)
        return max(block, rows * (self._coded + 40) * self.arranges)

    def hash_work(self) -> float:
        question = self.question
        projection = PROJECTIONS.get(question.family)
        work = (
            2.0 * self.planes
            + 3.0 * self._coded
            + self._gauged * Exact(question, 1).query_work(PIVOTS)
        )
        in_bytes = question.metric.name == "angle" and question.family == "dense"
        projecting = projection.work(question.dimensions, self.planes) if projection else 0
        return work + projecting / (5 if in_bytes else 1)

    def layout_work(self) -> float:
        """Rough nanoseconds to put one row in its cell."""
        return 1.5 * self.question.shard_rows / CELL * self._centre_work + 2.0 * self._coded

    @property
    def _centre_work(self) -> float:
        return 0.3 + self._coded / 150

    def pair_works(self) -> tuple[float, float, float]:
        """Rough nanoseconds for a pair's vote, for its share of routing, and for checking it."""
        # A plane costs more once a tile outgrows the L1 cache.
        vote = 20 + self.read * (1.1 if self.planes <= 512 else 1.25)
        routing = 0.7 + self._centre_work * TILE / CELL
        check = 11 + self._coded / 32 if self._coded else self.question.check_work
        return vote / TILE, routing / TILE, check

    def query_work(self, rows: int) -> float:
        shares = self.visited, self.arranges, self.picked
        return rows * float(np.dot(shares, self.pair_works())) + self.hash_work()
