"""A sheet of an xlsx workbook, a row at a time."""

import warnings
from collections.abc import Iterator
from contextlib import closing
from itertools import islice
from typing import Any

from lshdask.core.errors import extra
from lshdask.sources.blocks import Reading, block_rows, choose_table, damage
from lshdask.sources.tables import sheets
from lshdask.sources.tables.sheets import Row
from lshdask.sources.tables.table import Batch, Content, Names, Table


def read(file: Any, reading: Reading) -> Content:
    openpyxl = extra("openpyxl", "excel")
    # Its warnings are about styles, which do not matter here.
    with damage("the workbook"), warnings.catch_warnings(action="ignore"):
        book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
    with closing(book):
        filled = {sheet.title: sheet for sheet in book.worksheets if next(_rows(sheet), None)}
        sheet = filled[choose_table(list(filled), reading, "sheets")]
        layout = sheets.layout(sheets.sampled(_rows(sheet)), reading)

        def batches(names: Names) -> Iterator[Batch]:
            rows = _rows(sheet)
            while some := list(islice(rows, block_rows(len(layout.schema)) // 8 + 1)):
                yield sheets.batch_of(some, layout)

        yield Table("xlsx", layout.schema, batches, once=True, spelled=True)


def _rows(sheet: Any) -> Iterator[Row]:
    with damage("the workbook"):
        sheet.reset_dimensions()  # many writers state them wrongly
        width = 0
        for number, values in enumerate(sheet.iter_rows(values_only=True), 1):
            cells = ["" if value is None else str(value) for value in values]
            while cells and not cells[-1]:
                cells.pop()
            if any(map(str.strip, cells)):
                width = max(width, len(cells))  # empty cells at the end of a row are not stored
                yield number, cells + [""] * (width - len(cells))
