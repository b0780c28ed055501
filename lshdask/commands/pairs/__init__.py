"""`pairs`: its keywords and flags."""

from dataclasses import dataclass

from lshdask.options import Listing, WholeTable, WithQueries


@dataclass(frozen=True, kw_only=True)
class PairsRequest(Listing, WholeTable, WithQueries):
    """List each pair of rows in range."""

    command = "pairs"
    example = "lshdask pairs train.parquet --queries test.parquet --cosine 0.95 -o leaks.parquet"
    own_columns = ("row", "key", "other_row", "other_key", "distance")

    @property
    def needs_range(self) -> bool:
        return True

    def taken_names(self) -> list[str]:
        return [*self.own_columns, *(f"other_{name}" for name in self.carried)]
