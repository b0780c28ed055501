"""Visits, and their probabilities. A probability is one byte, its *step*, from 1 at step 0."""

from typing import Any, NamedTuple

import numpy as np

from lshdask.cpu.kernels import inlined

STEPS = 8  # to a halving
SKIPPED = 255  # in place of a step
UNIT = 24  # probabilities are whole numbers over 2 ** UNIT


@inlined
def units(step: Any) -> Any:
    """A step's probability, times 2 ** UNIT. Within a halving it falls from 16/16 to 9/16."""
    sixteenths = np.int32(2 * STEPS - (step & (STEPS - 1)))
    return np.int32(sixteenths << (UNIT - 4)) >> np.int32(step >> 3)


def _weights() -> np.ndarray:
    halvings, within = np.divmod(np.arange(256), STEPS)
    return (2.0**halvings * 2 * STEPS / (2 * STEPS - within)).astype(np.float32)


WEIGHTS = _weights()  # 1 / the probability, at each step


class Visits(NamedTuple):
    """Which of some queries visit each of some consecutive tiles."""

    first_tile: int
    queries: np.ndarray  # uint32 [column]: their numbers in the block, in ascending order
    # [line, column]: the step of the visit's probability, or SKIPPED. Each tile has a line, which
    # is padded to a multiple of 64 columns.
    steps: np.ndarray
