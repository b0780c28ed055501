"""`lsh-count`: sample the buckets at chosen Hamming distances from the query's (Eq. 2)."""

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import ClassVar, Self

import numpy as np

from lshdask.core.errors import InputError
from lshdask.core.metrics import Rows
from lshdask.core.options import Options
from lshdask.cpu import costs
from lshdask.cpu.simd import scrambled
from lshdask.hashing.family import Family, grid
from lshdask.methods.estimator import Question
from lshdask.methods.paper.bounds import distance_probability
from lshdask.methods.paper.counts_matrices import addresses
from lshdask.methods.paper.hamming_sampler import pool_sizes, sample
from lshdask.methods.paper.marks import Marks
from lshdask.methods.paper.tables import GIVEN_DEPTH, Chances, Hashed, layout
from lshdask.methods.paper.tuning import Tunable

_CELLS = 4096


@dataclass(frozen=True)
class LshCount(Tunable):
    hamming: tuple[int, ...]  # I

    name = "lsh-count"
    samples_rows = True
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

    def draw(self, table: Hashed, queries: Rows, rates: np.ndarray, marks: Marks) -> Chances:
        """Ranks are evenly spaced from a random phase: as likely as any draw, but none twice."""
        where, hamming = (
            addresses(table.family.margins(queries.vectors), self.bits),
            np.array(self.hamming),
        )
        if self.sampled:
            steps = 1 / rates
            firsts = self.phases(table, queries) * steps[:, None]
        else:
            sizes = pool_sizes(table.buckets, where, hamming)
            steps = np.maximum(sizes.sum(1) / self.budget(len(table.factors)), 1)
            starts = (scrambled(table.salt, queries.draw_ids, 0) + 0.5) / 2**32 * steps
            firsts = (starts[:, None] - (sizes.cumsum(1) - sizes)) % steps[:, None]
        sample(table.buckets, where, hamming, steps, firsts, marks)
        landing = _landing(type(table.family), self.bits, self.hamming)

        def chances(query: np.ndarray, roots: np.ndarray) -> np.ndarray:
            part, cell = np.modf(roots * _CELLS)
            below, above = landing[cell.astype(np.intp)], landing[cell.astype(np.intp) + 1]
            each = (below + part * (above - below)) / steps[query]
            return 1 - (1 - each) ** self.group_tables if self.sampled else each * self.group_tables

        return chances

    def resized(self, tables: int, bits: int, depth: int) -> Self:
        hamming = self.hamming if depth == GIVEN_DEPTH else tuple(range(min(depth, bits) + 1))
        return replace(self, tables=tables * self.groups, bits=bits, hamming=hamming)

    def landing(self, separations: np.ndarray, target: float) -> np.ndarray:
        flips = self.question.family_type.flip(separations)
        return distance_probability(flips, self.bits, self.hamming)

    def query_work(self, rows: int) -> float:
        drawn = self.drawn / self.groups * rows / self.question.rows or self.budget(rows)
        tables, bits = self.group_tables, self.bits
        # A branch is entered only if it holds a sample.
        looked = tables * (1.0 + bits * sum(map(bool, self.hamming))) * (1 if self.sampled else 2)
        for s in self.hamming:
            for depth in range(2, s + 1):
                looked += min(tables * math.comb(bits, depth), drawn * bits / 2)
        buckets = min(tables * sum(math.comb(bits, s) for s in self.hamming), drawn)
        return costs.hamming_sampling(tables, looked, buckets) + self.checking_work(rows, drawn)


@lru_cache(maxsize=16)
def _landing(family_type: type[Family], bits: int, hamming: tuple[int, ...]) -> np.ndarray:
    """p(x) for one table, on the grid of separations."""
    return distance_probability(family_type.flip(grid(_CELLS)), bits, hamming).clip(1e-9, 1)
