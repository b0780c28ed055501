"""`lsh-count`: sample the buckets at chosen Hamming distances from the query's (Eq. 2)."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import ClassVar, Self

import numpy as np

from lshdask.errors import InputError
from lshdask.estimators.base import Pairs, Question, Window, interpolate, keep_near
from lshdask.estimators.bounds import distance_probability
from lshdask.estimators.bucketed import Bucketed, Hashed, layout
from lshdask.hashing.family import Family, grid, grid_position
from lshdask.metrics import Rows
from lshdask.options import Options
from lshdask.simd import kernel, scramble
from lshdask.tables.buckets import Buckets, addresses, matrix_line, sample


@dataclass(frozen=True)
class LshCount(Bucketed):
    hamming: tuple[int, ...]  # I

    name = "lsh-count"
    accepts: ClassVar[tuple[str, ...]] = (
        "tables",
        "bits",
        "hamming",
        "samples",
        "groups",
        "family",
    )

    @classmethod
    def configure(cls, question: Question, options: Options) -> Self:
        groups, tables, bits, samples = layout(question, options)
        hamming = options.hamming or (0, 1, 2)
        if hamming[-1] > bits:
            raise InputError(f"tables of {bits} bits have no Hamming distance {hamming[-1]}")
        return cls(question, groups, tables, bits, samples, hamming)

    @property
    def farthest(self) -> int:
        return self.hamming[-1]

    def budget(self, rows: int) -> int:
        """One group's samples on a shard: its share of the store's rows, and at least one."""
        share = round(self.samples * rows / self.question.rows / self.groups)
        return min(max(share, 1), self.group_tables * rows)

    def pools(self, table: Hashed, queries: Rows) -> np.ndarray:
        """How many rows each query samples from: the paper's sum of C_q(I) over the tables."""
        where = addresses(table.family.margins(queries.vectors), self.bits)
        lines = np.empty((self.group_tables, len(self.hamming), self.bits), np.int32)
        hamming = np.array(self.hamming)
        return np.array([_pool(table.buckets, address, hamming, lines) for address in where])

    def pairs(self, table: Hashed, rows: Rows, queries: Rows) -> Iterator[Pairs]:
        family, budget = table.family, self.budget(len(rows.ids))
        where = addresses(family.margins(queries.vectors), self.bits)
        chances = _chances(type(family), self.bits, self.hamming) * self.group_tables
        shard = table.buckets, table.salt, rows.vectors, table.frame
        block = queries.vectors, queries.ids, family.frames(queries.vectors), where
        rule = self.question.window, np.float32(family.base), np.array(self.hamming), chances
        found, q = Pairs.empty(budget + 2**16), 0
        while q < len(where):
            q, count = _sample_queries(*shard, *block, *rule, budget, q, found)
            yield found.take(slice(count))

    def query_work(self, rows: int) -> float:
        return self.budget(rows) * (60 + 2 * self.question.check_work) + 500 * self.group_tables


@lru_cache(maxsize=16)
def _chances(law: type[Family], bits: int, hamming: tuple[int, ...]) -> np.ndarray:
    """p(x) for one table, on the grid of separations."""
    return np.maximum(distance_probability(law.flip(grid(4096)), bits, hamming), 1e-9)[None]


@kernel
def _pool(buckets: Buckets, address: np.ndarray, hamming: np.ndarray, lines: np.ndarray) -> int:
    """Fill lines[k, h] with M[hamming[h], :] at the query's address; return the pool's size."""
    pool = 0
    for k in range(len(address)):
        for h in range(len(hamming)):
            matrix_line(buckets.starts, buckets.matrices, k, address[k], hamming[h], lines[k, h])
            pool += lines[k, h, 0]
    return pool


@kernel
def draw_rows(
    buckets: Buckets,
    address: np.ndarray,
    hamming: np.ndarray,
    budget: int,
    phase: float,
    out: np.ndarray,
) -> tuple[int, float]:
    """Put up to `budget` rows of the pool in `out`; return their number and the step between them.

    Ranks are evenly spaced from a random phase. Each member of the pool is then drawn with
    probability 1 / step, as with independent draws, but none twice.
    """
    lines = np.empty((len(address), len(hamming), buckets.matrices.shape[3]), np.int32)
    pool = _pool(buckets, address, hamming, lines)
    wanted = min(budget, pool)
    step = pool / max(wanted, 1)
    ranks = np.empty(wanted, np.int32)
    drawn, passed = 0, 0
    for k in range(len(address)):
        for h in range(len(hamming)):
            first, size = drawn, lines[k, h, 0]
            while drawn < wanted:
                rank = min(int((drawn + phase) * step), pool - 1) - passed
                if rank >= size:
                    break
                ranks[drawn] = rank
                drawn += 1
            these = slice(first, drawn)
            sample(buckets, k, address[k], hamming[h], lines[k, h], ranks[these], out[these])
            passed += size
    return drawn, step


@kernel
def _sample_queries(
    buckets: Buckets,
    salt: int,
    rows: np.ndarray,
    row_frame: np.ndarray,
    queries: np.ndarray,
    ids: np.ndarray,
    frames: np.ndarray,
    where: np.ndarray,
    window: Window,
    base: float,
    hamming: np.ndarray,
    chances: np.ndarray,
    budget: int,
    q: int,
    found: Pairs,
) -> tuple[int, int]:
    """Sample for queries from q on while there is room; return the next and the pairs' number."""
    query, row, gaps, weight = found
    count = 0
    while q < len(queries) and count + budget <= len(query):
        phase = scramble(salt, ids[q], 0) / 2**32
        drawn, step = draw_rows(buckets, where[q], hamming, budget, phase, row[count:])
        query[count : count + drawn].fill(q)
        end = keep_near(window, queries, rows, found, count, count + drawn)
        for i in range(count, end):
            position = grid_position(base, gaps[i], frames, q, row_frame, 0)
            weight[i] = step / interpolate(chances, 0, position)
        q, count = q + 1, end
    return q, count
