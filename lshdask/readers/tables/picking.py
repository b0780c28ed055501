"""Pick the keys and the vectors from a table. It is the one step for every format with columns."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
from pyarrow import types

from lshdask.errors import InputError, listing, quoted, warn
from lshdask.readers.blocks import Block, Origin, Reading, as_text, block_of_keys, check_shape
from lshdask.readers.streams import decimal_point
from lshdask.readers.tables import choosing
from lshdask.readers.tables.columns import Column, Leaf, Path, leaves_of, python_values, surveyed
from lshdask.readers.tables.table import Batch, Content, Table, is_list, is_text, settled
from lshdask.readers.tables.values import from_dimensions, from_lists, tokens

_LEAST_SUMMED = 3  # rows, before a last row that is their sum is more than chance
_TOTAL_ROUNDING = 1e-3  # how far a total may be from the sum, as a share of its largest value


@dataclass(frozen=True)
class _Choice:
    key: Leaf | None
    vector: list[Leaf]
    listed: bool  # whether one column holds whole vectors, rather than each a dimension
    dimensions: int
    point: str  # the decimal mark of numbers that are text
    origin: Origin


def blocks(content: Content, reading: Reading) -> Iterator[Block]:
    """The blocks of any source, whether its reader yields those or a table."""
    for found in content:
        if isinstance(found, Block):
            yield found
            continue
        with settled(found, reading.limit) as table:
            yield from _of_table(table, reading)


def _of_table(table: Table, reading: Reading) -> Iterator[Block]:
    leaves = leaves_of(table)
    columns = surveyed(table, leaves)
    if not columns:
        for batch in table.batches():
            _check_parsed(batch)
    elif reading.keys_only:
        yield from _keys_alone(table, leaves, columns, reading)
    else:
        choice = _choose(table, leaves, columns, reading)
        names = {leaf.path[0] for leaf in filter(None, [choice.key, *choice.vector])}
        if lacked := sorted(names & set(table.lacking)):
            part = table.lacking[lacked[0]]
            raise InputError(f"{part}: it lacks {listing(lacked)}, which another part has")
        picked = (_block(batch, choice) for batch in table.batches(names))
        yield from _with_totals_marked(picked) if table.spelled else picked


def _check_parsed(batch: Batch) -> None:
    for row, fault in batch.faults.items():
        place = "a record" if batch.lines is None else f"line {batch.lines[row]}"
        raise InputError(f"{place} {fault}")


def _keys_alone(
    table: Table, leaves: list[Leaf], columns: list[Column], reading: Reading
) -> Iterator[Block]:
    place = choosing.key_place(columns, [], reading)
    if place is None and len(columns) != 1:
        names = listing(column.name for column in columns)
        raise InputError(f"name the column that holds the keys with --key-column; it has {names}")
    key = leaves[place or 0]
    origin = Origin(table.format, keys=quoted(key.name), key_column=key.name)
    for batch in table.batches(key.path[:1]):
        _check_parsed(batch)
        yield block_of_keys(origin, _keys(key.cells(batch.columns)[0]))


def _choose(table: Table, leaves: list[Leaf], columns: list[Column], reading: Reading) -> _Choice:
    places = choosing.vector_places(columns, reading)
    vector = [leaves[i] for i in places]
    listed = choosing.holds_whole_vectors(columns, places)
    dimensions = choosing.dimensions_of(columns, places)
    check_shape((0, dimensions))
    sample = [value for i in places for value in columns[i].filled if isinstance(value, str)]
    origin = Origin(
        table.format,
        vectors=tuple(leaf.name for leaf in vector),
        rows=table.rows,
        rivals=choosing.rivals(columns, places),
        bit_strings=listed and columns[places[0]].holds_bit_strings,
        has_columns=True,
    )
    leaves, columns = _beside_vectors(table, leaves, columns, places)
    place = choosing.key_place(columns, places, reading)
    key = None if place is None else leaves[place]
    if key:
        origin = replace(origin, keys=quoted(key.name), key_column=key.name)
    words = (token for cell in dict.fromkeys(sample) for token in tokens(cell, listed))
    return _Choice(key, vector, listed, dimensions, decimal_point(words), origin)


def _beside_vectors(
    table: Table, leaves: list[Leaf], columns: list[Column], vector: list[int]
) -> tuple[list[Leaf], list[Column]]:
    """The columns as keys. Where a record has several vectors, a list may have a key for each."""
    leaves, columns = list(leaves), list(columns)
    home = leaves[vector[0]].path
    vectors = None
    if None in home:
        vectors = sum(map(len, leaves[vector[0]].in_batches(table)))
        for i, leaf in enumerate(leaves):
            if is_list(leaf.type) and i not in vector and None not in leaf.path:
                leaves[i] = Leaf(leaf.name, (*leaf.path, None), leaf.type.value_type)
                columns[i] = surveyed(table, [leaves[i]])[0]
    for i, (leaf, column) in enumerate(zip(leaves, columns)):
        record = _record_of(leaf.path)
        columns[i] = replace(
            column,
            variety=column.variety * column.rows / (vectors or column.rows),
            nested=record != home[: len(record)],
            aside=column.aside or (None in leaf.path and column.rows != vectors),
        )
    return leaves, columns


def _record_of(path: Path) -> Path:
    """The way to the record that the path's last field is in."""
    return path[: max(place for place, step in enumerate(path) if step is not None)]


