"""Who votes on whom: for one table, the rows in order of their buckets, and each voter's range.

The buckets are laid end to end and cut into tiles, so a small bucket wastes no tile of its own.
"""

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np

from lshdask.cpu.kernels import kernel
from lshdask.cpu.simd import prefetch
from lshdask.methods.candidates import TILE, u
from lshdask.methods.scan.sketches import TIER_GRADES, TIER_LEVELS, Sketches
from lshdask.methods.scan.thinning import LEVELS

VISITORS = 4096  # voters that go through their tiles together, while their sketches stay in cache

_AHEAD = 16  # rows between asking for their data and using it
_ADDRESSES = 2**16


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
        prefetch(skipped, keys[min(i + _AHEAD, len(keys) - 1)] & 0xFFFFFFFF)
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
