"""Bit slices: for each tile of rows, one vector of bits a plane, and the vote over them."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from lshdask.core.simd import I64, Emitter, above, emitted, kernel, lowest_bit, operation, popcount

TILE = 512  # rows whose bits on one plane fill a cache line
WORDS = TILE // 64
ROUND = 32  # planes that one pass of the adder tree takes
MOST_READ = 224  # the 8-bit counters must hold any limit
MOST_PLANES = 2**16 // WORDS  # positions within a tile are uint16

_SLICE = ir.VectorType(I64, WORDS)
_PLACES = 8

# A row's counter starts at 255 - limit, so it overflows just when the limit is passed.
# COUNTERS[limit] holds that number's bits, each spread over a word.
COUNTERS = -((255 - np.arange(256)[:, None] >> np.arange(_PLACES)) & 1)


@kernel
def slice_tile(margins: np.ndarray, tile: np.ndarray) -> None:
    """Set tile[plane] (planes x WORDS) to the signs of up to TILE rows' margins."""
    words = np.empty(margins.shape[1], np.uint64)
    for word in range(WORDS):
        words.fill(0)
        for i in range(word * 64, min(word * 64 + 64, len(margins))):
            bit = np.uint64(1) << np.uint64(i % 64)
            for plane in range(len(words)):
                words[plane] |= bit if margins[i, plane] > 0 else np.uint64(0)
        for plane in range(len(words)):
            tile[plane, word] = words[plane]


@kernel
def choose_planes(margins: np.ndarray, chosen: np.ndarray) -> None:
    """List each row's strongest planes, by their position in a tile.

    Even places of chosen[i] get the planes with the largest margins, and odd places those with the
    smallest, so that the vote knows the query's bit from the place alone. Bisection finds the
    cut-off in about ten vector passes, several times sooner than a partial sort.
    """
    planes, wanted = margins.shape[1], chosen.shape[1] // 2
    for i in range(len(margins)):
        for side in range(2):
            sign = np.float32(1 - 2 * side)
            low, high, floor = np.float32(-8), np.float32(8), np.float32(0)
            for _ in range(48):
                count = 0
                for start in range(0, planes, 64):
                    count += popcount(above(margins, i * planes + start, sign, floor))
                if count >= wanted:
                    low = floor
                else:
                    high = floor
                if count == wanted:
                    break
                floor = (low + high) * np.float32(0.5)
            place = side
            for start in range(0, planes, 64):
                word = above(margins, i * planes + start, sign, low)
                while word and place < 2 * wanted:
                    chosen[i, place] = (start + lowest_bit(word)) * WORDS
                    word &= word - np.uint64(1)
                    place += 2


@operation
def vote(
    _: Any,
    bits: Any,
    tile: Any,
    chosen: Any,
    at: Any,
    read: Any,
    limit: Any,
    masks: Any,
    mask: Any,
    out: Any,
    to: Any,
) -> Any:
    """Mark in out[to] those rows of masks[mask] that disagree on at most `limit` planes.

    The tile starts at bits[tile], and `read` planes are listed from chosen[at]. Returns a byte
    with a bit for each word that has a mark.
    """

    def body(e: Emitter) -> Any:
        b, ones = e.b, ir.Constant(_SLICE, [-1] * WORDS)
        table = e.context.make_constant_array(b, types.int64[:, ::1], COUNTERS)
        line = b.gep(
            e.context.make_array(types.int64[:, ::1])(e.context, b, table).data,
            [b.mul(e.args[5], I64(_PLACES))],
        )
        counters = [
            cgutils.alloca_once_value(b, e.splat(b.load(b.gep(line, [I64(place)])), WORDS))
            for place in range(_PLACES)
        ]
        alive = cgutils.alloca_once_value(b, e.load(6, b.mul(e.args[7], I64(WORDS)), _SLICE))
        start = e.address(0, e.args[1])

        def carry(first: Any, place: int, offset: int) -> Any:
            """Add 2 ** place planes to the counters below `place`, and return what overflows."""
            if place == 0:
                position = b.load(b.gep(first, [I64(offset)]))
                address = b.bitcast(b.gep(start, [b.zext(position, I64)]), _SLICE.as_pointer())
                return b.load(address, align=8)
            x = carry(first, place - 1, offset)
            y = carry(first, place - 1, offset + 2 ** (place - 1))
            # At even places the query's bit is 1, so a row disagrees where its own is 0.
            total, carried = e.full_add(x, y, b.load(counters[place - 1]), negated=place == 1)
            b.store(total, counters[place - 1])
            return carried

        with cgutils.for_range_slice(b, I64(0), e.args[4], I64(ROUND)) as (k, _):
            depth = ROUND.bit_length() - 1
            overflow = carry(e.address(2, b.add(e.args[3], k)), depth, 0)
            for counter in counters[depth:]:
                value = b.load(counter)
                b.store(b.xor(value, overflow), counter)
                overflow = b.and_(value, overflow)
            b.store(b.and_(b.load(alive), b.xor(overflow, ones)), alive)
        e.store(8, b.mul(e.args[9], I64(WORDS)), b.load(alive))
        marked = b.icmp_unsigned("!=", b.load(alive), ir.Constant(_SLICE, None))
        return b.zext(b.bitcast(marked, ir.IntType(WORDS)), I64)

    index = types.intp
    return types.uint64(
        bits, index, chosen, index, index, index, masks, index, out, index
    ), emitted(body)
