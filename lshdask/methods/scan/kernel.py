"""`scan`'s inner loops: slice a tile, vote, drop the pairs that have met before, measure, weigh.

Each stage is a loop of its own over one tile of rows and some of its voters. That keeps the stage's
data in cache, and leaves the processor almost no branch to guess.

Below, q is a voter's position in its sketches, and x a row's in its own. v is a voter's number
among those that vote in one turn.
"""

from typing import Any, NamedTuple

import numpy as np

from lshdask.cpu.kernels import inlined, kernel
from lshdask.cpu.simd import SHORTS, aligned, equal_shorts, prefetch, swap_bits, toggle_line
from lshdask.hashing.family import grid_position
from lshdask.methods.candidates import (
    HAND_OVER,
    TILE,
    WORDS,
    Comparison,
    Visitors,
    list_marked,
    measure,
    u,
)
from lshdask.methods.estimator import Pairs, interpolate
from lshdask.methods.scan.buckets import Buckets
from lshdask.methods.scan.sketches import Sketches
from lshdask.methods.scan.vote import PLACES, vote

TURN = 512  # voters that vote in a row, while the tile's bits stay in cache

_MEASURED = 64  # voters whose candidates are measured together, while their codes stay in cache
_AHEAD = 20  # items between asking for their data and using it


class Rule(NamedTuple):
    """How many planes may disagree, and how likely a pair then is to be found."""

    base: np.float32  # the family's, in the formula for separations
    limits: np.ndarray  # [class, class]
    passing: np.ndarray  # [limit, grid cell] the probability of passing the vote
    sharing: np.ndarray  # [grade, grid cell of rdist / threshold] that of sharing some bucket


class Tile(NamedTuple):
    """Room for up to TILE rows, with a bit for each in every line of WORDS words."""

    bits: np.ndarray  # [plane, word]
    members: np.ndarray  # [class, word] the rows of each class
    present: np.ndarray  # the classes that have any
    starts: np.ndarray  # [a voter's class x PLACES + place, word] where its counters start
    has_starts: np.ndarray  # [class] whether those have been worked out for this tile

    @classmethod
    def empty(cls, planes: int, classes: int) -> "Tile":
        return cls(
            bits=aligned((planes, WORDS), np.uint64),
            members=aligned((classes, WORDS), np.uint64),
            present=np.empty(classes, np.uint16),
            starts=aligned((classes * PLACES, WORDS), np.uint64),
            has_starts=np.empty(classes, np.bool_),
        )


class Ballots(NamedTuple):
    """What the stages hand on to each other, for the voters of one turn."""

    visitors: Visitors
    marks: np.ndarray  # [v, word] the rows that passed the vote
    has_marks: np.ndarray  # [v]
    classes: np.ndarray  # [v]

    @classmethod
    def empty(cls) -> "Ballots":
        marks = aligned((TURN, WORDS), np.uint64)
        return cls(Visitors.of(TURN), marks, np.empty(TURN, np.bool_), np.empty(TURN, np.uint16))


@kernel
def scan_tiles(
    voters: Sketches,
    rows: Sketches,
    buckets: Buckets,
    rule: Rule,
    comparison: Comparison,
    tile: Tile,
    ballots: Ballots,
    found: Pairs,
    resume: tuple[int, int],
) -> tuple[int, tuple[int, int]]:
    """Write weighted pairs to `found`, until it holds HAND_OVER or the visits are done.

    `resume` is the visit to start from, and how many of its voters have voted. Returns the number
    of pairs, and where the next call is to resume.
    """
    visit, voted = resume
    count: Any = np.int64(0)  # with a bare 0, Numba would compile each stage for that constant too
    visitors, present = ballots.visitors, 0
    is_sliced = False
    while visit < len(buckets.visits) and count < HAND_OVER:
        number, end_of_visit = buckets.visits[visit, 0], buckets.visits[visit, 2]
        if not is_sliced:
            _slice(rows.signs, rows.classes, buckets.rows, number, tile.bits)
            present = _group_by_class(rows.classes, buckets.rows, number, tile)
            is_sliced = True
        start = buckets.visits[visit, 1] + voted
        turn = start, min(start + TURN, end_of_visit)
        _start_counters(voters.classes, buckets.voters, turn, rule.limits, tile, present, ballots)
        marked = _vote(voters.chosen, buckets, turn, number, tile, ballots)
        for first in range(0, marked, _MEASURED):
            some = first, min(first + _MEASURED, marked)
            end = list_marked(ballots.marks, some, visitors, number, found, count)
            end = _drop_repeats(
                voters.addresses, rows.addresses, buckets, visitors, found, count, end
            )
            end = measure(comparison, visitors, found, count, end)
            _weigh(voters, rows, buckets.stride, rule, comparison, visitors, found, count, end)
            count = end
        voted += TURN
        if turn[1] == end_of_visit:
            visit, voted, is_sliced = visit + 1, 0, False
    return count, (visit, voted)


