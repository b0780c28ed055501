"""What `scan` knows of each vector besides its coordinates.

All of it follows from the vector, its number and the draws, and none from the rows around it. So
whether a pair is found does not depend on how the table is cut into shards.

Dense neighbourhoods need only a sample, so *thinning* lets 1 in 2 ** level of their pairs meet.
A row's level comes from its rough count. A pair takes the lower of its two levels, so a sparse row
never loses a neighbour to a dense one. Each row also draws a random *lot*, and a pair meets only if
the lowest `level` bits of their lots agree. Each level thus halves the buckets, and the votes.
"""

from typing import Any, NamedTuple

import numpy as np

from lshdask.cpu.hardware import for_each
from lshdask.cpu.kernels import inlined, kernel
from lshdask.cpu.simd import SHORTS, above, aligned, lowest_bit, popcount, reduce_aligned, scrambled
from lshdask.hashing.families import Family
from lshdask.metrics import Rows
from lshdask.search.codes import WORDS, Coder, Codes, empty_codes, largest
from lshdask.search.crowding import GRADES, MANY_COPIES, grades_of
from lshdask.search.pilot import RoughCounter
from lshdask.search.scan.hash_tables import Hasher
from lshdask.search.scan.vote import Limits

LEVELS = 9  # so a lot is one byte

_MOST_RAISED = 2  # times a rough count, by its calibration
_CHANCE_PIVOTS = 2  # that a sparse row may have in range by chance

MOST_PLANES = 2**16 // WORDS  # positions within a tile are uint16

# A *tier* is the rows of one grade and one level. These are in the order of their ranks.
TIER_GRADES = np.arange(GRADES)[::-1].repeat(LEVELS)
TIER_LEVELS = np.tile(np.arange(LEVELS), GRADES)

_AT_ONCE = 512  # rows, which stay in cache while they are sketched
_ID_BITS = 44  # of a rank
_LARGEST_MARGIN = 8  # in deviations
_NEWTON_STEPS, _MOST_TRIALS = 8, 56


class Thinning(NamedTuple):
    sampled: int  # about how many neighbours a dense row is left with; 0 for no thinning
    calibration: tuple[float, ...]  # the line that turns a density into log2 of a count
    rows_a_pivot: float  # the rows that each pivot stands for

    def levels(self, densities: np.ndarray, copies: np.ndarray) -> np.ndarray:
        """uint8, for rows with these densities that stand for so many identical rows each."""
        if not self.sampled:
            return np.zeros(densities.shape, np.uint8)
        intercept, slope = self.calibration
        calibrated = np.exp2(intercept + slope * densities)
        # The line is fitted to dense rows. It must not make a sparse row look dense.
        credible = _MOST_RAISED * np.exp2(densities) - _CHANCE_PIVOTS * self.rows_a_pivot
        # A row's copies are all sampled by one draw, so it must be a smaller part of any count.
        strides = np.minimum(calibrated, credible) / (self.sampled * copies)
        levels = np.log2(strides.clip(1, 2 ** (LEVELS - 1))).astype(np.uint8)
        return np.where(copies < MANY_COPIES, levels, 0)


class Sketches(NamedTuple):
    """Some rows in the order of their ranks. A row's place in this order is its *position*."""

    places: np.ndarray  # int32: which of the rows it is
    ranks: np.ndarray  # by falling grade, then by level, class and id
    grades: np.ndarray  # of crowding
    levels: np.ndarray  # of thinning
    lots: np.ndarray  # for thinning
    classes: np.ndarray  # for the vote's limits
    factors: np.ndarray  # [position, factor]
    tiers: np.ndarray  # [tier + 1] the position at which each starts
    addresses: np.ndarray  # uint16 [position, table], padded to a multiple of SHORTS tables
    by_table: np.ndarray  # the same, as [table, position]; with one bucket, a line of zeros
    signs: np.ndarray  # uint64 [position, word]: a bit for each plane of the vote
    chosen: np.ndarray  # uint16 [position, n]: the planes that it reads as a voter
    codes: np.ndarray
    sizes: np.ndarray  # of the codes
    largest: np.ndarray  # each of those at its largest

    def __reduce__(self) -> tuple[Any, ...]:
        return reduce_aligned(self)

    @property
    def coded(self) -> Codes:
        return Codes(self.codes, self.sizes)

    def positions_in(self, is_wanted: np.ndarray) -> np.ndarray:
        """int32: those of the rows in some tiers."""
        starts, stops = self.tiers[:-1][is_wanted], self.tiers[1:][is_wanted]
        runs = [np.arange(start, stop, dtype=np.int32) for start, stop in zip(starts, stops)]
        return np.concatenate([self.places[:0], *runs])


