"""`multi-probe`: read the buckets that the query's margins make likeliest (Eq. 3)."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import ClassVar, NamedTuple, Self

import numpy as np

from lshdask.core.errors import InputError
from lshdask.core.metrics import Rows
from lshdask.core.options import Options
from lshdask.core.simd import kernel, lowest_bit, prefetch
from lshdask.hashing import separation
from lshdask.hashing.family import Family, grid_position
from lshdask.methods.estimator import Pairs, Question, Window, interpolate, keep_near
from lshdask.methods.paper.counts_matrices import Buckets, addresses
from lshdask.methods.paper.tables import Bucketed, Hashed, layout

_NODES = 64  # separations at which a query's p(x) is worked out; its log is interpolated between
_STEPS = 2048  # margins at which flip probabilities are tabulated
_TOGETHER = 64  # queries that share one pass over the rows
_RUN = 4  # words of 64 rows that they check at a time


class Flips(NamedTuple):
    """Flip probabilities by margin, from 0 to `widest`."""

    widest: float
    reach: float  # the grid position of the last node
    at_nodes: np.ndarray  # [margin, node]
    at_target: np.ndarray  # [0, margin], at the distance that orders the buckets


class Met(NamedTuple):
    """What some queries met. A row in several tables is measured once, and counts for each."""

    times: np.ndarray
    bitmaps: np.ndarray  # a bit for each row
    chances: np.ndarray  # at each node, the log of the expected times


@dataclass(frozen=True)
class MultiProbe(Bucketed):
    name = "multi-probe"
    accepts = ("tables", "bits", "samples", "groups", "family")
    weighted: ClassVar[bool] = True

    @classmethod
    def configure(cls, question: Question, options: Options) -> Self:
        if not question.family_type.directed:
            raise InputError(
                f"{cls.name} orders buckets by how firmly the query holds each bit, and the "
                f"sampled bits of the {question.metric.name} metric are all equally firm; "
                f"use lsh-count or scan"
            )
        return cls(question, *layout(question, options))

    @property
    def probes(self) -> int:
        """Buckets read in each table. What they hold must not affect this, or it would bias."""
        return min(max(round(self.samples / self.tables / self.question.shards), 1), 2**self.bits)

    def pairs(self, table: Hashed, rows: Rows, queries: Rows) -> Iterator[Pairs]:
        family, window = table.family, self.question.window
        margins = family.margins(queries.vectors)
        least, most = self.question.metric.to_distance(np.array([window.least, window.most]))
        target = self.question.metric.to_rdist(least + 0.75 * (most - least))  # 45° for 0° to 60°
        ends = separation(
            family, np.array([target, window.most]), table.row_factors, table.row_factors
        )
        flips = _flips(type(family), *map(float, ends))
        where, words = addresses(margins, self.bits), -(-len(rows.ids) // 64)
        together = min(_TOGETHER, len(where))
        met = Met(
            np.zeros((together, len(rows.ids)), np.min_scalar_type(self.group_tables)),
            np.zeros((together, words), np.uint64),
            np.empty((together, _NODES)),
        )
        rule = window, np.float32(family.base), table.row_factors, flips.reach, self.weighted
        found = Pairs.empty(2**16 + together * _RUN * 64)
        for first in range(0, len(where), _TOGETHER):
            these, word = slice(first, first + _TOGETHER), 0
            _probe(table.buckets, where[these], margins[these], flips, self.probes, met)
            while word < words:
                word, count = _check(rows.vectors, queries.vectors, first, met, *rule, word, found)
                yield found.take(slice(count))

    def task_bytes(self, rows: int) -> float:
        return _TOGETHER * rows * (np.min_scalar_type(self.group_tables).itemsize + 1 / 8)

    def query_work(self, rows: int) -> float:
        # Real vectors crowd into few buckets, and a query is likeliest to probe just those.
        probed = self.probes * self.group_tables
        return 100 * probed + min(8 * probed * rows / 2**self.bits, rows) * self.question.check_work


@lru_cache(maxsize=16)
def _flips(family_type: type[Family], target: float, farthest: float) -> Flips:
    widest, reach = float(family_type.margin_at(np.array(1e-9))), max(farthest, 1e-12) ** 0.5
    margins = np.linspace(0, widest, _STEPS + 1)[:, None]
    at_nodes = family_type.flip_given(margins, np.linspace(0, reach, _NODES) ** 2)
    at_target = family_type.flip_given(margins.T, np.array(target))
    return Flips(widest, reach, *(p.clip(1e-12, 1 - 1e-9) for p in (at_nodes, at_target)))


@kernel
def likeliest(flips: np.ndarray, masks: np.ndarray) -> None:
    """Fill `masks` with the likeliest sets of flipped bits, best first.

    Each bit in turn is tried on the best sets so far, and the two sorted lists are merged.
    """
    costs, spare_costs = np.zeros(len(masks)), np.zeros(len(masks))
    spare, known = np.zeros(len(masks), np.int32), 1
    masks[0] = 0
    for bit in range(len(flips)):
        masks[0] |= (flips[bit] > 0.5) << bit
    for bit in range(len(flips)):
        cost = abs(np.log(flips[bit] / (1 - flips[bit])))
        if known == len(masks) and cost >= costs[-1]:
            continue
        for n in range(known):
            spare[n], spare_costs[n] = masks[n], costs[n]
        kept, flipped = 0, 0
        for n in range(min(2 * known, len(masks))):
            if kept < known and spare_costs[kept] <= spare_costs[flipped] + cost:
                masks[n], costs[n] = spare[kept], spare_costs[kept]
                kept += 1
            else:
                masks[n], costs[n] = spare[flipped] ^ 1 << bit, spare_costs[flipped] + cost
                flipped += 1
        known = min(2 * known, len(masks))


@kernel
def _add_chances(
    table: np.ndarray, positions: np.ndarray, masks: np.ndarray, chances: np.ndarray
) -> None:
    """Add, at each node, the probability that a row lands in one of the masks' buckets."""
    nodes = len(chances)
    odds = np.empty((len(positions), nodes))
    unflipped, term, total = np.ones(nodes), np.ones(nodes), np.zeros(nodes)
    for bit in range(len(positions)):
        scaled = positions[bit] * (len(table) - 1)
        step = int(scaled)
        for n in range(nodes):
            flip = table[step, n] + (scaled - step) * (table[step + 1, n] - table[step, n])
            odds[bit, n] = flip / (1 - flip)
            unflipped[n] *= 1 - flip
    for mask in masks:
        term.fill(1)
        word = np.uint64(mask)
        while word:
            bit = lowest_bit(word)
            word &= word - np.uint64(1)
            for n in range(nodes):
                term[n] *= odds[bit, n]
        for n in range(nodes):
            total[n] += term[n]
    for n in range(nodes):
        chances[n] += unflipped[n] * total[n]


