"""Ways to project vectors so that each projection of x is N(0, |x|²), or nearly so.

ACHash and DHHash are from "Fast Locality-Sensitive Hashing" (Dasgupta, Kumar and Sarlós). Below,
H is the Hadamard matrix, D random signs, M a permutation and G a diagonal Gaussian matrix.

Gaussian projections can also be worked out in bytes. A vector with one large value would lose most
of the others to rounding. So vectors and planes are first turned by the same rotation, which
spreads each value over WIDTH and changes no projection.
"""

import numpy as np

from lshdask.cpu import costs
from lshdask.cpu.kernels import kernel
from lshdask.cpu.products import PEAK, Panel, products
from lshdask.cpu.simd import WIDTH, add_scaled, aligned, butterfly, dot, peak, spread, to_bytes

_SPARSE_TERMS = 32  # non-zero entries in each of ACHash's planes
_DENSE_UP_TO = 2048  # dimensions; up to here, the fast transforms make a run no quicker

_DEVIATION = 5  # of a plane's values, before they are rounded
# Of a vector's code. A projection's deviation is then 5,000 at most, and 16 bits hold 6.5 of those.
_LONGEST = 1000


class Dense:
    """Independent Gaussian planes, for which the flip probabilities are exact."""

    def __init__(self, dimensions: int, planes: int, rng: np.random.Generator) -> None:
        self.planes = rng.standard_normal((dimensions, planes), np.float32)

    def __call__(self, vectors: np.ndarray) -> np.ndarray:
        return vectors[:, : len(self.planes)] @ self.planes

    @staticmethod
    def work(dimensions: int, planes: int) -> float:
        """Rough nanoseconds for one vector."""
        return costs.dense_projection(dimensions, planes)


class ACHash:
    """P H D x, where P is sparse and Gaussian. H D spreads x out, so a few terms are enough."""

    def __init__(self, dimensions: int, planes: int, rng: np.random.Generator) -> None:
        self.size = _power_of_two(dimensions)
        self.signs = rng.choice(np.array([-1, 1], np.float32), dimensions)
        self.columns = rng.integers(self.size, size=(planes, _SPARSE_TERMS))
        self.gains = rng.normal(0, _SPARSE_TERMS**-0.5, self.columns.shape).astype(np.float32)
        self.outputs = np.arange(planes)
        self.twice = False

    def __call__(self, vectors: np.ndarray) -> np.ndarray:
        out = np.empty((len(vectors), len(self.outputs)), np.float32)
        spread = aligned((self.size, WIDTH), np.float32)
        mixed = aligned((len(self.columns), WIDTH), np.float32)
        matrices = self.signs, self.columns, self.gains, self.twice, self.outputs
        _project(vectors, *matrices, spread, mixed, out)
        return out

    @staticmethod
    def work(dimensions: int, planes: int) -> float:
        return costs.achash_projection(_power_of_two(dimensions), planes)


class DHHash(ACHash):
    """Some entries of H G M H D x: a second transform takes the place of the sparse matrix."""

    def __init__(self, dimensions: int, planes: int, rng: np.random.Generator) -> None:
        self.size = _power_of_two(max(dimensions, planes))
        self.signs = rng.choice(np.array([-1, 1], np.float32), dimensions)
        self.columns = rng.permutation(self.size)[:, None]
        self.gains = rng.normal(0, self.size**-0.5, self.columns.shape).astype(np.float32)
        self.outputs = np.sort(rng.choice(self.size, planes, replace=False))
        self.twice = True

    @staticmethod
    def work(dimensions: int, planes: int) -> float:
        return costs.dhhash_projection(_power_of_two(max(dimensions, planes)))


PROJECTIONS: dict[str, type[Dense | ACHash]] = {"dense": Dense, "achash": ACHash, "dhhash": DHHash}


def default_projection(dimensions: int) -> str:
    return "dense" if dimensions <= _DENSE_UP_TO else "achash"


def _power_of_two(least: int) -> int:
    return 1 << (least - 1).bit_length()


@kernel
def hadamard(lines: np.ndarray) -> None:
    """The unnormalised Walsh-Hadamard transform, in place, of each of WIDTH columns."""
    # Runs of 256 lines fit in the L1 cache, so all their short strides are done first.
    run = min(len(lines), 256)
    for first, last, span in ((1, run, run), (run, len(lines), len(lines))):
        for start in range(0, len(lines), span):
            stride = first
            while stride < last:
                for group in range(start, start + span, 2 * stride):
                    for i in range(group, group + stride):
                        butterfly(lines, i, i + stride)
                stride *= 2


@kernel
def _project(
    vectors: np.ndarray,
    signs: np.ndarray,
    columns: np.ndarray,
    gains: np.ndarray,
    twice: bool,
    outputs: np.ndarray,
    spread: np.ndarray,
    mixed: np.ndarray,
    out: np.ndarray,
) -> None:
    """Project WIDTH vectors at a time, one in each lane."""
    for start in range(0, len(vectors), WIDTH):
        lanes = min(WIDTH, len(vectors) - start)
        spread.fill(0)
        mixed.fill(0)
        for run in range(0, len(signs), 64):
            for lane in range(lanes):
                for k in range(run, min(run + 64, len(signs))):
                    spread[k, lane] = vectors[start + lane, k] * signs[k]
        hadamard(spread)
        for j in range(len(columns)):
            for term in range(columns.shape[1]):
                add_scaled(mixed, j, spread, columns[j, term], gains[j, term])
        if twice:
            hadamard(mixed)
        for run in range(0, len(outputs), 64):
            for lane in range(lanes):
                for j in range(run, min(run + 64, len(outputs))):
                    out[start + lane, j] = mixed[outputs[j], lane]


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
