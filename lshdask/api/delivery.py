"""The last step of every call: from blocks of records to the output and the returned table."""

from collections.abc import Iterable
from typing import Any

import pandas as pd
import pyarrow as pa

from lshdask.api.requests import Request
from lshdask.results import files, tables


def hand_over(request: Request, made: dict[str, Any], blocks: Iterable[pa.Table]) -> pd.DataFrame:
    """Join on the source's columns, write the output if there is one, and return the table."""
    made = made | request.carrier.facts(made)
    blocks = request.carrier.joined(blocks)
    output = request.destination.output
    if output is not None and request.destination.stream:
        blocks = [files.write_blocks(blocks, made, output)]  # the columns, with no records
    elif output is not None:
        blocks = list(blocks)
        files.write_blocks(blocks, made, output)
    table = tables.frame(blocks)
    if request.labels is not None:
        table = labelled(table, request.labels.take(table["row"].to_numpy()))
    return tables.with_facts(table, made)


def labels_of(source: object) -> pd.Index | None:
    """The index of a pandas frame or series. pandas aligns a result with its source by that."""
    return source.index if isinstance(source, pd.DataFrame | pd.Series) else None


def labelled(table: pd.DataFrame, labels: pd.Index) -> pd.DataFrame:
    """The table with this index, less any name that a column has, which pandas finds ambiguous."""
    names = [None if name in table.columns else name for name in labels.names]
    return table.set_axis(labels.set_names(names))
