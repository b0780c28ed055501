"""Plain text for a terminal. Keys are only ever printed as text, with controls spelled out."""

from typing import Any

import pandas as pd
from rich.cells import cell_len

from lshdask.core.errors import printable


def pairs(lines: list[tuple[str, str]]) -> None:
    width = max(len(name) for name, _ in lines)
    for name, text in lines:
        print(f"{name:{width}}  {printable(text)}")


def _text(name: str, value: Any) -> str:
    if not isinstance(value, float):
        return printable(str(value))
    if value != value:
        return "null"
    return f"{value:.1f}".removesuffix(".0") if name in ("count", "low", "high") else f"{value:.5g}"


def table(frame: pd.DataFrame) -> None:
    columns = []
    for name in frame:
        cells = [name, *(_text(name, value) for value in frame[name].tolist())]
        width = max(map(cell_len, cells))
        gaps = [" " * (width - cell_len(cell)) for cell in cells]
        left = name in ("key", "query")
        columns.append([cell + gap if left else gap + cell for cell, gap in zip(cells, gaps)])
    for line in zip(*columns):
        print("  ".join(line))
