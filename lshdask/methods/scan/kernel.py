"""`scan`'s inner loops: visit, vote, measure, weigh.

Each stage is a loop of its own over one tile of rows and some of the queries that visit it. That
keeps the stage's data in cache, and leaves the processor almost no branch to guess.

Below, q is a query's number in its block, v its number among a tile's visitors, and x a row's
position in tile order.
"""

from typing import Any, NamedTuple

import numpy as np

from lshdask.cpu.kernels import inlined, kernel
from lshdask.cpu.simd import aligned, lowest_bit, popcount, prefetch, unequal
from lshdask.hashing.family import grid_position
from lshdask.methods.candidates import (
    HAND_OVER,
    NOT_OWN,
    TILE,
    WORDS,
    Comparison,
    Visitors,
    list_marked,
    measure,
    u,
)
from lshdask.methods.estimator import Pairs, interpolate
from lshdask.methods.scan.knots import KNOTS, OCTET, VoteRule
from lshdask.methods.scan.steps import SKIPPED, STEPS, WEIGHTS, Visits
from lshdask.methods.scan.thinning import mask_lines
from lshdask.methods.scan.vote import vote

_VOTING = 512  # visitors that vote in a row, while the tile's bits stay in cache
_MEASURED = 64  # visitors whose candidates are measured together, while their codes stay in cache
_UNROLLED = 4  # visitors that are listed without a test of whether there are so many
_VISITORS_AHEAD = 6  # between asking for a visitor's planes and using them
MOST_VISITORS = _VOTING + 64 + _VISITORS_AHEAD  # they are gathered 64 queries at a time

_SKIP_PROBABILITIES = 1 - 1 / WEIGHTS  # at each step


class Tiles(NamedTuple):
    """A shard's rows, in tile order, and the rule by which they are voted on."""

    bits: np.ndarray  # [tile, plane, word]
    masks: np.ndarray  # [tile, line, word] of thinning
    enclosing: np.ndarray  # [tile, lower or upper, octet] knots
    grades: np.ndarray  # [tile] the highest of its rows'
    factors: np.ndarray  # [x, factor]
    levels: np.ndarray  # [x] of thinning
    copies: np.ndarray  # [x]
    rule: VoteRule


class QueryBlock(NamedTuple):
    """Some queries, as one shard sees them."""

    chosen: np.ndarray  # [q, n] the planes that it reads
    limits: np.ndarray  # [a tile's grade, q, knot]
    factors: np.ndarray  # [q, factor]
    levels: np.ndarray  # [q] of thinning
    phases: np.ndarray  # [q] which rows thinning leaves it
    own: int  # NOT_OWN; or query q is the row at own + q, and looks only at the rows after it


class Ballots(NamedTuple):
    """What the stages hand on to each other, for the visitors of one tile."""

    visitors: Visitors
    columns: np.ndarray  # [v] its column in `Visits`
    steps: np.ndarray  # [v] of the probability of its visit
    levels: np.ndarray  # [v] its level of thinning in this tile
    mask_lines: np.ndarray  # [v, 2] which say what thinning leaves it
    marks: np.ndarray  # [v, word] the rows that passed the vote
    has_marks: np.ndarray  # [v]
    totals: np.ndarray  # [v] the weight of all its neighbours in the tile

    @classmethod
    def empty(cls) -> "Ballots":
        return cls(
            visitors=Visitors.of(MOST_VISITORS),
            columns=np.empty(MOST_VISITORS, np.uint32),
            steps=np.empty(MOST_VISITORS, np.uint8),
            levels=np.empty(MOST_VISITORS, np.uint8),
            mask_lines=np.empty((MOST_VISITORS, 2), np.uint8),
            marks=aligned((MOST_VISITORS, WORDS), np.uint64),
            has_marks=np.empty(MOST_VISITORS, np.bool_),
            totals=np.empty(MOST_VISITORS, np.float32),
        )


@kernel
def scan_tiles(
    tiles: Tiles,
    block: QueryBlock,
    visits: Visits,
    comparison: Comparison,
    ballots: Ballots,
    found: Pairs,
    resume: tuple[int, int],
) -> tuple[int, tuple[int, int]]:
    """Write weighted pairs to `found`, until it holds HAND_OVER or the visits are done.

    `resume` is the line and the column of `visits.steps` to start from. Returns the number of
    pairs, and where the next call is to resume.
    """
    line, column = resume
    count: Any = np.int64(0)  # with a bare 0, Numba would compile each stage for that constant too
    while line < len(visits.steps) and count < HAND_OVER:
        tile = visits.first_tile + line
        arrived, column = _visit(visits, line, column, block.own, ballots.columns)
        _thin(block, visits, line, ballots, arrived)
        marked = _vote(tiles, block, tile, ballots, arrived)
        for first in range(0, marked, _MEASURED):
            some = first, min(first + _MEASURED, marked)
            end = list_marked(ballots.marks, some, ballots.visitors, tile, block.own, found, count)
            end = measure(comparison, ballots.visitors, found, count, end)
            _weigh(tiles, block, tile, ballots, some, found, count, end)
            _renumber(comparison, ballots, found, count, end)
            count = end
        if column >= len(visits.queries):
            line, column = line + 1, 0
    return count, (line, column)


