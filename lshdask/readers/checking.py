"""The checks that all formats share, from blocks as they were read to rows of float32.

They include what is lost by keeping vectors as float32, and when that would change a count.

A transposed or wrongly unwrapped table is still a table of numbers, and gives counts that look
sound. What cannot be embeddings is refused here, and what is unlikely to be gets a warning.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lshdask.errors import InputError, listing, quoted, some, warn
from lshdask.metrics import Ranges
from lshdask.readers.blocks import Block, Origin, Reading, check_shape
from lshdask.readers.tables.columns import TELLING_ROWS
from lshdask.readers.tables.names import are_dimensions, count_up, is_unnamed

JUDGED_KEYS = 4096

JUDGED_ROWS = 256
_TELLING_VALUES = 256  # fewer say little about how values are spread
_LARGE_BYTE = 64
_LONG_FORMAT_COLUMNS = 3  # at most a row's number, a dimension's number and a value
_WIDE = 32  # dimensions; a table with fewer is never suspected for its shape
_WIDEST_MODEL = 16_384
# Lengths that models' vectors often have.
_USUAL_DIMENSIONS = {32, 48, 50, 96, 100, 200, 300, *range(64, _WIDEST_MODEL + 1, 64)}

_REASONS = 5  # skipped rows whose faults are named

LARGEST = 1e15  # beyond this, squared distances overflow float32
SMALLEST = 1e-15  # and below this they underflow

_WATCHED = 32  # rows of each block: an offset that they all share shows in any of them
_NOTICEABLE, _RUINOUS = 1e-4, 1e-2  # rounding, as a share of the distances that matter
_CURE = "subtract the mean from each column, or scale the vectors, before they are read"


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


class Checked(NamedTuple):
    origin: Origin
    keys: list[str]
    vectors: np.ndarray
    zeros: np.ndarray  # positions in this block
    skipped: list[int]  # positions in the source, since the last block
    rounding: dict[str, float]  # for each metric, how far float32 has moved a row so far


def checked(
    blocks: Iterable[Block],
    keys: list[str] | None,
    reading: Reading,
    metric: str,
    whole_table: bool = True,
) -> Iterator[Checked]:
    """Apply the keys and the limit, and refuse or skip the rows that are not vectors."""
    table = _Table(keys, reading, metric)
    for block in blocks:
        if rows := table.add(block):
            yield rows
        if table.seen == reading.limit:
            break
    table.finish(whole_table)


class _Table:
    """What is known of a table from its blocks so far."""

    def __init__(self, keys: list[str] | None, reading: Reading, metric: str) -> None:
        self._keys = keys
        self._reading = reading
        self._metric = metric
        self.seen = 0  # rows, whether valid or not
        self._valid = 0
        self._origin = Origin("")
        self._dimensions = 0
        self._first_keys: list[str] = []
        self._skipped: list[int] = []  # since the last block that was passed on
        self._reasons: list[str] = []  # why the first few were skipped
        self._rounding = Rounding()
        self._bytes = PackedBits()

    def add(self, block: Block) -> Checked | None:
        """The block's valid rows, or None if there is nothing to pass on yet."""
        limit = self._reading.limit
        given = block.vectors[: limit - self.seen if limit else None]
        if not len(given):
            return None
        if self._metric == "hamming":
            given = self._bytes.unpacked(given)
        check_shape(given.shape)
        rows = range(self.seen, self.seen + len(given))
        self.seen = rows.stop
        self._dimensions = given.shape[1]
        self._origin = block.origin if self._keys is None else with_given_keys(block.origin)
        keys = self._keys_of(block, rows)
        if len(keys) < len(rows):
            return None  # too few keys were given; the remaining rows are counted for the message

        with np.errstate(all="ignore"):
            vectors = np.ascontiguousarray(given, np.float32)
        zero, faults = _inspect(given, vectors, self._metric)
        faults |= {i: fault for i, fault in block.faults.items() if i < len(rows)}
        if faults:
            self._skip_or_refuse(faults, block, rows, keys)
            kept = np.setdiff1d(np.arange(len(rows)), list(faults))
            keys = [keys[i] for i in kept]
            given, vectors, zero = given[kept], vectors[kept], zero[kept]
        if keys and not self._valid:
            check_values(self._origin, keys, vectors, self._reading, self._metric)
        self._valid += len(keys)
        if not self._valid:
            return None
        self._first_keys += keys[: JUDGED_KEYS - len(self._first_keys)]
        self._rounding.watch(given, vectors)
        skipped, self._skipped = self._skipped, []
        zeros = np.flatnonzero(zero)
        return Checked(self._origin, keys, vectors, zeros, skipped, self._rounding.moved)

    def _keys_of(self, block: Block, rows: range) -> list[str]:
        if self._keys is not None:
            return self._keys[rows.start : rows.stop]
        return list(map(str, rows)) if block.keys is None else block.keys[: len(rows)]

    def _skip_or_refuse(
        self, faults: dict[int, str], block: Block, rows: range, keys: list[str]
    ) -> None:
        for i in sorted(faults):
            self._skipped.append(rows[i])
            if len(self._reasons) < _REASONS:
                place = f"row {rows[i]}" if block.lines is None else f"line {block.lines[i]}"
                if block.part:
                    place += f" in {block.part}"
                self._reasons.append(f"{place} (key {quoted(keys[i])}) {faults[i]}")
        if not self._reading.skip_invalid:
            few = 2 * len(faults) <= max(self.seen, 2)
            way_out = "mend it, or leave it out with --skip-invalid" if few else "mend it"
            raise InputError(f"{self._reasons[0]}; {way_out}")

    def finish(self, whole_table: bool) -> None:
        self._check_number_of_keys()
        if not self.seen:
            raise InputError("it is empty: no vectors")
        invalid = self.seen - self._valid
        left_out = f"{invalid:,} of {self.seen:,} rows: {some(self._reasons, invalid)}"
        if invalid > self._valid:
            raise InputError(
                f"most of it is invalid, so it may be misread; --skip-invalid would lose {left_out}"
            )
        self._rounding.check(self._metric)
        if whole_table:
            keys = self._first_keys if self._keys is None else []
            check_axes(self._origin, self.seen, self._dimensions, keys, self._reading)
        if self._reasons:
            warn(f"skipped {left_out}")

    def _check_number_of_keys(self) -> None:
        if self._keys is None or len(self._keys) == self.seen:
            return
        rows = self.seen
        if len(self._keys) > self.seen and self.seen == self._reading.limit:
            # Spare keys are expected. But one for each row and one more would shift them all.
            if self._origin.rows != len(self._keys) - 1:
                return
            rows = len(self._keys) - 1
        message = f"there are {len(self._keys):,} keys for {rows:,} vectors"
        if len(self._keys) == rows + 1:
            message += f"; if {quoted(self._keys[0])} is a CSV's header, name it with --key-column"
        if len(self._keys) == self._dimensions:
            message += ", and as many dimensions as keys, so the table may be transposed"
        raise InputError(message)


