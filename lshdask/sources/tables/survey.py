"""Find a table's plain columns, at any depth, and sample each of them from all of its rows.

A column's sample is its values with the smallest hashes. So it is the same in any order of the
rows, and it also tells how many values differ (the KMV estimator of Bar-Yossef et al., 2002).
"""

import math
import uuid
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import types

from lshdask.sources.blocks import squeezed
from lshdask.sources.tables import cells
from lshdask.sources.tables.column_types import as_python, is_list, is_number
from lshdask.sources.tables.columns import Column
from lshdask.sources.tables.names import INDEX, stem
from lshdask.sources.tables.nesting import is_type_tag
from lshdask.sources.tables.table import Table

Path = tuple[Any, ...]  # a column's name and those of its fields; None for each item of a list

_SAMPLE = 32  # different values of a column
_HASHES = 2**12  # the estimate of how many values differ has a relative error of 1 / sqrt(this)
_ALL_DIFFER = 0.94  # four such errors below 1
_SAMPLED_IN_SERIES = 8  # the other columns of a numbered series are taken to be like these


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


def leaves(table: Table) -> list[Leaf]:
    def within(name: str, path: Path, kind: pa.DataType) -> Iterator[Leaf]:
        kind = _bare(pa.nulls(0, kind)).type
        if types.is_struct(kind) and not cells.is_spark([field.name for field in kind]):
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
        if isinstance(value, bytes) and len(value) == 16 and not cells.is_printable(value)
        else value
        for value in as_python(array)
    ]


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
        from pandas.util import hash_array  # pandas is slow to import

        if self._counts_rows:
            numbers = range(self._rows, self._rows + len(array))
            self._counts_rows = list(map(str, array.to_pylist())) == list(map(str, numbers))
        self._rows += len(array)
        filled = array.drop_null()
        hashes = hash_array(filled.to_numpy(zero_copy_only=False), categorize=False)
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


def columns(table: Table, found: list[Leaf]) -> list[Column]:
    """What all the rows say about each leaf. It is empty if the table has no rows."""
    sketches: dict[Leaf, _Sketch] = {}
    sampled_as = {}
    series: dict[tuple[str, int], list[Leaf]] = {}
    for leaf in filter(_may_be_key_or_dimension, found):
        alike = series.setdefault((stem(leaf.name), leaf.type.id), [])
        if len(alike) < _SAMPLED_IN_SERIES:
            alike.append(leaf)
            sketches[leaf] = _Sketch(leaf)
        sampled_as[leaf] = alike[-1]
    rows = 0
    for batch in table.batches({leaf.path[0] for leaf in sketches}):
        rows += len(batch.columns)
        for leaf, sketch in sketches.items():
            sketch.add(leaf.cells(batch.columns)[0])
    sampled = {leaf: sketch.column(not table.spelled) for leaf, sketch in sketches.items()}

    def described(leaf: Leaf) -> Column:
        if leaf in sampled_as:
            column = replace(sampled[sampled_as[leaf]], name=leaf.name)
        else:
            column = Column(leaf.name, _first_filled(table, leaf), rows)
        count_lengths = partial(_lengths, table, leaf) if is_list(leaf.type) else None
        return replace(column, aside=leaf.path[0] in table.aside, count_lengths=count_lengths)

    return list(map(described, found)) if rows else []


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
