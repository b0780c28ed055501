"""Hash families: each turns vectors into bits, and knows how likely a bit is to differ."""

from typing import Any

import numpy as np

from lshdask.errors import InputError
from lshdask.hashing.families import (
    BitSampling,
    Family,
    Hyperplanes,
    Parity,
    Projected,
    UnarySampling,
)
from lshdask.hashing.projections import PROJECTIONS, default_projection

FAMILIES: dict[str, type[Family]] = {
    "angle": Hyperplanes,
    "euclidean": Parity,
    "hamming": BitSampling,
    "manhattan": UnarySampling,
}
SAMPLING = "bit-sampling"


def family_name(metric: str, asked: str | None, dimensions: int) -> str:
    """The `--family` to use for a metric, or an error that says why `asked` does not fit it."""
    projected = issubclass(FAMILIES[metric], Projected)
    if asked is None:
        return default_projection(dimensions) if projected else SAMPLING
    if asked not in (*PROJECTIONS, SAMPLING):
        names = ", ".join([*PROJECTIONS, SAMPLING])
        raise InputError(f"unknown family {asked!r}; choose from {names}")
    if projected == (asked == SAMPLING):
        fitting = ", ".join(PROJECTIONS) if projected else SAMPLING
        raise InputError(
            f"the {asked} family does not suit the {metric} metric: the chance that its bits "
            f"differ is not a function of that distance. Use {fitting}"
        )
    return asked


def separation(
    family: Family, rdist: Any, query_factors: np.ndarray, row_factors: np.ndarray
) -> np.ndarray:
    """`family.separation` for NumPy arrays; the factors' last axis is (shift, along, scale)."""
    shifted = rdist + query_factors[..., 0] + query_factors[..., 1] * row_factors[..., 1]
    return np.clip(family.base + shifted * query_factors[..., 2] * row_factors[..., 2], 0, 1)
