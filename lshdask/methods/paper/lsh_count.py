"""`lsh-count`: sample the buckets at chosen Hamming distances from the query's (Eq. 2)."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import ClassVar, Self

import numpy as np

from lshdask.core.errors import InputError
from lshdask.core.metrics import Rows
from lshdask.core.options import Options
from lshdask.core.simd import kernel, scramble
from lshdask.hashing.family import Family, grid, grid_position
from lshdask.methods.estimator import Pairs, Question, Window, interpolate, keep_near
from lshdask.methods.paper.bounds import distance_probability
from lshdask.methods.paper.counts_matrices import Buckets, addresses
from lshdask.methods.paper.hamming_sampler import draw_rows, pool_size
from lshdask.methods.paper.tables import Bucketed, Hashed, layout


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
        return np.array([pool_size(table.buckets, address, hamming, lines) for address in where])

    def pairs(self, table: Hashed, rows: Rows, queries: Rows) -> Iterator[Pairs]:
        family, budget = table.family, self.budget(len(rows.ids))
        where = addresses(family.margins(queries.vectors), self.bits)
        chances = _chances(type(family), self.bits, self.hamming) * self.group_tables
        shard = table.buckets, table.salt, rows.vectors, table.row_factors
        block = queries.vectors, queries.ids, family.factors(queries.vectors), where
        rule = self.question.window, np.float32(family.base), np.array(self.hamming), chances
        found, q = Pairs.empty(budget + 2**16), 0
        while q < len(where):
            q, count = _sample_queries(*shard, *block, *rule, budget, q, found)
            yield found.take(slice(count))

    def query_work(self, rows: int) -> float:
        return self.budget(rows) * (60 + 2 * self.question.check_work) + 500 * self.group_tables


@lru_cache(maxsize=16)
def _chances(family_type: type[Family], bits: int, hamming: tuple[int, ...]) -> np.ndarray:
    """p(x) for one table, on the grid of separations."""
    return np.maximum(distance_probability(family_type.flip(grid(4096)), bits, hamming), 1e-9)[None]


@kernel
def _sample_queries(
    buckets: Buckets,
    salt: int,
    rows: np.ndarray,
    row_factors: np.ndarray,
    queries: np.ndarray,
    ids: np.ndarray,
    factors: np.ndarray,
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
    query, row, rdists, weight, _ = found
    count = 0
    while q < len(queries) and count + budget <= len(query):
        phase = scramble(salt, ids[q], 0) / 2**32
        drawn, step = draw_rows(buckets, where[q], hamming, budget, phase, row[count:])
        query[count : count + drawn].fill(q)
        end = keep_near(window, queries, rows, found, count, count + drawn)
        for i in range(count, end):
            position = grid_position(base, rdists[i], factors, q, row_factors, 0)
            weight[i] = step / interpolate(chances, 0, position)
        q, count = q + 1, end
    return q, count
