"""`scan`'s inner loops: slice a tile, vote, drop the pairs that have met before, measure, weigh.

For one table, the rows are put in the order of their buckets. The buckets are laid end to end and
cut into tiles, so a small bucket wastes no tile of its own.

Each stage is a loop of its own over one tile of rows and some of its voters. That keeps the stage's
data in cache, and leaves the processor almost no branch to guess.

Below, q is a voter's position in its sketches, and x a row's in its own. v is a voter's number
among those that vote in one turn.
"""

from collections.abc import Iterator
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from lshdask.cpu.kernels import inlined, kernel
from lshdask.cpu.simd import (
    CACHE_LINE,
    SHORTS,
    aligned,
    equal_shorts,
    prefetch,
    swap_bits,
    toggle_line,
)
from lshdask.hashing.families import grid_position
from lshdask.search.codes import (
    HAND_OVER,
    TILE,
    WORDS,
    Comparison,
    Visitors,
    list_marked,
    measure,
    u,
)
from lshdask.search.estimator import Pairs, interpolate
from lshdask.search.scan.sketches import LEVELS, TIER_GRADES, TIER_LEVELS, Sketches
from lshdask.search.scan.vote import PLACES, vote

VISITORS = 4096  # voters that go through their tiles together, while their sketches stay in cache

_KEYS_AHEAD = 16  # between asking for a key's data and using it
_ADDRESSES = 2**16

TURN = 512  # voters that vote in a row, while the tile's bits stay in cache

_MEASURED = 64  # voters whose candidates are measured together, while their codes stay in cache
_AHEAD = 20  # items between asking for their data and using it


class Meeting(NamedTuple):
    """Some voters and some rows, all of whose pairs have one level.

    Both are positions, in the order of the lowest `level` bits of their lots, and then their own.
    """

    voters: np.ndarray
    rows: np.ndarray
    level: int


class Buckets(NamedTuple):
    """A meeting in one table. A *slot* is an index in `rows`."""

    table: int
    stride: np.float32  # 1 / the probability that thinning keeps a pair
    rows: np.ndarray  # [slot] positions, by bucket and then in their own order
    voters: np.ndarray  # [v] positions, in the same order; each has some row to vote on
    first: np.ndarray  # [v] the slot of its first row
    stop: np.ndarray  # [v] the slot after its last
    visits: np.ndarray  # [visit, 3]: a tile, its first voter, and the one after its last


def meetings(
    voters: Sketches, rows: Sketches, skipped: np.ndarray, least_grade: int
) -> Iterator[Meeting]:
    """Each pair of at least this grade, in just one meeting.

    A voter passes over the first skipped[position] rows. A pair's grade is the higher of its two
    rows', and its level is the lower. So each comes about in two ways, and each way is a mask of
    the voters' tiers with a mask of the rows'.
    """
    is_graded = least_grade <= TIER_GRADES
    ways_to_grade = [(is_graded, True), (~is_graded, is_graded)]
    for level in range(LEVELS):
        is_at, is_deeper = level == TIER_LEVELS, level < TIER_LEVELS
        ways_to_level = [(is_at, is_at | is_deeper), (is_deeper, is_at)]
        for by_grade, by_level in product(ways_to_grade, ways_to_level):
            voting_tiers, row_tiers = map(np.logical_and, by_grade, by_level)
            these_rows = rows.positions_in(row_tiers)
            if not len(these_rows):
                continue
            these_voters = voters.positions_in(voting_tiers)
            # `skipped` ascends, so those with any row left come first.
            these_voters = these_voters[these_voters < skipped.searchsorted(these_rows[-1] + 1)]
            if len(these_voters):
                in_order = _by_lot(voters, these_voters, level), _by_lot(rows, these_rows, level)
                yield Meeting(*in_order, level)


def _by_lot(sketches: Sketches, positions: np.ndarray, level: int) -> np.ndarray:
    if not level:
        return positions
    lots = sketches.lots[positions] & np.uint8(2**level - 1)
    return positions[np.argsort(lots, kind="stable")]


def in_buckets(
    voters: Sketches,
    rows: Sketches,
    skipped: np.ndarray,
    meeting: Meeting,
    table: int,
    span: tuple[float, float],
) -> Buckets:
    """Lay out a meeting, or the `span` of its votes between two shares, such as (0, 0.5)."""
    row_keys = _sorted_keys(rows, meeting.rows, table, meeting.level)
    is_the_same = voters is rows and np.array_equal(meeting.voters, meeting.rows)
    keys = row_keys if is_the_same else _sorted_keys(voters, meeting.voters, table, meeting.level)

    ranges = np.empty((3, len(keys)), np.int32)
    count = _find_ranges(keys, row_keys, skipped, ranges)
    positions, first, stop = (each[:count] for each in ranges)
    stride = np.float32(2**meeting.level)
    in_slots = row_keys.astype(np.int32)  # the low half of each
    return Buckets(table, stride, in_slots, positions, first, stop, _visits(first, stop, span))


def _sorted_keys(sketches: Sketches, positions: np.ndarray, table: int, level: int) -> np.ndarray:
    """int64: a bucket in the high half, and a position in the low one.

    A bucket is an address, and then the `level` bits of a lot.
    """
    keys = np.empty(len(positions), np.int64)
    _sort_by_address(sketches.by_table[table], sketches.lots, positions, level, keys)
    return keys


