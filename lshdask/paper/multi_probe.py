"""`multi-probe`: read the buckets that the query's margins make likeliest (Eq. 3)."""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple, Self

import numpy as np

from lshdask.cpu import costs
from lshdask.cpu.kernels import kernel
from lshdask.cpu.simd import lowest_bit, prefetch
from lshdask.errors import InputError
from lshdask.hashing import separation
from lshdask.hashing.families import Family
from lshdask.metrics import Rows
from lshdask.options import Options
from lshdask.paper.budgets import Tunable
from lshdask.paper.table_method import (
    GIVEN_DEPTH,
    Buckets,
    Chances,
    Hashed,
    Marks,
    addresses,
    layout,
    mark,
    past,
)
from lshdask.search.estimator import Question, interpolate

_NODES = 64  # separations at which a query's p(x) is worked out; its log is interpolated between
_STEPS = 2048  # margins at which flip probabilities are tabulated
_TRIED = 48  # random queries from which the pilot learns what probing finds


class Flips(NamedTuple):
    """Flip probabilities by margin, from 0 to `widest`."""

    widest: float
    last_node: float  # the grid position of the last node
    at_nodes: np.ndarray  # [margin, node]
    at_target: np.ndarray  # [0, margin], at the distance that orders the buckets


@dataclass(frozen=True)
class MultiProbe(Tunable):
    name = "multi-probe"
    samples_rows = False
    accepts = ("tables", "bits", "samples", "groups", "family")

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

    def draw(self, table: Hashed, queries: Rows, rates: np.ndarray, marks: Marks) -> Chances:
        family, window, metric = table.family, self.question.window, self.question.metric
        least, most = metric.to_distance(np.array([window.least, window.most]))
        target = metric.to_rdist(least + 0.75 * (most - least))  # 45° for 0° to 60°
        usual = np.median(table.factors[:: len(table.factors) // 64 + 1], 0)
        near, far = separation(family, np.array([target, window.most]), usual, usual).tolist()
        flips = _flips(type(family), near, 1.0 if self.centred else far)
        margins, phases = family.margins(queries.vectors), self.phases(table, queries)
        where, found = addresses(margins, self.bits), np.empty((len(rates), 2, _NODES))
        _probe(table.buckets, where, margins, flips, self.probes, rates, phases, marks, found)
        expected = -np.log(found[:, 1].clip(1e-30)) if self.sampled else found[:, 0]
        logs = np.log(expected.clip(1e-9)).ravel()

        def chances(query: np.ndarray, roots: np.ndarray) -> np.ndarray:
            part, node = np.modf((roots / flips.last_node).clip(max=0.999999) * (_NODES - 1))
            at = query * _NODES + node.astype(np.intp)
            times = np.exp(logs[at] + part * (logs[at + 1] - logs[at]))
            return -np.expm1(-times) if self.sampled else times

        return chances

    def resized(self, tables: int, bits: int, depth: int) -> Self:
        tables, shards = tables * self.groups, self.question.shards
        samples = (
            self.samples if depth == GIVEN_DEPTH else tables * shards * 2 ** min(depth + 1, bits)
        )
        return replace(self, tables=tables, bits=bits, samples=samples)

    def landing(self, separations: np.ndarray, target: float) -> np.ndarray:
        family_type, rng = self.question.family_type, np.random.default_rng(0)
        flips, masks = _flips(family_type, target, 1.0), np.empty(self.probes, np.int32)
        found, work = np.zeros(_NODES), np.empty((self.bits + 3, _NODES), np.float32)
        for margins in family_type.margin_at(rng.uniform(1e-6, 0.5, (_TRIED, self.bits))):
            _plan(flips, margins.astype(np.float32), masks, work)
            found += work[-1] / _TRIED
        logs = np.log(found.clip(1e-12))
        return np.exp(np.interp(np.sqrt(separations), np.linspace(0, 1, _NODES), logs))

    def query_work(self, rows: int) -> float:
        # Real vectors crowd into few buckets, and a query is likeliest to probe just those.
        tables, probed = self.group_tables, self.probes * self.group_tables
        guess = min(costs.PROBE_CROWDING * probed * rows / 2**self.bits, rows)
        drawn = self.drawn / self.groups * rows / self.question.rows or guess
        return costs.probing(tables, self.bits, probed) + self.checking_work(rows, drawn)


@lru_cache(maxsize=16)
def _flips(family_type: type[Family], target: float, farthest: float) -> Flips:
    widest, last_node = float(family_type.margin_at(np.array(1e-9))), max(farthest, 1e-12) ** 0.5
    margins = np.linspace(0, widest, _STEPS + 1)[:, None]
    at_nodes = family_type.flip_given(margins, np.linspace(0, last_node, _NODES) ** 2)
    at_target = family_type.flip_given(margins.T, np.array(target))
    at_nodes = at_nodes.clip(1e-7, 1 - 1e-4).astype(np.float32)
    return Flips(widest, last_node, at_nodes, at_target.clip(1e-12, 1 - 1e-9))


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
def _plan(flips: Flips, margins: np.ndarray, masks: np.ndarray, work: np.ndarray) -> None:
    """Choose one table's buckets, and set work[-1] to a row's chance of them, at each node."""
    widest, _, table, at_target = flips
    bits, nodes, one = len(margins), work.shape[1], np.float32(1)
    unflipped, term, total, likely = work[-3], work[-2], work[-1], np.empty(bits)
    unflipped.fill(1)
    for bit in range(bits):
        position = min(abs(margins[bit]) / widest, 0.999999)
        likely[bit] = interpolate(at_target, 0, position)
        step = int(position * _STEPS)
        part = np.float32(position * _STEPS - step)
        for n in range(nodes):
            flip = table[step, n] + part * (table[step + 1, n] - table[step, n])
            work[bit, n] = flip / (one - flip)
            unflipped[n] *= one - flip
    likeliest(likely, masks)
    total.fill(0)
    for mask in masks:
        term.fill(1)
        word = np.uint64(mask)
        while word:
            bit = lowest_bit(word)
            word &= word - np.uint64(1)
            for n in range(nodes):
                term[n] *= work[bit, n]
        for n in range(nodes):
            total[n] += term[n]
    for n in range(nodes):
        total[n] = min(total[n] * unflipped[n], one)


@kernel
def _probe(
    buckets: Buckets,
    where: np.ndarray,
    margins: np.ndarray,
    flips: Flips,
    probes: int,
    rates: np.ndarray,
    phases: np.ndarray,
    marks: Marks,
    found: np.ndarray,
) -> None:
    """Mark a share of the rows in each query's likeliest buckets.

    At each node, found[query] gets the times that a row is expected, and its chance of none.
    """
    starts, members, _ = buckets
    words, times = marks
    tables, bits = len(starts), margins.shape[1] // len(starts)
    masks, spans = np.empty((tables, probes), np.int32), np.empty((tables * probes, 3))
    work = np.empty((bits + 3, found.shape[2]), np.float32)
    for q in range(len(where)):
        found[q, 0], found[q, 1] = 0, 1
        rate, step, count = rates[q], 1 / rates[q], 0
        for k in range(tables):
            _plan(flips, margins[q, k * bits : (k + 1) * bits], masks[k], work)
            for n in range(found.shape[2]):
                found[q, 0, n] += rate * work[-1, n]
                found[q, 1, n] *= 1 - rate * work[-1, n]
            for n in range(probes):
                prefetch(starts, k * starts.shape[1] + (where[q, k] ^ masks[k, n]))
        for k in range(tables):
            before = 0
            for n in range(probes):
                bucket = where[q, k] ^ masks[k, n]
                start, end = starts[k, bucket], starts[k, bucket + 1]
                place = start + past(phases[q, k] * step, before, step, rate)
                spans[count, 0], spans[count, 1], spans[count, 2] = k, place, end
                count += place < end
                before += end - start
                prefetch(members, k * members.shape[1] + start)
        mark(words, times, q, members, spans, count, step)
