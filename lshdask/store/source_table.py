"""The table that a store was made from, read again for the columns that the store does not keep.

It is the stream that the vectors were picked from, so it has the same rows. The table must still be
the same: its files must have the stamp that they had, and where that does not settle it, each
row's key and vector must be the store's.

A CSV file or a sheet states no types for its columns, so all of its rows decide them.
"""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import cached_property
from itertools import chain, islice
from typing import TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lshdask.errors import InputError, held_warnings, printable, quoted
from lshdask.metrics import pack
from lshdask.readers.blocks import Block, Form, Reading
from lshdask.readers.checking import PackedBits
from lshdask.readers.reading import (
    blocks_of,
    content_of,
    describe,
    explained,
    is_location,
    stamp_of,
)
from lshdask.readers.streams import POINTED_THOUSANDS, THOUSANDS
from lshdask.readers.tables.names import is_unnamed
from lshdask.readers.tables.table import Table, settled, widest
from lshdask.store import provenance
from lshdask.store.provenance import Provenance, precedent_of
from lshdask.store.reader import Store

# A number with a leading zero, such as a postcode, is text.
_WHOLE = r"-?(0|[1-9]\d*)"
# So is a whole number with more digits than a float holds, unless all the column's are whole.
_DECIMAL = r"-?((0|[1-9]\d{0,14})|((0|[1-9]\d*)\.\d*|\.\d+|\d(?:\.\d*)?[eE][-+]?\d+)|inf)"
_DECIMAL_COMMA = _DECIMAL.replace(r"\.", ",")
_BESIDE_DECIMAL_COMMAS = f"{_WHOLE}|{POINTED_THOUSANDS.pattern}"  # where 1.200 may be 1200
# A column has the type of the first of these that fits all of its cells.
_TYPES = {
    "": pa.string(),  # nothing but gaps
    _WHOLE: pa.int64(),
    _BESIDE_DECIMAL_COMMAS: pa.string(),
    _DECIMAL: pa.float64(),
    f"{_WHOLE}|{THOUSANDS.pattern}": pa.string(),  # 1,200 could be 1.2 or 1200
    _DECIMAL_COMMA: pa.float64(),
    "(?i:true|false)": pa.bool_(),
}
# Among numbers these are nulls, in any case of letters.
GAPS = ("", "na", "n/a", "#n/a", "<na>", "nan", "null", "none")

_Item = TypeVar("_Item")

_MOST_LISTED = 30  # names of columns in a message
_NO_COLUMNS = "it holds only vectors and keys, and has no columns"


def has_decimal_commas(block: pa.Table) -> bool:
    """Whether some whole rows have a cell that can only be a number with a decimal comma."""
    pattern = r"^\s*[-−]?(0,\d+|\d+,(\d{1,2}|\d{4,}))\s*$"
    return any(pc.any(pc.match_substring_regex(cells, pattern)).as_py() for cells in block.columns)


def schema_of(blocks: Iterable[pa.Table], decimal_commas: bool) -> pa.Schema:
    """For blocks of text cells: whole numbers, numbers, truth values or text."""
    possible = [each for each in _TYPES if decimal_commas or each != _BESIDE_DECIMAL_COMMAS]
    fitting: dict[str, list[str]] = {}
    for block in blocks:
        for name, cells in zip(block.column_names, block.columns):
            if patterns := fitting.setdefault(name, possible):
                filled = _normalised(cells).drop_null()
                fitting[name] = [pattern for pattern in patterns if _all_fit(filled, pattern)]
    return pa.schema(
        (name, _TYPES[patterns[0]] if patterns else pa.string())
        for name, patterns in fitting.items()
    )


def _all_fit(cells: pa.ChunkedArray, pattern: str) -> bool:
    if pc.all(pc.match_substring_regex(cells, f"^({pattern})$"), min_count=0).as_py():
        with suppress(pa.ArrowInvalid):  # which a whole number beyond 64 bits raises
            if pattern == _WHOLE:
                cells.cast(pa.int64())
            return True
    return False


def parsed(block: pa.Table, schema: pa.Schema) -> pa.Table:
    """A block of text cells in the types that `schema_of` found."""
    columns = []
    for cells, field in zip(block.columns, schema):
        if field.type != pa.string():
            cells = pc.replace_substring(_normalised(cells), ",", ".").cast(field.type)
        columns.append(cells)
    return pa.Table.from_arrays(columns, schema=schema)