@kernel
def _probe(
    buckets: Buckets, where: np.ndarray, margins: np.ndarray, flips: Flips, probes: int, met: Met
) -> None:
    """Mark the rows in each query's likeliest buckets, and work out its chances."""
    starts, members, _ = buckets
    times, bitmaps, chances = met
    bits = margins.shape[1] // len(starts)
    masks, spans = np.empty(probes, np.int32), np.empty((probes, 2), np.int32)
    positions, at_target = np.empty(bits), np.empty(bits)
    chances.fill(0)
    for q in range(len(where)):
        for k in range(len(starts)):
            for bit in range(bits):
                positions[bit] = min(abs(margins[q, k * bits + bit]) / flips.widest, 0.999999)
                at_target[bit] = interpolate(flips.at_target, 0, positions[bit])
            likeliest(at_target, masks)
            _add_chances(flips.at_nodes, positions, masks, chances[q])
            for n in range(probes):
                bucket = where[q, k] ^ masks[n]
                spans[n, 0], spans[n, 1] = starts[k, bucket], starts[k, bucket + 1]
                prefetch(members, k * members.shape[1] + spans[n, 0])
            for n in range(probes):
                for member in range(spans[n, 0], spans[n, 1]):
                    x = members[k, member]
                    times[q, x] += 1
                    bitmaps[q, x >> 6] |= np.uint64(1) << np.uint64(x & 63)
        for n in range(chances.shape[1]):
            chances[q, n] = np.log(max(chances[q, n], 1e-9))


@kernel
def _check(
    rows: np.ndarray,
    queries: np.ndarray,
    first: int,
    met: Met,
    window: Window,
    base: float,
    row_factors: np.ndarray,
    reach: float,
    weighted: bool,
    word: int,
    found: Pairs,
) -> tuple[int, int]:
    """Measure and unmark rows from `word` on while there is room; return the next word and a count.

    All the queries take their turn on one run of rows, while that is in cache.
    """
    times, bitmaps, chances = met
    query, row, rdists, weight, _ = found
    count = 0
    while word < bitmaps.shape[1] and count + len(bitmaps) * _RUN * 64 <= len(query):
        end = count
        for q in range(len(bitmaps)):
            for w in range(word, min(word + _RUN, bitmaps.shape[1])):
                while bitmaps[q, w]:
                    x = w * 64 + lowest_bit(bitmaps[q, w])
                    bitmaps[q, w] &= bitmaps[q, w] - np.uint64(1)
                    query[end], row[end], weight[end] = first + q, x, times[q, x]
                    times[q, x] = 0
                    end += 1
        end = keep_near(window, queries, rows, found, count, end)
        for i in range(count, end):
            position = min(
                grid_position(base, rdists[i], row_factors, 0, row_factors, 0) / reach, 0.999999
            )
            chance = np.exp(interpolate(chances, query[i] - first, position))
            weight[i] = weight[i] / chance if weighted else 1
        word, count = word + _RUN, end
    return word, count
