"""A table's plain columns, at any depth, and what a sample of its values says about each.

A column's sample is its values with the smallest hashes. So it is the same in any order of the
rows, and it also tells how many values differ (the KMV estimator of Bar-Yossef et al., 2002).
"""

import math
import re
import uuid
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import xxhash
from pyarrow import types

from lshdask.readers.blocks import squeezed
from lshdask.readers.streams import is_fraction
from lshdask.readers.tables.names import ID, INDEX, KEY, VECTOR, last_step, stem
from lshdask.readers.tables.nesting import is_type_tag
from lshdask.readers.tables.table import Table, as_python, is_list, is_number
from lshdask.readers.tables.values import (
    Kind,
    as_list,
    is_bit_string,
    is_printable,
    is_spark,
    kind_of,
)

TELLING_ROWS = 8  # rows before "all whole" or "all different" is more than chance

_MOST = 0.75  # the share of a column's values that settles its kind or its length
_PROSE_WORDS = 4  # in a cell, on average; names and labels have fewer
_UUID = re.compile(r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}", re.I)

Path = tuple[Any, ...]  # a column's name and those of its fields; None for each item of a list

_SAMPLE = 32  # different values of a column
_HASHES = 2**12  # the estimate of how many values differ has a relative error of 1 / sqrt(this)
_ALL_DIFFER = 0.94  # four such errors below 1
_SAMPLED_IN_SERIES = 8  # the other columns of a numbered series are taken to be like these
_SAMPLED_FLOATS = 2  # fewer will do where the format says that they are floats


@dataclass(frozen=True)
class Column:
    name: str
    values: Sequence[Any]  # a sample
    rows: int = 0
    variety: float = 0  # the number of different values, as a share of the rows
    typed: bool = True  # whether the format tells text from numbers
    nested: bool = False  # whether it lies in a record that the vectors are not in
    aside: bool = False  # whether it holds the keys or the vectors only if the user says so
    counts_rows: bool = False  # whether it is an index that runs 0, 1, 2, …
    count_lengths: Callable[[], Counter[int]] | None = None  # those of all its cells, if lists

    @classmethod
    def of(cls, name: str, values: Sequence[str], typed: bool = True) -> Self:
        variety = len(set(values) - {""}) / max(len(values), 1)
        return cls(name, values, len(values), variety, typed)

    @property
    def leaf(self) -> str:
        return last_step(self.name)

    @cached_property
    def filled(self) -> list[Any]:
        """The values that are neither missing nor blank."""
        return [v for v in self.values if v is not None and (not isinstance(v, str) or v.strip())]

    @cached_property
    def kind(self) -> Kind:
        """The kind of most of its values, unless its name says that they are keys."""
        kinds = Counter(map(kind_of, self.filled))
        if not kinds:
            return Kind.OTHER
        usual, times = kinds.most_common(1)[0]
        if isinstance(self.filled[0], bytes) and kinds[Kind.UNREAD]:
            return self._kind_of_bytes()
        if isinstance(self.filled[0], str) and self._is_text_despite(usual):
            return Kind.TEXT
        # Keys may look like numbers, and a column of values may hold a slip.
        mixed_with_text = Kind.TEXT in kinds and times < _MOST * kinds.total()
        if mixed_with_text and usual not in (Kind.LIST, Kind.UNREAD):
            return Kind.TEXT
        return usual

    def _kind_of_bytes(self) -> Kind:
        """Bytes of one length may be encoded vectors; those of many lengths are images or such."""
        if ID.fullmatch(self.leaf) or KEY.fullmatch(self.leaf):
            return Kind.TEXT
        lengths = {len(value) for value in self.filled if isinstance(value, bytes)}
        return Kind.UNREAD if len(lengths) == 1 else Kind.OTHER

    def _is_text_despite(self, looks: Kind) -> bool:
        """Whether strings are text, though they look like something else."""
        if VECTOR.fullmatch(self.leaf):
            return False
        if KEY.fullmatch(self.leaf):
            return True
        if ID.fullmatch(self.leaf) and (looks is not Kind.LIST or self.holds_bit_strings):
            return True
        return self.typed and looks is Kind.NUMBER and not self.fractions

    @cached_property
    def fractions(self) -> int:
        """How many values are numbers with a point or an exponent."""
        return sum(is_fraction(str(v).strip()) for v in self.filled if not isinstance(v, list))

    @cached_property
    def lengths(self) -> Counter[int]:
        """For a column of vectors: how many cells have each number of values."""
        return Counter(len(as_list(value)) for value in self.filled)

    @property
    def usual_length(self) -> int:
        """The length of most of its vectors; 0 if all are empty."""
        return next((length for length, _ in self.lengths.most_common() if length), 0)

    @property
    def is_ragged(self) -> bool:
        if self.kind is not Kind.LIST:
            return False
        lengths = self.count_lengths() if self.count_lengths else self.lengths
        return max(lengths.values()) < _MOST * lengths.total()

    @property
    def is_prose(self) -> bool:
        words = [len(value.split()) for value in self.filled if isinstance(value, str)]
        return self.kind is Kind.TEXT and sum(words) > _PROSE_WORDS * len(self.filled)

    @property
    def holds_bit_strings(self) -> bool:
        return bool(self.filled) and all(map(is_bit_string, self.filled))

    @property
    def is_numeric(self) -> bool:
        """Gaps marked `NA` must not turn a dimension into text, which would be passed over."""
        if self.kind is Kind.OTHER:
            return False
        return self.kind is Kind.NUMBER or 4 * self.fractions >= max(len(self.values), TELLING_ROWS)

    @property
    def numbers_rows(self) -> bool:
        """Whether it is whole numbers that all differ, as ids do."""
        return self.kind is Kind.NUMBER and not self.fractions and self.variety == 1

    @property
    def is_id(self) -> bool:
        if ID.fullmatch(self.leaf):
            return True
        if self.leaf.lower().endswith("id") and (self.numbers_rows or self.kind is Kind.TEXT):
            return True
        if self.kind is not Kind.TEXT:
            return False
        if INDEX.fullmatch(self.leaf):
            return True
        return all(isinstance(v, uuid.UUID) or _UUID.fullmatch(str(v)) for v in self.filled)


