"""`dedupe`: its keywords and flags."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated

from lshdask.errors import InputError
from lshdask.options import Flag, Keeping, Listing, ReadingAnother, column_name

_DROP_COLUMNS = ("row", "key", "keep", "kept_row", "kept_key", "distance")


@dataclass(frozen=True, kw_only=True)
class DedupeRequest(Listing, Keeping, ReadingAnother):
    """Drop each row that has an earlier kept row in range."""

    command = "dedupe"
    example = "lshdask dedupe train.parquet --cosine 0.95 --prefer quality --table clean.parquet"
    own_columns = (*_DROP_COLUMNS, "group", "group_size", "against_row", "against_key")
    flag = "against"

    preview: Annotated[bool, Flag("show what a ladder of thresholds would drop")] = False
    prefer: Annotated[
        str | None,
        column_name,
        Flag("keep the highest value, or with COLUMN:lowest the lowest", "COLUMN"),
    ] = None
    by: Annotated[
        str | None, column_name, Flag("drop a row only for one with the same value", "COLUMN")
    ] = None
    against: Annotated[object, Flag("also drop the rows in range of this table", "OTHER")] = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (self.preview or self.has_range):
            raise InputError(
                "say which rows are duplicates, as with --cosine 0.95; --preview helps to choose"
            )
        drops = any(given is not None for given in (self.prefer, self.table))
        if self.preview and drops:
            raise InputError("--preview drops nothing, so takes no --prefer or --table")
        if self.by and self.preview:
            raise InputError("--preview is of the whole table, so it takes no --by")
        if self.by and self.against is not None:
            raise InputError(
                "with --by, --against could drop a row for any row of the other table, or only for "
                "one with the same value; run --against first, and --by on the rows that it keeps"
            )

    @property
    def second_table(self) -> object:
        return self.against

    @property
    def preference(self) -> tuple[str, str] | None:
        """The column, and "highest" or "lowest"."""
        if self.prefer is None:
            return None
        column, _, direction = self.prefer.rpartition(":")
        if column and direction in ("highest", "lowest"):
            return column, direction
        return self.prefer, "highest"

    def check_spans(self, spans: Sequence[tuple[float, float]]) -> None:
        if not self.preview:
            super().check_spans(spans)
        if any(least for least, _ in spans):
            raise InputError("dedupe takes a range that starts at zero, not a band")

    def source_columns(self) -> list[str]:
        return [*super().source_columns(), *(self.preference or ())[:1], *filter(None, [self.by])]
