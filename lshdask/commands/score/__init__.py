"""`score`: its keywords and flags."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated

from lshdask.errors import InputError
from lshdask.options import (
    Counting,
    Flag,
    InRange,
    Location,
    Options,
    WholeTable,
    WithQueries,
    column_name,
    whole,
)

if TYPE_CHECKING:
    import pandas as pd

COUNT_COLUMNS = ("row", "key", "count", "low", "high", "range_min", "range_max")


@dataclass(frozen=True, kw_only=True)
class ScoreRequest(InRange, WholeTable, Counting, WithQueries, Options):
    """Count every row's neighbours. With no range, the median count will be about 50."""

    command = "score"
    example = "lshdask score vectors.parquet --angle 60 -o density.parquet"
    own_columns = COUNT_COLUMNS

    by: Annotated[
        str | None, column_name, Flag("count only the rows with the same value", "COLUMN")
    ] = None
    top: Annotated[int | None, whole, Flag("make the N densest rows certain", "N", int)] = None
    previous: Annotated[
        "Location | pd.DataFrame | None", Flag("an earlier Parquet result to update", "RESULT")
    ] = None
    previous_store: Annotated[
        Location | None, Flag("its store, if not the one that it names", "STORE", rare=True)
    ] = None

    def __post_init__(self) -> None:
        super().__post_init__()
        has_queries, has_previous = self.queries is not None, self.previous is not None
        if self.by and (has_queries or has_previous or self.previous_store):
            raise InputError("--by counts a table's own rows afresh: no --queries or --previous")
        if self.previous_store is not None and not has_previous:
            raise InputError("--previous-store needs --previous, the result that was made from it")
        if has_previous and has_queries:
            raise InputError("--previous updates a store's own counts, so it cannot take --queries")
        if has_queries:
            self.check_no_self_is_excluded()

    def inputs(self) -> list[object]:
        """The output may be `previous`, which it brings up to date."""
        return [*super().inputs(), self.previous_store]

    def earlier_results(self) -> list[object]:
        return [self.previous]

    def source_columns(self) -> list[str]:
        if self.queries is not None:  # the columns that are carried are then theirs
            return []
        return [*super().source_columns(), *filter(None, [self.by])]
