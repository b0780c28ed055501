"""Bit slices, with a vector for each tile of rows and each plane; and the planes a query reads."""

from typing import Any

import numpy as np

from lshdask.cpu.kernels import inlined, kernel
from lshdask.cpu.simd import above, lowest_bit, popcount
from lshdask.methods.candidates import WORDS

MOST_PLANES = 2**16 // WORDS  # positions within a tile are uint16

_LARGEST_MARGIN = 8  # in deviations
_NEWTON_STEPS, _MOST_TRIALS = 8, 56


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
    smallest, so that the vote knows the query's bit from the place alone. Finding the cut-off by
    counting is several times quicker than a partial sort.
    """
    planes, wanted = margins.shape[1], chosen.shape[1] // 2
    low = np.float32(0)
    for i in range(len(margins)):
        for side in range(2):
            sign = np.float32(1 - 2 * side)
            low = _cut_off(margins, i, sign, wanted, low)
            place = side
            for start in range(0, planes, 64):
                word = above(margins, i * planes + start, sign, low)
                while word and place < 2 * wanted:
                    chosen[i, place] = (start + lowest_bit(word)) * WORDS
                    word &= word - np.uint64(1)
                    place += 2


@inlined
def _cut_off(margins: np.ndarray, i: int, sign: Any, wanted: int, guess: Any) -> Any:
    """A value that `wanted` of sign x margins[i] are above; or more of them, if some tie.

    Every row's is much the same, so a few Newton steps from a `guess` usually find it. They take
    the count to fall as a normal tail does. If they fail, bisection goes on.
    """
    planes = margins.shape[1]
    low, high, trial = np.float32(-_LARGEST_MARGIN), np.float32(_LARGEST_MARGIN), guess
    for attempt in range(_MOST_TRIALS):
        count = 0
        for start in range(0, planes, 64):
            count += popcount(above(margins, i * planes + start, sign, trial))
        if count == wanted:
            return trial
        if count > wanted:
            low = trial
        else:
            high = trial
        trial += np.float32(count - wanted) / np.float32(count + wanted)
        if attempt >= _NEWTON_STEPS or not low < trial < high:
            trial = (low + high) * np.float32(0.5)
    return low
