"""What every format yields, and the checks that all of them share."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from lshdask.errors import InputError, quoted, some, warn
from lshdask.options import whole

MOST_DIMENSIONS = 2**16
MOST_ROWS = 2**40
BLOCK_VALUES = 2**20
_LARGEST = 1e15  # beyond this, squared distances overflow float32


@dataclass(frozen=True)
class Reading:
    """How to read a source; docs/inputs.md explains each."""

    keys: Any = None
    tensor: str | None = None
    key_column: str | None = None
    vector_column: str | None = None
    encoding: str | None = None
    limit: int | None = None
    skip_invalid: bool = False
    lone: bool = False  # whether a flat array is one vector, as it is for queries

    def __post_init__(self) -> None:
        if self.limit is not None:
            whole("limit", self.limit)
        try:
            b"text".decode(self.encoding or "ascii", "ignore")
        except LookupError:
            raise InputError(f"unknown encoding {self.encoding!r}; try cp1252 or utf-8") from None


@dataclass(frozen=True)
class Block:
    keys: list[str] | None  # None stands for row numbers
    vectors: np.ndarray
    lines: Sequence[int] | np.ndarray | None = None  # where each row is in a text file
    faults: Mapping[int, str] = field(default_factory=dict)  # why some rows could not be read


class Checked(NamedTuple):
    keys: list[str]
    vectors: np.ndarray
    zeros: np.ndarray  # positions in this block
    skipped: list[int]  # positions in the source, since the last block


def check_shape(shape: Sequence[int]) -> None:
    if len(shape) != 2:
        raise InputError(f"expected a table with a row for each vector, not shape {tuple(shape)}")
    if not 0 < shape[1] <= MOST_DIMENSIONS:
        raise InputError(
            f"{shape[1]:,} dimensions are outside the limit of 1 to {MOST_DIMENSIONS:,}"
        )
    if not 0 <= shape[0] <= MOST_ROWS:
        raise InputError(f"{shape[0]:,} rows are outside the limit of {MOST_ROWS:,}")


def block_rows(dimensions: int) -> int:
    return min(BLOCK_VALUES // dimensions, 2**16)


def checked(
    blocks: Iterable[Block], keys: list[str] | None, reading: Reading, metric: str
) -> Iterator[Checked]:
    """Apply the keys and the limit, and refuse or skip the rows that are not vectors."""
    seen, good, packed = 0, 0, None
    skipped, reasons = list[int](), list[str]()
    for block in blocks:
        vectors = block.vectors[: reading.limit - seen if reading.limit else None]
        if not len(vectors):
            continue
        if metric == "hamming" and vectors.dtype == np.uint8:
            packed = vectors.max() > 1 if packed is None else packed
            vectors = np.unpackbits(vectors, axis=1) if packed else vectors
        check_shape(vectors.shape)
        with np.errstate(over="ignore", invalid="ignore"):
            vectors = np.ascontiguousarray(vectors, np.float32)
        rows = range(seen, seen + len(vectors))
        seen = rows.stop
        names = keys[rows.start : seen] if keys is not None else block.keys
        if names is not None and len(names) < len(rows):
            continue  # too few keys: count the remaining rows for the message
        names = list(map(str, rows)) if names is None else names[: len(rows)]

        zero, faults = _inspect(vectors, _LARGEST if metric != "angle" else np.inf)
        faults |= {i: fault for i, fault in block.faults.items() if i < len(rows)}
        for i in sorted(faults):
            place = f"row {rows[i]}" if block.lines is None else f"line {block.lines[i]}"
            reasons.append(f"{place} (key {quoted(names[i])}) {faults[i]}")
            skipped.append(rows[i])
            if not reading.skip_invalid:
                raise InputError(f"{reasons[0]}; mend it, or leave it out with --skip-invalid")
        if faults:
            kept = np.setdiff1d(np.arange(len(rows)), list(faults))
            names, vectors, zero = [names[i] for i in kept], vectors[kept], zero[kept]
        good += len(names)
        if good:
            yield Checked(names, vectors, np.flatnonzero(zero), skipped)
            skipped = []
        if seen == reading.limit:
            break
    if keys is not None and len(keys) != seen and not len(keys) > seen == reading.limit:
        raise InputError(f"there are {len(keys):,} keys for {seen:,} vectors")
    if not good:
        raise InputError(f"no row is valid: {some(reasons)}" if seen else "it is empty: no vectors")
    if reasons:
        warn(f"skipped {len(reasons):,} of {seen:,} rows: {some(reasons)}")


def _inspect(vectors: np.ndarray, largest: float) -> tuple[np.ndarray, dict[int, str]]:
    """Which rows are zero, and which are invalid. One pass clears nearly all of them."""
    with np.errstate(all="ignore"):
        squares = np.einsum("ij,ij->i", vectors, vectors)
    odd = np.flatnonzero(~((squares > 0) & (squares < 1e30)))
    peaks = np.abs(vectors[odd]).max(1)
    zero = np.zeros(len(vectors), bool)
    zero[odd] = peaks == 0
    faults = dict.fromkeys(odd[peaks > largest].tolist(), f"holds a value above {largest:g}")
    faults |= dict.fromkeys(odd[np.isinf(peaks)].tolist(), "holds infinity, as float32")
    faults |= dict.fromkeys(odd[np.isnan(peaks)].tolist(), "holds NaN or a missing value")
    return zero, faults
