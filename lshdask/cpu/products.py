"""Dot products of byte vectors: all those between two sets, or of pairs that are picked one by one.

Between two sets they are three times as fast as a matmul. AVX2 multiplies 32 pairs of bytes at once
into 16-bit lanes. A vector is *short* if its values lie within PEAK and its length within LENGTH.
By Cauchy-Schwarz the product of two then fits in 16 bits, so the lanes may wrap on the way and need
never be widened. VNNI on x86, and `sdot` on Arm, sum four products in each 32-bit lane with one
instruction, and give the same numbers.
"""

from typing import Any, NamedTuple, Self

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from lshdask.cpu.hardware import has_byte_products, has_feature, has_sdot, register_bytes
from lshdask.cpu.kernels import kernel
from lshdask.cpu.simd import F32, I32, I64, Emitter, aligned, emitted, operation

PEAK = 90  # one side is made unsigned by adding this, and a sum of two products must not saturate
LENGTH = 181
MOST_DIMENSIONS = 2048  # beyond this, a short vector is mostly rounding

LANES, ROWS = 32, 4  # of the products that are summed in registers. A *strip* is LANES vectors
_MOST_SUMS = 16  # vectors of sums at a time; more would not stay in registers
_CACHED = 2**15  # bytes of rows that are run past all the lanes before the next are fetched

AT_ONCE = 4  # pairs, which share a loop and the adding up of their lanes
BYTES = 64  # a vector's length must be a multiple of this


def safe_length(dimensions: int) -> float:
    """The length to scale a vector to, so that it is still short when it has been rounded."""
    return LENGTH - 0.5 * dimensions**0.5 - 0.1


