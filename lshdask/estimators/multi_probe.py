"""`multi-probe`: read the buckets that the query's margins make likeliest (Eq. 3)."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import ClassVar, NamedTuple, Self

import numpy as np

from lshdask.errors import InputError
from lshdask.estimators.base import Pairs, Question, Window, interpolate, keep_near
from lshdask.estimators.bucketed import Bucketed, Hashed, layout
from lshdask.hashing import separation
from lshdask.hashing.family import Family, grid_position
from lshdask.metrics import Rows
from lshdask.options import Options
from lshdask.simd import kernel, lowest_bit
from lshdask.tables.buckets import Buckets, addresses

_NODES = 64  # separations at which a query's p(x) is worked out; its log is interpolated between
_STEPS = 2048  # margins at which flip probabilities are tabulated


class Flips(NamedTuple):
    """Flip probabilities by margin, from 0 to `widest`."""

    widest: float
    reach: float  # the grid position of the last node
    at_nodes: np.ndarray  # [margin, node]
    at_target: np.ndarray  # [0, margin], at the distance that orders the buckets


@dataclass(frozen=True)
class MultiProbe(Bucketed):
    name = "multi-probe"
    accepts = ("tables", "bits", "samples", "groups", "family")
    weighted: ClassVar[bool] = True

    @classmethod
    def configure(cls, question: Question, options: Options) -> Self:
        if not question.law.directed:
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
        target = self.question.metric.to_gap(least + 0.75 * (most - least))  # 45° for 0° to 60°
        ends = separation(family, np.array([target, window.most]), table.frame, table.frame)
        flips = _flips(type(family), *map(float, ends))
        shard = table.buckets, rows.vectors, table.frame
        block = queries.vectors, addresses(margins, self.bits), margins
        rule = window, np.float32(family.base), flips, self.probes, self.weighted
        found, q = Pairs.empty(len(rows.ids) + 2**16), 0
        while q < len(margins):
            q, count = _probe_queries(*shard, *block, *rule, q, found)
            yield found.take(slice(count))

    def query_work(self, rows: int) -> float:
        # Real vectors crowd into few buckets, and a query is likeliest to probe just those.
        probed = self.probes * self.group_tables
        return 100 * probed + min(8 * probed * rows / 2**self.bits, rows) * self.question.check_work


@lru_cache(maxsize=16)
def _flips(law: type[Family], target: float, farthest: float) -> Flips:
    widest, reach = float(law.margin_at(np.array(1e-9))), max(farthest, 1e-12) ** 0.5
    margins = np.linspace(0, widest, _STEPS + 1)[:, None]
    at_nodes = law.flip_given(margins, np.linspace(0, reach, _NODES) ** 2)
    at_target = law.flip_given(margins.T, np.array(target))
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
def _probe_queries(
    buckets: Buckets,
    rows: np.ndarray,
    frame: np.ndarray,
    queries: np.ndarray,
    where: np.ndarray,
    margins: np.ndarray,
    window: Window,
    base: float,
    flips: Flips,
    probes: int,
    weighted: bool,
    q: int,
    found: Pairs,
) -> tuple[int, int]:
    """Probe for queries from q on while there is room; return the next and the pairs' number."""
    starts, members, _ = buckets
    query, row, gaps, weight = found
    bits, count = margins.shape[1] // len(starts), 0
    # A row met in several tables is measured once, and counted once for each.
    times, met = np.zeros(len(rows), np.int32), np.zeros(len(rows) // 64 + 1, np.uint64)
    masks, spans = np.empty(probes, np.int32), np.empty((probes, 2), np.int32)
    positions, at_target = np.empty(bits), np.empty(bits)
    chances = np.empty((1, flips.at_nodes.shape[1]))
    while q < len(queries) and count + len(rows) <= len(query):
        chances.fill(0)
        for k in range(len(starts)):
            for bit in range(bits):
                positions[bit] = min(abs(margins[q, k * bits + bit]) / flips.widest, 0.999999)
                at_target[bit] = interpolate(flips.at_target, 0, positions[bit])
            likeliest(at_target, masks)
            _add_chances(flips.at_nodes, positions, masks, chances[0])
            for n in range(probes):
                bucket = where[q, k] ^ masks[n]
                spans[n, 0], spans[n, 1] = starts[k, bucket], starts[k, bucket + 1]
            for n in range(probes):
                for member in range(spans[n, 0], spans[n, 1]):
                    x = members[k, member]
                    times[x] += 1
                    met[x >> 6] |= np.uint64(1) << np.uint64(x & 63)
        end = count
        for w in range(len(met)):
            while met[w]:
                x = w * 64 + lowest_bit(met[w])
                met[w] &= met[w] - np.uint64(1)
                query[end], row[end], weight[end] = q, x, times[x]
                times[x] = 0
                end += 1
        end = keep_near(window, queries, rows, found, count, end)
        for n in range(chances.shape[1]):
            chances[0, n] = np.log(max(chances[0, n], 1e-9))
        for i in range(count, end):
            position = min(grid_position(base, gaps[i], frame, 0, frame, 0) / flips.reach, 0.999999)
            weight[i] = weight[i] / np.exp(interpolate(chances, 0, position)) if weighted else 1
        q, count = q + 1, end
    return q, count