class PackedBits:
    """Unpacks a table's bytes to bits, if its first block shows that they are packed."""

    def __init__(self) -> None:
        self._lowest: int | None = None  # the byte that stands for eight zeros; None if not packed
        self._decided = False

    def unpacked(self, given: np.ndarray) -> np.ndarray:
        if not self._decided:
            self._decided = True
            self._lowest = self._lowest_byte(given)
        if self._lowest is None:
            return given
        with np.errstate(invalid="ignore"):
            shifted = given.astype(np.float32) - self._lowest
            packed = shifted.astype(np.uint8)
        bits = np.unpackbits(packed, axis=1)
        if (odd := (packed != shifted).any(1)).any():
            return np.where(odd[:, None], np.nan, bits)  # which marks those rows as invalid
        return bits

    @staticmethod
    def _lowest_byte(given: np.ndarray) -> int | None:
        """Signed bytes are the unsigned ones less 128, as Sentence Transformers writes them."""
        if given.dtype in (np.uint8, np.int8):
            packed = given.max() > 1 or given.min() < -1
            return int(np.iinfo(given.dtype).min) if packed else None
        # Text and JSON do not say that their numbers are bytes.
        finite = given[np.isfinite(given)].astype(np.float64)
        if not finite.size or not looks_packed(finite):
            return None
        warn("its values are whole numbers that fit a byte, so each was read as eight packed bits")
        return -128 if finite.min() < 0 else 0