@inlined
def _slice(
    signs: np.ndarray, classes: np.ndarray, rows: np.ndarray, number: int, bits: np.ndarray
) -> None:
    """From signs[x, word of planes] to bits[plane, word of rows], for the rows of one tile.

    Each square of 64 rows and 64 planes is transposed in place, by swapping ever smaller blocks.
    Past the last row there are copies of it, on which nobody votes. The rows' `classes` are
    fetched on the way, for the next stage.
    """
    words, last = signs.shape[1], len(rows) - 1
    for i in range(TILE):
        slot = number * TILE + i
        later = np.int64(rows[u(min(slot + _AHEAD, last))])
        for word in range(0, words, WORDS):
            prefetch(signs, later * words + word)
        prefetch(classes, later)
        x = u(rows[u(min(slot, last))])
        for word in range(words):
            bits[u(word * 64 + (i & 63)), u(i >> 6)] = signs[x, u(word)]

    for square in range(0, len(bits), 64):
        size, mask = 32, u(0xFFFFFFFF)
        while size:
            for block in range(square, square + 64, 2 * size):
                for line in range(block, block + size):
                    swap_bits(bits, line, line + size, u(size), mask)
            size >>= 1
            mask ^= mask << u(size)


@inlined
def _group_by_class(classes: np.ndarray, rows: np.ndarray, number: int, tile: Tile) -> int:
    """Fill `members` and `present`, and return the number of classes present."""
    _, members, present, _, has_starts = tile
    for each in range(len(has_starts)):
        has_starts[each] = False  # for now, it says which classes have been seen
    count = 0
    for i in range(min(TILE, len(rows) - number * TILE)):
        own = classes[u(rows[u(number * TILE + i)])]
        if not has_starts[own]:
            has_starts[own], present[count] = True, own
            count += 1
            for word in range(WORDS):
                members[own, word] = 0
        members[own, u(i >> 6)] |= u(1) << u(i & 63)
    for n in range(count):
        has_starts[present[n]] = False
    return count


@inlined
def _start_counters(
    classes: np.ndarray,
    voters: np.ndarray,
    turn: tuple[int, int],
    limits: np.ndarray,
    tile: Tile,
    present: int,
    ballots: Ballots,
) -> None:
    """Look up the voters, and for each new class of them set each row's counter to 255 - limit."""
    _, members, row_classes, starts, has_starts = tile
    count = turn[1] - turn[0]
    for v in range(count):
        q = u(voters[u(turn[0] + v)])
        ballots.visitors.queries[u(v)], ballots.classes[u(v)] = q, classes[q]
    for v in range(count):
        own = ballots.classes[u(v)]
        if has_starts[own]:
            continue
        has_starts[own] = True
        for place in range(PLACES):
            line = own * PLACES + place
            for word in range(WORDS):
                starts[u(line), word] = ~u(0)
            for n in range(present):
                theirs = row_classes[u(n)]
                toggle_line(starts, line, members, theirs, limits[own, theirs] >> place & 1)


