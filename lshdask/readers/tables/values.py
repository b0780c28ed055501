"""Values in a table's cells: what kind each is, and vectors from those that hold one."""

import re
import uuid
from collections.abc import Callable, Sequence
from enum import Enum
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lshdask.readers.blocks import MOST_DIMENSIONS
from lshdask.readers.streams import NUMBER, parse_lines, parse_slowly
from lshdask.readers.tables.nesting import DEEPEST, NUMBERS, unwrapped
from lshdask.readers.tables.table import as_python, in_type, is_list, is_number, is_text

# UNREAD looks like a vector, but in no form that can be read.
Kind = Enum("Kind", "TEXT NUMBER LIST UNREAD OTHER")

_PRINTED = re.compile(r"(?:[\w.]*(?:array|tensor|vector))\((\[.*\])[^\[\]]*\)", re.I | re.S)
_SCALAR = re.compile(r"(?:(?:np|numpy)\.\w+|tensor)\(([^(),\[\]]*)(?:,[^()]*)?\)")
_SPACED = re.compile(r"[\d.]\s+[-+\d.]")
_FRACTION = re.compile(r"(?<![\w.])\d+\.\d+(?![\d.])")
_OPENED = re.compile(r"\[\s*-?\d*\.\d[-+.\de]*$")
_BASE64 = re.compile(r"(?=.*[g-z])(?=.*[G-Z])[A-Za-z0-9+/]{40,}={0,2}")
_BITS = re.compile(r"[01]{16,}")
_COMMAS = str.maketrans(",", " ")

Vectors = tuple[np.ndarray, dict[int, str]]  # one for each row, and why some rows gave none


def is_printable(value: bytes) -> bool:
    text = value.decode(errors="replace")
    return text.isprintable() and "\ufffd" not in text


def is_bit_string(value: Any) -> bool:
    """Whether a cell is a row of bits as databases print it, such as 0110100110010110."""
    return isinstance(value, str) and bool(_BITS.fullmatch(value.strip()))


def items(cell: str) -> list[str]:
    """The values in text such as `[0.1, 0.2]`, `0.1 0.2` or `tensor([0.1, 0.2])`."""
    cell = cell.strip()
    if "(" in cell:
        printed = _PRINTED.fullmatch(cell)
        cell = _SCALAR.sub(r"\1", printed[1] if printed else cell)
    for _ in range(DEEPEST):
        if cell[:1] + cell[-1:] not in ("[]", "()", "{}"):
            break
        cell = cell[1:-1].strip()
    if _BITS.fullmatch(cell):
        return list(cell)
    for separator in ";|":
        if separator in cell:
            return cell.replace(separator, " ").split()
    if "," not in cell or (", " not in cell and _SPACED.search(cell)):
        return cell.split()  # any commas are decimal marks
    return cell.translate(_COMMAS).split()


def listed(value: Any) -> list[Any] | None:
    """The values of a list, of a list that holds one list, or of a Spark vector."""
    value = unwrapped(value)
    while isinstance(value, list) and len(value) == 1 and isinstance(value[0], list):
        value = value[0]
    if isinstance(value, dict) and is_spark(value):
        if value["type"] == 1:
            return value["values"] if isinstance(value["values"], list) else None
        try:
            dense = np.zeros(min(value["size"], MOST_DIMENSIONS + 1))
            dense[np.array(value["indices"], np.uint32)] = value["values"]
        except (ValueError, LookupError, TypeError, OverflowError):
            return None
        return dense.tolist()
    return value if isinstance(value, list) else None


def is_spark(fields: Any) -> bool:
    return {"type", "values"} <= set(fields) <= {"type", "size", "indices", "values"}


def kind_of(value: Any, depth: int = 0) -> Kind:
    if isinstance(value, str):
        return _text_kind(value)
    if isinstance(value, bytes):
        return _text_kind(value.decode()) if is_printable(value) else Kind.UNREAD
    if isinstance(value, uuid.UUID):
        return Kind.TEXT
    if type(value) in NUMBERS:
        return Kind.OTHER if isinstance(value, bool) else Kind.NUMBER
    if depth < 3 and (values := listed(value)):
        kinds = {
            Kind.NUMBER if type(v) in NUMBERS else kind_of(v, depth + 1)
            for v in values[:8]
            if v is not None
        }
        if kinds <= {Kind.NUMBER}:
            return Kind.LIST
        return Kind.UNREAD if Kind.LIST in kinds else Kind.OTHER
    return Kind.OTHER


def _text_kind(cell: str) -> Kind:
    cell = cell.strip()
    if NUMBER.fullmatch(cell):
        return Kind.LIST if _BITS.fullmatch(cell) else Kind.NUMBER
    found = items(cell)
    if found and (len(found) > 1 or cell[0] == "[") and all(map(NUMBER.fullmatch, found)):
        return Kind.LIST
    numeric = 5 * sum(map(str.isdigit, cell[:400])) > 2 * len(cell[:400])
    shortened = cell[-1:] in ("]", ")") and ("..." in found or "…" in found)
    if shortened and any(map(NUMBER.fullmatch, found)):
        return Kind.UNREAD
    if (numeric and len(_FRACTION.findall(cell)) > 2) or _OPENED.search(cell):
        return Kind.UNREAD
    return Kind.UNREAD if _BASE64.fullmatch(cell) else Kind.TEXT


