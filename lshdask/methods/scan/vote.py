"""The vote: count, for all the rows of a tile at once, the planes on which each disagrees.

Each row has a counter of _PLACES bits. The counters are sliced like the rows' own bits: one vector
holds every row's ones, the next their twos, and so on. A tree of full adders sums planes into them.
A counter starts at 255 - the row's limit, so it overflows just when the limit is passed.
"""

from functools import reduce
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from lshdask.cpu.features import register_bytes
from lshdask.cpu.simd import CACHE_LINE, I64, Emitter, emitted, operation
from lshdask.methods.scan.knots import KNOTS

ROUND = 32  # planes that one pass of the adder tree takes
MOST_READ = 224  # the counters must hold any limit

_PLACES = 8
_BYTE = ir.IntType(8)

# The arguments of `vote`. Each array is followed by the places in it.
_BITS, _CHOSEN, _READ, _MASKS, _LIMITS, _ENCLOSING, _MARKS = 0, 2, 4, 5, 7, 9, 11


@operation
def vote(
    _: Any,
    bits: Any,
    tile_start: Any,
    chosen: Any,
    list_starts: Any,
    read: Any,
    masks: Any,
    mask_lines: Any,
    limits: Any,
    limits_line: Any,
    enclosing: Any,
    tile: Any,
    marks: Any,
    marks_line: Any,
) -> Any:
    """Mark in a line of `marks` the rows that are within their limits; say whether any is.

    `read` planes are listed from chosen[list_starts[0]] on. Meanwhile the list at list_starts[1] is
    fetched, for a later call. Only the rows that are in both of the `mask_lines` take part. The
    line of `limits` has one for each knot, and enclosing[tile] says which knots are a row's.
    """

    def body(e: Emitter) -> Any:
        # One register's worth of rows at a time, as the counters of two would not fit in the rest.
        parts = [_Part(e, first) for first in range(0, CACHE_LINE, register_bytes())]
        marked = reduce(e.b.or_, (part.vote() for part in parts))
        whole = ir.IntType(8 * register_bytes())
        return e.b.icmp_unsigned("!=", e.b.bitcast(marked, whole), whole(0))

    i, two = types.intp, types.UniTuple(types.intp, 2)
    arguments = bits, i, chosen, two, i, masks, two, limits, i, enclosing, i, marks, i
    return types.boolean(*arguments), emitted(body)


class _Part:
    """Writes the code for one register's worth of a tile's rows, from the byte `first` on."""

    def __init__(self, e: Emitter, first: int) -> None:
        self.e, self.b, self.first = e, e.b, first
        self.words = ir.VectorType(I64, register_bytes() // 8)
        self.counters: list[Any] = []

    def vote(self) -> Any:
        """Store the marks, and return them."""
        e, b = self.e, self.b
        self._start_counters()
        masks = (self._load(_MASKS, b.extract_value(e.args[_MASKS + 1], n)) for n in range(2))
        alive = cgutils.alloca_once_value(b, b.and_(*masks))
        listed, later = (b.extract_value(e.args[_CHOSEN + 1], n) for n in range(2))
        depth = ROUND.bit_length() - 1
        with cgutils.for_range_slice(b, I64(0), e.args[_READ], I64(ROUND)) as (done, _):
            if self.first == 0:
                e.prefetch(_CHOSEN, b.add(later, done))
            overflow = self._carry(b.add(listed, done), depth)
            for counter in self.counters[depth:]:
                value = b.load(counter)
                b.store(b.xor(value, overflow), counter)
                overflow = b.and_(value, overflow)
            b.store(b.and_(b.load(alive), b.not_(overflow)), alive)
        e.store(_MARKS, self._word_of(e.args[_MARKS + 1]), b.load(alive))
        return b.load(alive)

    def _word_of(self, line: Any) -> Any:
        return self.b.add(self.b.mul(line, I64(CACHE_LINE // 8)), I64(self.first // 8))

    def _load(self, array: int, line: Any) -> Any:
        return self.e.load(array, self._word_of(line), self.words)

    def _start_counters(self) -> None:
        """The 8 rows of a byte share a limit, so each bit of their start fills that byte."""
        e, b = self.e, self.b
        bytes_ = ir.VectorType(_BYTE, register_bytes())
        limits_start = b.mul(e.args[_LIMITS + 1], I64(KNOTS))
        at_knots = e.load(_LIMITS, limits_start, ir.VectorType(_BYTE, KNOTS))
        tile_start = b.mul(e.args[_ENCLOSING + 1], I64(2 * CACHE_LINE))
        knots = (b.add(tile_start, I64(side + self.first)) for side in (0, CACHE_LINE))
        lower, upper = (e.looked_up(at_knots, e.load(_ENCLOSING, at, bytes_)) for at in knots)
        limits = b.select(b.icmp_unsigned(">", lower, upper), lower, upper)
        for place in range(_PLACES):
            bit = b.and_(limits, ir.Constant(bytes_, [1 << place] * bytes_.count))
            start = b.sext(b.icmp_unsigned("==", bit, ir.Constant(bytes_, None)), bytes_)
            self.counters.append(cgutils.alloca_once_value(b, b.bitcast(start, self.words)))

    def _carry(self, listed: Any, place: int) -> Any:
        """Add the next 2 ** place planes to the counters below `place`; return what overflows."""
        if place > 2:
            starts = listed, self.b.add(listed, I64(2 ** (place - 1)))
            return self._add(place - 1, *(self._carry(start, place - 1) for start in starts))
        # At even places the query's bit is 1, so a row disagrees where its own is 0. Three planes
        # are added apart from the counter, so that fewer steps have to wait for each other.
        w, x, y, z = (self._plane(self.b.add(listed, I64(n))) for n in range(4))
        ones, twos = self.e.full_add(w, x, z, negated=True)
        return self._add(1, twos, self._add(0, y, ones, negated=True))

    def _add(self, place: int, x: Any, y: Any, negated: bool = False) -> Any:
        total, carried = self.e.full_add(x, y, self.b.load(self.counters[place]), negated)
        self.b.store(total, self.counters[place])
        return carried

    def _plane(self, listed: Any) -> Any:
        e, b = self.e, self.b
        position = b.zext(b.load(e.address(_CHOSEN, listed)), I64)
        tile = e.address(_BITS, b.add(e.args[_BITS + 1], I64(self.first // 8)))
        return b.load(b.bitcast(b.gep(tile, [position]), self.words.as_pointer()), align=8)
