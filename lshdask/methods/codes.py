"""Vectors in one byte a value, which settle most pairs with a quarter of the memory traffic.

A code is v / step, rounded, for v the vector less a centre. Only the pairs that it leaves too close
to an end of a range need their float32 vectors.
"""

from typing import Any, NamedTuple

import numpy as np

from lshdask.core.simd import SQUARED, aligned, byte_dot, inlined, kernel, rdist
from lshdask.methods.products import PEAK

STEP, SQUARE, LENGTH, ERROR, AS_QUERY, AS_ROW = range(6)

# With a dither, a value's rounding error is uniform and independent of the data. A dot product's
# error is then sub-Gaussian, and this many steps are 5 deviations at worst and usually 7.
_DITHERED = 5 / 12**0.5


class Codes(NamedTuple):
    values: np.ndarray  # int8
    # For each vector: its step, |v|², |v|, the most that it can move a product with a unit vector,
    # and what to take from a product of codes when it is the query, and when it is the row.
    sizes: np.ndarray

    def take(self, which: slice) -> "Codes":
        return Codes(self.values[which], self.sizes[which])


def code_width(floats: int) -> int:
    return -(-floats // 32) * 32


def empty_codes(rows: int, width: int) -> Codes:
    return Codes(aligned((rows, width), np.int8), aligned((rows, 6), np.float32))


@kernel
def encode(
    vectors: np.ndarray, centre: np.ndarray, dither: np.ndarray, longest: float, codes: Codes
) -> None:
    """No code is longer than `longest`. With a dither of zeros, ERROR is a certain bound."""
    values, sizes = codes
    width = vectors.shape[1]
    work = np.zeros((4, width), np.float32)
    moved, rounded, shaken, patterns = work[0], work[1], work[3], work[0].view(np.int32)
    shaken[:] = dither
    peak, shake = np.zeros(1, np.int32), rdist(SQUARED, work, 3, work, 2, width)
    for i in range(len(vectors)):
        for k in range(width):
            moved[k] = vectors[i, k] - centre[k]
        top = np.int32(0)
        for k in range(width):  # a maximum of integers is vectorised, and one of floats is not
            top = max(top, np.int32(patterns[k] & 0x7FFFFFFF))
        peak[0], square = top, rdist(SQUARED, work, 0, work, 2, width)
        step = max(peak.view(np.float32)[0] / (PEAK - 0.6), np.sqrt(square) / longest, 1e-30)
        scale, total = np.float32(1 / step), np.int32(0)
        for k in range(width):
            moved[k] *= scale
            rounded[k] = np.rint(moved[k] + shaken[k])
        for k in range(min(width, values.shape[1])):
            values[i, k] = np.int32(rounded[k])
            total = np.int32(total + np.int32(rounded[k]))
        values[i, width:] = 0
        if shake:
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
def rough_rdist(
    left: np.ndarray, left_sizes: np.ndarray, q: int, right: np.ndarray, sizes: np.ndarray, x: int
) -> Any:
    """The squared distance between two coded vectors, and how far off it may be."""
    dot = np.float32(byte_dot(left, q, right, x, left.shape[1], PEAK))
    dot = (dot - left_sizes[q, AS_QUERY] - sizes[x, AS_ROW]) * (
        left_sizes[q, STEP] * sizes[x, STEP]
    )
    off = left_sizes[q, ERROR] * sizes[x, LENGTH] + left_sizes[q, LENGTH] * sizes[x, ERROR]
    squares = left_sizes[q, SQUARE] + sizes[x, SQUARE]
    return squares - (dot + dot), off + off + np.float32(2e-5) * squares