def why_unread(value: Any) -> str:
    """What stops a cell from being read as a vector, and the way out."""
    if isinstance(value, bytes) or (isinstance(value, str) and _BASE64.fullmatch(value)):
        return "holds encoded bytes, whose type of number is not stated; decode them to lists"
    if isinstance(value, list):
        return "holds several vectors in a cell, or values that are not numbers; give each a row"
    if isinstance(value, str) and ("..." in value or "…" in value):
        return "was shortened with '...' when it was printed; save the vectors again, as lists"
    if isinstance(value, str) and value.count("[") > value.count("]"):
        return "holds the start of a list only; a list must be whole, and in a cell of its own"
    return f"holds {str(value)[:40]!r}, which is not a list of numbers"


def values_in(cells: Sequence[str]) -> int:
    """How many numbers a row of text offers, in cells of their own or in one."""
    kinds = list(map(_text_kind, cells))
    whole = [cell for cell, kind in zip(cells, kinds) if kind in (Kind.LIST, Kind.UNREAD)]
    lists = [sum(bool(NUMBER.fullmatch(item)) for item in items(cell)) for cell in whole]
    return max([kinds.count(Kind.NUMBER), *lists])


def as_list(value: Any) -> list[Any]:
    """The values of a cell that should hold a vector."""
    if isinstance(value, str | bytes):
        return items(value if isinstance(value, str) else value.decode(errors="replace"))
    return listed(value) or []


def tokens(cell: str, is_vector: bool) -> list[str]:
    return items(cell) if is_vector else [cell.strip()]


def from_dimensions(columns: list[pa.Array], point: str) -> Vectors:
    """From a column for each dimension."""
    if all(_holds_numbers(column.type) for column in columns):
        return np.stack(list(map(_numbers, columns))).T, {}
    texts = [in_type(column, pa.string()) for column in columns]

    def tokens_of(row: int) -> list[str]:
        return [(column[row].as_py() or "").strip() for column in texts]

    joined = pc.binary_join_element_wise(*texts, "", " ")
    return _from_text(joined, b"\n", point, len(columns), tokens_of)


def from_lists(column: pa.Array, point: str, dimensions: int) -> Vectors:
    """From a column with a whole vector in each cell."""
    kind = column.type
    if pa.types.is_struct(kind) and pc.all(pc.equal(column.field("type"), 1)).as_py():
        column = column.flatten()[kind.get_field_index("values")]  # Spark's dense vectors
    if is_list(column.type) and _holds_numbers(column.type.value_type):
        vectors, faults = _from_numbers(column, dimensions)
    else:
        if not is_text(column.type):
            column = pa.array([_spelled(value) for value in as_python(column)], pa.string())
        texts = column.cast(pa.string())
        is_whole = pc.equal(pc.starts_with(texts, "["), pc.ends_with(texts, "]"))
        joined = pc.binary_join_element_wise(texts, pc.if_else(is_whole, "", "cut "), " ")
        spacing = b"\n[];," if point == "." else b"\n[];"
        vectors, faults = _from_text(
            joined, spacing, point, dimensions, lambda row: items(texts[row].as_py() or "")
        )
    missing = np.flatnonzero(column.is_null()).tolist()
    return vectors, faults | dict.fromkeys(missing, "has no vector")


def _spelled(value: Any) -> str | None:
    """A wrapped vector as text, as its values may be text too."""
    return None if value is None else f"[{'; '.join(map(str, as_list(value)))}]"


def _holds_numbers(kind: pa.DataType) -> bool:
    return is_number(kind) or pa.types.is_boolean(kind) or pa.types.is_null(kind)


def _numbers(column: pa.Array) -> np.ndarray:
    if pa.types.is_float16(column.type):
        return column.to_numpy(zero_copy_only=False)
    if column.null_count or pa.types.is_decimal(column.type) or pa.types.is_null(column.type):
        column = column.cast(pa.float64(), safe=False)
    return column.to_numpy(zero_copy_only=False)


def _from_numbers(lists: pa.Array, dimensions: int) -> Vectors:
    lengths = pc.list_value_length(lists).fill_null(0).to_numpy()
    fits = lengths == dimensions
    if fits.all():
        return _numbers(lists.flatten()).reshape(-1, dimensions), {}
    values = _numbers(lists.filter(fits).flatten())
    vectors = np.zeros((len(lists), dimensions), values.dtype)
    vectors[fits] = values.reshape(-1, dimensions)
    odd = np.flatnonzero(~fits).tolist()
    return vectors, {i: f"has {lengths[i]} values where the others have {dimensions}" for i in odd}


def _from_text(
    rows: pa.Array,
    spacing: bytes,
    point: str,
    dimensions: int,
    tokens_of: Callable[[int], list[str]],
) -> Vectors:
    """Each row has spaces or `spacing` between its numbers, and a space after them.

    The compiled parser works on Arrow's own buffer. A row that it gives up on is parsed from its
    tokens.
    """
    rows = rows.fill_null(" ")
    _, offsets, characters = rows.buffers()
    ends = np.frombuffer(offsets, np.int32, len(rows) + 1)[1:]
    spaced = bytearray(characters[: ends[-1]]).translate(
        bytes.maketrans(spacing, b" " * len(spacing))
    )
    data = np.frombuffer(spaced, np.uint8)
    data[ends - 1] = ord("\n")
    data.flags.writeable = False  # so that it is the kernel which GloVe text has had compiled
    vectors, spans = np.zeros((len(rows), dimensions)), np.empty((len(rows), 4), np.int64)
    parse_lines(data, 0, False, ord(point), vectors, spans)
    faults = {}
    for row in np.flatnonzero(spans[:, 3] != dimensions).tolist():
        if fault := parse_slowly(tokens_of(row), point, vectors[row]):
            faults[row] = fault
            vectors[row] = 0
    return vectors, faults
