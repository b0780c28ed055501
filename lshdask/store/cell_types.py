"""Types for the columns of a CSV file or a sheet, which state none. All of the rows decide."""

from collections.abc import Iterable
from contextlib import suppress

import pyarrow as pa
import pyarrow.compute as pc

from lshdask.sources.text.numbers import POINTED_THOUSANDS, THOUSANDS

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