def _block(batch: Batch, choice: _Choice) -> Block:
    found = [leaf.cells(batch.columns) for leaf in choice.vector]
    arrays, rows = [array for array, _ in found], found[0][1]
    if any(len(array) != len(rows) for array in arrays):
        raise InputError("its dimensions lie in lists of unequal lengths; see --vector-column")
    if choice.listed:
        vectors, faults = from_lists(arrays[0], choice.point, choice.dimensions)
    else:
        vectors, faults = from_dimensions(arrays, choice.point)
    keys = None
    if choice.key:
        keys, unmatched = _keys_for(rows, choice.key, batch.columns)
        faults |= dict.fromkeys(unmatched, f"has not one {quoted(choice.key.name)} for each vector")
    faults |= {int(rows.searchsorted(row)): fault for row, fault in batch.faults.items()}
    lines = None if batch.lines is None else batch.lines[rows]
    shares_records = len(rows) > len(batch.columns)
    return Block(
        choice.origin, keys, vectors, lines, faults, batch.part, shares_records=shares_records
    )


def _keys_for(rows: np.ndarray, key: Leaf, batch: pa.RecordBatch) -> tuple[list[str], list[int]]:
    """A key for each vector, given the row of each; and those vectors that have none."""
    array, own_rows = key.cells(batch)
    if np.array_equal(rows, own_rows):
        return _keys(array), []
    if None not in key.path:
        warn(f"a record holds several vectors, which share its key from {quoted(key.name)}")
        return _keys(array.take(rows)), []
    unmatched = (np.bincount(rows) != np.bincount(own_rows))[rows]
    places = own_rows.searchsorted(rows) + np.arange(len(rows)) - rows.searchsorted(rows)
    return _keys(array.take(pa.array(places, mask=unmatched))), np.flatnonzero(unmatched).tolist()


def _keys(array: pa.Array) -> list[str]:
    if is_text(array.type):
        return array.fill_null("").to_pylist()
    values = array.to_pylist() if types.is_temporal(array.type) else python_values(array)
    return [
        value.hex() if isinstance(value, bytes) and "\ufffd" in as_text(value) else as_text(value)
        for value in values
    ]


def _with_totals_marked(found: Iterator[Block]) -> Iterator[Block]:
    """A spreadsheet's last row is invalid if it is the sum of the others."""
    sums, summed = np.zeros(1), 0
    block = next(found, None)
    while block is not None:
        following = next(found, None)
        with np.errstate(all="ignore"):
            sums = sums + block.vectors.sum(0)
            summed += int(block.vectors.any(1).sum())
            if following is None or following.part != block.part:
                last = block.vectors[-1]
                error = np.abs(sums - 2 * last).max()
                if summed > _LEAST_SUMMED and error < _TOTAL_ROUNDING * np.abs(last).max():
                    fault = "is the sum of the rows above, like a total (if it is none, move it up)"
                    block = replace(block, faults={**block.faults, len(block.vectors) - 1: fault})
                sums, summed = np.zeros(1), 0
        yield block
        block = following
