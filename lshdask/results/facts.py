"""What a result says about itself (docs/formats.md), and the words that all commands share.

`Facts` are those of any result. Each command adds a subclass of `CommandFacts`. In a file and in a
frame's `attrs`, both are one JSON object. A field that has a default is left out while it has that.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import numpy as np
from msgspec import Struct, to_builtins

from lshdask.errors import quoted
from lshdask.files import Json
from lshdask.progress import duration
from lshdask.results import excerpts
from lshdask.store.reader import Store

Lines = list[tuple[str, str]]  # (name, text), for the terminal and the pages

FORMAT = 1
LISTED = 20  # of the most extreme rows, which a page shows
NAMED = 5  # which the facts name

_LEAST_ANGLE = 0.01  # degrees; less is mostly the rounding of float32


class TableFacts(Struct, kw_only=True, omit_defaults=True):
    source: str
    read: str | None
    fingerprint: str
    rows: int
    skipped: int

    @classmethod
    def of(cls, store: Store, /, **others: Any) -> Self:
        about = store.about
        own = {"source": about.source, "read": about.read, "skipped": about.skipped}
        return cls(fingerprint=store.fingerprint, rows=store.rows, **own, **others)  # type: ignore[arg-type]


class Facts(TableFacts, kw_only=True):
    format: int
    command: str
    created: str
    store: str | None
    dimensions: int
    shards: int
    metric: str
    ranges: list[list[float]]
    range_chosen_for: int | None
    exclude_self: bool
    method: str
    parameters: dict[str, object]
    seed: int
    options: dict[str, object]
    versions: dict[str, str]
    timings: dict[str, float]
    cluster: str | None
    batches: int
    batches_resumed: int
    columns: list[str]
    text_column: str  # which best shows what a row is: "key", or one of the `columns`
    named_rows: dict[str, dict[str, str | None]] | None = None
    queries: TableFacts | None = None
    table: str | None = None
    mean: list[float] | None = None  # on which the rows were centred
    tokens: str | None = None  # how the keys are spelled, if they are a tokenizer's

    @property
    def asking(self) -> TableFacts:
        """The table that has a record for each row."""
        return self.queries or self

    def fields(self, record: Mapping[str, object]) -> excerpts.Fields:
        """A row as it is shown, from its `row`, its `key` and any columns."""
        return excerpts.Fields.of(record, self.text_column, self.tokens)

    @property
    def is_exact(self) -> bool:
        return self.method == "exact"

    @property
    def time(self) -> str:
        return duration(self.timings["total"])

    def range_text(self, span: list[float]) -> str:
        least, most = (f"{end:.4g}{self._unit}" for end in span)
        return f"{least} to {most}" if span[0] else f"within {most}"

    def short_distance(self, distance: float) -> str:
        return f"{distance:.1f}°" if self.metric == "angle" else f"{distance:.3g}"

    def distance_text(self, distance: float) -> str:
        if self.metric != "angle":
            return f"{distance:.3g}"
        degrees = f"under {_LEAST_ANGLE:g}" if 0 < distance < _LEAST_ANGLE else f"{distance:.3g}"
        cosine = math.cos(math.radians(distance))
        cosine_text = "over 0.999" if distance and round(cosine, 3) == 1 else f"{cosine:.3f}"
        return f"{degrees}° (cosine {cosine_text})"

    def row_text(self, row: int | None, key: str) -> str:
        """A row that the facts name: its text, and after it any other fields."""
        shown = self._shown(row, key)
        return quoted(shown.text) + _in_brackets(shown.details)

    def pair_texts(self, kept: "NamedRow", dropped: "NamedRow", width: int) -> tuple[str, str]:
        """The texts of two rows, around the place where they differ."""
        first, second = (self._shown(each.row, each.key).text for each in (kept, dropped))
        return excerpts.for_terminal(first, second, width)

    def pair_lines(self, kept: "NamedRow", dropped: "NamedRow", distance: float) -> Lines:
        """A kept row, and one that is dropped for it."""
        texts = self.pair_texts(kept, dropped, excerpts.TERMINAL_WIDTH)
        first, second = (
            text + _in_brackets(self._shown(each.row, each.key).details)
            for text, each in zip(texts, (kept, dropped))
        )
        return [("  keeps", first), ("  drops", f"{second}  at {self.distance_text(distance)}")]

    def _shown(self, row: int | None, key: str) -> excerpts.Fields:
        carried: Mapping[str, object] = (self.named_rows or {}).get(str(row), {})
        return self.fields({"row": row, "key": key, **carried})

    @property
    def _unit(self) -> str:
        return "°" if self.metric == "angle" else ""


class NamedRow(Struct):
    row: int | None  # its position in the source, if that is known
    key: str


class Shortfall(NamedTuple):
    """A reason why an audit is not met."""

    target: str  # "error" or "recall"
    measured: str  # such as "an error of 7.0% on 300 rows, above the 5% wanted"


class CommandFacts(Struct, kw_only=True, omit_defaults=True):
    """What one command adds to the facts, and how it puts its result in words."""

    def answer(self, facts: Facts) -> Lines:
        """What the command prints: what it found, and one line on how far to trust that."""
        return []

    def details(self, facts: Facts) -> Lines:
        """What `info` prints of them."""
        return self.answer(facts)

    def shortfalls(self) -> list[Shortfall]:
        return []

    def rows_named(self, facts: Facts) -> list[int]:
        """The rows that these words name, of which the facts keep the carried columns."""
        return []


def as_json(*structs: Struct) -> Json:
    """Some facts or records as one object."""
    parts = (to_builtins(each, enc_hook=_as_python) for each in structs)
    return {name: value for part in parts for name, value in part.items()}


def _as_python(value: np.generic) -> object:
    return value.item()


def _in_brackets(details: list[tuple[str, str | None]]) -> str:
    values = ("null" if value is None else quoted(value) for _, value in details)
    return f" ({', '.join(values)})" if details else ""


def percent(share: float) -> str:
    """Two significant digits and no exponent, as in 48%, 0.95% and 0.0012%."""
    digits = np.format_float_positional(100 * share, precision=2, fractional=False, trim="-")
    return f"{digits}%"


def share_text(share: float) -> str:
    """A share that is not quite none or all is not rounded to either."""
    if 0 < share < 0.0005:
        return "under 0.1%"
    if 0.995 <= share < 1:
        return "over 99%"
    return f"{share:.1%}" if 0 < share < 0.1 else f"{share:.0%}"


def wanted_text(wanted: float, met: bool) -> str:
    return f"({100 * wanted:g}% wanted{'' if met else ': MISSED'})"


def counted(number: int, noun: str) -> str:
    """As in "1 row" and "2,000 rows"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
