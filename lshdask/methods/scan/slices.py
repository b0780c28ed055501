"""Bit slices, with a vector for each tile of rows and each plane; and the planes a query reads."""

import numpy as np

from lshdask.cpu.kernels import kernel
from lshdask.cpu.simd import above, lowest_bit, popcount
from lshdask.methods.candidates import WORDS

MOST_PLANES = 2**16 // WORDS  # positions within a tile are uint16


@kernel
def slice_tile(margins: np.ndarray, tile: np.ndarray) -> None:
    """Set tile[plane] (planes x WORDS) to the signs of up to TILE rows' margins."""
    words = np.empty(margins.shape[1], np.uint64)
    for word in range(WORDS):
        words.fill(0)
        for i in range(word * 64, min(word * 64 + 64, len(margins))):
            bit = np.uint64(1) << np.uint64(i % 64)
            for plane in range(len(words)):
                words[plane] |= bit if margins[i, plane] > 0 else np.uint64(0)
        for plane in range(len(words)):
            tile[plane, word] = words[plane]


@kernel
def choose_planes(margins: np.ndarray, chosen: np.ndarray) -> None:
    """List each row's strongest planes, by their position in a tile.

    Even places of chosen[i] get the planes with the largest margins, and odd places those with the
    smallest, so that the vote knows the query's bit from the place alone. Bisection finds the
    cut-off in about ten vector passes, several times sooner than a partial sort.
    """
    planes, wanted = margins.shape[1], chosen.shape[1] // 2
    for i in range(len(margins)):
        for side in range(2):
            sign = np.float32(1 - 2 * side)
            low, high, floor = np.float32(-8), np.float32(8), np.float32(0)
            for _ in range(48):
                count = 0
                for start in range(0, planes, 64):
                    count += popcount(above(margins, i * planes + start, sign, floor))
                if count >= wanted:
                    low = floor
                else:
                    high = floor
                if count == wanted:
                    break
                floor = (low + high) * np.float32(0.5)
            place = side
            for start in range(0, planes, 64):
                word = above(margins, i * planes + start, sign, low)
                while word and place < 2 * wanted:
                    chosen[i, place] = (start + lowest_bit(word)) * WORDS
                    word &= word - np.uint64(1)
                    place += 2
