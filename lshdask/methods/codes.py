"""Vectors in one byte a value, which settle most pairs with a quarter of the memory traffic.

A code is v / step, rounded, for v the vector less a centre. Only the pairs that it leaves too close
to an end of a range need their float32 vectors.
"""

from typing import Any, NamedTuple

import numpy as np

from lshdask.cpu import dots
from lshdask.cpu.kernels import inlined, kernel
from lshdask.cpu.products import PEAK
from lshdask.cpu.simd import SQUARED, aligned, peak, rdist, reduce_aligned, to_bytes

STEP, SQUARE, LENGTH, ERROR, AS_QUERY, AS_ROW = range(6)

# With a dither, a value's rounding error is uniform and independent of the data. A dot product's
# error is then sub-Gaussian, and this many steps are usually 5.7 deviations, and 4 at worst.
_DITHERED = 4 / 12**0.5


class Codes(NamedTuple):
    values: np.ndarray  # int8
    # For each vector: its step, |v|², |v|, the most that it can move a product with a unit vector,
    # and what to take from a product of codes when it is the query, and when it is the row.
    sizes: np.ndarray

    def __reduce__(self) -> tuple[Any, ...]:
        return reduce_aligned(self)

    def take(self, which: slice) -> "Codes":
        return Codes(self.values[which], self.sizes[which])


def code_width(floats: int) -> int:
    return -(-floats // dots.BYTES) * dots.BYTES


def empty_codes(rows: int, width: int) -> Codes:
    return Codes(aligned((rows, width), np.int8), np.zeros((rows, 6), np.float32))


class Coder(NamedTuple):
    """One draw of dithered codes."""

    centre: np.ndarray  # empty if there are to be no codes
    dither: np.ndarray

    @classmethod
    def of(cls, vectors: np.ndarray, floats: int, rng: np.random.Generator) -> "Coder":
        centre = vectors[:: len(vectors) // 4096 + 1, :floats].mean(0)
        return cls(centre, rng.random(floats, np.float32) - 0.5)

    @property
    def width(self) -> int:
        return code_width(len(self.centre))

    def fill(self, vectors: np.ndarray, out: Codes) -> Codes:
        if self.width:
            encode(vectors, self.centre, self.dither, np.inf, out)
        return out

    def codes(self, vectors: np.ndarray) -> Codes:
        return self.fill(vectors, empty_codes(len(vectors), self.width))


@kernel
def encode(
    vectors: np.ndarray, centre: np.ndarray, dither: np.ndarray, longest: float, codes: Codes
) -> None:
    """No code is longer than `longest`. With a dither of zeros, ERROR is a certain bound."""
    values, sizes = codes
    width = vectors.shape[1]
    work = np.zeros((4, width), np.float32)
    moved, rounded, shaken = work[0], work[1], work[3]
    for k in range(width):
        shaken[k] = dither[k]
    dithered = rdist(SQUARED, work, 3, work, 2, width) > 0
    for i in range(len(vectors)):
        for k in range(width):
            moved[k] = vectors[i, k] - centre[k]
        square = rdist(SQUARED, work, 0, work, 2, width)
        step = max(peak(moved, width) / (PEAK - 0.6), np.sqrt(square) / longest, 1e-30)
        scale, total = np.float32(1 / step), np.int32(0)
        for k in range(width):
            moved[k] *= scale
            rounded[k] = np.rint(moved[k] + shaken[k])
        to_bytes(rounded, np.float32(1), np.float32(PEAK), values, i * values.shape[1], width)
        for k in range(width, values.shape[1]):
            values[i, k] = 0
        if dithered:
            for k in range(width):
                total = np.int32(total + values[i, k])
            # (c - u)·(d - u) = c·d - h(c) - h(d), for h(c) = c·u - u·u / 2 = (c·c - |c - u|²) / 2.
            whole = rdist(SQUARED, work, 1, work, 2, width)
            half, error = (whole - rdist(SQUARED, work, 1, work, 3, width)) / 2, _DITHERED
        else:
            half, error = 0.0, np.sqrt(rdist(SQUARED, work, 0, work, 1, width))
        sizes[i, STEP], sizes[i, SQUARE], sizes[i, LENGTH] = step, square, np.sqrt(square)
        sizes[i, ERROR], sizes[i, AS_QUERY], sizes[i, AS_ROW] = (
            error * step,
            half,
            half + PEAK * total,
        )


@inlined
def rough_rdist(dot: float, left_sizes: np.ndarray, q: int, sizes: np.ndarray, x: int) -> Any:
    """The squared distance between two coded vectors, from what `byte_dots` gives for them."""
    steps = left_sizes[q, STEP] * sizes[x, STEP]
    product = (dot - left_sizes[q, AS_QUERY] - sizes[x, AS_ROW]) * steps
    return left_sizes[q, SQUARE] + sizes[x, SQUARE] - (product + product)


@inlined
def tolerance(left_sizes: np.ndarray, q: int, sizes: np.ndarray, x: int) -> Any:
    """How far off that may be."""
    off = left_sizes[q, ERROR] * sizes[x, LENGTH] + left_sizes[q, LENGTH] * sizes[x, ERROR]
    return off + off + np.float32(2e-5) * (left_sizes[q, SQUARE] + sizes[x, SQUARE])


def largest(sizes: np.ndarray) -> np.ndarray:
    """The sizes of a vector that has each at its largest."""
    return np.array([[column.max() for column in sizes.T]])  # several times as quick as `max(0)`


def loosest(left_largest: np.ndarray, right_largest: np.ndarray) -> np.float32:
    """A tolerance that holds for all pairs, from the `largest` sizes of both sides."""
    plain: Any = tolerance
    return np.float32(plain.py_func(left_largest, 0, right_largest, 0))
