"""`scan`: check the rows that agree with the query on enough of its strongest planes."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from lshdask.errors import InputError
from lshdask.estimators import thinning
from lshdask.estimators.base import (
    BLOCK,
    Estimator,
    Pairs,
    Question,
    Window,
    interpolate,
    keep_near,
    salt,
)
from lshdask.estimators.exact import Exact
from lshdask.estimators.inclusion import inclusion, limits
from lshdask.estimators.thinning import EVERY, LANDMARKS
from lshdask.hashing.family import Family, grid_position
from lshdask.hashing.projections import PROJECTIONS
from lshdask.metrics import Rows
from lshdask.options import Options
from lshdask.simd import aligned, kernel, lowest_bit, scramble
from lshdask.tables.slices import (
    MOST_PLANES,
    MOST_READ,
    ROUND,
    TILE,
    WORDS,
    choose_planes,
    slice_tile,
    vote,
)

_HAND_OVER = 2**16  # pairs found before the kernel returns them, while they are still in cache


class Marks(NamedTuple):
    """What the kernel knows of each vector besides its coordinates."""

    chosen: np.ndarray  # the planes that it reads as a query
    frames: np.ndarray
    levels: np.ndarray
    ids: np.ndarray


class Slices(NamedTuple):
    """A shard's rows, in the order of their component along the shard's mean."""

    family: Family
    order: np.ndarray
    bits: np.ndarray  # [tile, plane, word]
    marks: Marks
    landmarks: Rows | None
    salt: int


@dataclass(frozen=True)
class Scan(Estimator):
    planes: int
    read: int  # planes that a query reads
    recall: float  # how likely a row on the rim is to be picked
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

    def build(self, rows: Rows, rng: np.random.Generator, landmarks: Rows | None) -> Slices:
        family = self.question.draw(self.planes, rows, rng, centred=True)
        frames = family.frames(rows.vectors)
        order = np.argsort(frames[:, 1], kind="stable").astype(np.int32)
        bits = aligned((-(-len(order) // TILE), self.planes, WORDS), np.uint64)
        chosen = np.zeros((len(order), self.read), np.uint16)
        for tile, start in enumerate(range(0, len(order), TILE)):
            margins = family.margins(rows.vectors[order[start : start + TILE]])
            slice_tile(margins, bits[tile])
            choose_planes(margins, chosen[start : start + TILE])
        marks = Marks(chosen, frames[order], self._levels(rows, landmarks)[order], rows.ids[order])
        return Slices(family, order, bits, marks, landmarks, salt(rng))

    def pairs(self, table: Slices, rows: Rows, queries: Rows) -> Iterator[Pairs]:
        chosen = np.zeros((len(queries.ids), self.read), np.uint16)
        choose_planes(table.family.margins(queries.vectors), chosen)
        levels = self._levels(queries, table.landmarks)
        marks = Marks(chosen, table.family.frames(queries.vectors), levels, queries.ids)
        places = np.arange(len(chosen), dtype=np.int32)
        return self._scan(table, rows, queries.vectors, places, marks, own=-1)

    def own_pairs(self, table: Slices, rows: Rows, start: int) -> Iterator[Pairs]:
        block = slice(start, start + BLOCK)
        marks = Marks(*(column[block] for column in table.marks))
        return self._scan(table, rows, rows.vectors, table.order[block], marks, own=start)

    def _levels(self, rows: Rows, landmarks: Rows | None) -> np.ndarray:
        if not self.sampled or landmarks is None:
            return np.zeros(len(rows.ids), np.uint8)
        counts = thinning.least_counts(self.question, rows, landmarks)
        return thinning.levels_for(counts, self.sampled)

    def _scan(
        self,
        table: Slices,
        rows: Rows,
        queries: np.ndarray,
        places: np.ndarray,
        marks: Marks,
        own: int,
    ) -> Iterator[Pairs]:
        chances = inclusion(self.question.law, self.planes, self.read)
        rule = _Rule(
            np.float32(table.family.base), chances, limits(chances, self.recall), table.salt
        )
        found = Pairs.empty(_HAND_OVER + len(places) * TILE)
        shard = table.bits, table.order, table.marks, rows.vectors
        block = queries, places, marks, own
        window, tile = self.question.window, max(own, 0) // TILE
        while tile < len(table.bits):
            tile, count = _scan_tiles(*shard, *block, window, rule, tile, found)
            yield found.take(slice(count))

    def table_bytes(self, rows: int) -> float:
        return rows * (self.planes / 8 + 2 * self.read + 25)

    def hash_work(self) -> float:
        question = self.question
        projection = PROJECTIONS.get(question.family)
        work = 3.0 * self.planes + bool(self.sampled) * Exact(question, 1).query_work(LANDMARKS)
        return work + (projection.work(question.dimensions, self.planes) if projection else 0)

    def query_work(self, rows: int) -> float:
        # A plane costs more once a tile outgrows the L1 cache.
        per_plane = min(max(self.planes / 640, 0.9), 1.6)
        votes = (12 + self.read * per_plane) / TILE
        return rows * (votes + self.picked * self.question.check_work) + self.hash_work()


class _Rule(NamedTuple):
    base: np.float32
    chances: np.ndarray  # [limit, grid cell]
    limits: np.ndarray  # [grid cell]
    salt: int


@kernel
def _set_limits(
    rule: _Rule, rim: float, queries: np.ndarray, rows: np.ndarray, start: int, out: np.ndarray
) -> None:
    """Each query's limit for the tile at `start`: that of its first, middle or last row."""
    last = min(start + TILE, len(rows)) - 1
    cells = np.float32(len(rule.limits) - 1)
    for q in range(len(out)):
        position = max(
            grid_position(rule.base, rim, queries, q, rows, start),
            grid_position(rule.base, rim, queries, q, rows, (start + last) // 2),
            grid_position(rule.base, rim, queries, q, rows, last),
        )
        out[q] = np.int32(position * cells + np.float32(0.5))
    for q in range(len(out)):
        out[q] = rule.limits[out[q]]


@kernel
def _scan_tiles(
    bits: np.ndarray,
    order: np.ndarray,
    row_marks: Marks,
    rows: np.ndarray,
    queries: np.ndarray,
    places: np.ndarray,
    marks: Marks,
    own: int,
    window: Window,
    rule: _Rule,
    tile: int,
    found: Pairs,
) -> tuple[int, int]:
    """Scan from `tile` on until enough is found; return the next tile and the pairs' number.

    Query q is queries[places[q]]. With own >= 0 it is also the table's row own + q, and looks
    only at the rows after it.
    """
    chosen, frames, levels, ids = marks
    row_frames, row_levels, chances = row_marks.frames, row_marks.levels, rule.chances
    query, row, gaps, weight = found
    limit = np.empty(len(places), np.int32)
    voted = np.empty(len(places), np.int32)
    marked = np.empty(len(places), np.uint64)
    words = np.empty((len(places), WORDS), np.uint64)
    at_most = np.empty((len(EVERY), WORDS), np.uint64)  # the tile's rows up to each level
    read, count = chosen.shape[1], 0
    while tile < len(bits) and count < _HAND_OVER:
        start = tile * TILE
        stop = min(start + TILE, len(order))
        _set_limits(rule, window.most, frames, row_frames, start, limit)

        # All queries vote before any row is fetched, so that the tile's bits stay in cache.
        hits, offset = 0, tile * bits.shape[1] * WORDS
        for q in range(len(places) if own < 0 else min(len(places), stop - own)):
            marked[hits] = vote(bits, offset, chosen, q * read, read, limit[q], words, hits)
            voted[hits] = q
            hits += marked[hits] != 0

        at_most.fill(0)
        for x in range(start, stop):
            at_most[row_levels[x], (x - start) // 64] |= np.uint64(1) << np.uint64(x % 64)
        for level in range(1, len(EVERY)):
            for w in range(WORDS):
                at_most[level, w] |= at_most[level - 1, w]

        end = count
        for hit in range(hits):
            q, pending = voted[hit], marked[hit]
            top, after = np.int64(levels[q]), own + q if own >= 0 else -1
            phase = scramble(rule.salt, ids[q], tile) if top else 0
            while pending:
                w = lowest_bit(pending)
                pending &= pending - np.uint64(1)
                kept = at_most[-1, w] & EVERY[top] << np.uint64(phase & (1 << top) - 1)
                for level in range(top):
                    kept |= at_most[level, w] & EVERY[level] << np.uint64(phase & (1 << level) - 1)
                word = words[hit, w] & kept
                while word:
                    x = start + w * 64 + lowest_bit(word)
                    word &= word - np.uint64(1)
                    # Until it is known, the weight's place holds which query and row these are.
                    query[end], row[end], weight[end] = places[q], order[x], q * TILE + x - start
                    end += x > after

        end = keep_near(window, queries, rows, found, count, end)
        for i in range(count, end):
            q, x = np.int64(weight[i]) // TILE, start + np.int64(weight[i]) % TILE
            position = grid_position(rule.base, gaps[i], frames, q, row_frames, x)
            stride = 1 << min(levels[q], row_levels[x])
            weight[i] = stride / interpolate(chances, limit[q], position)
        tile, count = tile + 1, end
    return tile, count
