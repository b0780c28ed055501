"""What is lost by keeping vectors as float32, and when that would change a count."""

from collections.abc import Mapping

import numpy as np

from lshdask.core.errors import InputError, warn
from lshdask.core.options import Ranges

LARGEST = 1e15  # beyond this, squared distances overflow float32
SMALLEST = 1e-15  # and below this they underflow

_WATCHED = 32  # rows of each block: an offset that they all share shows in any of them
_NOTICEABLE, _RUINOUS = 1e-4, 1e-2  # rounding, as a share of the distances that matter
_CURE = "subtract the mean from each column, or scale the vectors, before they are read"


def too_small(given: np.ndarray, rounded: np.ndarray) -> np.ndarray:
    """Which rows lost their direction, by lying among float32's subnormal numbers."""
    with np.errstate(all="ignore"):
        wide = given.astype(np.float64)
        return np.abs(wide - rounded).max(1) > 1e-6 * np.abs(wide).max(1)


class Rounding:
    """How far float32 moves some rows of each block, and how far apart they are."""

    def __init__(self) -> None:
        self.moved: dict[str, float] = {}
        self._first: np.ndarray | None = None
        self._spread = 0.0

    def watch(self, given: np.ndarray, rounded: np.ndarray) -> None:
        if not len(given):
            return
        step = len(given) // _WATCHED + 1
        wide = given[::step].astype(np.float64)
        self._first = wide[0] if self._first is None else self._first
        self._spread = max(self._spread, np.abs(wide - self._first).max())
        if (off := wide - rounded[::step]).any():
            lengths, chords = np.linalg.norm(wide, axis=1), np.linalg.norm(off, axis=1)
            moved = {
                "angle": np.degrees(chords / np.maximum(lengths, 1e-300)).max(),
                "euclidean": chords.max(),
                "manhattan": np.abs(off).sum(1).max(),
                "coordinate": np.abs(off).max(),
            }
            self.moved = {name: max(float(n), self.moved.get(name, 0)) for name, n in moved.items()}

    def check(self, metric: str) -> None:
        """Refuse a table whose rows float32 cannot tell apart at any radius."""
        if metric not in ("euclidean", "manhattan") or not self._spread:
            return
        if self._spread < SMALLEST:
            raise InputError(
                f"its rows differ by under {SMALLEST:g}, too little for float32; {_CURE}"
            )
        if (lost := self.moved.get("coordinate", 0)) > _NOTICEABLE * self._spread:
            raise InputError(
                f"float32 would move its values by {lost:.2g}, while its rows differ by only "
                f"{self._spread:.2g}; {_CURE}"
            )


def check_ranges(ranges: Ranges, moved: Mapping[str, float]) -> None:
    """Refuse, or warn of, a range that is too fine for the digits that the store has kept."""
    ends = [end for span in ranges.spans for end in span if end]
    finest, lost = min(ends, default=np.inf), moved.get(ranges.metric.name, 0)
    if finest < SMALLEST and ranges.metric.name == "euclidean":
        raise InputError(f"a radius under {SMALLEST:g} is too small for float32; scale the vectors")
    problem = f"float32 has moved rows by up to {lost:.2g}, beside a range of {finest:g}"
    if lost > _RUINOUS * finest:
        raise InputError(f"{problem}, so counts would be wrong; {_CURE}")
    if lost > _NOTICEABLE * finest:
        warn(f"{problem}, so rows near its end may be miscounted; {_CURE}")