@inlined
def _visit(
    visits: Visits, line: int, column: int, own: int, columns: np.ndarray
) -> tuple[int, int]:
    """List the next visitors of a tile; return their number, and the column to go on from."""
    first_tile, queries, steps = visits
    count = 0
    while column < len(queries) and count < _VOTING:
        visiting = unequal(steps, line * steps.shape[1] + column, SKIPPED)
        place = count
        count += popcount(visiting)
        while True:
            for n in range(_UNROLLED):
                columns[u(place + n)] = column + lowest_bit(visiting)
                visiting &= visiting - u(1)
            place += _UNROLLED
            if not visiting:
                break
        column += 64

    # The columns past the last query are padding. A query after the tile has nothing to see in it.
    last_query = 2**32 if own == NOT_OWN else (first_tile + line + 1) * TILE - own
    while count:
        last = columns[u(count - 1)]
        if last < len(queries) and queries[last] < last_query:
            break
        count -= 1
        column = len(queries)
    return count, column


@inlined
def _thin(block: QueryBlock, visits: Visits, line: int, ballots: Ballots, arrived: int) -> None:
    """Look up each visitor's query and step, and say which rows thinning leaves it."""
    queries, tile = ballots.visitors.queries, visits.first_tile + line
    for v in range(arrived):
        column = ballots.columns[u(v)]
        q, step = visits.queries[column], visits.steps[u(line), column]
        # A tile that is seldom visited has been thinned by that already.
        level = max(np.int64(block.levels[q]) - step // STEPS, 0)
        queries[u(v)], ballots.steps[u(v)], ballots.levels[u(v)] = q, step, level
        lines = mask_lines(level, block.phases[q] + tile)
        ballots.mask_lines[u(v), 0], ballots.mask_lines[u(v), 1] = lines


@inlined
def _vote(tiles: Tiles, block: QueryBlock, tile: int, ballots: Ballots, arrived: int) -> int:
    """Mark the rows that pass. List the visitors that have any, and return their number."""
    chosen, limits = block.chosen, block.limits
    queries, lines, has_marks = ballots.visitors.queries, ballots.mask_lines, ballots.has_marks
    read = chosen.shape[1]
    tile_start = tile * tiles.bits.shape[1] * WORDS
    first_mask = tile * tiles.masks.shape[1]
    first_limits = tiles.grades[u(tile)] * len(chosen)

    # No address in this loop depends on an outcome, so the processor can overlap two votes.
    for v in range(arrived):
        q, later = queries[u(v)], queries[u(v + _VISITORS_AHEAD)]
        prefetch(limits, (first_limits + later) * KNOTS)
        has_marks[u(v)] = vote(
            tiles.bits,
            tile_start,
            chosen,
            (q * read, later * read),
            read,
            tiles.masks,
            (first_mask + lines[u(v), 0], first_mask + lines[u(v), 1]),
            limits,
            first_limits + q,
            tiles.enclosing,
            tile,
            ballots.marks,
            v,
        )

    marked = 0
    for v in range(arrived):
        ballots.visitors.marked[u(marked)] = v
        marked += has_marks[u(v)]
    return marked


@inlined
def _weigh(
    tiles: Tiles,
    block: QueryBlock,
    tile: int,
    ballots: Ballots,
    some: tuple[int, int],
    found: Pairs,
    start: int,
    stop: int,
) -> None:
    """Give found[start:stop] their Horvitz–Thompson weights, 1 / the inclusion probability:

        P(included) = P(the tile is visited) x P(thinning leaves the row) x P(it passes the vote)

    A visitor's neighbours in a tile are visited or skipped together. So `shared` gets the weight of
    the others, times the probability of skipping the tile, which the variance needs.
    """
    visitor, row, rdists, weight, shared = found
    queries, totals = ballots.visitors.queries, ballots.totals
    base, _, _, inclusion = tiles.rule
    limits, grade = block.limits, tiles.grades[u(tile)]
    lower, upper = tiles.enclosing[tile, 0], tiles.enclosing[tile, 1]
    for n in range(some[0], some[1]):
        totals[ballots.visitors.marked[u(n)]] = 0
    for i in range(start, stop):
        v, x = u(visitor[u(i)]), u(row[u(i)])
        q, octet = queries[v], x % u(TILE) // u(OCTET)
        limit = max(limits[grade, q, lower[octet]], limits[grade, q, upper[octet]])
        position = grid_position(base, rdists[u(i)], block.factors, q, tiles.factors, x)
        passing = interpolate(inclusion, limit, position)
        stride = np.float32(1 << min(ballots.levels[v], tiles.levels[x]))
        weight[u(i)] = WEIGHTS[ballots.steps[v]] * stride / passing
        totals[v] += weight[u(i)] * np.float32(tiles.copies[x])

    for i in range(start, stop):
        v, x = u(visitor[u(i)]), u(row[u(i)])
        others = max(totals[v] - weight[u(i)] * np.float32(tiles.copies[x]), np.float32(0))
        shared[u(i)] = others * _SKIP_PROBABILITIES[ballots.steps[v]]


@inlined
def _renumber(
    comparison: Comparison, ballots: Ballots, found: Pairs, start: int, stop: int
) -> None:
    """Turn visitors and positions in tile order into the caller's numbers for queries and rows."""
    query, row, queries = found.query, found.row, ballots.visitors.queries
    for i in range(start, stop):
        q, x = u(queries[u(query[u(i)])]), u(row[u(i)])
        query[u(i)] = comparison.queries.places[q]
        row[u(i)] = comparison.rows.places[x]
