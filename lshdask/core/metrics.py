"""The four distances, and the one form in which kernels see vectors.

Kernels compare reduced distances, *rdists* as scikit-learn calls them, which grow with distance and
are cheaper to get: the squared chord between unit vectors for angles, the squared distance for
Euclidean, and the distance itself for Manhattan and Hamming.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from lshdask.core.errors import InputError
from lshdask.cpu.simd import ABSOLUTE, BITS, SQUARED, WIDTH, aligned


class Rows(NamedTuple):
    """Some rows of a table, in the form that kernels take."""

    vectors: np.ndarray  # float32 [row, value], zero-padded to whole cache lines
    ids: np.ndarray  # their numbers in their own table; all zero for vectors that have no table
    copies: np.ndarray  # int32: how many identical rows each stands for
    foreign: bool = False  # whether these are not rows of the store that is searched
    radii: np.ndarray | None = None  # float32: the rdist beyond which each has no use for a pair

    @classmethod
    def joined(cls, parts: Iterable["Rows"]) -> "Rows":
        """One or more sets of rows of the same table, end to end."""
        vectors, ids, copies, foreign, _ = zip(*parts)
        if len(set(foreign)) > 1:
            raise ValueError("foreign rows cannot be joined with rows of the store")
        return cls(np.concatenate(vectors), np.concatenate(ids), np.concatenate(copies), foreign[0])

    def take(self, which: Any) -> "Rows":
        radii = None if self.radii is None else self.radii[which]
        return Rows(self.vectors[which], self.ids[which], self.copies[which], self.foreign, radii)

    def contiguous(self) -> "Rows":
        """The rows in plain, writable arrays. Numba compiles afresh for any other kind."""
        arrays = self.vectors, self.ids, self.copies
        vectors, ids, copies = (np.require(array, None, ("C", "A", "W")) for array in arrays)
        return self._replace(vectors=vectors, ids=ids, copies=copies)

    @property
    def draw_ids(self) -> np.ndarray:
        """The integers from which the rows' random draws follow.

        A foreign row's is negative, so that it draws apart from the store's row of the same number.
        """
        return ~self.ids if self.foreign else self.ids


@dataclass(frozen=True)
class Metric:
    name: str
    kind: int
    to_rdist: Callable[[Any], Any]
    to_distance: Callable[[Any], Any]
    rounding: float  # the share of an rdist that float32 may lose; ranges are widened by it
    coincident: float = 0  # the rdist that float32 may leave between two rows at no distance

    def __reduce__(self) -> tuple[Any, ...]:
        return metric_named, (self.name,)

    def floats(self, dimensions: int) -> int:
        """The floats that hold one vector, before padding."""
        return -(-dimensions // 32) if self.kind == BITS else dimensions

    def width(self, dimensions: int) -> int:
        return -(-self.floats(dimensions) // WIDTH) * WIDTH

    def fill(self, out: np.ndarray, stored: np.ndarray) -> np.ndarray:
        """Write stored vectors to the top of `out`, and return the positions of those written.

        Zero vectors have no angle, so that metric leaves them out.
        """
        if self.name == "angle":
            return _normalise(np.require(stored, np.float32, ("C", "A")), out)
        if self.kind == BITS:
            out, stored = out.view(np.uint8), stored if stored.dtype == np.uint8 else pack(stored)
        out[: len(stored), : stored.shape[1]] = stored
        out[: len(stored), stored.shape[1] :] = 0
        return np.arange(len(stored))

    def prepare(
        self, stored: np.ndarray, ids: np.ndarray, dimensions: int, foreign: bool = False
    ) -> Rows:
        out = aligned((len(stored), self.width(dimensions)), np.float32)
        kept = self.fill(out, stored)
        return Rows(out[: len(kept)], ids[kept], np.ones(len(kept), np.int32), foreign)


def pack(vectors: np.ndarray) -> np.ndarray:
    """Vectors of 0 and 1, eight to a byte."""
    odd = (vectors != 0) & (vectors != 1)
    if odd.any():
        raise InputError(
            f"the Hamming distance needs vectors of 0 and 1, or bits packed in uint8, but one "
            f"holds {vectors[odd][0]:g}; for sign bits, pass vectors > 0"
        )
    return np.packbits(vectors != 0, axis=1)


def _normalise(stored: np.ndarray, out: np.ndarray) -> np.ndarray:
    """Write the rows that are not zero to the top of `out`, as unit vectors. Say which."""
    # Unlike BLAS, einsum rounds a row alike on every CPU and in every place.
    with np.errstate(all="ignore"):
        squares = np.einsum("ij,ij->i", stored, stored)
    is_extreme = ~((squares > 1e-30) & (squares < 1e30))  # float32 has overflowed or lost digits
    if is_extreme.any():
        peaks = np.abs(stored).max(1)
        kept = np.flatnonzero(peaks)
        _normalise(stored[kept] / np.where(is_extreme, peaks, 1)[kept, None], out)
        return kept
    rows, dimensions = stored.shape
    np.multiply(stored, 1 / np.sqrt(squares)[:, None], out=out[:rows, :dimensions])
    out[:rows, dimensions:] = 0
    return np.arange(rows)


def _chord_squared(degrees: Any) -> Any:
    return (2 * np.sin(np.radians(degrees) / 2)) ** 2


def _degrees(chord_squared: Any) -> Any:
    return np.degrees(2 * np.arcsin(np.minimum(np.sqrt(chord_squared) / 2, 1)))


METRICS = {
    "angle": Metric("angle", SQUARED, _chord_squared, _degrees, 5e-7, coincident=1e-12),
    "euclidean": Metric("euclidean", SQUARED, np.square, np.sqrt, 2e-7),
    "hamming": Metric("hamming", BITS, np.asarray, np.asarray, 0),
    "manhattan": Metric("manhattan", ABSOLUTE, np.asarray, np.asarray, 1e-7),
}


def metric_named(name: str) -> Metric:
    if name not in METRICS:
        raise InputError(f"unknown metric {name!r}; choose from {', '.join(METRICS)}")
    return METRICS[name]
