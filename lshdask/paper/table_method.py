"""What the paper's methods share: K tables of t bits, with their counts vectors and matrices.

M_i[s, a] is the number of rows in the buckets at Hamming distance s from address i that share its
first a bits; here bit 0 comes first. The counts vector of i is M_i[:, 0].

The rows that some queries have drawn are marked, a bit each, and then checked a tile at a time.
"""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from lshdask.cpu import costs
from lshdask.cpu.kernels import inlined, kernel
from lshdask.cpu.simd import aligned, scrambled
from lshdask.errors import InputError
from lshdask.hashing import separation
from lshdask.hashing.families import Family
from lshdask.metrics import Rows
from lshdask.options import Options
from lshdask.search.codes import (
    HAND_OVER,
    TILE,
    TOGETHER,
    WORDS,
    CodedVectors,
    Coder,
    Codes,
    Comparison,
    Visitors,
    code_width,
    largest,
    list_marked,
    loosest,
    measure,
    room_for_pairs,
    u,
)
from lshdask.search.estimator import Estimator, Fitting, Pairs, Question, Window, salt
from lshdask.search.pilot import RoughCounter

SPANS = 1024  # buckets that are fetched ahead, and then marked

TABLES = 20
SAMPLES = 5000
GROUPS = 2  # see "Groups" in docs/methods.md
MOST_BITS = 30
GIVEN_DEPTH = -1  # for `resized`: keep the Hamming distances or the buckets that the user gave
_LEAST_RATE = 2**-10

# From near pairs' queries and the roots of their separations, how often each is expected to count.
Chances = Callable[[np.ndarray, np.ndarray], np.ndarray]


class Buckets(NamedTuple):
    """K tables of t bits. Table k's bucket i is rows[k, starts[k, i] : starts[k, i + 1]]."""

    starts: np.ndarray
    rows: np.ndarray
    # matrices[k, s - 1, i, a] is M_i[s, a], for 1 <= s < the largest distance sampled. Level 0 is
    # a bucket's size, and the last level is only ever read at the query's own address, so neither
    # is stored.
    matrices: np.ndarray


