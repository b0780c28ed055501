"""The four distances, ranges of them, and the one form in which kernels see vectors.

Kernels compare reduced distances, *rdists* as scikit-learn calls them, which grow with distance and
are cheaper to get: the squared chord between unit vectors for angles, the squared distance for
Euclidean, and the distance itself for Manhattan and Hamming.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from lshdask.cpu.simd import ABSOLUTE, BITS, SQUARED, WIDTH, aligned
from lshdask.errors import InputError

_FARTHEST = 1e18  # its square still fits in float32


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


def unit_vectors(vectors: np.ndarray) -> np.ndarray:
    """float32. A zero vector stays zero."""
    return centred(vectors, [0.0] * vectors.shape[1])


def centred(vectors: np.ndarray, mean: list[float]) -> np.ndarray:
    """float32: x / |x| - mean for each row x. A zero vector stays zero."""
    units = np.empty(vectors.shape, np.float32)
    kept = _normalise(np.require(vectors, np.float32, ("C", "A")), units)
    units[: len(kept)] -= np.array(mean, np.float32)
    if len(kept) == len(vectors):
        return units
    with_zeros = np.zeros_like(units)
    with_zeros[kept] = units[: len(kept)]
    return with_zeros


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


@dataclass(frozen=True)
class Ranges:
    """The distances that count as near, as (least, most) in the metric's unit, ends included."""

    metric: Metric
    spans: tuple[tuple[float, float], ...]
    for_count: int | None = None  # the median count that they were chosen for, if not by the user

    @classmethod
    def parse(cls, metric: Metric, angle: Any, cosine: Any, radius: Any) -> "Ranges":
        """Each of the three is a number, a band (a tuple or "low:high"), or a list of these."""
        if metric.name != "angle":
            if angle is not None or cosine is not None:
                raise InputError(f"the {metric.name} metric takes a radius, not an angle or cosine")
            spans = _spans("radius", radius, 0, _FARTHEST, start=0)
        elif radius is not None:
            raise InputError("a radius needs a metric: euclidean, hamming or manhattan")
        else:
            spans = _spans("angle", angle, 0, 180, start=0)
            for least, most in _spans("cosine", cosine, -1, 1, start=1):
                spans.append((_arccos(most), _arccos(least)))
        if not spans:
            wanted = "an angle (--angle 60) or a cosine" if metric.name == "angle" else "a --radius"
            raise InputError(f"say which rows count as near: give {wanted}")
        return cls(metric, tuple(dict.fromkeys(spans)))

    @classmethod
    def everything(cls, metric: Metric) -> "Ranges":
        return cls(metric, ((0.0, 180.0 if metric.name == "angle" else _FARTHEST),))

    def __len__(self) -> int:
        return len(self.spans)

    @property
    def rdists(self) -> np.ndarray:
        """(least, most) rdist for each range, widened so that rounding cannot lose an end."""
        slack = self.metric.rounding
        rdists = self.metric.to_rdist(np.array(self.spans, np.float64)) * [1 - slack, 1 + slack]
        if self.metric.name == "angle":
            rdists[:, 1] = np.where(rdists[:, 1] > 4, 4.001, rdists[:, 1] + self.metric.coincident)
        return rdists.astype(np.float32)

    @property
    def hull(self) -> tuple[np.float32, np.float32]:
        """The least and the most rdist in any range."""
        rdists = self.rdists
        return rdists[:, 0].min(), rdists[:, 1].max()

    def distances(self, rdists: np.ndarray) -> np.ndarray:
        """Of pairs in the first range. Rounding must not put one a hair beyond its end."""
        return self.metric.to_distance(rdists.astype(np.float64)).clip(*self.spans[0])

    @property
    def hold_zero(self) -> np.ndarray:
        """Which ranges hold a row itself."""
        return np.array([least == 0 for least, _ in self.spans])


def _arccos(cosine: float) -> float:
    return round(math.degrees(math.acos(cosine)), 10)


def _spans(name: str, given: Any, low: float, high: float, start: float) -> list[Any]:
    if given is None:
        return []
    several = isinstance(given, Iterable) and not isinstance(given, str | tuple)
    spans = []
    for item in given if several else [given]:
        parts = item.split(":") if isinstance(item, str) else np.atleast_1d(item)
        try:
            ends = [float(part) for part in parts]
        except (TypeError, ValueError):
            ends = []
        if len(ends) not in (1, 2):
            raise InputError(f"{name} {item!r} is neither a number nor a band such as 40:60")
        if not all(low <= end <= high for end in ends):
            raise InputError(f"{name} {item} is impossible: it must be from {low:g} to {high:g}")
        if ends[0] > ends[-1]:
            raise InputError(f"the {name} band {item} is empty: put the smaller end first")
        least, most = sorted([start, *ends] if len(ends) == 1 else ends)
        spans.append((float(least), float(most)))
    return spans
