"""What every method provides: the neighbours that it found, each with a weight.

A method finds a true neighbour x with a known *inclusion probability* p(x), and weighs it by
1 / p(x). The sum of the weights is the Horvitz–Thompson estimator of the count. It is unbiased on
any data, and adds over shards.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from lshdask.cpu import costs
from lshdask.cpu.kernels import inlined, kernel, until_compiled
from lshdask.cpu.simd import SQUARED, WIDTH, prefetch, rdist
from lshdask.hashing import FAMILIES
from lshdask.hashing.families import Draw, Family, rounds_to_bytes
from lshdask.hashing.projections import PROJECTIONS
from lshdask.metrics import Metric, Ranges, Rows
from lshdask.options import Options

# Queries reach a method in blocks of this many, cut at fixed rows. BLAS then rounds alike
# however the blocks are grouped into tasks.
BLOCK = 1024

# Sums are integers, in units of 1 / ONE, so that the order of adding cannot change them.
ONE = 2**20
_MOST_VARIANCE = 1e9  # that one pair may add, so that the integers cannot overflow

# That one task of a shuffle takes. With more, a large cluster would have too few tasks.
MOST_TASK_ROWS = 2**21

PIVOTS = 1000  # random rows that are counted exactly
PILOT = 400  # the first of them tune the method and calibrate intervals; the rest are the audit
DENSE = 10  # error is measured on rows with a true count of this or more


class Pairs(NamedTuple):
    """Neighbours, as positions in the queries and in the shard's rows."""

    query: np.ndarray
    row: np.ndarray
    rdist: np.ndarray
    weight: np.ndarray  # 1 / its inclusion probability

    @classmethod
    def empty(cls, room: int) -> Self:
        return cls(
            query=np.empty(room, np.int32),
            row=np.empty(room, np.int32),
            rdist=np.empty(room, np.float32),
            weight=np.empty(room, np.float32),
        )

    def take(self, which: Any) -> "Pairs":
        return Pairs(*(column[which] for column in self))


class Window(NamedTuple):
    """The rdists worth keeping, in the form that kernels take."""

    kind: int
    least: np.float32
    most: np.float32
    ends: np.ndarray  # both ends of every range


