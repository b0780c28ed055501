"""`scan`: check the rows that agree with the query on enough of its strongest planes."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, NamedTuple, Self

import numpy as np

from lshdask.core.metrics import Rows
from lshdask.core.options import Options
from lshdask.cpu.simd import aligned, reduce_aligned, scrambled
from lshdask.hashing.family import ALONG, Family
from lshdask.methods.candidates import (
    NOT_OWN,
    TILE,
    WORDS,
    CodedVectors,
    Comparison,
    room_for_pairs,
)
from lshdask.methods.codes import STEP, Coder, largest, loosest
from lshdask.methods.density import RoughCounter
from lshdask.methods.directions import directions
from lshdask.methods.estimator import Goal, Home, Pairs, Pilot, salt
from lshdask.methods.scan import repeats, routing, tuning
from lshdask.methods.scan.inclusion import even_limits, inclusion
from lshdask.methods.scan.kernel import MOST_VISITORS, Ballots, QueryBlock, Tiles, scan_tiles
from lshdask.methods.scan.knots import KNOTS, Knots, VoteRule, fill_limits
from lshdask.methods.scan.layout import Layout, arrange
from lshdask.methods.scan.parameters import ScanParameters
from lshdask.methods.scan.routing import Routed
from lshdask.methods.scan.sketches import Sketcher, Sketches
from lshdask.methods.scan.slices import slice_tile
from lshdask.methods.scan.steps import Visits
from lshdask.methods.scan.thinning import can_thin, thinning_masks
from lshdask.methods.scan.tile_survey import TileTally

_FEWEST_PLANES = 64  # for a draw of which only the factors are used


class Slices(NamedTuple):
    """`scan`'s table: a shard's rows in tiles. Within each they are in order along the mean."""

    sketcher: Sketcher
    layout: Layout | None
    order: np.ndarray  # the shard's row at each position
    positions: np.ndarray  # the reverse
    bits: np.ndarray  # [tile, plane, word]
    masks: np.ndarray  # [tile, line, word] of thinning
    knots: Knots
    sketches: Sketches  # by position
    grades: np.ndarray  # [tile] the highest of its rows'
    largest: np.ndarray  # each of the codes' sizes
    salt: int

    def __reduce__(self) -> tuple[Any, ...]:
        return reduce_aligned(self)


class Sketched(NamedTuple):
    """Some queries, ready for any shard that shares their planes."""

    vectors: np.ndarray
    places: np.ndarray  # int32: which of the vectors each query is
    sketches: Sketches
    routed: Routed | None  # with a layout
    largest: np.ndarray  # each of the codes' sizes
    own: int  # NOT_OWN; or they are the shard's own rows, from this position on


@dataclass(frozen=True)
class Scan(ScanParameters):
    """A Horvitz–Thompson estimator with three random stages: visiting, thinning and the vote."""

    def tunes(self, options: Options) -> bool:
        return True

    def for_pilot(self, goal: Goal, tunable: bool) -> Self:
        scan = replace(self, recall=goal.recall or self.recall)
        return tuning.with_trial_cells(scan) if tunable and goal.skipping else scan

    def layout_tally(self, layout: Layout | None, rows: Rows, pilot: int) -> TileTally | None:
        return TileTally(self.question, layout, rows, pilot) if layout else None

    def tuned(self, pilot: Pilot, goal: Goal) -> Self:
        return tuning.tune(self, pilot, goal)

    def arrange(self, rows: Rows, rng: np.random.Generator, pivots: Rows) -> Layout:
        return arrange(self.question, rows, pivots, self._alongs(rows, pivots, rng), rng)

    def build(
        self, rows: Rows, rng: np.random.Generator, pivots: Rows | None, layout: Layout | None
    ) -> Slices:
        sketcher = self._draw_sketcher(rows, rng, pivots)
        order = layout.order if layout else self._order_along_mean(rows, rng)
        starts = range(0, len(order), TILE)
        sketches = sketcher.empty(len(order))
        bits = aligned((len(starts), self.planes, WORDS), np.uint64)
        for tile, start in enumerate(starts):
            these = slice(start, start + TILE)
            margins = sketcher.fill(rows.take(order[these]), sketches.take(these))
            slice_tile(margins, bits[tile])
        positions = np.empty_like(order)
        positions[order] = np.arange(len(order), dtype=order.dtype)
        return Slices(
            sketcher,
            layout,
            order,
            positions,
            bits,
            thinning_masks(sketches.levels),
            Knots.of(sketches.factors),
            sketches,
            np.maximum.reduceat(sketches.grades, starts),
            largest(sketches.sizes),
            # Shards that share their planes share `rng` too, but must draw their visits apart.
            salt(rng) + int(rows.ids[0]),
        )

    def _draw_sketcher(self, rows: Rows, rng: np.random.Generator, pivots: Rows | None) -> Sketcher:
        # All shards have the same pivots, so what is fitted to those is the same for all.
        fitted = pivots if pivots and self.shares_planes else rows
        family = self.question.draw(self.planes, fitted, rng, centred=True, rounded=True)
        coder = Coder.of(fitted.vectors, self.question.coded, rng)
        counter = None
        if pivots and self.uses_rough_counts:
            counter = RoughCounter.of(self.question, pivots)
        return Sketcher(family, coder, counter, self.read, self.sampled, self.calibration)

    def _order_along_mean(self, rows: Rows, rng: np.random.Generator) -> np.ndarray:
        """Rows that are adjacent in this order have like factors, so can share a limit.

        Heavy rows come last, so that few tiles need their looser limits.
        """
        alongs = self._alongs(rows, rows, rng)
        return np.lexsort((alongs, repeats.grades(rows.copies))).astype(np.int32)

    def _alongs(self, rows: Rows, fitted: Rows, rng: np.random.Generator) -> np.ndarray:
        """How far each row lies along the mean direction of the rows `fitted`."""
        # A checkpoint's batches are positions in this order, so it must not depend on byte planes.
        family = self.question.draw(_FEWEST_PLANES, fitted, rng, centred=True)
        return family.factors(rows.vectors)[:, ALONG]

    def pairs(self, table: Slices, rows: Rows, queries: Rows) -> Iterator[Pairs]:
        return next(self.pairs_across([(table, rows)], queries, None))

    def pairs_across(
        self, shards: Sequence[tuple[Slices, Rows]], queries: Rows, home: Home | None
    ) -> Iterator[Iterator[Pairs]]:
        sketched = None
        for table, rows in shards:
            if sketched is None or not self.shares_planes:
                sketched = self._sketch(table, queries, home)
            yield self._scan(table, rows, sketched)

    def own_pairs(self, table: Slices, rows: Rows, block: range) -> Iterator[Pairs]:
        these = slice(block.start, block.stop)
        sketches = table.sketches.take(these)
        sketched = self._sketched(table, rows.vectors, table.order[these], sketches, block.start)
        return self._scan(table, rows, sketched)

    def _sketch(self, table: Slices, queries: Rows, home: Home | None) -> Sketched:
        """Sketch some queries; or take their sketches from their home, if those are the same."""
        count = len(queries.ids)
        if home and self.shares_planes and table.sketcher.is_repeatable:
            # In their home's order, queries that follow each other need much the same rows.
            positions = np.sort(home.table.positions[home.first_row : home.first_row + count])
            places = home.table.order[positions] - np.int32(home.first_row)
            sketches = home.table.sketches.gathered(positions)
        else:
            places = np.arange(count, dtype=np.int32)
            sketches = table.sketcher.sketch(queries)
        return self._sketched(table, queries.vectors, places, sketches, NOT_OWN)

    def _sketched(
        self, table: Slices, vectors: np.ndarray, places: np.ndarray, sketches: Sketches, own: int
    ) -> Sketched:
        routed = None
        if table.layout:
            # Unlike the vectors, the codes are at hand in the queries' order.
            origin = table.layout.origin - table.sketcher.coder.centre
            headings = directions(sketches.codes, origin, sketches.sizes[:, STEP])
            routed = Routed.of(self.question, self.visit_rule, headings, sketches)
        return Sketched(vectors, places, sketches, routed, largest(sketches.sizes), own)

    def _scan(self, table: Slices, rows: Rows, sketched: Sketched) -> Iterator[Pairs]:
        """The pairs of some queries with a shard's rows."""
        tiles, ballots, found = self._tiles(table), Ballots.empty(), room_for_pairs(MOST_VISITORS)
        comparison = Comparison(
            CodedVectors(sketched.vectors, sketched.places, sketched.sketches.coded),
            CodedVectors(rows.vectors, table.order, table.sketches.coded),
            self.question.window,
            loosest(sketched.largest, table.largest),
        )
        block = self._block(table, tiles.rule, sketched)
        for visits in self._visits(table, sketched):
            resume = 0, 0
            while resume[0] < len(visits.steps):
                count, resume = scan_tiles(tiles, block, visits, comparison, ballots, found, resume)
                if count:
                    yield found.take(slice(count))

    def _tiles(self, table: Slices) -> Tiles:
        rule = VoteRule(
            base=np.float32(table.sketcher.family.base),
            threshold=self.question.window.most,
            limits=_limits(self.question.family_type, self.planes, self.read, self.recall),
            inclusion=inclusion(self.question.family_type, self.planes, self.read),
        )
        sketches = table.sketches
        return Tiles(
            table.bits,
            table.masks,
            table.knots.enclosing,
            table.grades,
            sketches.factors,
            sketches.levels,
            sketches.copies,
            rule,
        )

    def _block(self, table: Slices, rule: VoteRule, queries: Sketched) -> QueryBlock:
        """Work out each query's limits, and draw its phase of thinning."""
        sketches = queries.sketches
        limits = aligned((int(table.grades.max()) + 1, len(queries.places), KNOTS), np.uint8)
        fill_limits(rule, table.knots.factors, sketches.factors, sketches.grades, limits)
        phases = scrambled(table.salt, sketches.names, 0).astype(np.uint8)
        levels = sketches.levels if can_thin(table.masks) else np.zeros_like(sketches.levels)
        return QueryBlock(sketches.chosen, limits, sketches.factors, levels, phases, queries.own)

    def _visits(self, table: Slices, queries: Sketched) -> Iterator[Visits]:
        if table.layout is None or queries.routed is None:
            return routing.every_visit(len(table.bits), len(queries.places), queries.own)
        names = queries.sketches.names
        return routing.draw_visits(table.layout, queries.routed, table.salt, names, queries.own)


@lru_cache(maxsize=16)
def _limits(family_type: type[Family], planes: int, read: int, recall: float) -> np.ndarray:
    """`VoteRule.limits`."""
    probabilities = inclusion(family_type, planes, read)
    return np.array([even_limits(probabilities, each) for each in repeats.recalls_by_grade(recall)])