@kernel
def _sort_by_address(
    addresses: np.ndarray, lots: np.ndarray, positions: np.ndarray, level: int, keys: np.ndarray
) -> None:
    """A counting sort, which keeps the order within each address."""
    next_slots = np.zeros(_ADDRESSES, np.uint32)
    for position in positions:
        next_slots[addresses[u(position)]] += 1
    total = 0
    for address in range(_ADDRESSES):
        size = next_slots[address]
        next_slots[address] = total
        total += size
    for position in positions:
        address = addresses[u(position)]
        bucket = np.int64(address) << level | lots[u(position)] & ((1 << level) - 1)
        keys[next_slots[address]] = bucket << 32 | position
        next_slots[address] += 1


@kernel
def _find_ranges(
    keys: np.ndarray, row_keys: np.ndarray, skipped: np.ndarray, out: np.ndarray
) -> int:
    """For each voter with any row, write (position, first, stop) to a column. Count them."""
    count, first, stop = 0, 0, 0
    for i in range(len(keys)):
        prefetch(skipped, keys[min(i + _KEYS_AHEAD, len(keys) - 1)] & 0xFFFFFFFF)
        bucket, position = keys[i] >> 32, keys[i] & 0xFFFFFFFF
        least = bucket << 32 | skipped[u(position)]
        while first < len(row_keys) and row_keys[u(first)] < least:
            first += 1
        while stop < len(row_keys) and row_keys[u(stop)] >> 32 <= bucket:
            stop += 1
        out[0, u(count)], out[1, u(count)], out[2, u(count)] = position, first, stop
        count += first < stop
    return count


def _visits(first: np.ndarray, stop: np.ndarray, span: tuple[float, float]) -> np.ndarray:
    """`Buckets.visits`. `first` and `stop` both ascend, so a tile's voters are consecutive."""
    tiles = np.arange(-(-stop.max(initial=0) // TILE), dtype=np.int32)
    begins = stop.searchsorted(tiles * TILE, side="right")
    ends = first.searchsorted((tiles + 1) * TILE)
    votes = np.maximum(ends - begins, 0)
    share_before = (votes.cumsum() - votes) / max(votes.sum(), 1)
    is_taken = (votes > 0) & (span[0] <= share_before) & (share_before < span[1])
    return _in_runs(tiles[is_taken], begins[is_taken], ends[is_taken])


def _in_runs(tiles: np.ndarray, begins: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Visits in which each run of voters goes through all of its tiles before the next run.

    A tile's voters are from `begins` to before `ends`. More than VISITORS of them are cut at the
    multiples of that number, into a visit for each run.
    """
    first_run = begins // VISITORS
    runs = np.where(ends - begins > VISITORS, (ends - 1) // VISITORS - first_run + 1, 1)
    owner = np.arange(len(tiles)).repeat(runs)  # for each visit, its tile
    nth = np.arange(len(owner)) - (runs.cumsum() - runs)[owner]  # among that tile's
    run = first_run[owner] + nth
    run_begins = np.maximum(run * VISITORS, begins[owner])
    run_ends = np.where(nth == runs[owner] - 1, ends[owner], (run + 1) * VISITORS)
    visits = np.column_stack([tiles[owner], run_begins, run_ends])
    return visits[np.argsort(run, kind="stable")].astype(np.int64)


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
    is_scattered = rows.addresses.shape[1] > 0  # with no tables, a tile's rows lie side by side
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
            if is_scattered:
                _prefetch_rows(rows, found, count, end)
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
    """Turn slots into positions, and drop the pairs that share a bucket in an earlier table.

    Thinning and the vote treat a pair alike in every table. So a pair that passes here passed
    there too, and has been counted. Returns the new end of found[start:stop].
    """
    voter, row, table, width = found.query, found.row, buckets.table, addresses.shape[1]
    queries = visitors.queries
    for i in range(start, stop):
        row[u(i)] = buckets.rows[u(row[u(i)])]
    # Each pass compares the addresses of SHORTS tables, for the pairs that are still left.
    for first in range(0, table, SHORTS):
        earlier = (u(1) << u(min(table - first, SHORTS))) - u(1)  # a bit for each such table
        for i in range(start, stop):
            prefetch(addresses, np.int64(queries[u(voter[u(i)])]) * width + first)
            prefetch(row_addresses, np.int64(row[u(i)]) * width + first)
        kept = start
        for i in range(start, stop):
            v, x = voter[u(i)], np.int64(row[u(i)])
            q = np.int64(queries[u(v)])
            equal = equal_shorts(addresses, q * width + first, row_addresses, x * width + first)
            voter[u(kept)], row[u(kept)] = v, x
            kept += (equal & earlier) == 0
        stop = kept
    return stop


@inlined
def _prefetch_rows(rows: Sketches, found: Pairs, start: int, stop: int) -> None:
    """Ask early for the codes, factors and places of the rows of found[start:stop]."""
    codes, factors = rows.codes, rows.factors
    for i in range(start, stop):
        x = np.int64(found.row[u(i)])
        # Two lines hold a short code. The processor fetches the rest of a longer one itself.
        prefetch(codes, x * codes.shape[1])
        prefetch(codes, x * codes.shape[1] + CACHE_LINE)
        prefetch(factors, x * factors.shape[1])
        prefetch(rows.places, x)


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
