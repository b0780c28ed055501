"""What `scan` knows of each vector besides its coordinates."""

from typing import Any, NamedTuple

import numpy as np

from lshdask.core.metrics import Rows
from lshdask.cpu.simd import aligned, reduce_aligned
from lshdask.hashing.family import Family
from lshdask.methods.candidates import TILE
from lshdask.methods.codes import Coder, Codes, empty_codes
from lshdask.methods.density import RoughCounter
from lshdask.methods.scan import repeats
from lshdask.methods.scan.slices import choose_planes
from lshdask.methods.scan.thinning import levels_for


class Sketches(NamedTuple):
    chosen: np.ndarray  # the planes that it reads as a query
    factors: np.ndarray
    levels: np.ndarray
    copies: np.ndarray
    grades: np.ndarray  # see `repeats`
    codes: np.ndarray
    sizes: np.ndarray
    densities: np.ndarray  # log2 of its rough count
    names: np.ndarray  # from which its random draws follow

    def __reduce__(self) -> tuple[Any, ...]:
        return reduce_aligned(self)

    @property
    def coded(self) -> Codes:
        return Codes(self.codes, self.sizes)

    def take(self, which: slice) -> "Sketches":
        return Sketches(*(column[which] for column in self))

    def gathered(self, which: np.ndarray) -> "Sketches":
        """A copy of some, whose arrays start on cache lines."""
        rooms = [aligned((len(which), *column.shape[1:]), column.dtype) for column in self]
        # With any other mode, NumPy would copy through a buffer.
        return Sketches(*(c.take(which, 0, room, mode="clip") for c, room in zip(self, rooms)))


class Sketcher(NamedTuple):
    """The random choices by which a shard's rows and its queries are sketched alike."""

    family: Family
    coder: Coder
    counter: RoughCounter | None
    read: int
    sampled: int
    calibration: tuple[float, ...]

    @property
    def is_repeatable(self) -> bool:
        """Whether a row gets the same sketch among any others. BLAS rounds it by its place."""
        return self.family.in_bytes and (self.counter is None or self.counter.pivots.coded)

    def empty(self, rows: int) -> Sketches:
        return Sketches(
            aligned((rows, self.read), np.uint16),
            np.empty((rows, 3), np.float32),
            np.empty(rows, np.uint8),
            np.empty(rows, np.int32),
            np.empty(rows, np.uint8),
            *empty_codes(rows, self.coder.width),
            np.zeros(rows, np.float32),
            np.empty(rows, np.int64),
        )

    def sketch(self, rows: Rows) -> Sketches:
        sketches = self.empty(len(rows.ids))
        for start in range(0, len(rows.ids), TILE):
            these = slice(start, start + TILE)
            self.fill(rows.take(these), sketches.take(these))
        return sketches

    def fill(self, rows: Rows, out: Sketches) -> np.ndarray:
        """Sketch a few hundred rows, which stay in cache meanwhile, and return their margins."""
        margins = self.family.margins(rows.vectors)
        out.chosen.fill(0)
        choose_planes(margins, out.chosen)
        self.coder.fill(rows.vectors, out.coded)
        if self.counter:
            out.densities[:] = self.counter.counts(rows)
        out.factors[:] = self.family.factors(rows.vectors)
        out.copies[:] = rows.copies
        out.grades[:] = repeats.grades(rows.copies)
        levels = levels_for(out.densities - np.log2(rows.copies), self.sampled, self.calibration)
        out.levels[:] = np.where(out.grades, 0, levels)
        # Queries from outside the store have no number of their own, so their values stand in.
        out.names[:] = rows.draw_ids ^ rows.vectors[:, :16].view(np.int32).sum(1) << 24
        return margins
