"""Measured figures, and tables of them. A figure is text that remembers its number."""

from typing import Any, ClassVar, Self


class Measured(str):
    value: float
    form: str

    def __new__(cls, value: float, form: str) -> Self:
        made = super().__new__(cls, form.format(value).replace("-", "−"))
        made.value, made.form = float(value), form
        return made


def duration(seconds: float) -> Measured:
    return Measured(seconds, "{:.1f} s" if seconds < 20 else "{:,.0f} s")


def ratio(value: float) -> Measured:
    return Measured(value, "{:.1f}×" if value < 10 else "{:.0f}×")


def percent(share: float, signed: bool = False) -> Measured:
    return Measured(share, "{:+.1%}" if signed else "{:.1%}")


def number(value: float) -> Measured:
    return Measured(value, "{:,.0f}")


def gigabytes(size: float) -> Measured:
    return Measured(size / 1e9, "{:.1f} GB" if size >= 1e9 else "{:.2f} GB")


def markdown_row(cells: Any) -> str:
    return f"| {' | '.join(map(str, cells))} |"


def markdown_head(columns: Any) -> str:
    return f"{markdown_row(columns)}\n|{'---|' * len(columns)}"


class Table:
    """Prints each row as soon as it is known. The rows of one with a name can be published."""

    named_rows: ClassVar[list[tuple[str, dict[str, Any]]]] = []
    _last_printed: ClassVar["Table | None"] = None

    def __init__(self, name: str | None = None) -> None:
        self.name = name

    def add(self, row: dict[str, Any]) -> None:
        if Table._last_printed is not self:
            print(f"\n{markdown_head(row)}")
        Table._last_printed = self
        print(markdown_row(row.values()), flush=True)
        if self.name:
            Table.named_rows.append((self.name, row))