@dataclass(frozen=True)
class Question:
    """The facts of a run that do not depend on the method."""

    ranges: Ranges
    dimensions: int
    rows: int
    shard_rows: int
    family: str
    seed: int

    @property
    def metric(self) -> Metric:
        return self.ranges.metric

    @property
    def shards(self) -> int:
        return -(-self.rows // self.shard_rows)

    @property
    def window(self) -> Window:
        return Window(self.metric.kind, *self.ranges.hull, np.unique(self.ranges.rdists))

    @property
    def family_type(self) -> type[Family]:
        return FAMILIES[self.metric.name]

    @property
    def row_bytes(self) -> int:
        return 4 * self.metric.width(self.dimensions) + 8

    @property
    def coded(self) -> int:
        """The floats that a vector's code holds: none, unless the rdist is a squared distance."""
        return self.metric.width(self.dimensions) if self.metric.kind == SQUARED else 0

    @property
    def check_work(self) -> float:
        """Rough nanoseconds to work out one pair's rdist from its vectors."""
        return costs.single_pair(self.row_bytes)

    @property
    def hashes_in_bytes(self) -> bool:
        """Whether planes that are drawn `rounded` are projected on in whole numbers."""
        return self.metric.name == "angle" and rounds_to_bytes(self.family, self.dimensions)

    def projection_work(self, planes: int, rounded: bool) -> float:
        """Rough nanoseconds to project one vector; 0 for the families that sample bits instead."""
        if self.family not in PROJECTIONS:
            return 0
        work = PROJECTIONS[self.family].work(self.dimensions, planes)
        return work / costs.BYTE_PLANES_SPEEDUP if rounded and self.hashes_in_bytes else work

    def draw(
        self,
        planes: int,
        rows: Rows,
        rng: np.random.Generator,
        centred: bool,
        rounded: bool = False,
    ) -> Family:
        """Draw planes that are fitted to `rows`; `Draw` explains the two switches."""
        draw = Draw(self.family, self.dimensions, planes, float(self.window.most), centred, rounded)
        return self.family_type(draw, rows.vectors, rng)


class Pilot(NamedTuple):
    """Some random queries, their true counts, and a random few of their neighbours."""

    pivots: Rows
    queries: Rows  # the first pivots, or rows of another table
    others: np.ndarray  # [query, range], without the query and its copies
    query: np.ndarray  # for each sampled neighbour, in ascending order, whose it is
    neighbours: Rows
    rdist: np.ndarray
    crowds: np.ndarray | None  # as in `Fitting`


@dataclass(frozen=True)
class Goal:
    """What a method is tuned for."""

    options: Options
    queries: int | None  # about how many there will be; None for a self-join
    recall: float | None  # the share of pairs to find; with None, the aim is `options.wanted`
    table_room: float  # the bytes that a shard's tables may take
    rows_held: int  # that one worker can hold at once, with their tables

    @property
    def piece_rows(self) -> int:
        """Of a piece of a part, where a worker runs two tasks, and each joins two pieces."""
        return min(self.rows_held, 2 * MOST_TASK_ROWS) // 4 + 1


class Fitting(NamedTuple):
    """What a shard's tables are built with, besides its rows."""

    pivots: Rows | None = None  # random rows, to which planes and rough counts are fitted
    crowds: np.ndarray | None = None  # uint8 [id]: the grades of the store's rows; see `crowding`
    threads: int = 1  # that may share the work
    round: int | None = None  # the one whose pairs are wanted, if the rows are of one of its parts


class Share(NamedTuple):
    """One of some about equal shares of a piece of work."""

    number: int
    of: int

    @property
    def ends(self) -> tuple[float, float]:
        """Where it starts and stops, from 0 to 1."""
        return self.number / self.of, (self.number + 1) / self.of


EVERYTHING = Share(0, 1)


@dataclass(frozen=True)
class Estimator(ABC):
    """A method with its parameters fixed. It holds no data, so it is cheap to send to workers."""

    question: Question
    groups: int

    name: ClassVar[str]
    accepts: ClassVar[tuple[str, ...]]  # the expert options that mean something to it
    symmetric: ClassVar[bool] = False  # whether a pair's weight may be credited to both rows
    builds: ClassVar[bool] = True  # whether it has tables
    guards_crowds: ClassVar[bool] = False  # whether it needs `Fitting.crowds`
    # Whether tuning sizes the tables to the memory, so that the untuned ones need not fit in it.
    fits_itself: ClassVar[bool] = False

    @classmethod
    @abstractmethod
    def configure(cls, question: Question, options: Options) -> Self:
        """The method with the parameters that the options give, and defaults for the rest."""

    def tunes(self, options: Options) -> bool:
        """Whether a pilot has anything to choose."""
        return False

    def for_pilot(self, goal: Goal) -> Self:
        """The variant that tuning starts from. If there is nothing to tune, it is the final one."""
        return self

    def tuned(self, pilot: Pilot, goal: Goal) -> "Estimator":
        """The variant that is predicted to meet the goal with the least work."""
        return self

    @property
    def block(self) -> int:
        """How many queries it takes at once: a multiple of BLOCK."""
        return BLOCK

    @property
    def floor(self) -> float | None:
        """The least probability of finding a pair in range, unless both of its rows are dense."""
        return None

    @property
    def ignores_shards(self) -> bool:
        """Whether a self-join finds the very same pairs however the rows are cut into shards."""
        return False

    @property
    def shares_planes(self) -> bool:
        """Whether all shards hash alike, so that a query is hashed once for all that a task has."""
        return False

    @property
    def rounds(self) -> int:
        """If there are any, a self-join finds each pair in one of them, within one of its parts."""
        return 0

    @property
    def parts(self) -> int:
        """How many each round has. Some may be empty."""
        return 1

    def graded_part(self, round: int) -> int | None:
        """The part of all the rows that have a grade, if this round sets them apart.

        Their pairs of that round may be with any row, so this part must meet all the others.
        """
        return None

    def parts_of(self, rows: Rows, grades: np.ndarray, round: int) -> np.ndarray:
        """uint16 [row]: the part that each lies in. `grades` [row] are of their crowding."""
        raise NotImplementedError

    def build(self, rows: Rows, rng: np.random.Generator, fitting: Fitting) -> Any:
        """One group's tables for a shard."""
        return None

    @abstractmethod
    def pairs(self, table: Any, rows: Rows, queries: Rows) -> Iterator[Pairs]:
        """The neighbours found for a block of queries. Each item may reuse the last's memory."""

    def pairs_across(
        self, shards: Sequence[tuple[Any, Rows]], queries: Rows, once: bool
    ) -> Iterator[Iterator[Pairs]]:
        """`pairs` for each (table, rows). With `once`, queries are later rows in a self-join."""
        for table, rows in shards:
            yield self.pairs(table, rows, queries)

    def own_pairs(self, table: Any, rows: Rows, share: Share) -> Iterator[Pairs]:
        """For symmetric methods: a share of the pairs within the shard, each once."""
        raise NotImplementedError

    def table_bytes(self, rows: int) -> float:
        """The memory that one group's tables take for a shard of this many rows."""
        return 0

    def task_bytes(self, rows: int) -> float:
        """What one running task needs besides, where that grows with the shard."""
        return 0

    def hash_work(self) -> float:
        """Rough nanoseconds to hash one vector for one group."""
        return 0

    @abstractmethod
    def query_work(self, rows: int) -> float:
        """Rough nanoseconds for one query and one group on a shard of this many rows."""

    def total_work(self, queries: int | None) -> float:
        """Rough nanoseconds to build all tables and count so many queries; None is a self-join."""
        rows, shards = self.question.rows, self.question.shards
        building = self.groups * rows * self.hash_work()
        each_query = self.groups * shards * self.query_work(rows // shards)
        if queries is not None:
            return building + queries * each_query
        return building + rows * each_query / (2 if self.symmetric else 1)

    def parameters(self) -> dict[str, object]:
        own = {f.name: getattr(self, f.name) for f in fields(self) if f.name != "question"}
        if "family" in self.accepts:
            own["family"] = self.question.family
        return own


def salt(rng: np.random.Generator) -> int:
    """A seed for `scramble`, with room to add a row's number to it."""
    return int(rng.integers(2**62))


@kernel
def keep_near(
    window: Window, queries: np.ndarray, rows: np.ndarray, pairs: Pairs, start: int, stop: int
) -> int:
    """Measure the candidates pairs[start:stop], close ranks on the near ones, return their end."""
    query, row, rdists, weight = pairs
    width, kept = rows.shape[1], start
    for i in range(start, stop):
        ahead = row[min(i + 6, stop - 1)] * width
        for line in range(0, min(width, 8 * WIDTH), WIDTH):
            prefetch(rows, ahead + line)
        value = rdist(window.kind, queries, query[i], rows, row[i], width)
        query[kept], row[kept], rdists[kept], weight[kept] = query[i], row[i], value, weight[i]
        kept += (value >= window.least) & (value <= window.most)
    return kept


@inlined
def interpolate(table: np.ndarray, line: int, position: float) -> float:
    """table[line] at a position from 0 to just under 1."""
    scaled = position * np.float32(table.shape[1] - 1)
    cell = np.uint32(scaled)
    below, above = table[line, cell], table[line, cell + np.uint32(1)]
    return below + (scaled - np.float32(cell)) * (above - below)


@kernel
def _credit(
    sums: np.ndarray, pairs: Pairs, back: bool, copies: np.ndarray, ranges: np.ndarray
) -> None:
    """Add each pair to its query's sums[query, range], or with `back` to its row's.

    For a pair of weight w = 1 / p, whose other end has c `copies` (negative if they are removed):

        sums[..., 0] += w c              the Horvitz–Thompson count
        sums[..., 1] += w c² (w - 1)     the estimate of its variance
    """
    places, others = (pairs.row, pairs.query) if back else (pairs.query, pairs.row)
    _, _, rdists, weights = pairs
    for r in range(len(ranges)):
        least, most = ranges[r, 0], ranges[r, 1]
        for i in range(len(places)):
            if least <= rdists[i] <= most:
                weight, times = np.float64(weights[i]), copies[np.uint32(others[i])]
                variance = min(weight * times * times * abs(weight - 1), _MOST_VARIANCE)
                place = np.uint32(places[i])
                sums[place, r, 0] += np.int64(weight * ONE + 0.5) * times
                sums[place, r, 1] += np.int64(variance * ONE)


def _credit_plainly(
    sums: np.ndarray, pairs: Pairs, back: bool, copies: np.ndarray, ranges: np.ndarray
) -> None:
    for r, (least, most) in enumerate(ranges):
        inside = pairs.take((least <= pairs.rdist) & (pairs.rdist <= most))
        places, others = (inside.row, inside.query) if back else (inside.query, inside.row)
        weights, times = inside.weight.astype(np.float64), copies[others]
        variances = np.minimum(weights * times * times * abs(weights - 1), _MOST_VARIANCE)
        np.add.at(sums[:, r, 0], places, (weights * ONE + 0.5).astype(np.int64) * times)
        np.add.at(sums[:, r, 1], places, (variances * ONE).astype(np.int64))


credit = until_compiled(_credit, _credit_plainly)


def without_self(pairs: Pairs, queries: Rows, rows: Rows) -> Pairs:
    """Drop a stored row's pairing with itself, which is known without estimating."""
    if queries.foreign or not len(rows.ids):
        return pairs
    in_shard = (queries.ids >= rows.ids[0]) & (queries.ids <= rows.ids[-1])
    if not in_shard.any():
        return pairs
    return pairs.take(queries.ids[pairs.query] != rows.ids[pairs.row])
