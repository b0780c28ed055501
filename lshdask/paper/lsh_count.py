"""`lsh-count`: sample the buckets at chosen Hamming distances from the query's (Eq. 2).

The *Hamming sampler* draws rows evenly from the buckets at given distances from an address.
"""

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import ClassVar, Self

import numpy as np

from lshdask.cpu import costs
from lshdask.cpu.kernels import kernel
from lshdask.cpu.simd import prefetch, scrambled
from lshdask.errors import InputError
from lshdask.hashing.families import Family, grid
from lshdask.metrics import Rows
from lshdask.options import Options
from lshdask.paper.bounds import distance_probability
from lshdask.paper.budgets import Tunable
from lshdask.paper.table_method import (
    GIVEN_DEPTH,
    SPANS,
    Buckets,
    Chances,
    Hashed,
    Marks,
    addresses,
    layout,
    mark,
    matrix_line,
    past,
)
from lshdask.search.codes import u
from lshdask.search.estimator import Question

_CELLS = 4096


@kernel
def pool_sizes(buckets: Buckets, where: np.ndarray, hamming: np.ndarray) -> np.ndarray:
    """[query, table]: the rows at those distances from the query's address, the paper's C_q(I)."""
    starts, _, matrices = buckets
    sizes, line = np.zeros(where.shape, np.int64), np.empty(matrices.shape[3], np.int32)
    for q in range(len(where)):
        for k in range(where.shape[1]):
            for s in hamming:
                matrix_line(starts, matrices, k, where[q, k], s, line)
                sizes[q, k] += line[0]
    return sizes


@kernel
def sample(
    buckets: Buckets,
    where: np.ndarray,
    hamming: np.ndarray,
    steps: np.ndarray,
    firsts: np.ndarray,
    marks: Marks,
) -> None:
    """Algorithm 2: of query q's pool in table k, mark every steps[q]-th rank from firsts[q, k].

    The paper tosses a coin for each bit of each sample; a rank below M_i[s, 0] holds all those
    tosses. The rows whose next flipped bit is a have the next M_j[s - 1, a + 1] ranks, j being i
    with that bit flipped. Samples share their way down, and a branch with none is never entered.
    """
    starts, members, matrices = buckets
    words, times = marks
    bits, tables = matrices.shape[3], where.shape[1]
    # Branches to enter: an address, its flips left and the first bit that may flip; its first rank.
    stack, ranks = np.empty((bits * bits + 2, 3), np.int64), np.empty(bits * bits + 2)
    spans = np.empty((SPANS + bits + 1, 3))
    for q in range(len(where)):
        step, rate, count = steps[q], 1 / steps[q], 0
        for k in range(tables):
            later = min(k + 2, tables - 1)
            for a in range(3, bits if hamming[-1] else 4):
                prefetch(starts, later * starts.shape[1] + (where[q, later] ^ (a > 3) << a))
            passed = 0
            for distance in hamming:
                stack[0, 0], stack[0, 1], stack[0, 2] = where[q, k], distance, 0
                ranks[0], depth = past(firsts[q, k], passed, step, rate), 1
                while depth:
                    depth -= 1
                    i, s, first, before = stack[depth, 0], stack[depth, 1], ranks[depth], 0
                    if s <= 1:
                        for a in range(bits - 1, stack[depth, 2] - 1 if s else bits - 2, -1):
                            j = u(i ^ s << a)
                            start, end = starts[u(k), j], starts[u(k), j + u(1)]
                            place = start + past(first, before, step, rate)
                            spans[u(count), 0], spans[u(count), 1] = k, place
                            spans[u(count), 2] = end
                            count += place < end
                            before += end - start
                            prefetch(members, k * members.shape[1] + start * (place < end))
                    else:
                        for a in range(bits - 2, stack[depth, 2] - 1, -1):
                            size = matrices[k, s - 2, i ^ 1 << a, a + 1]
                            stack[depth, 0], stack[depth, 1] = i ^ 1 << a, s - 1
                            stack[depth, 2], ranks[depth] = a + 1, past(first, before, step, rate)
                            depth += ranks[depth] < size
                            before += size
                    passed += before * (s == distance)
                    if count >= SPANS:
                        mark(words, times, q, members, spans, count, step)
                        count = 0
        mark(words, times, q, members, spans, count, step)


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
