"""Directions from a centre, in one byte a value, so that their cosines are quick and exact."""

from typing import NamedTuple

import numpy as np

from lshdask.cpu.kernels import kernel
from lshdask.cpu.products import PEAK, safe_length
from lshdask.cpu.simd import SQUARED, aligned, rdist, to_bytes

_MANY_DIMENSIONS = 64


class Directions(NamedTuple):
    values: np.ndarray  # int8 [vector, dimension], each of length `direction_length`
    radii: np.ndarray  # float32: each vector's distance from the centre

    def take(self, which: np.ndarray) -> "Directions":
        return Directions(self.values[which], self.radii[which])


def direction_length(width: int) -> float:
    """In few dimensions, one value may be most of a vector's length, and must still fit a byte."""
    return safe_length(width) if width >= _MANY_DIMENSIONS else PEAK


def directions(
    vectors: np.ndarray, centre: np.ndarray, scales: np.ndarray | None = None
) -> Directions:
    """From `centre` towards each vector, or towards each vector times its scale."""
    out = Directions(
        aligned((len(vectors), len(centre)), np.int8), np.empty(len(vectors), np.float32)
    )
    scales = np.ones(len(vectors), np.float32) if scales is None else np.ascontiguousarray(scales)
    _directions(vectors, scales, centre, direction_length(len(centre)), out)
    return out


@kernel
def _directions(
    vectors: np.ndarray, scales: np.ndarray, centre: np.ndarray, length: float, out: Directions
) -> None:
    values, radii = out
    width = len(centre)
    work = np.zeros((2, width), np.float32)  # a vector from the centre, and the zero vector
    moved = work[0]
    for i in range(len(vectors)):
        scale = scales[i]
        for k in range(width):
            moved[k] = np.float32(vectors[i, k]) * scale - centre[k]
        radii[i] = np.sqrt(max(rdist(SQUARED, work, 0, work, 1, width), np.float32(1e-36)))
        to_bytes(moved, np.float32(length) / radii[i], np.float32(PEAK), values, i * width, width)
