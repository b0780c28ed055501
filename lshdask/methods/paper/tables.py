"""What the methods that read K tables of t bits have in common."""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import KW_ONLY, dataclass
from typing import ClassVar, NamedTuple, Self

import numpy as np

from lshdask.core.errors import InputError
from lshdask.core.metrics import Rows
from lshdask.core.options import Options
from lshdask.cpu import costs
from lshdask.cpu.simd import scrambled
from lshdask.hashing import separation
from lshdask.hashing.family import Family
from lshdask.methods.candidates import TILE, TOGETHER
from lshdask.methods.codes import Coder, Codes, code_width, largest
from lshdask.methods.density import RoughCounter
from lshdask.methods.estimator import Estimator, Fitting, Pairs, Question, salt
from lshdask.methods.paper.counts_matrices import Buckets, addresses, bucket_bytes, build_buckets
from lshdask.methods.paper.marks import Marks

TABLES = 20
SAMPLES = 5000
GROUPS = 2  # see "Groups" in docs/methods.md
MOST_BITS = 30
GIVEN_DEPTH = -1  # for `resized`: keep the Hamming distances or the buckets that the user gave
_LEAST_RATE = 2**-10

# From near pairs' queries and the roots of their separations, how often each is expected to count.
Chances = Callable[[np.ndarray, np.ndarray], np.ndarray]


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