class Leaf(NamedTuple):
    """A plain column, which may lie within records and lists of them."""

    name: str
    path: Path
    type: pa.DataType

    def cells(self, batch: pa.RecordBatch) -> tuple[pa.Array, np.ndarray]:
        """Its values, and the row of each. A row with none has one null."""
        array = _bare(batch[self.path[0]])
        rows = np.arange(len(batch))
        for step in self.path[1:]:
            if step is None:
                lengths = pc.list_value_length(array).fill_null(0).to_numpy()
                counts = np.maximum(lengths, 1)
                is_item = np.repeat(lengths > 0, counts)
                array = array.flatten().take(pa.array(np.cumsum(is_item) - 1, mask=~is_item))
                rows = np.repeat(rows, counts)
            else:
                array = pc.struct_field(array, [array.type.get_field_index(step)])
            array = _bare(array)
        return array, rows

    def in_batches(self, table: Table) -> Iterator[pa.Array]:
        return (self.cells(batch.columns)[0] for batch in table.batches(self.path[:1]))


def _bare(array: pa.Array) -> pa.Array:
    """Without a dictionary or an extension type. A matrix stays a list of its rows."""
    kind = array.type
    if types.is_dictionary(kind):
        return _bare(array.dictionary_decode())
    if isinstance(kind, pa.FixedShapeTensorType) and len(squeezed([2, *kind.shape])) > 2:
        rows = pa.FixedSizeListArray.from_arrays(array.storage.flatten(), math.prod(kind.shape[1:]))
        return pa.FixedSizeListArray.from_arrays(rows, kind.shape[0])
    return _bare(array.storage) if isinstance(kind, pa.BaseExtensionType) else array


def leaves_of(table: Table) -> list[Leaf]:
    def within(name: str, path: Path, kind: pa.DataType) -> Iterator[Leaf]:
        kind = _bare(pa.nulls(0, kind)).type
        if types.is_struct(kind) and not is_spark([field.name for field in kind]):
            for field in kind:
                is_tag = kind.num_fields == 1 and is_type_tag(field.name)
                inner = name if is_tag else f"{name}.{field.name}"
                yield from within(inner, (*path, field.name), field.type)
        elif table.of_records and is_list(kind) and types.is_nested(kind.value_type):
            yield from within(name, (*path, None), kind.value_type)
        else:
            yield Leaf(name, path, kind)

    return [
        leaf for field in table.schema for leaf in within(field.name, (field.name,), field.type)
    ]


def python_values(array: pa.Array) -> list[Any]:
    """Sixteen bytes that are not text are a UUID."""
    return [
        uuid.UUID(bytes=value)
        if isinstance(value, bytes) and len(value) == 16 and not is_printable(value)
        else value
        for value in as_python(array)
    ]


def _hashes_of(array: pa.Array) -> np.ndarray:
    if is_number(array.type):
        array = array.view(pa.binary(array.type.byte_width))
    values = array.cast(pa.large_binary()).to_numpy(zero_copy_only=False)
    return np.fromiter(map(xxhash.xxh3_64_intdigest, values), np.uint64, len(values))


