"""Gaussian projections of centred vectors, worked out in bytes.

A vector with one large value would lose most of the others to rounding. So vectors and planes are
first turned by the same rotation, which spreads each value over WIDTH and changes no projection.
"""

import numpy as np

from lshdask.cpu.kernels import kernel
from lshdask.cpu.products import PEAK, Panel, products
from lshdask.cpu.simd import aligned, dot, peak, spread, to_bytes

_DEVIATION = 5  # of a plane's values, before they are rounded
# Of a vector's code. A projection's deviation is then 5,000 at most, and 16 bits hold 6.5 of those.
_LONGEST = 1000


class BytePlanes:
    """Projects vectors after taking out the share `taken` of their component along `centre`."""

    def __init__(
        self, planes: np.ndarray, centre: np.ndarray, taken: float, rng: np.random.Generator
    ) -> None:
        self.centre, self.taken = centre, np.float32(taken)
        self.signs = rng.choice(np.array([-1, 1], np.float32), len(centre))
        turned = np.zeros((planes.shape[1], len(centre)), np.float32)
        turned[:, : len(planes)] = planes.T
        _spread_each(turned, self.signs)
        self.panel = Panel(np.rint(_DEVIATION * turned).astype(np.int8))
        # Under half a unit for each plane, so that margins are never 0 and never tie.
        self.nudges = np.linspace(-0.5, 0.5, len(turned) + 2, dtype=np.float32)[1:-1]

    def __call__(self, vectors: np.ndarray) -> np.ndarray:
        """Margins, each vector's on a scale of its own on which the deviation is about 1."""
        dots, scales = self.dots(vectors)
        margins = np.empty((len(vectors), len(self.nudges)), np.float32)
        _rescale(dots, self.nudges, scales, margins)
        return margins

    def dots(self, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """int16 projections [vector, plane], and what scales each vector's to a deviation of 1.

        There may be more columns than planes.
        """
        codes, scales = aligned(vectors.shape, np.int8), np.empty(len(vectors), np.float32)
        _encode(vectors, self.centre, self.taken, self.signs, codes, scales)
        return products(self.panel, codes), scales


@kernel
def _spread_each(vectors: np.ndarray, signs: np.ndarray) -> None:
    for i in range(len(vectors)):
        spread(vectors, i, signs, len(signs))


@kernel
def _encode(
    vectors: np.ndarray,
    centre: np.ndarray,
    taken: float,
    signs: np.ndarray,
    codes: np.ndarray,
    scales: np.ndarray,
) -> None:
    """The vectors have length 1, and not all of the centre is taken, so none becomes zero."""
    width = vectors.shape[1]
    moved = np.empty(width, np.float32)
    for i in range(len(vectors)):
        along = taken * dot(vectors, i, centre, 0, width)
        for k in range(width):
            moved[k] = vectors[i, k] - along * centre[k]
        spread(moved, 0, signs, width)
        length = np.sqrt(dot(moved, 0, moved, 0, width))
        scale = np.float32(min(PEAK / peak(moved, width), _LONGEST / length))
        to_bytes(moved, scale, np.float32(PEAK), codes, i * width, width)
        scales[i] = 1 / (_DEVIATION * scale * length)


@kernel
def _rescale(dots: np.ndarray, nudges: np.ndarray, scales: np.ndarray, out: np.ndarray) -> None:
    for i in range(len(out)):
        scale = scales[i]
        for plane in range(out.shape[1]):
            out[i, plane] = (np.float32(dots[i, plane]) + nudges[plane]) * scale
