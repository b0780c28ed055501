"""Hamming and Manhattan distances: single bits of the vector, or of its unary code."""

import numpy as np

from lshdask.hashing.family import Draw, Family, factors_of


class _Sampled(Family):
    """Separation is the share of the code's bits that differ.

    A sampled bit has no firmness of its own. Each plane gets a random size and sign instead, which
    makes the margins symmetric and independent of which bit was sampled.
    """

    directed = False

    def __init__(self, draw: Draw, rows: np.ndarray, rng: np.random.Generator) -> None:
        self.sizes = rng.uniform(-0.5, 0.5, draw.planes).astype(np.float32)

    def signed(self, bits: np.ndarray) -> np.ndarray:
        margins = np.multiply(bits, 2 * self.sizes, order="C")
        return np.subtract(margins, self.sizes, out=margins)

    @staticmethod
    def flip(separation: np.ndarray) -> np.ndarray:
        return separation

    @staticmethod
    def flip_given(margin: np.ndarray, separation: np.ndarray) -> np.ndarray:
        return separation + 0 * margin


class BitSampling(_Sampled):
    """Coordinates are drawn with replacement, so each differs with probability distance / d."""

    def __init__(self, draw: Draw, rows: np.ndarray, rng: np.random.Generator) -> None:
        super().__init__(draw, rows, rng)
        self.dimensions = draw.dimensions
        self.bytes, bit = np.divmod(rng.integers(draw.dimensions, size=draw.planes), 8)
        self.masks = (128 >> bit).astype(np.uint8)

    def margins(self, vectors: np.ndarray) -> np.ndarray:
        return self.signed(vectors.view(np.uint8).take(self.bytes, 1) & self.masks != 0)

    def factors(self, vectors: np.ndarray) -> np.ndarray:
        return factors_of(len(vectors), scale=self.dimensions**-0.5)

    def factor_ladder(self) -> np.ndarray:
        return factors_of(2, scale=self.dimensions**-0.5)


class UnarySampling(_Sampled):
    """A bit of the unary code is the test x[k] > c, so the code itself is never built.

    Cuts fall uniformly along the edges of the rows' bounding box. They separate two rows with
    probability distance / (the sum of the edges), for whole numbers and fractions alike.
    """

    def __init__(self, draw: Draw, rows: np.ndarray, rng: np.random.Generator) -> None:
        super().__init__(draw, rows, rng)
        self.low, self.high = rows.min(0), rows.max(0)
        edges = self.high.astype(np.float64) - self.low
        self.length = edges.sum() or 1.0
        shares = edges / self.length if edges.any() else None
        self.axes = rng.choice(len(edges), draw.planes, p=shares)
        self.cuts = self.low[self.axes] + rng.random(draw.planes) * edges[self.axes]

    def margins(self, vectors: np.ndarray) -> np.ndarray:
        return self.signed(vectors.take(self.axes, 1) > self.cuts)

    def factors(self, vectors: np.ndarray) -> np.ndarray:
        # A query outside the box is this much farther from every row than the cuts can see.
        outside = np.zeros(len(vectors))
        for start in range(0, len(vectors), 4096):
            block = vectors[start : start + 4096]
            outside[start : start + 4096] = np.abs(block - block.clip(self.low, self.high)).sum(1)
        return factors_of(len(vectors), shift=-outside, scale=self.length**-0.5)

    def factor_ladder(self) -> np.ndarray:
        return factors_of(2, scale=self.length**-0.5)