def with_given_keys(origin: Origin) -> Origin:
    return replace(origin, keys="those given", key_column=None)


def _inspect(
    given: np.ndarray, vectors: np.ndarray, metric: str
) -> tuple[np.ndarray, dict[int, str]]:
    """Which rows are zero, and which are invalid. One pass clears nearly all of them."""
    with np.errstate(all="ignore"):
        squares = np.vecdot(vectors, vectors)
    odd = np.flatnonzero(~((squares > 0) & (squares < 1e30)))
    peaks = np.abs(vectors[odd]).max(1)
    zero = np.zeros(len(vectors), bool)
    zero[odd] = peaks == 0
    if metric == "angle":
        small = odd[too_small(given[odd], vectors[odd])]
        faults = dict.fromkeys(small.tolist(), "holds values too small for float32 (scale them up)")
    else:
        faults = dict.fromkeys(odd[peaks > LARGEST].tolist(), f"holds a value above {LARGEST:g}")
    faults |= dict.fromkeys(odd[np.isinf(peaks)].tolist(), "holds infinity, as float32")
    faults |= dict.fromkeys(odd[np.isnan(peaks)].tolist(), "holds NaN or a missing value")
    return zero, faults


def too_small(given: np.ndarray, rounded: np.ndarray) -> np.ndarray:
    """Which rows lost their direction, by lying among float32's subnormal numbers."""
    with np.errstate(all="ignore"):
        wide = given.astype(np.float64)
        return np.abs(wide - rounded).max(1) > 1e-6 * np.abs(wide).max(1)


class Rounding:
    """How far float32 moves some rows of each block, and how far apart they are."""

    def __init__(self) -> None:
        self.moved: dict[str, float] = {}
        self._first: np.ndarray | None = None
        self._spread = 0.0

    def watch(self, given: np.ndarray, rounded: np.ndarray) -> None:
        if not len(given):
            return
        step = len(given) // _WATCHED + 1
        wide = given[::step].astype(np.float64)
        self._first = wide[0] if self._first is None else self._first
        self._spread = max(self._spread, np.abs(wide - self._first).max())
        if (off := wide - rounded[::step]).any():
            lengths, chords = np.linalg.norm(wide, axis=1), np.linalg.norm(off, axis=1)
            moved = {
                "angle": np.degrees(chords / np.maximum(lengths, 1e-300)).max(),
                "euclidean": chords.max(),
                "manhattan": np.abs(off).sum(1).max(),
                "coordinate": np.abs(off).max(),
            }
            self.moved = {name: max(float(n), self.moved.get(name, 0)) for name, n in moved.items()}

    def check(self, metric: str) -> None:
        """Refuse a table whose rows float32 cannot tell apart at any radius."""
        if metric not in ("euclidean", "manhattan") or not self._spread:
            return
        if self._spread < SMALLEST:
            raise InputError(
                f"its rows differ by under {SMALLEST:g}, too little for float32; {_CURE}"
            )
        if (lost := self.moved.get("coordinate", 0)) > _NOTICEABLE * self._spread:
            raise InputError(
                f"float32 would move its values by {lost:.2g}, while its rows differ by only "
                f"{self._spread:.2g}; {_CURE}"
            )


def check_ranges(ranges: Ranges, moved: Mapping[str, float]) -> None:
    """Refuse, or warn of, a range that is too fine for the digits that the store has kept."""
    ends = [end for span in ranges.spans for end in span if end]
    finest, lost = min(ends, default=np.inf), moved.get(ranges.metric.name, 0)
    if finest < SMALLEST and ranges.metric.name == "euclidean":
        raise InputError(f"a radius under {SMALLEST:g} is too small for float32; scale the vectors")
    problem = f"float32 has moved rows by up to {lost:.2g}, beside a range of {finest:g}"
    if lost > _RUINOUS * finest:
        raise InputError(f"{problem}, so counts would be wrong; {_CURE}")
    if lost > _NOTICEABLE * finest:
        warn(f"{problem}, so rows near its end may be miscounted; {_CURE}")
