"""Take a block of queries down a shard's tree, and draw the tiles that each one visits.

The draws are systematic samples. A query adds up its tiles' probabilities from a random phase, and
visits a tile whenever the sum passes a whole number. Each tile is visited as often as by
independent draws, but the visits are spread more evenly.

Gates are drawn in the same way. A query that passed one with the probability g has its sum pass
multiples of g in that branch. So it visits a tile with p / g there, and with p in all.
"""

from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np

from lshdask.cpu.kernels import inlined, kernel
from lshdask.cpu.products import LANES, ROWS, Panel, offsets, strip_products
from lshdask.cpu.simd import ALWAYS_STORE, aligned, scrambled
from lshdask.methods.candidates import NOT_OWN, TILE, u
from lshdask.methods.directions import Directions, direction_length
from lshdask.methods.estimator import HEAVY, Question
from lshdask.methods.scan import floor
from lshdask.methods.scan.cells import Cells
from lshdask.methods.scan.floor import Cones, shortfall
from lshdask.methods.scan.layout import Layout
from lshdask.methods.scan.sketches import Sketches
from lshdask.methods.scan.steps import SKIPPED, STEPS, Visits, units
from lshdask.methods.scan.visits import VisitRule

_TILES = 64  # whose visits are drawn at once
_QUERIES = 256  # that meet those tiles' centroids at once, in cache
_PHASE_BITS = 32  # that `scrambled` gives

# A query's traits: the five numbers of `Cones`, and where its two lines start, in steps.
_TRAITS = 7
_TANGENT, _OVER_TANGENT, _INNER, _OUTER, _SHARPNESS, _ON_CURVE, _ON_FLOOR = range(_TRAITS)


class _Slopes(NamedTuple):
    """What the features add to a step."""

    by_cosine: np.float32  # on the curve
    by_shortfall: np.float32
    by_density: np.float32  # the piece's
    of_floor: np.float32  # by shortfall
    last_step: np.float32


class Routed(NamedTuple):
    """Some queries, with all that decides their visits in any shard."""

    headings: np.ndarray  # int8 [query, dimension]
    traits: np.ndarray  # float32 [query, trait]
    slopes: _Slopes
    gated: bool

    @classmethod
    def of(
        cls, question: Question, rule: VisitRule, headings: Directions, sketches: Sketches
    ) -> Self:
        """Restate the rule in steps, which are -STEPS x log2 of a probability.

        The curve's density is the mean of the query's and the piece's. So half of that term goes
        into the query's own start, and half is a slope for the piece.
        """
        # A query visits as much more often as it has copies, and a heavy one visits every tile.
        halvings_saved = np.where(sketches.copies >= HEAVY, np.inf, np.log2(sketches.copies))
        intercept, by_cosine, by_shortfall, by_density = rule.curve or (-rule.rarest, 0, 0, 0)
        own_part = intercept + by_density * sketches.densities / 2
        # Steps are truncated. For the floor that can only raise a probability; the curve rounds.
        on_curve = 0.5 - STEPS * (own_part + halvings_saved)
        on_floor = -STEPS * (floor.HALVINGS * rule.certain + halvings_saved)
        columns = *Cones.of(headings.radii, question), on_curve, on_floor
        traits = np.stack(columns, axis=1, dtype=np.float32)
        slopes = _Slopes(
            by_cosine=np.float32(-STEPS * by_cosine),
            by_shortfall=np.float32(-STEPS * by_shortfall),
            by_density=np.float32(-STEPS * by_density / 2),
            of_floor=np.float32(STEPS * floor.HALVINGS),
            last_step=np.float32(STEPS * rule.rarest),
        )
        return cls(headings.values, traits, slopes, rule.gated)