class Panel:
    """Short vectors laid out for `products`, where each takes a lane.

    The layout suits this process's CPU and no other, so a panel is pickled as its plain vectors,
    and packed again where it is loaded. It is not a tuple, since Dask may take those apart.
    """

    def __init__(self, vectors: np.ndarray) -> None:
        self.vectors = np.require(vectors, np.int8, ("C", "A", "W"))
        count, width = vectors.shape
        n = _lane_bytes()
        # [vector // LANES, dimension // n, vector % LANES, dimension % n]
        self.packed = aligned((-(-count // LANES), width // n, LANES, n), np.uint8)
        lanes = self.packed.view(f"u{n}").reshape(self.packed.shape[:3])
        lanes[-1:] = 0
        _pack(self.vectors.view(lanes.dtype), lanes)
        self.packed += _bias()

    def __reduce__(self) -> tuple[Any, ...]:
        return Panel, (self.vectors,)

    def room(self, rows: int) -> np.ndarray:
        return aligned((-(-rows // ROWS) * ROWS, len(self.packed) * LANES), np.int16)


class Multiplier(NamedTuple):
    """Short vectors that are ready to be multiplied with any panel."""

    values: np.ndarray  # int8, with zero rows up to a multiple of ROWS
    starts: np.ndarray  # their `offsets`
    every: np.ndarray  # int32: 0, 1, 2, ...

    @classmethod
    def of(cls, rows: np.ndarray) -> Self:
        spare = -len(rows) % ROWS
        padded = np.pad(rows, [(0, spare), (0, 0)]) if spare else rows
        return cls(padded, offsets(padded), np.arange(len(padded), dtype=np.int32))


def _lane_bytes() -> int:
    return 4 if has_feature("avx512vnni") or has_sdot() else 2


def _bias() -> int:
    """What is added to each byte of a panel. On x86, one side of a product must be unsigned."""
    return 0 if has_sdot() else PEAK


def products(panel: Panel, rows: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
    """int16 [row, lane]. Lanes past the panel's last vector hold 0, up to a multiple of LANES.

    `out` is the panel's `room` for at least so many rows.
    """
    out = (panel.room(len(rows)) if out is None else out)[: -(-len(rows) // ROWS) * ROWS]
    if has_byte_products():
        multiply(panel.packed, Multiplier.of(rows), 0, len(out), out)
    else:  # float32 holds these sums exactly
        out[:, len(panel.vectors) :] = 0
        out[: len(rows), : len(panel.vectors)] = (
            rows.astype(np.float32) @ panel.vectors.astype(np.float32).T
        )
    return out[: len(rows)]


@kernel
def _pack(lanes: np.ndarray, packed: np.ndarray) -> None:
    """Transpose lanes of bytes."""
    for i in range(len(lanes)):
        source, strip = lanes[i], packed[i // LANES]
        lane = np.uint64(i % LANES)
        for k in range(len(source)):
            strip[k, lane] = source[k]


def offsets(rows: np.ndarray) -> np.ndarray:
    """int16 [row]: what a row's products need, to undo the bias that was added to a panel."""
    return _scaled_sums(rows, -_bias())


@kernel
def _scaled_sums(rows: np.ndarray, factor: int) -> np.ndarray:
    out = np.empty(len(rows), np.int16)
    for r in range(len(rows)):
        total = np.int32(0)
        for k in range(rows.shape[1]):
            total = np.int32(total + rows[r, k])
        out[r] = factor * total
    return out


@kernel
def multiply(packed: np.ndarray, rows: Multiplier, start: int, stop: int, out: np.ndarray) -> None:
    """Write the products of rows[start:stop] with a panel's strips to the top of `out`."""
    values, starts, every = rows
    width, stride = values.shape[1], out.shape[1]
    step = max(_CACHED // width // ROWS, 1) * ROWS
    for first in range(start, stop, step):
        for strip in range(len(packed)):
            for r in range(first, min(first + step, stop), ROWS):
                at = (r - start) * stride + strip * LANES
                strip_products(packed, strip, values, starts, width, every, r, out, at, stride)


@operation
def strip_products(
    _: Any,
    packed: Any,
    strip: Any,
    rows: Any,
    starts: Any,
    width: Any,
    which: Any,
    first: Any,
    out: Any,
    at: Any,
    stride: Any,
) -> Any:
    """The products of ROWS rows with the LANES vectors of a panel's packed[strip].

    The rows are rows[which[first:]], for int32 `which`, and `starts` are the `offsets` of `rows`.
    The products of the ith go to `out`, from the flat position at + i * stride on.
    """

    def body(e: Emitter) -> None:
        b, width, n = e.b, e.args[4], _lane_bytes()
        word, short = ir.IntType(8 * n), ir.IntType(16)
        lanes = register_bytes() // n
        words, bytes_ = ir.VectorType(word, lanes), ir.VectorType(ir.IntType(8), n * lanes)

        def added(total: Any, left: Any, right: Any) -> Any:
            if has_sdot():
                return e.sdot(total, left, right)
            if n == 4:
                return e.call("llvm.x86.avx512.vpdpbusd.512", total, left, right)
            if not has_feature("avx2"):
                return b.add(total, _paired_products(e, left, right))
            name = "llvm.x86.avx512.pmaddubs.w.512" if lanes == 32 else "llvm.x86.avx2.pmadd.ub.sw"
            both = b.bitcast(left, bytes_), b.bitcast(right, bytes_)
            return b.add(total, e.call(name, *both, result=words))

        numbers = [b.sext(e.load(5, b.add(e.args[6], I64(i)), I32), I64) for i in range(ROWS)]

        def multiply(places: list[tuple[int, int]]) -> None:
            """For each (row, first lane), one vector of sums."""
            firsts = (b.sext(e.load(3, numbers[i], short), word) for i, _ in places)
            sums = [cgutils.alloca_once_value(b, e.splat(first, lanes)) for first in firsts]
            with cgutils.for_range_slice(b, I64(0), width, I64(n)) as (k, _):
                line = b.mul(b.add(b.mul(e.args[1], width), k), I64(LANES))
                for (i, lane), total in zip(places, sums):
                    left = e.load(0, b.add(line, I64(n * lane)), words)
                    right = e.load(2, b.add(b.mul(numbers[i], width), k), word)
                    b.store(added(b.load(total), left, e.splat(right, lanes)), total)
            for (i, lane), total in zip(places, sums):
                place = b.add(e.args[8], b.add(b.mul(e.args[9], I64(i)), I64(lane)))
                e.store(7, place, b.trunc(b.load(total), ir.VectorType(short, lanes)))

        at_once = min(_MOST_SUMS // ROWS * lanes, LANES)
        for start in range(0, LANES, at_once):
            multiply(
                [(i, lane) for i in range(ROWS) for lane in range(start, start + at_once, lanes)]
            )

    i = types.intp
    return types.none(packed, i, rows, starts, i, which, i, out, i, i), emitted(body)


def _paired_products(e: Emitter, unsigned: Any, signed: Any) -> Any:
    """For CPUs with no such instruction: each 16-bit lane's sum of its two bytes' products."""
    b = e.b
    eight = ir.Constant(signed.type, [8] * signed.type.count)
    low = b.mul(b.lshr(b.shl(unsigned, eight), eight), b.ashr(b.shl(signed, eight), eight))
    high = b.mul(b.lshr(unsigned, eight), b.ashr(signed, eight))
    return b.add(low, high)


@operation
def byte_dots(
    _: Any, left: Any, lefts: Any, right: Any, rights: Any, width: Any, out: Any, at: Any
) -> Any:
    """out[at + n] = (left[lefts[n]] + PEAK) · right[rights[n]], as float32, for n below AT_ONCE.

    Rows have `width` int8 within ±PEAK. Adding PEAK makes one side unsigned, as x86 needs.
    """

    def body(e: Emitter) -> None:
        b, width = e.b, e.args[4]
        step = register_bytes()
        bytes_, sums = ir.VectorType(ir.IntType(8), step), ir.VectorType(I32, step // 4)
        totals = [cgutils.alloca_once_value(b, ir.Constant(sums, None)) for _ in range(AT_ONCE)]
        starts = [
            [b.mul(b.extract_value(e.args[side], n), width) for side in (1, 3)]
            for n in range(AT_ONCE)
        ]
        with cgutils.for_range_slice(b, I64(0), width, I64(step)) as (k, _):
            for total, (left_start, right_start) in zip(totals, starts):
                x = e.load(0, b.add(left_start, k), bytes_)
                y = e.load(2, b.add(right_start, k), bytes_)
                b.store(_added_products(e, b.load(total), x, y), total)
        dots = _lane_sums(e, [b.load(total) for total in totals])
        e.store(5, e.args[6], b.sitofp(dots, ir.VectorType(F32, AT_ONCE)))

    rows, i = types.UniTuple(types.intp, AT_ONCE), types.intp
    return types.none(left, rows, right, rows, i, out, i), emitted(body)


def _added_products(e: Emitter, total: Any, x: Any, y: Any) -> Any:
    """`total`, with the products (x + PEAK) y added somewhere among its 32-bit lanes."""
    b, count = e.b, x.type.count
    offset = ir.Constant(x.type, [PEAK] * count)
    if has_sdot():  # it takes two signed sides, so the offset has products of its own
        return e.sdot(e.sdot(total, x, y), offset, y)
    unsigned = b.add(x, offset)
    if has_feature("avx512vnni"):
        both = b.bitcast(unsigned, total.type), b.bitcast(y, total.type)
        return e.call("llvm.x86.avx512.vpdpbusd.512", total, *both)
    if has_feature("avx2"):
        by_twos, by_fours = "llvm.x86.avx2.pmadd.ub.sw", "llvm.x86.avx2.pmadd.wd"
        if count == 64:
            by_twos, by_fours = "llvm.x86.avx512.pmaddubs.w.512", "llvm.x86.avx512.pmaddw.d.512"
        words = ir.VectorType(ir.IntType(16), count // 2)
        pairs = e.call(by_twos, unsigned, y, result=words)
        ones = ir.Constant(words, [1] * words.count)
        return b.add(total, e.call(by_fours, pairs, ones, result=total.type))
    wide, lanes = ir.VectorType(I32, count), total.type.count
    each = b.mul(b.zext(unsigned, wide), b.sext(y, wide))
    for first in range(0, count, lanes):
        total = b.add(total, e.lanes(each, each, range(first, first + lanes)))
    return total


def _lane_sums(e: Emitter, vectors: list[Any]) -> Any:
    """One vector, whose lane n is the sum of the lanes of vectors[n].

    Each round adds neighbouring lanes, which halves the lanes that a vector's sum is spread over.
    """

    def folded(first: Any, second: Any, lanes: int) -> Any:
        evens, odds = (e.lanes(first, second, range(start, lanes, 2)) for start in (0, 1))
        return e.b.add(evens, odds)

    count = len(vectors)
    while len(vectors) > 1:
        couples = zip(vectors[::2], vectors[1::2])
        vectors = [folded(first, second, 2 * first.type.count) for first, second in couples]
    (sums,) = vectors
    while sums.type.count > count:
        sums = folded(sums, sums, sums.type.count)
    return sums
