"""`scan`: in the buckets of some hash tables, check the pairs that pass a vote of their bits."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby, product
from typing import NamedTuple, Self

import numpy as np

from lshdask.cpu.kernels import is_cached, is_compiled
from lshdask.hashing.families import grid
from lshdask.metrics import METRICS, Ranges, Rows
from lshdask.options import Options
from lshdask.search.codes import CodedVectors, Coder, Comparison, loosest, room_for_pairs
from lshdask.search.crowding import GRADES
from lshdask.search.estimator import EVERYTHING, Fitting, Goal, Pairs, Pilot, Question, Share, salt
from lshdask.search.pilot import RoughCounter
from lshdask.search.scan import tuning
from lshdask.search.scan.hash_tables import Collisions, Hasher
from lshdask.search.scan.parameters import ScanParameters
from lshdask.search.scan.sketches import Sketcher, Sketches
from lshdask.search.scan.tiles import (
    TURN,
    Ballots,
    Buckets,
    Rule,
    Tile,
    in_buckets,
    meetings,
    scan_tiles,
)
from lshdask.search.scan.vote import Limits, inclusion

_ROUND_STREAM, _PLAIN_STREAM = 5, 6  # of random numbers
_SHARING_CELLS = 256  # of the grid of rdists
# Pairs count in the first table where they meet, so early tables have more work. This much of all
# the work is taken to be such, and each table to have this share of what the one before has.
_EARLY_WORK, _EARLY_DECAY = 0.25, 0.7
_LATE_WORK = 0.3  # of a table in which only crowded rows vote, beside one in which all do

_ROWS, _DIMENSIONS = 1024, 64  # of a made-up table


class ScanTable(NamedTuple):
    """What `scan` keeps for a shard. Buckets and tiles are laid out as they are needed."""

    sketcher: Sketcher
    rule: Rule
    sketches: Sketches
    searched: range  # the hash tables in which pairs are looked for


class _Side(NamedTuple):
    """The voters, or the rows that they vote on."""

    vectors: np.ndarray
    sketches: Sketches

    @property
    def coded(self) -> CodedVectors:
        return CodedVectors(self.vectors, self.sketches.places, self.sketches.coded)


@dataclass(frozen=True)
class Scan(ScanParameters):
    """A Horvitz–Thompson estimator with three random stages: the tables, thinning and the vote.

    In a self-join, the row of the lower rank is the voter. Otherwise the query is.
    """

    def tunes(self, options: Options) -> bool:
        return True

    def for_pilot(self, goal: Goal) -> Self:
        return replace(self, recall=goal.recall or self.recall)

    def tuned(self, pilot: Pilot, goal: Goal) -> Self:
        return tuning.tune(self, pilot, goal)

    def build(self, rows: Rows, rng: np.random.Generator, fitting: Fitting) -> ScanTable:
        # All shards have the same pivots, so what is fitted to those is the same for all.
        fitted = fitting.pivots if fitting.pivots and self.shares_planes else rows
        question = self.question
        family = question.draw(self.planes, fitted, rng, centred=True, rounded=True)
        passing = inclusion(question.family_type, self.planes, self.read)
        limits = Limits.of(family, float(question.window.most), passing, self.recall)

        searched = self._tables_of(fitting.round)
        # Earlier tables are needed too, to tell which pairs have met there.
        hashers = self._hashers(searched.stop, fitted, rng)
        sharing = np.ones((GRADES, _SHARING_CELLS + 1))
        if hashers:
            collisions = Collisions.of(question, hashers[0].family, fitted)
            rdists = grid(_SHARING_CELLS) * collisions.threshold
            grades = np.arange(GRADES)[:, None]
            sharing = collisions.in_some_bucket(self.table_shape, self.tables, rdists, grades)
        counter = None
        if fitting.pivots and self.sampled:
            counter = RoughCounter.of(question, fitting.pivots)

        coder = Coder.of(fitted.vectors, question.coded, rng)
        sketcher = Sketcher(
            family,
            self.planes,
            self.read,
            limits,
            hashers,
            coder,
            counter,
            self.thinning,
            fitting.crowds,
            salt(rng),
        )
        rule = Rule(np.float32(family.base), limits.table, passing, sharing.astype(np.float32))
        return ScanTable(sketcher, rule, sketcher.sketch(rows, fitting.threads), searched)

    def _tables_of(self, round: int | None) -> range:
        """Those of a round, or with None all. The last round has any plain tables too."""
        if round is None:
            return range(self.tables[-1])
        start = round * self.per_round
        return range(start, self.tables[-1] if round == self.rounds - 1 else start + self.per_round)

    def _hashers(self, tables: int, rows: Rows, rng: np.random.Generator) -> list[Hasher]:
        """Those of the first so many tables."""
        if not self.hashes:
            return []
        if not self.rounds:
            return [Hasher.drawn(self.question, self.table_shape, tables, rows, rng)]
        rounds = min(tables // self.per_round, self.rounds)
        hashers = [self._hasher_of(round, rows) for round in range(rounds)]
        if plain_tables := tables - rounds * self.per_round:
            # Not from `rng`, whose later draws must be the same in every round.
            own_rng = np.random.default_rng([self.question.seed, _PLAIN_STREAM])
            shape = self.table_shape.plain
            hashers.append(Hasher.drawn(self.question, shape, plain_tables, rows, own_rng))
        return hashers

    def _hasher_of(self, round: int, rows: Rows) -> Hasher:
        rng = np.random.default_rng([self.question.seed, _ROUND_STREAM, round])
        return Hasher.drawn(self.question, self.table_shape, self.per_round, rows, rng)

    def parts_of(self, rows: Rows, grades: np.ndarray, round: int) -> np.ndarray:
        parts = self._hasher_of(round, rows).parts(rows.vectors)
        if (graded_part := self.graded_part(round)) is not None:
            parts[grades > 0] = graded_part
        return parts

    def pairs(self, table: ScanTable, rows: Rows, queries: Rows) -> Iterator[Pairs]:
        return next(self.pairs_across([(table, rows)], queries, once=False))

    def pairs_across(
        self, shards: Sequence[tuple[ScanTable, Rows]], queries: Rows, once: bool
    ) -> Iterator[Iterator[Pairs]]:
        asking = None
        for table, rows in shards:
            if asking is None or not self.shares_planes:
                asking = _Side(queries.vectors, table.sketcher.sketch(queries))
            stored = _Side(rows.vectors, table.sketches)
            if once and self.ignores_shards:
                yield self._by_rank(table, asking, stored)
            else:
                skipped = np.zeros(len(queries.ids), np.int32)
                yield self._scan(table, asking, stored, skipped)

    def own_pairs(self, table: ScanTable, rows: Rows, share: Share) -> Iterator[Pairs]:
        side = _Side(rows.vectors, table.sketches)
        skipped = np.arange(1, len(rows.ids) + 1, dtype=np.int32)
        return self._scan(table, side, side, skipped, share)

    def _by_rank(self, table: ScanTable, asking: _Side, stored: _Side) -> Iterator[Pairs]:
        """The pairs of two parts of one table, just as `own_pairs` would find them in the whole."""
        ranks, stored_ranks = asking.sketches.ranks, stored.sketches.ranks
        yield from self._scan(table, asking, stored, stored_ranks.searchsorted(ranks).astype("i4"))
        skipped = ranks.searchsorted(stored_ranks).astype("i4")
        for pairs in self._scan(table, stored, asking, skipped):
            yield pairs._replace(query=pairs.row, row=pairs.query)

    def _scan(
        self,
        table: ScanTable,
        voters: _Side,
        rows: _Side,
        skipped: np.ndarray,
        share: Share = EVERYTHING,
    ) -> Iterator[Pairs]:
        """A share of the pairs. A voter passes over the first skipped[position] rows."""
        rule, sides = table.rule, (voters.sketches, rows.sketches)
        tolerance = loosest(voters.sketches.largest, rows.sketches.largest)
        comparison = Comparison(voters.coded, rows.coded, self.question.window, tolerance)
        room = Tile.empty(self.planes, len(rule.limits)), Ballots.empty()
        found = room_for_pairs(TURN)

        spans = self._spans(table.searched, share)
        for least_grade, numbers in groupby(spans, key=self._least_grade):
            for meeting, number in product(meetings(*sides, skipped, least_grade), numbers):
                buckets = in_buckets(*sides, skipped, meeting, number, spans[number])
                resume = 0, 0
                while resume[0] < len(buckets.visits):
                    count, resume = scan_tiles(
                        *sides, buckets, rule, comparison, *room, found, resume
                    )
                    if count:
                        yield found.take(slice(count))

    def _least_grade(self, table: int) -> int:
        """The grade that a pair must have, to be looked for in this table."""
        return int(np.searchsorted(self.tables, table, side="right"))

    def _spans(self, searched: range, share: Share) -> dict[int, tuple[float, float]]:
        """The tables that a share of the work has, each with the span of it that is the share's.

        The tables are laid end to end, each as long as its work, and cut into equal shares. A span
        is (start, stop), where the table runs from 0 to 1; either may lie beyond that.
        """
        numbers = np.array(searched)
        even, early = np.where(numbers < self.tables[0], 1, _LATE_WORK), _EARLY_DECAY**numbers
        work = (1 - _EARLY_WORK) * even / even.sum() + _EARLY_WORK * early / early.sum()
        # The ends of the share, on a scale where table t lies from t to t + 1.
        ends = np.append(0, work.cumsum()) / work.cumsum()[-1]
        start, stop = np.interp(share.ends, ends, searched.start + np.arange(len(ends))).tolist()
        return {
            table: (start - table, stop - table) for table in range(int(start), int(np.ceil(stop)))
        }


def must_compile() -> bool:
    """Whether the kernels are yet to be compiled, and there is a cache to hand them over in."""
    return is_cached(scan_tiles) and not is_compiled(scan_tiles)


def compile_kernels() -> None:
    """Compile the kernels with no table at hand, so that a second process can share that wait.

    A process compiles one kernel at a time. A run needs the largest last, so this starts with that.
    """
    metric = METRICS["angle"]
    question = Question(Ranges(metric, ((0, 60),)), _DIMENSIONS, _ROWS, _ROWS, "dense", seed=0)
    scan_no_tiles(question)

    rng = np.random.default_rng(0)
    vectors = rng.standard_normal((_ROWS, _DIMENSIONS), np.float32)
    rows = metric.prepare(vectors, np.arange(_ROWS), _DIMENSIONS)
    scan = Scan(question, groups=1, planes=128, read=32, recall=0.9, sides=8, hashes=1)
    list(scan.pairs(scan.build(rows, rng, Fitting(rows)), rows, rows))


def scan_no_tiles(question: Question) -> None:
    """Call the largest kernel with arrays of the right types, which takes no other kernel."""

    def none(dtype: type, axes: int) -> np.ndarray:
        return np.zeros((0,) * axes, dtype)

    floats, numbers, bytes_ = none(np.float32, 2), none(np.int32, 1), none(np.uint8, 1)
    sketches = Sketches(
        places=numbers,
        ranks=none(np.int64, 1),
        grades=bytes_,
        levels=bytes_,
        lots=bytes_,
        classes=none(np.uint16, 1),
        factors=floats,
        tiers=none(np.int64, 1),
        addresses=none(np.uint16, 2),
        by_table=none(np.uint16, 2),
        signs=none(np.uint64, 2),
        chosen=none(np.uint16, 2),
        codes=none(np.int8, 2),
        sizes=floats,
        largest=floats,
    )
    buckets = Buckets(0, np.float32(1), numbers, numbers, numbers, numbers, none(np.int64, 2))
    rule = Rule(np.float32(0), none(np.uint8, 2), floats, floats)
    side = CodedVectors(floats, numbers, sketches.coded)
    comparison = Comparison(side, side, question.window, np.float32(0))
    room = Tile.empty(0, 0), Ballots.empty(), Pairs.empty(0)
    scan_tiles(sketches, sketches, buckets, rule, comparison, *room, (0, 0))
