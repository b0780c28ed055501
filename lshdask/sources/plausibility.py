"""One check after every reader: that what came out looks like a table of embeddings.

A transposed or wrongly unwrapped table is still a table of numbers, and gives counts that look
sound. What cannot be embeddings is refused here, and what is unlikely to be gets a warning.
"""

from collections.abc import Sequence

import numpy as np

from lshdask.core.errors import InputError, listing, quoted, warn
from lshdask.sources.blocks import Origin, Reading
from lshdask.sources.tables.columns import TELLING_ROWS
from lshdask.sources.tables.names import are_dimensions, count_up, is_unnamed

JUDGED_KEYS = 4096

JUDGED_ROWS = 256
_TELLING_VALUES = 256  # fewer say little about how values are spread
_LARGE_BYTE = 64
_LONG_FORMAT_COLUMNS = 3  # at most a row's number, a dimension's number and a value
_WIDE = 32  # dimensions; a table with fewer is never suspected for its shape
_WIDEST_MODEL = 16_384
# Lengths that models' vectors often have.
_USUAL_DIMENSIONS = {32, 48, 50, 96, 100, 200, 300, *range(64, _WIDEST_MODEL + 1, 64)}


def check_values(
    origin: Origin, keys: Sequence[str], vectors: np.ndarray, reading: Reading, metric: str
) -> None:
    """Judge a table by its first rows."""
    keys, vectors = keys[:JUDGED_ROWS], vectors[:JUDGED_ROWS]
    if origin.bit_strings and metric == "angle":
        raise InputError(
            f"the column {quoted(origin.vectors[0])} holds strings of bits, which could stand for "
            f"0 and 1 or for -1 and 1; count them with --metric hamming, or save them as lists"
        )
    if not reading.vector_column and len(vectors) >= TELLING_ROWS:
        _check_not_one_value_a_row(origin, keys, vectors, metric)
    if metric == "angle" and reading.refuses_bytes:
        check_not_bytes(vectors)


def _check_not_one_value_a_row(
    origin: Origin, keys: Sequence[str], vectors: np.ndarray, metric: str
) -> None:
    dimensions = vectors.shape[1]
    keys_repeat = 2 * len(set(keys)) <= len(keys)
    way_out = "give each vector one row or one list, or name the columns with --vector-column"
    if dimensions == 1 and (keys_repeat or metric == "angle"):
        raise InputError(
            f"it was read as vectors of 1 dimension, so its values may be wrapped or listed one "
            f"to a row; {way_out}"
        )
    named = len(origin.vectors) == dimensions
    if named and 1 < dimensions <= _LONG_FORMAT_COLUMNS and (keys_repeat or metric == "angle"):
        for name, column in zip(origin.vectors, vectors.T):
            if _counts_again_and_again(column):
                raise InputError(
                    f"the column {quoted(name)} seems to number the dimensions, with one value in "
                    f"each row; {way_out}"
                )


def _counts_again_and_again(column: np.ndarray) -> bool:
    """Whether a column runs 0, 1, 2, … or 1, 2, 3, …, and starts again whenever it stops."""
    start = column[0]
    goes_on = column[1:] == column[:-1] + 1
    restarts = column[1:] == start
    return bool(start in (0, 1) and (goes_on | restarts).all() and goes_on.mean() > 0.6)


def check_not_bytes(vectors: np.ndarray) -> None:
    """Refuse quantised values and packed bits, for which the angle is no safe default."""
    if cause := why_angles_mislead(vectors):
        raise InputError(
            f"the vectors are {cause}; if they are packed bits, use --metric hamming; to go on, "
            f"name --metric angle"
        )


def why_angles_mislead(vectors: np.ndarray) -> str | None:
    if vectors.size < _TELLING_VALUES:
        return None
    if (vectors != np.rint(vectors)).any() or np.abs(vectors).max() < _LARGE_BYTE:
        return None
    # Counts of words are mostly zero, and their angles mean what they seem to.
    if vectors.min() >= 0 and np.mean(vectors == 0) < 0.5:
        return (
            "unsigned integers, so even unrelated rows are at small angles. If they are "
            "quantised, subtract their zero point (128 for uint8) or use --metric euclidean"
        )
    # Quantised values crowd around zero, while packed bits make all bytes equally likely.
    if is_in_byte_range(vectors) and np.mean(np.abs(vectors) >= _LARGE_BYTE) > 0.45:
        return "bytes that are spread evenly, as packed bits are, so their angles mislead"
    return None


def is_in_byte_range(values: np.ndarray) -> bool:
    low, high = values.min(), values.max()
    return bool((low >= 0 and high <= 255) or (low >= -128 and high <= 127))


def looks_packed(values: np.ndarray) -> bool:
    """Whether numbers of a wider type are bytes, rather than bits or a few categories."""
    whole = (values == np.rint(values)).all()
    return bool(whole and is_in_byte_range(values) and np.abs(values).max() >= _LARGE_BYTE)


def check_axes(
    origin: Origin, rows: int, dimensions: int, first_keys: Sequence[str], reading: Reading
) -> None:
    """Judge whether a whole table has a row for each vector, rather than a column."""
    is_column_of_vectors = origin.has_columns and len(origin.vectors) == 1
    if rows >= dimensions or (is_column_of_vectors and not is_unnamed(origin.vectors)):
        return
    shape = f"it has {rows:,} rows of {dimensions:,} dimensions"
    if rows >= 4 and reading.key_column is None and are_dimensions(first_keys):
        raise InputError(
            f"{shape}, and keys such as {listing(first_keys[:2])} that name dimensions, so it may "
            f"be transposed; save it with a row for each vector, or confirm the keys with "
            f"--key-column {origin.key_column or 0!r}"
        )
    if reading.lone or reading.limit or reading.vector_column or dimensions < _WIDE:
        return  # few rows are no surprise
    names = origin.vectors
    named_like_keys = len(names) >= _WIDE and not count_up(names) and not is_unnamed(names)
    odd_width = dimensions not in _USUAL_DIMENSIONS
    swapped = odd_width and (rows in _USUAL_DIMENSIONS or 4 * rows <= dimensions)
    if rows == 1:
        warn(f"it is one vector of {dimensions:,} dimensions; was a table flattened?")
    elif named_like_keys or swapped or dimensions > _WIDEST_MODEL:
        warn(f"{shape}, so it may be transposed; each vector must be a row, not a column")