def _normalised(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    """With gaps as nulls, and negatives such as −1.5 and (1.5) as Arrow spells them."""
    cells = pc.ascii_lower(pc.utf8_trim_whitespace(cells))
    cells = pc.replace_substring_regex(cells, r"^(?:−(.*)|\((\d*[.,]\d+)\))$", r"-\1\2")
    return pc.if_else(pc.is_in(cells, pa.array(GAPS)), None, cells)


class NoColumns(InputError):
    """A source is just vectors, perhaps with keys."""


class SourceTable:
    """Gives the source's columns for the rows of the store, in their order."""

    def __init__(self, store: Store, known: Provenance | None = None) -> None:
        """What is `known` in this process may be more than the store records, such as a frame."""
        self.store = store
        self._known = known

    @cached_property
    def provenance(self) -> Provenance:
        return self._known or provenance.provenance_of(self.store)

    def centred_like(self, first: Store) -> "SourceTable":
        """As a second table, which is read with the mean of the first, or with none."""
        return SourceTable(self.store.with_mean(first.mean), self._known)

    def check(self) -> None:
        """Refuse, without reading its rows, a source that is known to be gone or changed."""
        source, reading = self.provenance.source, self.provenance.reading
        name = printable(self.store.about.source)
        if not self.provenance.has_columns:
            raise NoColumns(f"{name}: {_NO_COLUMNS}")
        if source is None:
            raise InputError(
                f"the store was made from {name}, whose columns cannot be read again; "
                f"give the table itself as the source"
            )
        if self.provenance.stamp not in (None, stamp_of(source, reading)):
            raise InputError(
                f"{printable(describe(source))} has been changed, moved or removed since its "
                f"vectors were read, so its columns may belong to other rows; ingest it again"
            )

    def columns(self, names: Sequence[str], typed: bool = True) -> pa.Table:
        """Some columns, whole and in memory."""
        return pa.concat_tables(self.blocks(names, typed=typed))

    def blocks(
        self, names: Sequence[str] | None = None, form: Form = Form.STORED, typed: bool = True
    ) -> Iterator[pa.Table]:
        """Some columns or all, a block at a time. They are sure to be right only at the end.

        Unless they are to be `typed`, the cells of a CSV file or a sheet stay text.
        """
        self.check()
        source, reading = self.provenance.source, replace(self.provenance.reading, form=form)
        yield from explained(_quietly(self._blocks(reading, names, typed)), source, reading)
        self.check()

    def _blocks(
        self, reading: Reading, names: Sequence[str] | None, typed: bool
    ) -> Iterator[pa.Table]:
        # With a stamp the rows need only be counted, unless a limit hides a difference in that.
        if self.provenance.stamp is None or reading.limit:
            self._compare_rows()
        source = self.provenance.source
        with _opened(source, reading) as found, settled(found, reading.limit) as table:
            _check_offered(names or (), table.schema)
            if table.spelled and names is None:
                table = _without_trailing_separator(table)
            if typed and table.spelled:
                first_rows = islice(self._stored_rows(table, None), 1)  # with their vectors
                decimal_commas = any(map(has_decimal_commas, first_rows))
                schema = schema_of(self._stored_rows(table, names), decimal_commas)
                yield from (parsed(b, schema) for b in self._stored_rows(table, names))
            else:
                yield from self._stored_rows(table, names)

    def _stored_rows(self, table: Table, names: Sequence[str] | None) -> Iterator[pa.Table]:
        """The rows that the store has: those that were not skipped."""
        skipped = self.store.skipped_rows
        total = self.store.rows + len(skipped)
        seen = 0
        for batch in table.batches(None if names is None else _outermost(table.schema, names)):
            block = pa.Table.from_batches([batch.columns])
            is_skipped = np.isin(np.arange(seen, seen + len(batch.columns)), skipped)
            seen += len(batch.columns)
            if seen > total:
                break
            if is_skipped.any():
                block = block.filter(~is_skipped)
            yield block if names is None else pa.table({n: _column(block, n) for n in names})
        if seen != total:
            self._compare_rows()  # which may find the cause
            raise _changed(f"it no longer has {total:,} rows")

    def _compare_rows(self) -> None:
        """Refuse a source whose keys and vectors are not the store's."""
        skipped = self.store.skipped_rows
        total = self.store.rows + len(skipped)
        stored = _StoredRows(self.store)
        reading = self.provenance.reading
        if reading.keys is None:
            reading = replace(reading, key_column=stored.key_column or "")
        seen = 0
        for block in blocks_of(self.provenance.source, reading):
            if not block.origin.has_columns:
                raise NoColumns(_NO_COLUMNS)
            if block.shares_records:
                raise InputError(
                    "a record holds several vectors, so its fields are not the columns of one "
                    "row; save it with a record for each vector"
                )
            rows = np.arange(seen, min(seen + len(block.vectors), total))
            seen += len(block.vectors)
            if len(valid := np.flatnonzero(~np.isin(rows, skipped))):
                stored.check_next(block, valid)
        if seen > total:
            raise _changed(f"it has {seen:,} rows, not {total:,}", " (or --limit was given)")
        if seen < total:
            raise _changed(f"it gives {seen:,} rows, not {total:,}", " (or can be read only once)")


class _StoredRows:
    """Compares the rows of a source with those of its store, from the first on."""

    def __init__(self, store: Store) -> None:
        self._store = store.with_mean(None)
        self.key_column = precedent_of(store).key_column
        self._keys = chain.from_iterable(keys for _, keys in store.key_chunks())
        self._bits = PackedBits()
        self._first = 0

    def check_next(self, block: Block, valid: np.ndarray) -> None:
        """The rows at the positions `valid` must be the store's next."""
        ids = range(self._first, self._first + len(valid))
        self._first = ids.stop
        stored = np.concatenate([piece for _, piece in self._store.pieces(ids)])
        vectors = self._as_stored(block.vectors, valid)
        if vectors.shape != stored.shape:
            raise _changed("its vectors have another length")
        differs = (vectors != stored).any(1)
        if self.key_column and block.keys is not None:
            keys = islice(self._keys, len(valid))
            differs |= [block.keys[i] != key for i, key in zip(valid.tolist(), keys)]
        if differs.any():
            row = self._store.source_rows(ids.start + np.flatnonzero(differs))[0]
            raise _changed(f"row {row:,} has another key or vector")

    def _as_stored(self, vectors: np.ndarray, valid: np.ndarray) -> np.ndarray:
        if self._store.packed:
            return pack(self._bits.unpacked(vectors)[valid])
        with np.errstate(all="ignore"):
            return vectors[valid].astype(np.float32)


def check_columns(source: object, reading: Reading, names: Sequence[str]) -> None:
    """Refuse a source that lacks one of these columns, from as few of its rows as will tell."""

    def search() -> Iterator[None]:
        with _opened(source, reading) as table:
            schema = table.schema
            batches = table.read(None) if table.once else iter(())
            while _absent(names, schema) and (batch := next(batches, None)):
                schema = widest(schema, batch.columns.schema)
        if schema.names:  # an empty source is refused when it is read
            _check_offered(names, schema)
        yield from ()

    if is_location(reading.keys):
        reading = replace(reading, key_column=None)  # which may name a column of the keys' file
    reading = replace(reading, form=Form.STORED)
    list(explained(_quietly(search()), source, reading))


@contextmanager
def _opened(source: object, reading: Reading) -> Iterator[Table]:
    content = content_of(source, reading)  # which holds the file open
    found = next(content, None)
    if not isinstance(found, Table):
        raise NoColumns(_NO_COLUMNS)
    yield found


def _without_trailing_separator(table: Table) -> Table:
    """A separator at the end of each line makes a last column with no name and no values."""
    last = table.schema.names[-1]
    if last and not is_unnamed([last]):
        return table
    if any(len(batch.columns[last].drop_null()) for batch in table.batches([last])):
        return table
    return replace(table, schema=table.schema.remove(len(table.schema) - 1))


def _outermost(schema: pa.Schema, names: Sequence[str]) -> list[str]:
    """Those of a table's columns that are wanted, or that hold a wanted field such as `a.b`."""
    wanted = [f"{name.casefold()}." for name in names]
    return [n for n in schema.names if any(w.startswith(f"{n.casefold()}.") for w in wanted)]


def _column(table: pa.Table, name: str) -> pa.ChunkedArray | None:
    """The column of this name in any case of letters, or a record's field, such as `meta.lang`."""
    while name not in table.column_names:
        alike = [other for other in table.column_names if other.casefold() == name.casefold()]
        if len(alike) == 1:
            return table[alike[0]]
        if not any(pa.types.is_struct(field.type) for field in table.schema):
            return None
        table = table.flatten()
    return table[name]


def _absent(names: Sequence[str], schema: pa.Schema) -> list[str]:
    empty = pa.Table.from_batches([], schema)
    return [name for name in names if _column(empty, name) is None]


def _check_offered(names: Sequence[str], schema: pa.Schema) -> None:
    if absent := _absent(names, schema):
        offered = schema.names
        listed = ", ".join(map(quoted, offered[:_MOST_LISTED]))
        more = " and more" if len(offered) > _MOST_LISTED else ""
        raise InputError(f"it has no column {quoted(absent[0])}; it has {listed}{more}")


def _quietly(items: Iterator[_Item]) -> Iterator[_Item]:
    """Without the warnings, which the user gets when the vectors are read."""
    while True:
        with held_warnings():
            item = next(items, None)
        if item is None:
            return
        yield item


def _changed(evidence: str, other_cause: str = "") -> InputError:
    return InputError(
        f"{evidence}, so it has changed since its vectors were read{other_cause}, and its columns "
        f"may belong to other rows; ingest it again"
    )