@inlined
def _vote(
    chosen: np.ndarray,
    buckets: Buckets,
    turn: tuple[int, int],
    number: int,
    tile: Tile,
    ballots: Ballots,
) -> int:
    """Mark the rows that pass. List the voters that have any, and return their number."""
    visitors, marks, has_marks, classes = ballots
    voters, read, last = buckets.voters, chosen.shape[1], len(buckets.voters) - 1
    count, tile_start = turn[1] - turn[0], number * TILE

    # No address in this loop depends on an outcome, so the processor can overlap two votes.
    for v in range(count):
        n = turn[0] + v
        q, later = np.int64(voters[u(n)]), np.int64(voters[u(min(n + _AHEAD, last))])
        span = buckets.first[u(n)] - tile_start, buckets.stop[u(n)] - tile_start
        starts_line = np.int64(classes[u(v)]) * PLACES
        lists = q * read, later * read
        has_marks[u(v)] = vote(
            tile.bits, chosen, lists, read, span, tile.starts, starts_line, marks, v
        )

    marked = 0
    for v in range(count):
        visitors.marked[u(marked)] = v
        marked += has_marks[u(v)]
    return marked


@inlined
def _drop_repeats(
    addresses: np.ndarray,
    row_addresses: np.ndarray,
    buckets: Buckets,
    visitors: Visitors,
    found: Pairs,
    start: int,
    stop: int,
) -> int:
    """Turn slots into positions, and drop the pairs that share a bucket in an earlier table."""
    voter, row, table, width = found.query, found.row, buckets.table, addresses.shape[1]
    for i in range(start, stop):
        row[u(i)] = buckets.rows[u(row[u(i)])]
    if not table:
        return stop
    kept = start
    for i in range(start, stop):
        v, x = voter[u(i)], np.int64(row[u(i)])
        q = np.int64(visitors.queries[u(v)])
        later = u(min(i + _AHEAD, stop - 1))
        later_q, later_x = np.int64(visitors.queries[u(voter[later])]), np.int64(row[later])
        met = u(0)
        for first in range(0, table, SHORTS):
            prefetch(addresses, later_q * width + first)
            prefetch(row_addresses, later_x * width + first)
            equal = equal_shorts(addresses, q * width + first, row_addresses, x * width + first)
            met |= equal & ((u(1) << u(min(table - first, SHORTS))) - u(1))
        voter[u(kept)], row[u(kept)] = v, x
        kept += met == 0
    return kept


@inlined
def _weigh(
    voters: Sketches,
    rows: Sketches,
    stride: np.float32,
    rule: Rule,
    comparison: Comparison,
    visitors: Visitors,
    found: Pairs,
    start: int,
    stop: int,
) -> None:
    """Give found[start:stop] their Horvitz–Thompson weights, and the caller's numbers for rows.

    A weight is 1 / the inclusion probability, which is

        P(they share a bucket in some table) x P(thinning keeps them) x P(they pass the vote)
    """
    voter, row, rdists, weight = found
    base, limits, passing, sharing = rule
    scale = np.float32(0.999) / max(comparison.window.most, np.float32(1e-30))
    # In several short loops, the processor can overlap more pairs than in one long one.
    for i in range(start, stop):
        voter[u(i)] = visitors.queries[u(voter[u(i)])]
    for i in range(start, stop):
        q, x = u(voter[u(i)]), u(row[u(i)])
        weight[u(i)] = grid_position(base, rdists[u(i)], voters.factors, q, rows.factors, x)
    for i in range(start, stop):
        limit = limits[voters.classes[u(voter[u(i)])], rows.classes[u(row[u(i)])]]
        weight[u(i)] = interpolate(passing, limit, weight[u(i)])
    for i in range(start, stop):
        grade = max(voters.grades[u(voter[u(i)])], rows.grades[u(row[u(i)])])
        shares = interpolate(sharing, grade, np.sqrt(rdists[u(i)] * scale))
        weight[u(i)] = stride / (weight[u(i)] * shares)
    for i in range(start, stop):
        voter[u(i)], row[u(i)] = voters.places[u(voter[u(i)])], rows.places[u(row[u(i)])]
