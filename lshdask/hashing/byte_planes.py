"""Gaussian projections of centred vectors, worked out in bytes."""

import numpy as np

from lshdask.cpu.kernels import kernel
from lshdask.cpu.products import PEAK, Panel, products
from lshdask.cpu.simd import aligned, dot, peak, to_bytes

# A projection is normal, with a deviation of at most their product: 16 bits hold 6.5 of those.
_DEVIATION, _LONGEST = 5, 1000
_NOISE = 4e-4  # the share of a cosine that rounding may take, which moves a count by less


class BytePlanes:
    """Projects vectors after taking out the share `taken` of their component along `centre`."""

    def __init__(self, planes: np.ndarray, centre: np.ndarray, taken: float) -> None:
        rounded = np.zeros((planes.shape[1], len(centre)), np.int8)
        rounded[:, : len(planes)] = np.rint(_DEVIATION * planes.T)
        self.panel, self.centre, self.taken = Panel(rounded), centre, np.float32(taken)
        # Under half a unit for each plane, so that margins are never 0 and never tie.
        self.nudges = np.linspace(-0.5, 0.5, len(rounded) + 2, dtype=np.float32)[1:-1]

    def __call__(self, vectors: np.ndarray) -> np.ndarray:
        """Margins, each vector's on a scale of its own on which the deviation is about 1."""
        dots, scales = self.dots(vectors)
        margins = np.empty((len(vectors), len(self.nudges)), np.float32)
        _rescale(dots, self.nudges, scales, margins)
        return margins

    def dots(self, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """int16 projections [vector, plane], and what scales each vector's to a deviation of 1.

        There may be more columns than planes. A vector with a few large values has a short code,
        much of which is rounding. What the rounding left out is then coded and projected too.
        """
        count, width = vectors.shape
        codes, rests = aligned((2, count, width), np.int8)
        scales = np.empty(count, np.float32)
        is_rough = np.empty(count, np.bool_)
        gain = np.float32(min(2 * PEAK, _LONGEST / np.sqrt(width / 12)))  # of what was left out
        _encode(vectors, self.centre, self.taken, gain, codes, rests, scales, is_rough)
        dots = products(self.panel, codes)
        if is_rough.any():
            left_out = products(self.panel, rests[is_rough])
            dots[is_rough] += np.rint(left_out / gain).astype(np.int16)
        return dots, scales


@kernel
def _encode(
    vectors: np.ndarray,
    centre: np.ndarray,
    taken: float,
    gain: float,
    codes: np.ndarray,
    rests: np.ndarray,
    scales: np.ndarray,
    is_rough: np.ndarray,
) -> None:
    """Code each vector. Where that `is_rough`, `rests` gets what it left out, times `gain`."""
    width = vectors.shape[1]
    work = np.zeros((1, width), np.float32)
    moved = work[0]
    for i in range(len(vectors)):
        along = taken * dot(vectors, i, centre, 0, width)
        for k in range(width):
            moved[k] = vectors[i, k] - along * centre[k]
        length = np.sqrt(dot(work, 0, work, 0, width))
        scale = np.float32(min(PEAK / peak(moved, width), _LONGEST / length))
        to_bytes(moved, scale, np.float32(PEAK), codes, i * width, width)
        scales[i] = 1 / (_DEVIATION * scale * length)
        is_rough[i] = width / 12 > _NOISE * (scale * length) ** 2
        if is_rough[i]:
            for k in range(width):
                moved[k] = moved[k] * scale - np.float32(codes[i, k])
            to_bytes(moved, gain, np.float32(PEAK), rests, i * width, width)


@kernel
def _rescale(dots: np.ndarray, nudges: np.ndarray, scales: np.ndarray, out: np.ndarray) -> None:
    for i in range(len(out)):
        scale = scales[i]
        for plane in range(out.shape[1]):
            out[i, plane] = (np.float32(dots[i, plane]) + nudges[plane]) * scale
