"""Vector operations for the Numba kernels, in portable LLVM IR.

LLVM lowers each to what the running CPU has, from SSE2 or NEON to AVX-512. They take a
C-contiguous array and a flat position in it, and check no bounds.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from lshdask.cpu.hardware import register_bytes
from lshdask.cpu.kernels import kernel

CACHE_LINE = 64  # bytes
WIDTH = 16  # float32 values in one vector, and in one cache line
SHORTS = 32  # 16-bit values in one cache line
SQUARED, ABSOLUTE, BITS = range(3)  # what `rdist` sums over the coordinates

# LLVM turns `x[i] = min(x[i], y)` into a masked store, which takes AMD's processors several times
# as long as the rest of a loop. Adding this zero makes it store every value.
ALWAYS_STORE = np.float32(0)

I1, I32, I64, F32 = ir.IntType(1), ir.IntType(32), ir.IntType(64), ir.FloatType()
FLOATS, INTS = ir.VectorType(F32, WIDTH), ir.VectorType(I32, WIDTH)
LINE = ir.VectorType(I64, CACHE_LINE // 8)


def operation(typer: Callable[..., Any]) -> Callable[..., Any]:
    """Numba's `intrinsic`; callers leave out the first argument, the typing context."""
    return intrinsic(typer)


def aligned(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """An empty array that starts on a cache line, so that no vector load straddles two."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    raw = np.empty(size + CACHE_LINE, np.uint8)
    start = -raw.ctypes.data % CACHE_LINE
    return raw[start : start + size].view(dtype).reshape(shape)


def realigned(array: np.ndarray) -> np.ndarray:
    """The array if it is contiguous, writable and starts on a cache line; else such a copy."""
    if array.flags.carray and array.ctypes.data % CACHE_LINE == 0:
        return array
    copy = aligned(array.shape, array.dtype)
    copy[...] = array
    return copy


def reduce_aligned(record: tuple[Any, ...]) -> tuple[Any, ...]:
    """`__reduce__` for a named tuple whose arrays are to start on cache lines once unpickled."""
    return _with_aligned_arrays, (type(record), *record)


def _with_aligned_arrays(kind: type, *fields: Any) -> Any:
    return kind(*(realigned(field) if isinstance(field, np.ndarray) else field for field in fields))


class Emitter:
    """The arguments of one operation, and shorthand for building its IR."""

    def __init__(self, context: Any, builder: Any, signature: Any, args: Any) -> None:
        self.context, self.b, self.types, self.args = context, builder, signature.args, args

    def address(self, array: int, position: Any) -> Any:
        struct = self.context.make_array(self.types[array])(self.context, self.b, self.args[array])
        return self.b.gep(struct.data, [position])

    def load(self, array: int, position: Any, kind: Any) -> Any:
        return self.b.load(
            self.b.bitcast(self.address(array, position), kind.as_pointer()), align=1
        )

    def store(self, array: int, position: Any, value: Any) -> None:
        target = self.b.bitcast(self.address(array, position), value.type.as_pointer())
        self.b.store(value, target, align=1)

    def prefetch(self, array: int, position: Any) -> None:
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, I32, I32, I32])
        hint = cgutils.get_or_insert_function(self.b.module, kind, "llvm.prefetch.p0")
        target = self.b.bitcast(self.address(array, position), cgutils.voidptr_t)
        for_reading, into_every_cache, of_data = I32(0), I32(3), I32(1)
        self.b.call(hint, [target, for_reading, into_every_cache, of_data])

    def splat(self, value: Any, lanes: int) -> Any:
        empty = ir.Constant(ir.VectorType(value.type, lanes), None)
        first = self.b.insert_element(empty, value, I32(0))
        return self.b.shuffle_vector(first, first, ir.Constant(ir.VectorType(I32, lanes), None))

    def lanes(self, first: Any, second: Any, which: Sequence[int]) -> Any:
        """Some lanes of two vectors that are laid end to end."""
        numbers = ir.Constant(ir.VectorType(I32, len(which)), list(which))
        return self.b.shuffle_vector(first, second, numbers)

    def call(self, name: str, *values: Any, result: Any = None) -> Any:
        kind = ir.FunctionType(result or values[0].type, [value.type for value in values])
        return self.b.call(cgutils.get_or_insert_function(self.b.module, kind, name), values)

    def sdot(self, sums: Any, left: Any, right: Any) -> Any:
        """On Arm: add to each of four int32 `sums` the products of its four signed bytes of both.

        This is assembly, as LLVM's own form aborts the process unless it knows the CPU by name.
        """
        binding.initialize_native_asmparser()
        operands = [self.b.bitcast(each, sums.type) for each in (sums, left, right)]
        kind = ir.FunctionType(sums.type, [sums.type] * 3)
        code = ".arch_extension dotprod\nsdot $0.4s, $2.16b, $3.16b"
        return self.b.asm(kind, code, "=w,0,w,w", operands, side_effect=False)

    def full_add(self, x: Any, y: Any, z: Any, negated: bool) -> tuple[Any, Any]:
        """The sum and the carry of three vectors of bits; the first may count as its inverse."""
        b = self.b
        if register_bytes() < 64:
            odd = b.xor(x, y)
            if negated:
                return b.xor(b.not_(odd), z), b.xor(z, b.and_(odd, b.xor(y, z)))
            return b.xor(odd, z), b.or_(b.and_(x, y), b.and_(odd, z))
        # Left to itself, LLVM spends four instructions where these two truth tables do.
        logic = "llvm.x86.avx512.pternlog.q.512"
        total = self.call(logic, z, x, y, I32(0x69 if negated else 0x96))
        return total, self.call(logic, x, y, total, I32(0x4D if negated else 0xD4))

    def total(self, vector: Any) -> Any:
        """Sum the lanes in a fixed order, so that every CPU rounds alike."""
        lanes = vector.type.count
        while lanes > 1:
            lanes //= 2
            halves = (self.lanes(vector, vector, range(at, at + lanes)) for at in (0, lanes))
            vector = self.b.fadd(*halves)
        return self.b.extract_element(vector, I32(0))

    def term(self, kind: int, x: Any, y: Any) -> Any:
        """Each lane's share of an rdist. For BITS the floats only carry packed bits."""
        if kind == BITS:
            differing = self.b.xor(self.b.bitcast(x, INTS), self.b.bitcast(y, INTS))
            return self.b.sitofp(self.call(f"llvm.ctpop.v{WIDTH}i32", differing), FLOATS)
        step = self.b.fsub(x, y)
        if kind == ABSOLUTE:
            return self.call(f"llvm.fabs.v{WIDTH}f32", step)
        return self.b.fmul(step, step)

    def for_each_kind(self, kind: Any, body: Callable[[int], None]) -> None:
        for case in (SQUARED, ABSOLUTE, BITS):
            with self.b.if_then(self.b.icmp_signed("==", kind, I64(case))):
                body(case)


def emitted(body: Callable[[Emitter], Any]) -> Callable[..., Any]:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        result = body(Emitter(context, builder, signature, args))
        return context.get_dummy_value() if result is None else result

    return generate


@operation
def lowest_bit(_: Any, word: Any) -> Any:
    """The place of the lowest bit that is set, or 64 if none is."""
    return types.intp(types.uint64), emitted(lambda e: e.b.cttz(e.args[0], I1(0)))


@operation
def popcount(_: Any, word: Any) -> Any:
    return types.intp(types.uint64), emitted(lambda e: e.b.ctpop(e.args[0]))


@operation
def prefetch(_: Any, array: Any, position: Any) -> Any:
    return types.none(array, types.intp), emitted(lambda e: e.prefetch(0, e.args[1]))


@operation
def above(_: Any, values: Any, position: Any, sign: Any, floor: Any) -> Any:
    """A word whose bit i says whether sign * values[position + i] > floor."""

    def body(e: Emitter) -> Any:
        signed = e.b.fmul(e.load(0, e.args[1], ir.VectorType(F32, 64)), e.splat(e.args[2], 64))
        return e.b.bitcast(e.b.fcmp_ordered(">", signed, e.splat(e.args[3], 64)), I64)

    return types.uint64(values, types.intp, types.float32, types.float32), emitted(body)


@operation
def equal_shorts(_: Any, left: Any, i: Any, right: Any, j: Any) -> Any:
    """A word whose bit n says whether left[i + n] == right[j + n], for SHORTS 16-bit values."""

    def body(e: Emitter) -> Any:
        shorts = ir.VectorType(ir.IntType(16), SHORTS)
        both = e.load(0, e.args[1], shorts), e.load(2, e.args[3], shorts)
        return e.b.zext(e.b.bitcast(e.b.icmp_unsigned("==", *both), ir.IntType(SHORTS)), I64)

    return types.uint64(left, types.intp, right, types.intp), emitted(body)


@operation
def swap_bits(_: Any, lines: Any, i: Any, j: Any, shift: Any, mask: Any) -> Any:
    """In each word, swap the bits `mask` << `shift` of line i with the bits `mask` of line j.

    A line is a cache line of uint64.
    """

    def body(e: Emitter) -> None:
        b = e.b
        first, second = (b.mul(line, I64(LINE.count)) for line in e.args[1:3])
        shift, mask = (e.splat(word, LINE.count) for word in e.args[3:])
        x, y = e.load(0, first, LINE), e.load(0, second, LINE)
        differing = b.and_(b.xor(b.lshr(x, shift), y), mask)
        e.store(0, first, b.xor(x, b.shl(differing, shift)))
        e.store(0, second, b.xor(y, differing))

    index, word = types.intp, types.uint64
    return types.none(lines, index, index, word, word), emitted(body)


@operation
def toggle_line(_: Any, target: Any, i: Any, source: Any, j: Any, times: Any) -> Any:
    """target[i] ^= source[j] if `times` is 1, and not if it is 0, for cache lines of uint64."""

    def body(e: Emitter) -> None:
        b = e.b
        into, start = b.mul(e.args[1], I64(LINE.count)), b.mul(e.args[3], I64(LINE.count))
        toggled = b.and_(e.load(2, start, LINE), e.splat(b.neg(e.args[4]), LINE.count))
        e.store(0, into, b.xor(e.load(0, into, LINE), toggled))

    index = types.intp
    return types.none(target, index, source, index, index), emitted(body)


@operation
def rdist(_: Any, kind: Any, left: Any, i: Any, right: Any, j: Any, width: Any) -> Any:
    """The rdist between left[i] and right[j], rows of `width` floats, a multiple of WIDTH."""

    def body(e: Emitter) -> Any:
        b, width = e.b, e.args[5]
        sums = cgutils.alloca_once_value(b, ir.Constant(FLOATS, None))
        first, second = b.mul(e.args[2], width), b.mul(e.args[4], width)

        def add_terms(kind: int) -> None:
            with cgutils.for_range_slice(b, I64(0), width, I64(WIDTH)) as (k, _):
                x, y = e.load(1, b.add(first, k), FLOATS), e.load(3, b.add(second, k), FLOATS)
                b.store(b.fadd(b.load(sums), e.term(kind, x, y)), sums)

        e.for_each_kind(e.args[0], add_terms)
        return e.total(b.load(sums))

    index = types.intp
    return types.float32(index, left, index, right, index, index), emitted(body)


@operation
def dot(_: Any, left: Any, i: Any, right: Any, j: Any, width: Any) -> Any:
    """The dot product of left[i] and right[j], rows as for `rdist`. Every CPU rounds it alike."""

    def body(e: Emitter) -> Any:
        b, width = e.b, e.args[4]
        sums = cgutils.alloca_once_value(b, ir.Constant(FLOATS, None))
        first, second = b.mul(e.args[1], width), b.mul(e.args[3], width)
        with cgutils.for_range_slice(b, I64(0), width, I64(WIDTH)) as (k, _):
            x, y = e.load(0, b.add(first, k), FLOATS), e.load(2, b.add(second, k), FLOATS)
            b.store(b.fadd(b.load(sums), b.fmul(x, y)), sums)
        return e.total(b.load(sums))

    index = types.intp
    return types.float32(left, index, right, index, index), emitted(body)


def plain_squared_rdists(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """`rdist` of the kind SQUARED for each row, in NumPy. It adds in the same order."""
    terms = np.square(left - right)
    sums = terms[:, :WIDTH].copy()
    for start in range(WIDTH, terms.shape[1], WIDTH):
        sums += terms[:, start : start + WIDTH]
    while sums.shape[1] > 1:
        sums = np.add(*np.hsplit(sums, 2))
    return sums[:, 0]


@operation
def peak(_: Any, values: Any, width: Any) -> Any:
    """The largest absolute value of the first `width` floats, a multiple of WIDTH."""

    def body(e: Emitter) -> Any:
        # Without their signs, floats are in the same order as their bit patterns.
        top = cgutils.alloca_once_value(e.b, ir.Constant(INTS, None))
        with cgutils.for_range_slice(e.b, I64(0), e.args[1], I64(WIDTH)) as (k, _):
            sizes = e.b.and_(e.load(0, k, INTS), ir.Constant(INTS, [0x7FFFFFFF] * WIDTH))
            e.b.store(e.call(f"llvm.smax.v{WIDTH}i32", e.b.load(top), sizes), top)
        largest = e.call(f"llvm.vector.reduce.smax.v{WIDTH}i32", e.b.load(top), result=I32)
        return e.b.bitcast(largest, F32)

    return types.float32(values, types.intp), emitted(body)


@operation
def to_bytes(_: Any, values: Any, scale: Any, most: Any, out: Any, at: Any, width: Any) -> Any:
    """Round `width` floats times `scale`, held within ±most, into the int8 at out[at]."""

    def body(e: Emitter) -> None:
        b, scale, most = e.b, e.splat(e.args[1], WIDTH), e.splat(e.args[2], WIDTH)
        with cgutils.for_range_slice(b, I64(0), e.args[5], I64(WIDTH)) as (k, _):
            x = b.fmul(e.load(0, k, FLOATS), scale)
            for sign, end in (("<", most), (">", b.fneg(most))):
                x = b.select(b.fcmp_ordered(sign, x, end), x, end)
            # Adding 1.5 x 2 ** 23 rounds, and leaves the whole number in the lowest bits.
            whole = b.bitcast(b.fadd(x, ir.Constant(FLOATS, [1.5 * 2**23] * WIDTH)), INTS)
            e.store(3, b.add(e.args[4], k), b.trunc(whole, ir.VectorType(ir.IntType(8), WIDTH)))

    f, i = types.float32, types.intp
    return types.none(values, f, f, out, i, i), emitted(body)


@operation
def rdists_across(
    _: Any, kind: Any, left: Any, i: Any, panel: Any, n: Any, out: Any, o: Any
) -> Any:
    """The rdists from n floats at left[i] to the 64 columns of panel (n x 64), into out[o:]."""

    def body(e: Emitter) -> None:
        b, starts = e.b, [I64(start) for start in range(0, 64, WIDTH)]
        sums = [cgutils.alloca_once_value(b, ir.Constant(FLOATS, None)) for _ in starts]

        def add_terms(kind: int) -> None:
            with cgutils.for_range(b, e.args[4]) as loop:
                x = e.splat(e.load(1, b.add(e.args[2], loop.index), F32), WIDTH)
                for start, total in zip(starts, sums):
                    y = e.load(3, b.add(b.mul(loop.index, I64(64)), start), FLOATS)
                    b.store(b.fadd(b.load(total), e.term(kind, x, y)), total)

        e.for_each_kind(e.args[0], add_terms)
        for start, total in zip(starts, sums):
            e.store(5, b.add(e.args[6], start), b.load(total))

    index = types.intp
    return types.none(index, left, index, panel, index, out, index), emitted(body)


@operation
def spread(_: Any, values: Any, i: Any, signs: Any, width: Any) -> Any:
    """Rotate the row values[i] in place: by `signs`, then by a Hadamard transform of each WIDTH."""

    def body(e: Emitter) -> None:
        b, width = e.b, e.args[3]
        with cgutils.for_range_slice(b, I64(0), width, I64(WIDTH)) as (k, _):
            at = b.add(b.mul(e.args[1], width), k)
            x = b.fmul(e.load(0, at, FLOATS), e.load(2, k, FLOATS))
            for bit in (1, 2, 4, 8):
                partners = e.lanes(x, x, [lane ^ bit for lane in range(WIDTH)])
                turns = ir.Constant(FLOATS, [-1 if lane & bit else 1 for lane in range(WIDTH)])
                x = b.fadd(partners, b.fmul(x, turns))
            e.store(0, at, b.fmul(x, ir.Constant(FLOATS, [WIDTH**-0.5] * WIDTH)))

    return types.none(values, types.intp, signs, types.intp), emitted(body)


@operation
def butterfly(_: Any, lines: Any, i: Any, j: Any) -> Any:
    """Replace lines i and j, of WIDTH floats each, by their sum and their difference."""

    def body(e: Emitter) -> None:
        first, second = (e.b.mul(line, I64(WIDTH)) for line in e.args[1:])
        x, y = e.load(0, first, FLOATS), e.load(0, second, FLOATS)
        e.store(0, first, e.b.fadd(x, y))
        e.store(0, second, e.b.fsub(x, y))

    return types.none(lines, types.intp, types.intp), emitted(body)


@operation
def add_scaled(_: Any, target: Any, i: Any, source: Any, j: Any, factor: Any) -> Any:
    """target[i] += factor * source[j], for lines of WIDTH floats."""

    def body(e: Emitter) -> None:
        into, start = e.b.mul(e.args[1], I64(WIDTH)), e.b.mul(e.args[3], I64(WIDTH))
        scaled = e.b.fmul(e.load(2, start, FLOATS), e.splat(e.args[4], WIDTH))
        e.store(0, into, e.b.fadd(e.load(0, into, FLOATS), scaled))

    return types.none(target, types.intp, source, types.intp, types.float32), emitted(body)


@kernel
def scramble(salt: int, first: int, second: int) -> Any:
    """32 random-looking bits that depend on the three integers alone (SplitMix64's finaliser)."""
    z = np.uint64(salt) + np.uint64(first) * np.uint64(0x9E3779B97F4A7C15)
    z += np.uint64(second) * np.uint64(0xD1B54A32D192ED03)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.int64(z >> np.uint64(32))


@kernel
def scrambled(salt: int, names: np.ndarray, stream: int) -> np.ndarray:
    """`scramble` for each name. Draws that must be independent take different streams."""
    out = np.empty(len(names), np.int64)
    for i in range(len(names)):
        out[i] = scramble(salt, names[i], stream)
    return out
