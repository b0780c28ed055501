"""The vote: count, for all the rows of a tile at once, the planes on which each disagrees.

Each row has a counter of PLACES bits. The counters are sliced like the rows' own bits: one vector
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

ROUND = 32  # planes that one pass of the adder tree takes
MOST_READ = 224  # the counters must hold any limit
PLACES = 8  # bits of a counter

# The arguments of `vote`. Each array is followed by the places in it.
_BITS, _CHOSEN, _READ, _SPAN, _STARTS, _MARKS = 0, 1, 3, 4, 5, 7


@operation
def vote(
    _: Any,
    bits: Any,
    chosen: Any,
    list_starts: Any,
    read: Any,
    span: Any,
    starts: Any,
    starts_line: Any,
    marks: Any,
    marks_line: Any,
) -> Any:
    """Mark in a line of `marks` the rows that are within their limits; say whether any is.

    `read` planes are listed from chosen[list_starts[0]] on. Meanwhile the list at list_starts[1] is
    fetched, for a later call. Only the rows from span[0] to before span[1] take part. The
    counters start as the PLACES lines of `starts` from `starts_line` on.
    """

    def body(e: Emitter) -> Any:
        # One register's worth of rows at a time, as the counters of two would not fit in the rest.
        parts = [_Part(e, first) for first in range(0, CACHE_LINE, register_bytes())]
        marked = reduce(e.b.or_, (part.vote() for part in parts))
        whole = ir.IntType(8 * register_bytes())
        return e.b.icmp_unsigned("!=", e.b.bitcast(marked, whole), whole(0))

    i, two = types.intp, types.UniTuple(types.intp, 2)
    arguments = bits, chosen, two, i, two, starts, i, marks, i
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
        first, stop = (self._from(b.extract_value(e.args[_SPAN], n)) for n in range(2))
        alive = cgutils.alloca_once_value(b, b.and_(first, b.not_(stop)))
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

    def _from(self, row: Any) -> Any:
        """The bits of the tile's rows from this one on. It may lie outside the tile."""
        b, lanes = self.b, self.words.count
        zeros, ones, widths = (ir.Constant(self.words, [n] * lanes) for n in (0, -1, 64))
        first_rows = ir.Constant(self.words, [8 * self.first + 64 * n for n in range(lanes)])
        shifts = b.sub(self.e.splat(row, lanes), first_rows)
        shifts = b.select(b.icmp_signed("<", shifts, zeros), zeros, shifts)
        return b.select(b.icmp_unsigned("<", shifts, widths), b.shl(ones, shifts), zeros)

    def _start_counters(self) -> None:
        e, b = self.e, self.b
        for place in range(PLACES):
            line = b.add(e.args[_STARTS + 1], I64(place))
            start = e.load(_STARTS, self._word_of(line), self.words)
            self.counters.append(cgutils.alloca_once_value(b, start))

    def _carry(self, listed: Any, place: int) -> Any:
        """Add the next 2 ** place planes to the counters below `place`; return what overflows."""
        if place > 2:
            starts = listed, self.b.add(listed, I64(2 ** (place - 1)))
            return self._add(place - 1, *(self._carry(start, place - 1) for start in starts))
        # At even places the voter's bit is 1, so a row disagrees where its own is 0. Three planes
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
        tile = e.address(_BITS, I64(self.first // 8))
        return b.load(b.bitcast(b.gep(tile, [position]), self.words.as_pointer()), align=8)