def every_visit(tiles: int, queries: int, own: int) -> Iterator[Visits]:
    """For a shard with no layout."""
    everyone = np.arange(queries, dtype=np.uint32)
    certain = np.zeros((_TILES, -(-queries // 64) * 64), np.uint8)
    for first in range(_first_tile(own), tiles, _TILES):
        yield Visits(first, everyone, certain[: tiles - first])


def draw_visits(
    layout: Layout, routed: Routed, salt: int, names: np.ndarray, own: int
) -> Iterator[Visits]:
    """The visits to a few tiles at a time. The draws follow from the salt and the queries' names.

    Unless `own` is NOT_OWN, query q is the row at position own + q, and needs no earlier tile.
    """
    at_gates = _steps_at_gates(layout.gates, routed, scrambled(salt, names, 1))
    phases = scrambled(salt, names, 2)
    for first_tile, cells, steps in zip(layout.first_tiles, layout.branches, at_gates):
        tiles = range(max(_first_tile(own) - first_tile, 0), len(cells.spans))
        entering = np.flatnonzero(steps != SKIPPED).astype(np.uint32)
        if not tiles or not len(entering):
            continue
        visitors = _Visitors.of(routed, entering, steps, phases)
        for first, drawn in zip(tiles[::_TILES], _drawn(cells, visitors, routed.slopes, tiles[0])):
            yield Visits(first_tile + first, entering, drawn)


def _first_tile(own: int) -> int:
    return 0 if own == NOT_OWN else own // TILE


def _steps_at_gates(gates: Cells, routed: Routed, phases: np.ndarray) -> np.ndarray:
    """[branch, query]: the step of the probability with which it passed, or SKIPPED."""
    count = len(phases)
    all_certain = np.zeros((len(gates.spans), count), np.uint8)
    if not routed.gated or not gates.skippable.any():
        return all_certain
    visitors = _Visitors.of(routed, np.arange(count, dtype=np.uint32), all_certain[0], phases)
    visitors.traits[_ON_CURVE] = np.inf  # a gate has only a floor
    return np.concatenate([*_drawn(gates, visitors, routed.slopes, 0)])[:, :count]


class _Visitors(NamedTuple):
    """The queries that have entered a branch, padded to a multiple of _QUERIES."""

    panel: np.ndarray  # their headings, packed
    traits: np.ndarray  # [trait, query], so that a loop over queries is vectorised
    first_steps: np.ndarray  # int32: those with which they entered
    sums: np.ndarray  # int32: how far each is on its way to its next visit; it is updated

    @classmethod
    def of(
        cls, routed: Routed, entering: np.ndarray, steps: np.ndarray, phases: np.ndarray
    ) -> Self:
        padded = np.pad(entering, (0, -len(entering) % _QUERIES), "edge")
        visitors = cls(
            Panel(routed.headings.take(padded, axis=0)).packed,
            aligned((routed.traits.shape[1], len(padded)), np.float32),
            aligned((len(padded),), np.int32),
            aligned((len(padded),), np.int32),
        )
        _gather(routed.traits, steps, phases, padded, visitors)
        return visitors


@kernel
def _gather(
    traits: np.ndarray, steps: np.ndarray, phases: np.ndarray, which: np.ndarray, out: _Visitors
) -> None:
    for n in range(len(which)):
        q = which[n]
        for trait in range(_TRAITS):
            out.traits[trait, n] = traits[q, trait]
        out.first_steps[n] = steps[q]
        out.sums[n] = phases[q] * units(steps[q]) >> _PHASE_BITS


class _Centroids(NamedTuple):
    """The cells of a few tiles, and room to work in."""

    cells: Cells  # with only those tiles' spans
    offsets: np.ndarray  # [cell] for `strip_products`
    which: np.ndarray  # int32: the cells that those tiles have, padded to a multiple of ROWS
    to_cosine: np.float32  # from a product
    dots: np.ndarray  # int16 [place in `which`, query]
    steps: np.ndarray  # float32 [query], for one tile


def _drawn(cells: Cells, visitors: _Visitors, slopes: _Slopes, first: int) -> Iterator[np.ndarray]:
    """`Visits.steps`, for _TILES tiles at a time from the `first` on."""
    starts = offsets(cells.centroids)
    to_cosine = np.float32(direction_length(cells.centroids.shape[1]) ** -2)
    for start in range(first, len(cells.spans), _TILES):
        spans = cells.spans[start : start + _TILES]
        owners = cells.owners[spans[0, 0] : spans[-1, 1]]
        which = np.arange(owners[0], owners[-1] + 1) if len(owners) else owners
        which = np.resize(which.astype(np.int32), -(-len(which) // ROWS) * ROWS)
        dots, room = aligned((len(which), _QUERIES), np.int16), aligned((_QUERIES,), np.float32)
        centroids = _Centroids(cells._replace(spans=spans), starts, which, to_cosine, dots, room)
        steps = np.empty((len(spans), len(visitors.sums)), np.uint8)
        _draw(centroids, visitors, slopes, steps)
        yield steps


@kernel
def _draw(centroids: _Centroids, visitors: _Visitors, slopes: _Slopes, out: np.ndarray) -> None:
    spans, steps = centroids.cells.spans, centroids.steps
    for first in range(0, out.shape[1], _QUERIES):
        _multiply(centroids, visitors.panel, first)
        for tile in range(len(spans)):
            start, stop = spans[tile, 0], spans[tile, 1]
            for n in range(_QUERIES):
                steps[n] = slopes.last_step if stop > start else np.float32(0)
            for piece in range(start, stop):
                _lower_steps(centroids, piece, visitors.traits, first, slopes)
            _draw_tile(steps, visitors, first, out, tile)


@inlined
def _multiply(centroids: _Centroids, panel: np.ndarray, first: int) -> None:
    """Set `centroids.dots` for the queries from `first` on."""
    cells, starts, which, _, dots, _ = centroids
    rows, width = cells.centroids, cells.centroids.shape[1]
    for lane in range(0, _QUERIES, LANES):
        strip = (first + lane) // LANES
        for line in range(0, len(which), ROWS):
            at = line * _QUERIES + lane
            strip_products(panel, strip, rows, starts, width, which, line, dots, at, _QUERIES)


@inlined
def _lower_steps(
    centroids: _Centroids, piece: int, traits: np.ndarray, first: int, slopes: _Slopes
) -> None:
    """Lower `centroids.steps` to those of a piece's floor and curve."""
    cells, _, which, to_cosine, dots, steps = centroids
    line = u(cells.owners[piece] - which[0])
    least_cosine, least_radius = cells.least_cosines[piece], cells.least_radii[piece]
    of_piece = slopes.by_density * cells.densities[piece]
    for n in range(_QUERIES):
        q = u(first + n)
        cone = (
            traits[_TANGENT, q],
            traits[_OVER_TANGENT, q],
            traits[_INNER, q],
            traits[_OUTER, q],
            traits[_SHARPNESS, q],
        )
        cosine = np.float32(dots[line, n]) * to_cosine
        short = shortfall(cone, cosine, least_cosine, least_radius)
        on_curve = traits[_ON_CURVE, q] + of_piece + slopes.by_cosine * cosine
        on_curve += slopes.by_shortfall * short
        on_floor = traits[_ON_FLOOR, q] + slopes.of_floor * short
        steps[n] = min(steps[n], min(on_curve, on_floor)) + ALWAYS_STORE  # 0; see simd.py


@inlined
def _draw_tile(
    steps: np.ndarray, visitors: _Visitors, first: int, out: np.ndarray, tile: int
) -> None:
    _, _, first_steps, sums = visitors
    for n in range(_QUERIES):
        q = u(first + n)
        step = max(np.int32(max(steps[n], np.float32(0))), first_steps[q])
        total = np.int32(sums[q] + units(step))
        beyond = np.int32(total - units(first_steps[q]))
        out[u(tile), q] = step if beyond >= 0 else SKIPPED
        sums[q] = beyond if beyond >= 0 else total
