"""Vectors in one byte a value, which settle most candidates with a quarter of the memory traffic.

A code is off by a known length. By Cauchy-Schwarz that bounds the error of a squared distance, so
only the pairs that are too close to an end of a range need their float32 vectors.
"""

from typing import Any, NamedTuple

import numpy as np

from lshdask.core.simd import SQUARED, aligned, byte_dot, inlined, kernel, rdist

STEP, SQUARE, LENGTH, OFF = range(4)


class Codes(NamedTuple):
    values: np.ndarray  # int8, of the vector less a centre
    sizes: np.ndarray  # a unit's worth, |v|², |v| and |v - code| for each


def code_width(floats: int) -> int:
    return -(-floats // 64) * 64


def empty_codes(rows: int, floats: int) -> Codes:
    return Codes(aligned((rows, code_width(floats)), np.int8), aligned((rows, 4), np.float32))


@kernel
def encode(vectors: np.ndarray, centre: np.ndarray, values: np.ndarray, sizes: np.ndarray) -> None:
    width = vectors.shape[1]
    work = np.zeros((3, width), np.float32)
    moved, rounded, patterns = work[0], work[1], work[0].view(np.int32)
    peak = np.zeros(1, np.int32)
    for i in range(len(vectors)):
        for k in range(width):
            moved[k] = vectors[i, k] - centre[k]
        top = np.int32(0)
        for k in range(width):  # a maximum of integers is vectorised, and one of floats is not
            top = max(top, np.int32(patterns[k] & 0x7FFFFFFF))
        peak[0] = top
        step = max(peak.view(np.float32)[0] / np.float32(127), np.float32(1e-30))
        for k in range(width):
            units = np.rint(moved[k] * (np.float32(1) / step))
            values[i, k], rounded[k] = np.int32(units), units * step
        values[i, width:] = 0
        square = rdist(SQUARED, work, 0, work, 2, width)
        sizes[i, STEP], sizes[i, SQUARE], sizes[i, LENGTH] = step, square, np.sqrt(square)
        sizes[i, OFF] = np.sqrt(rdist(SQUARED, work, 0, work, 1, width))


@inlined
def rough_rdist(
    left: np.ndarray, left_sizes: np.ndarray, q: int, right: np.ndarray, sizes: np.ndarray, x: int
) -> Any:
    """The squared distance between two coded vectors, and the most that it may be off by."""
    dot = np.float32(byte_dot(left, q, right, x, left.shape[1]))
    dot *= left_sizes[q, STEP] * sizes[x, STEP]
    tolerance = left_sizes[q, OFF] * (sizes[x, LENGTH] + sizes[x, OFF])
    tolerance += left_sizes[q, LENGTH] * sizes[x, OFF]
    rounding = np.float32(1e-5) * (left_sizes[q, SQUARE] + sizes[x, SQUARE])
    return left_sizes[q, SQUARE] + sizes[x, SQUARE] - (dot + dot), tolerance + tolerance + rounding