class Sketcher(NamedTuple):
    """The random choices by which a shard's rows and its queries are sketched alike."""

    family: Family  # of the vote
    planes: int
    read: int
    limits: Limits
    hashers: list[Hasher]  # none for one bucket
    coder: Coder
    counter: RoughCounter | None  # None without thinning
    thinning: Thinning
    crowds: np.ndarray | None  # [id] the grades that the store's rows have for their near-copies
    salt: int

    def sketch(self, rows: Rows, threads: int = 1) -> Sketches:
        count = len(rows.ids)
        spans = [slice(start, start + _AT_ONCE) for start in range(0, count, _AT_ONCE)]
        factors = np.empty((count, 3), np.float32)
        densities = np.zeros(count, np.float32)
        values = np.empty(count, np.int64)

        def look_at(these: slice) -> None:
            some = rows.take(these)
            factors[these] = self.family.factors(some.vectors)
            values[these] = some.vectors[:, :16].view(np.int32).sum(1)
            if self.counter:
                densities[these] = self.counter.counts(some)

        for_each(look_at, spans, threads)
        grades = grades_of(rows, self.crowds)
        levels = self.thinning.levels(densities, rows.copies)
        classes = self.limits.classes(factors, grades)
        # Queries from outside the store have no number of their own, so their values stand in.
        lots = scrambled(self.salt, rows.draw_ids ^ values << 24, 0).astype(np.uint8)

        tiers = (GRADES - 1 - grades.astype(np.int64)) * LEVELS + levels
        kinds = tiers * len(self.limits.table) + classes
        # NumPy sorts 16 bits in linear time. The ids of a shard or a block ascend already.
        order = np.argsort(kinds.astype(np.uint16), kind="stable")
        ranks = kinds << _ID_BITS | rows.ids
        traits = (trait[order] for trait in (ranks, grades, levels, lots, classes, factors))
        tier_starts = np.append(0, np.bincount(tiers, minlength=len(TIER_LEVELS)).cumsum())
        sketches = self._with_room(order.astype(np.int32), *traits, tier_starts)

        def fill(these: slice) -> None:
            self._fill(rows.vectors.take(order[these], axis=0), sketches, these)

        for_each(fill, spans, threads)
        return sketches._replace(largest=largest(sketches.sizes))

    def _with_room(self, places: np.ndarray, *traits: np.ndarray) -> Sketches:
        count = len(places)
        tables = sum(hasher.tables for hasher in self.hashers)
        addresses = aligned((count, -(-tables // SHORTS) * SHORTS), np.uint16)
        by_table = np.zeros((max(tables, 1), count), np.uint16)
        signs = aligned((count, self.planes // 64), np.uint64)
        chosen = aligned((count, self.read), np.uint16)
        codes, sizes = empty_codes(count, self.coder.width)
        room = addresses, by_table, signs, chosen, codes, sizes, sizes[:0]
        return Sketches._make((places, *traits, *room))

    def _fill(self, vectors: np.ndarray, out: Sketches, these: slice) -> None:
        choose_planes(self.family.margins(vectors), out.signs[these], out.chosen[these])
        self.coder.fill(vectors, out.coded.take(these))
        if self.hashers:
            addresses = np.hstack([hasher.addresses(vectors) for hasher in self.hashers])
            out.addresses[these, : addresses.shape[1]] = addresses
            out.by_table[:, these] = addresses.T


@kernel
def choose_planes(margins: np.ndarray, signs: np.ndarray, chosen: np.ndarray) -> None:
    """Note each row's signs, and list its strongest planes by their position in a tile.

    Even places of chosen[i] get the planes with the largest margins, and odd places those with the
    smallest, so that the vote knows the query's bit from the place alone. Finding the cut-off by
    counting is several times quicker than a partial sort.
    """
    planes, wanted = margins.shape[1], chosen.shape[1] // 2
    low = np.float32(0)
    for i in range(len(margins)):
        for start in range(0, planes, 64):
            signs[i, start // 64] = above(margins, i * planes + start, np.float32(1), np.float32(0))
        for place in range(2 * wanted):
            chosen[i, place] = 0
        for side in range(2):
            sign = np.float32(1 - 2 * side)
            low = _cut_off(margins, i, sign, wanted, low)
            place = side
            for start in range(0, planes, 64):
                word = above(margins, i * planes + start, sign, low)
                while word and place < 2 * wanted:
                    chosen[i, place] = (start + lowest_bit(word)) * WORDS
                    word &= word - np.uint64(1)
                    place += 2


@inlined
def _cut_off(margins: np.ndarray, i: int, sign: Any, wanted: int, guess: Any) -> Any:
    """A value that `wanted` of sign x margins[i] are above; or more of them, if some tie.

    Every row's is much the same, so a few Newton steps from a `guess` usually find it. They take
    the count to fall as a normal tail does. If they fail, bisection goes on.
    """
    planes = margins.shape[1]
    low, high, trial = np.float32(-_LARGEST_MARGIN), np.float32(_LARGEST_MARGIN), guess
    for attempt in range(_MOST_TRIALS):
        count = 0
        for start in range(0, planes, 64):
            count += popcount(above(margins, i * planes + start, sign, trial))
        if count == wanted:
            return trial
        if count > wanted:
            low = trial
        else:
            high = trial
        trial += np.float32(count - wanted) / np.float32(count + wanted)
        if attempt >= _NEWTON_STEPS or not low < trial < high:
            trial = (low + high) * np.float32(0.5)
    return low
