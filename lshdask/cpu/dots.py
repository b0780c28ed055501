"""Dot products of byte vectors that are picked one pair at a time, as a filter's candidates are."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from lshdask.cpu.features import has_feature, has_sdot, register_bytes
from lshdask.cpu.products import PEAK
from lshdask.cpu.simd import F32, I32, I64, Emitter, emitted, operation

AT_ONCE = 4  # pairs, which share a loop and the adding up of their lanes
BYTES = 64  # a vector's length must be a multiple of this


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