@kernel
def addresses(margins: np.ndarray, bits: int) -> np.ndarray:
    """Each row's bucket in each table, from tables x bits margins."""
    where = np.empty((len(margins), margins.shape[1] // bits), np.int32)
    signs = np.empty(margins.shape[1], np.int32)
    for i in range(len(margins)):
        for plane in range(len(signs)):
            signs[plane] = margins[i, plane] > 0
        for k in range(where.shape[1]):
            address = 0
            for bit in range(bits):
                address |= signs[np.uint64(k * bits + bit)] << bit
            where[i, k] = address
    return where


def bucket_bytes(rows: int, tables: int, bits: int, farthest: int) -> float:
    return 4.0 * tables * (rows + 2**bits * (1 + bits * max(farthest - 1, 0)))


def build_buckets(where: np.ndarray, bits: int, farthest: int) -> Buckets:
    """Tables to sample up to a Hamming distance. They take the memory of where[table, row]."""
    buckets = Buckets(
        np.zeros((len(where), 2**bits + 1), np.int32),
        where,
        np.empty((len(where), max(farthest - 1, 0), 2**bits, bits), np.int32),
    )
    for k in range(len(where)):
        _sort(where[k].copy(), buckets.starts[k], buckets.rows[k])
        if farthest > 1:
            _fill_matrices(buckets.starts, buckets.matrices, k)
    return buckets


@kernel
def _sort(where: np.ndarray, starts: np.ndarray, rows: np.ndarray) -> None:
    for address in where:
        starts[address] += 1
    for i in range(1, len(starts)):
        starts[i] += starts[i - 1]
    for x in range(len(where) - 1, -1, -1):
        starts[where[x]] -= 1
        rows[starts[where[x]]] = x


def counts_vectors(sizes: np.ndarray) -> np.ndarray:
    """Algorithm 1: from one table's bucket sizes, the rows at each distance from each address."""
    bits, every = len(sizes).bit_length() - 1, np.arange(len(sizes))
    counts = np.zeros((bits + 1, len(sizes)), np.int64)
    counts[0] = sizes
    for r in range(1, bits + 1):
        passed = sum(counts[r - 1, every ^ 1 << bit] for bit in range(bits))
        counts[r] = (passed - (bits - r + 2) * (counts[r - 2] if r > 1 else 0)) // r
    return counts.T


@kernel
def matrix_line(
    starts: np.ndarray, matrices: np.ndarray, k: int, i: int, s: int, out: np.ndarray
) -> None:
    """Set out[a] to M_i[s, a] = M_i[s, a + 1] + M_j[s - 1, a + 1], j being i with bit a flipped."""
    bits, total = matrices.shape[3], 0
    for a in range(bits - 1, -1, -1):
        j = i ^ 1 << a
        if s == 0:
            total = starts[k, i + 1] - starts[k, i]
        elif s == 1:
            total += starts[k, j + 1] - starts[k, j]
        elif a + 1 < bits:
            total += matrices[k, s - 2, j, a + 1]
        out[a] = total


@kernel
def _fill_matrices(starts: np.ndarray, matrices: np.ndarray, k: int) -> None:
    for s in range(1, matrices.shape[1] + 1):
        for i in range(matrices.shape[2]):
            matrix_line(starts, matrices, k, i, s, matrices[k, s - 1, i])


class Marks(NamedTuple):
    words: np.ndarray  # [tile, query, word]
    times: np.ndarray  # [query, row]; empty if a row counts once however often it is drawn

    @classmethod
    def empty(cls, queries: int, rows: int, most: int) -> "Marks":
        """`most` is how often a row can count."""
        # With an even number of lines to a tile, a query's would crowd into few cache sets.
        words = aligned((-(-rows // TILE), queries | 1, WORDS), np.uint64)
        words.fill(0)
        times = np.zeros((queries * (most > 1), rows), np.uint16 if most < 2**16 else np.uint32)
        return cls(words, times)

    def near(
        self,
        window: Window,
        queries: np.ndarray,
        theirs: Codes,
        rows: np.ndarray,
        codes: Codes,
        largest_sizes: np.ndarray,
    ) -> Iterator[Pairs]:
        """Unmark all rows, and yield those in the window, each with its times as its weight.

        `largest_sizes` has the largest of each of the rows' codes' sizes.
        """
        in_order = np.arange(max(len(rows), len(queries)), dtype=np.int32)
        comparison = Comparison(
            CodedVectors(queries, in_order, theirs),
            CodedVectors(rows, in_order, codes),
            window,
            loosest(largest(theirs.sizes), largest_sizes),
        )
        visitors = Visitors.of(len(queries))  # every query visits every tile
        found, tile = room_for_pairs(len(queries)), 0
        while tile < len(self.words):
            tile, count = _check(self, comparison, visitors, found, tile)
            yield found.take(slice(count))


@inlined
def mark(words: Any, times: Any, q: int, members: Any, spans: Any, count: int, step: float) -> None:
    """Mark every step-th member of some spans: (table, first place, end), as floats."""
    for n in range(count):
        k, place, end = u(spans[u(n), 0]), spans[u(n), 1], spans[u(n), 2]
        while place < end:
            x = u(members[k, u(np.int64(place))])
            words[x >> u(9), u(q), (x >> u(6)) & u(7)] |= u(1) << (x & u(63))
            if len(times):
                times[u(q), x] += 1
            place += step


@inlined
def past(first: float, size: int, step: float, rate: float) -> float:
    """Of samples at first, first + step and so on, how far beyond `size` the next one lies."""
    return max(first - size + np.ceil((size - first) * rate) * step, 0.0)


@kernel
def _check(
    marks: Marks, comparison: Comparison, visitors: Visitors, found: Pairs, tile: int
) -> tuple[int, int]:
    """Check and unmark from `tile` on until enough is found; return the next tile, and a count."""
    words, times = marks
    query, row, _, weight = found
    count: Any = np.int64(0)
    while tile < len(words) and count < HAND_OVER:
        lines = words[tile, : len(visitors.queries)]
        listed = list_marked(lines, (0, len(lines)), visitors, tile, found, count)
        lines.fill(0)
        if len(times):
            drawn_by, drawn = query[count:listed].copy(), row[count:listed].copy()
        end = measure(comparison, visitors, found, count, listed)
        for i in range(count, end):
            weight[u(i)] = times[u(query[u(i)]), u(row[u(i)])] if len(times) else 1
        if len(times):
            for i in range(len(drawn)):
                times[drawn_by[i], drawn[i]] = 0
        count, tile = end, tile + 1
    return tile, count


class Hashed(NamedTuple):
    family: Family
    buckets: Buckets
    factors: np.ndarray
    salt: int
    coder: Coder
    codes: Codes
    largest: np.ndarray  # each of the codes' sizes
    counter: RoughCounter | None


@dataclass(frozen=True)
class Bucketed(Estimator):
    """With the defaults below, the estimators are exactly as published."""

    tables: int  # K, over all groups
    bits: int  # t
    samples: int  # a query's budget, over all shards and groups
    _: KW_ONLY
    centred: bool = False
    # A query with a rough count above this draws only √(sampled / count) of its pool. That share is
    # known before the tables are, so a row can count once, by its chance of being drawn at all.
    sampled: float = 0
    calibration: tuple[float, ...] = (-1.0, 1.0)  # of the densities
    drawn: float = 0  # the rows that the pilot expects a query to draw

    samples_rows: ClassVar[bool]  # whether `samples` counts rows drawn, rather than buckets read

    @property
    def group_tables(self) -> int:
        return self.tables // self.groups

    @property
    def farthest(self) -> int:
        """The largest Hamming distance that needs counts matrices."""
        return 0

    @property
    def _coded(self) -> int:
        return self.question.coded if self.drawn else 0

    @property
    def _together(self) -> int:
        return 2 * TOGETHER if self.sampled else TOGETHER // 4

    def build(self, rows: Rows, rng: np.random.Generator, fitting: Fitting) -> Hashed:
        planes = self.group_tables * self.bits
        family = self.question.draw(planes, rows, rng, self.centred, rounded=bool(self.drawn))
        where = np.empty((self.group_tables, len(rows.ids)), np.int32)
        for start in range(0, len(rows.ids), TOGETHER):
            margins = family.margins(rows.vectors[start : start + TOGETHER])
            where[:, start : start + TOGETHER] = addresses(margins, self.bits).T
        buckets, own = build_buckets(where, self.bits, self.farthest), salt(rng)
        coder = Coder.of(rows.vectors, self._coded, rng)
        pivots = fitting.pivots
        counter = RoughCounter.of(self.question, pivots) if pivots and self.sampled else None
        factors, codes = family.factors(rows.vectors), coder.codes(rows.vectors)
        return Hashed(family, buckets, factors, own, coder, codes, largest(codes.sizes), counter)

    def rates(self, densities: np.ndarray) -> np.ndarray:
        counts = np.exp2(self.calibration[0] + self.calibration[1] * densities.astype(float))
        return np.sqrt(self.sampled / counts).clip(_LEAST_RATE, 1)

    def phases(self, table: Hashed, queries: Rows) -> np.ndarray:
        """[query, table], independent and uniform from 0 to 1."""
        names = queries.draw_ids[:, None] * self.group_tables + np.arange(self.group_tables)
        return (scrambled(table.salt, names.ravel(), 0).reshape(names.shape) + 0.5) / 2**32

    @abstractmethod
    def draw(self, table: Hashed, queries: Rows, rates: np.ndarray, marks: Marks) -> Chances:
        """Mark the rows that some queries draw."""

    def pairs(self, table: Hashed, rows: Rows, queries: Rows) -> Iterator[Pairs]:
        family, count, window = table.family, len(queries.ids), self.question.window
        rates = self.rates(table.counter.counts(queries)) if table.counter else np.ones(count)
        most = 1 if self.sampled else self.group_tables
        marks = Marks.empty(min(self._together, count), len(rows.ids), most)
        for first in range(0, count, self._together):
            these = slice(first, first + self._together)
            vectors = queries.vectors[these]
            chances = self.draw(table, queries.take(these), rates[these], marks)
            factors, codes = family.factors(vectors), table.coder.codes(vectors)
            for pairs in marks.near(
                window, vectors, codes, rows.vectors, table.codes, table.largest
            ):
                both = factors.take(pairs.query, 0), table.factors.take(pairs.row, 0)
                roots = np.sqrt(separation(family, pairs.rdist, *both).clip(max=0.999999))
                pairs.weight[:] /= chances(pairs.query, roots)
                yield pairs._replace(query=pairs.query + first)

    @abstractmethod
    def resized(self, tables: int, bits: int, depth: int) -> Self:
        """The variant with so many tables in each group, that looks to this depth in each.

        The depth is a Hamming distance, or about log2 of the buckets probed, or GIVEN_DEPTH.
        """

    @abstractmethod
    def landing(self, separations: np.ndarray, target: float) -> np.ndarray:
        """The chance that a row is in one table's pool, if most neighbours lie near `target`."""

    def table_bytes(self, rows: int) -> float:
        planes = 6.0 * self.group_tables * self.bits * self.question.dimensions
        own = rows * (36 + code_width(self._coded))
        return planes + own + bucket_bytes(rows, self.group_tables, self.bits, self.farthest)

    def task_bytes(self, rows: int) -> float:
        marks = self._together * rows * (1 / 8 + 2 * (not self.sampled))
        return marks + 8.0 * max(self._together, TOGETHER) * self.group_tables * self.bits

    def hash_work(self) -> float:
        planes = self.group_tables * self.bits
        projecting = self.question.projection_work(planes, rounded=bool(self.drawn))
        margins = projecting or costs.SAMPLED_BIT * planes
        return margins + costs.ADDRESS_BIT * planes + costs.ADDRESS * self.group_tables

    def checking_work(self, rows: int, drawn: float) -> float:
        """Rough nanoseconds to hash a query, and to mark and check so many of a shard's rows."""
        if self._coded:
            each = costs.bucket_candidate(self._coded)
        else:
            each = costs.UNCODED_CANDIDATE + self.question.check_work
        # A row is fetched from memory at most once for the queries that are checked together.
        fetching = min(drawn, rows / self._together) * self.question.check_work
        return self.hash_work() + drawn * each + fetching + costs.MARKS_TILE * rows / TILE


def layout(question: Question, options: Options, groups: int = GROUPS) -> tuple[int, int, int, int]:
    """Groups, tables, bits and samples, with defaults for those left open."""
    if options.groups:
        groups = options.groups
    elif (options.tables or TABLES) % groups:
        groups = 1
    tables = options.tables or -(-TABLES // groups) * groups
    if tables % groups:
        raise InputError(f"{tables} tables cannot be split evenly into {groups} groups")
    bits = options.bits or max(min(question.shard_rows, question.rows).bit_length() - 1, 2)
    if bits > MOST_BITS:
        size = f"{4 * tables * 2.0 ** min(bits, 200) / 1e9:,.0f} GB"
        raise InputError(f"bits is at most {MOST_BITS}; {bits} would need {size} of memory a shard")
    return groups, tables, bits, options.samples or SAMPLES