class _Sketch:
    """The values of a column that have the smallest hashes, and how often each occurs."""

    def __init__(self, leaf: Leaf) -> None:
        self._leaf = leaf
        self._rows = 0
        self._hashes = np.empty(0, np.uint64)
        self._counts: np.ndarray = np.empty(0)
        self._values: dict[int, Any] = {}  # by their hashes
        self._counts_rows = bool(INDEX.fullmatch(leaf.name))

    def add(self, array: pa.Array) -> None:
        if self._counts_rows:
            numbers = range(self._rows, self._rows + len(array))
            self._counts_rows = list(map(str, array.to_pylist())) == list(map(str, numbers))
        self._rows += len(array)
        filled = array.drop_null()
        hashes = _hashes_of(filled)
        places = np.arange(len(hashes))
        if len(self._hashes) == _HASHES:
            places = places[hashes <= self._hashes[-1]]
        both = np.concatenate([self._hashes, hashes[places]])
        distinct, inverse = np.unique(both, return_inverse=True)
        counts = np.bincount(inverse, np.concatenate([self._counts, np.ones(len(places))]))
        self._hashes, self._counts = distinct[:_HASHES], counts[:_HASHES]
        least = self._hashes[:_SAMPLE].tolist()
        for new in set(least) - set(self._values):
            self._values[new] = python_values(filled.slice((hashes == new).argmax(), 1))[0]
        self._values = {kept: self._values[kept] for kept in least}

    def column(self, typed: bool) -> Column:
        counts = self._counts[:_SAMPLE]
        repeats = np.ceil(counts * min(_SAMPLE / max(counts.sum(), 1), 1)).astype(int)
        values = [v for v, times in zip(self._values.values(), repeats) for _ in range(times)]
        variety = len(self._hashes) / max(self._rows, 1)
        if len(self._hashes) == _HASHES:
            variety = (_HASHES - 1) * 2.0**64 / float(self._hashes[-1]) / self._rows
            variety = 1 if variety > _ALL_DIFFER else variety
        name = self._leaf.name
        return Column(name, values, self._rows, variety, typed, counts_rows=self._counts_rows)


def surveyed(table: Table, leaves: list[Leaf]) -> list[Column]:
    """What all the rows say about each leaf. It is empty if the table has no rows."""
    series = defaultdict(list)
    for leaf in filter(_may_be_key_or_dimension, leaves):
        series[stem(leaf.name), leaf.type.id].append(leaf)
    sketches: dict[Leaf, _Sketch] = {}
    for alike in series.values():
        enough = _SAMPLED_FLOATS if types.is_floating(alike[0].type) else _SAMPLED_IN_SERIES
        sketches |= {leaf: _Sketch(leaf) for leaf in (*alike[: enough - 1], alike[-1])}
    rows = 0
    for batch in table.batches({leaf.path[0] for leaf in sketches}):
        rows += len(batch.columns)
        for leaf, sketch in sketches.items():
            sketch.add(leaf.cells(batch.columns)[0])
    sampled = {leaf: sketch.column(not table.spelled) for leaf, sketch in sketches.items()}
    for alike in series.values():
        seen = [sampled[leaf] for leaf in alike if leaf in sampled]
        typical = max(seen, key=lambda column: (column.is_numeric, len(column.values)))
        sampled |= {leaf: replace(typical, name=leaf.name) for leaf in alike if leaf not in sampled}

    def described(leaf: Leaf) -> Column:
        column = sampled.get(leaf) or Column(leaf.name, _first_filled(table, leaf), rows)
        count_lengths = partial(_lengths, table, leaf) if is_list(leaf.type) else None
        return replace(column, aside=leaf.path[0] in table.aside, count_lengths=count_lengths)

    return list(map(described, leaves)) if rows else []


def _may_be_key_or_dimension(leaf: Leaf) -> bool:
    is_text_or_bytes = "string" in str(leaf.type) or "binary" in str(leaf.type)
    return is_number(leaf.type) or (is_text_or_bytes and not types.is_nested(leaf.type))


def _first_filled(table: Table, leaf: Leaf) -> list[Any]:
    """The cells of a list or a record all have the form of its type, so any of them will do."""
    values: list[Any] = []
    for array in leaf.in_batches(table) if types.is_nested(leaf.type) else ():
        if is_list(leaf.type):
            places = np.flatnonzero(pc.list_value_length(array).fill_null(0))
        else:
            places = np.flatnonzero(array.is_valid())
        values += as_python(array.take(places[: _SAMPLE - len(values)]))
        if len(values) == _SAMPLE:
            break
    return values


def _lengths(table: Table, leaf: Leaf) -> Counter[int]:
    lengths = Counter[int]()
    for array in leaf.in_batches(table):
        lengths.update(pc.list_value_length(array).drop_null().to_pylist())
    return lengths
