"""A column of a table, and what a sample of its values says about it."""

import re
import uuid
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

from lshdask.sources.tables import cells
from lshdask.sources.tables.cells import Kind
from lshdask.sources.tables.names import ID, INDEX, KEY, VECTOR, leaf
from lshdask.sources.text.numbers import INTEGER, NUMBER

TELLING_ROWS = 8  # rows before "all whole" or "all different" is more than chance

_MOST = 0.75  # the share of a column's values that settles its kind or its length
_PROSE_WORDS = 4  # in a cell, on average; names and labels have fewer
_UUID = re.compile(r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}", re.I)


@dataclass(frozen=True)
class Column:
    name: str
    values: Sequence[Any]  # a sample
    rows: int = 0
    variety: float = 0  # the number of different values, as a share of the rows
    typed: bool = True  # whether the format tells text from numbers
    nested: bool = False  # whether it lies in a record that the vectors are not in
    aside: bool = False  # whether it holds the keys or the vectors only if the user says so
    counts_rows: bool = False  # whether it is an index that runs 0, 1, 2, …
    count_lengths: Callable[[], Counter[int]] | None = None  # those of all its cells, if lists

    @classmethod
    def of(cls, name: str, values: Sequence[str], typed: bool = True) -> Self:
        variety = len(set(values) - {""}) / max(len(values), 1)
        return cls(name, values, len(values), variety, typed)

    @property
    def leaf(self) -> str:
        return leaf(self.name)

    @cached_property
    def filled(self) -> list[Any]:
        """The values that are neither missing nor blank."""
        return [v for v in self.values if v is not None and (not isinstance(v, str) or v.strip())]

    @cached_property
    def kind(self) -> Kind:
        """The kind of most of its values, unless its name says that they are keys."""
        kinds = Counter(map(cells.kind_of, self.filled))
        if not kinds:
            return Kind.OTHER
        usual, times = kinds.most_common(1)[0]
        if isinstance(self.filled[0], bytes) and kinds[Kind.UNREAD]:
            return self._kind_of_bytes()
        if isinstance(self.filled[0], str) and self._is_text_despite(usual):
            return Kind.TEXT
        # Keys may look like numbers, and a column of values may hold a slip.
        mixed_with_text = Kind.TEXT in kinds and times < _MOST * kinds.total()
        if mixed_with_text and usual not in (Kind.LIST, Kind.UNREAD):
            return Kind.TEXT
        return usual

    def _kind_of_bytes(self) -> Kind:
        """Bytes of one length may be encoded vectors; those of many lengths are images or such."""
        if ID.fullmatch(self.leaf) or KEY.fullmatch(self.leaf):
            return Kind.TEXT
        lengths = {len(value) for value in self.filled if isinstance(value, bytes)}
        return Kind.UNREAD if len(lengths) == 1 else Kind.OTHER

    def _is_text_despite(self, looks: Kind) -> bool:
        """Whether strings are text, though they look like something else."""
        if VECTOR.fullmatch(self.leaf):
            return False
        if KEY.fullmatch(self.leaf):
            return True
        if ID.fullmatch(self.leaf) and (looks is not Kind.LIST or self.holds_bit_strings):
            return True
        return self.typed and looks is Kind.NUMBER and not self.fractions

    @cached_property
    def fractions(self) -> int:
        """How many values are numbers with a point or an exponent."""
        texts = (str(v).strip() for v in self.filled if not isinstance(v, list))
        return sum(bool(NUMBER.fullmatch(text)) and not INTEGER.fullmatch(text) for text in texts)

    @cached_property
    def lengths(self) -> Counter[int]:
        """For a column of vectors: how many cells have each number of values."""
        return Counter(len(cells.as_list(value)) for value in self.filled)

    @property
    def usual_length(self) -> int:
        """The length of most of its vectors; 0 if all are empty."""
        return next((length for length, _ in self.lengths.most_common() if length), 0)

    @property
    def is_ragged(self) -> bool:
        if self.kind is not Kind.LIST:
            return False
        lengths = self.count_lengths() if self.count_lengths else self.lengths
        return max(lengths.values()) < _MOST * lengths.total()

    @property
    def is_prose(self) -> bool:
        words = [len(value.split()) for value in self.filled if isinstance(value, str)]
        return self.kind is Kind.TEXT and sum(words) > _PROSE_WORDS * len(self.filled)

    @property
    def holds_bit_strings(self) -> bool:
        return bool(self.filled) and all(map(cells.is_bit_string, self.filled))

    @property
    def is_numeric(self) -> bool:
        """Gaps marked `NA` must not turn a dimension into text, which would be passed over."""
        if self.kind is Kind.OTHER:
            return False
        return self.kind is Kind.NUMBER or 4 * self.fractions >= max(len(self.values), TELLING_ROWS)

    @property
    def numbers_rows(self) -> bool:
        """Whether it is whole numbers that all differ, as ids do."""
        return self.kind is Kind.NUMBER and not self.fractions and self.variety == 1

    @property
    def is_id(self) -> bool:
        if ID.fullmatch(self.leaf):
            return True
        if self.leaf.lower().endswith("id") and (self.numbers_rows or self.kind is Kind.TEXT):
            return True
        if self.kind is not Kind.TEXT:
            return False
        if INDEX.fullmatch(self.leaf):
            return True
        return all(isinstance(v, uuid.UUID) or _UUID.fullmatch(str(v)) for v in self.filled)
