"""Results as pandas frames, with the facts of how they were made (docs/formats.md)."""

from typing import Any

import numpy as np
import pandas as pd

from lshdask.core.options import Ranges

FORMAT = 1
TAG = "lshdask"


def counts_table(rows: np.ndarray, keys: Any, ranges: Ranges, *values: np.ndarray) -> pd.DataFrame:
    """A record for each row and range, from count, low and high, each [row, range]."""
    least, most = np.tile(np.array(ranges.spans), (len(rows), 1)).T
    columns = {"row": rows.repeat(len(ranges)), "key": np.asarray(keys, object).repeat(len(ranges))}
    columns |= {name: value.ravel() for name, value in zip(("count", "low", "high"), values)}
    return pd.DataFrame(columns | {"range_min": least, "range_max": most}, copy=False)


def facts_of(table: pd.DataFrame) -> dict[str, Any]:
    return table.attrs[TAG]


def with_facts(table: pd.DataFrame, facts: dict[str, Any]) -> pd.DataFrame:
    table.attrs[TAG] = {"format": FORMAT} | facts
    return table
