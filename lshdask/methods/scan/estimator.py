"""`scan`: check the rows that agree with the query on enough of its strongest planes."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from lshdask.core.errors import InputError
from lshdask.core.metrics import Rows
from lshdask.core.options import Options
from lshdask.core.simd import SQUARED, aligned
from lshdask.hashing.family import Family
from lshdask.hashing.projections import PROJECTIONS
from lshdask.methods.estimator import BLOCK, Estimator, Pairs, Question, salt
from lshdask.methods.exact import Exact
from lshdask.methods.scan import thinning
from lshdask.methods.scan.codes import code_width, empty_codes, encode
from lshdask.methods.scan.inclusion import inclusion, limits
from lshdask.methods.scan.kernel import HAND_OVER, Rule, Sketches, scan_tiles
from lshdask.methods.scan.slices import (
    MOST_PLANES,
    MOST_READ,
    ROUND,
    TILE,
    WORDS,
    choose_planes,
    slice_tile,
)
from lshdask.methods.scan.thinning import PIVOTS


class Slices(NamedTuple):
    """A shard's rows, in the order of their component along the shard's mean."""

    family: Family
    order: np.ndarray
    bits: np.ndarray  # [tile, plane, word]
    sketches: Sketches
    centre: np.ndarray  # from which the codes are measured
    pivots: Rows | None
    salt: int


@dataclass(frozen=True)
class Scan(Estimator):
    planes: int
    read: int  # planes that a query reads
    recall: float  # how likely a row at the threshold is to be picked
    sampled: int = 0  # neighbours that thinning leaves a dense row; 0 for no thinning
    picked: float = 0.001  # the share of rows that a query is expected to check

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

    def build(self, rows: Rows, rng: np.random.Generator, pivots: Rows | None) -> Slices:
        family = self.question.draw(self.planes, rows, rng, centred=True)
        factors = family.factors(rows.vectors)
        order = np.argsort(factors[:, 1], kind="stable").astype(np.int32)
        bits = aligned((-(-len(order) // TILE), self.planes, WORDS), np.uint64)
        centre = rows.vectors[:: len(order) // 4096 + 1, : self._coded].mean(0)
        levels = self._levels(rows, pivots)[order]
        sketches = self._sketches(factors[order], levels, rows.ids[order])
        for tile, start in enumerate(range(0, len(order), TILE)):
            part = slice(start, start + TILE)
            vectors = rows.vectors.take(order[part], 0)
            slice_tile(self._sketch(family, centre, vectors, sketches.take(part)), bits[tile])
        return Slices(family, order, bits, sketches, centre, pivots, salt(rng))

    def pairs(self, table: Slices, rows: Rows, queries: Rows) -> Iterator[Pairs]:
        levels = self._levels(queries, table.pivots)
        sketches = self._sketches(table.family.factors(queries.vectors), levels, queries.ids)
        self._sketch(table.family, table.centre, queries.vectors, sketches)
        places = np.arange(len(levels), dtype=np.int32)
        return self._scan(table, rows, queries.vectors, places, sketches, own=-1)

    def own_pairs(self, table: Slices, rows: Rows, start: int) -> Iterator[Pairs]:
        block = slice(start, start + BLOCK)
        sketches = table.sketches.take(block)
        return self._scan(table, rows, rows.vectors, table.order[block], sketches, own=start)

    @property
    def _coded(self) -> int:
        """The floats that a vector's code holds: none, unless the rdist is a squared distance."""
        metric = self.question.metric
        return metric.width(self.question.dimensions) if metric.kind == SQUARED else 0

    def _sketches(self, factors: np.ndarray, levels: np.ndarray, ids: np.ndarray) -> Sketches:
        chosen = np.zeros((len(ids), self.read), np.uint16)
        return Sketches(chosen, factors, levels, ids, *empty_codes(len(ids), self._coded))

    def _sketch(
        self, family: Family, centre: np.ndarray, vectors: np.ndarray, sketches: Sketches
    ) -> np.ndarray:
        """Fill in the vectors' planes and codes, and return their margins."""
        margins = family.margins(vectors)
        choose_planes(margins, sketches.chosen)
        if self._coded:
            encode(vectors, centre, sketches.codes, sketches.sizes)
        return margins

    def _levels(self, rows: Rows, pivots: Rows | None) -> np.ndarray:
        if not self.sampled or pivots is None:
            return np.zeros(len(rows.ids), np.uint8)
        counts = thinning.least_counts(self.question, rows, pivots)
        return thinning.levels_for(counts, self.sampled)

    def _scan(
        self,
        table: Slices,
        rows: Rows,
        queries: np.ndarray,
        places: np.ndarray,
        sketches: Sketches,
        own: int,
    ) -> Iterator[Pairs]:
        chances = inclusion(self.question.family_type, self.planes, self.read)
        rule = Rule(
            np.float32(table.family.base), chances, limits(chances, self.recall), table.salt
        )
        found = Pairs.empty(HAND_OVER + len(places) * TILE)
        shard = table.bits, table.order, table.sketches, rows.vectors
        block = queries, places, sketches, own
        window, tile = self.question.window, max(own, 0) // TILE
        while tile < len(table.bits):
            tile, count = scan_tiles(*shard, *block, window, rule, tile, found)
            yield found.take(slice(count))

    def table_bytes(self, rows: int) -> float:
        return rows * (self.planes / 8 + 2 * self.read + code_width(self._coded) + 41)

    def hash_work(self) -> float:
        question = self.question
        projection = PROJECTIONS.get(question.family)
        work = 3.0 * self.planes + bool(self.sampled) * Exact(question, 1).query_work(PIVOTS)
        return work + (projection.work(question.dimensions, self.planes) if projection else 0)

    def query_work(self, rows: int) -> float:
        # A plane costs more once a tile outgrows the L1 cache.
        votes = (12 + self.read * (0.85 if self.planes <= 512 else 1.1)) / TILE
        check = 12 + self._coded / 12 if self._coded else self.question.check_work
        return rows * (votes + self.picked * check) + self.hash_work()
