"""`knn`: its keywords and flags."""

from dataclasses import dataclass
from typing import Annotated

from lshdask.options import Flag, Recalling, WholeTable, WithQueries, whole

_NEAREST_COLUMNS = ("row", "key", "neighbors", "distances", "distance")


@dataclass(frozen=True, kw_only=True)
class KnnRequest(WholeTable, WithQueries, Recalling):
    """Find every row's k nearest, and the most isolated rows."""

    command = "knn"
    example = "lshdask knn vectors.parquet -k 15 -o knn.parquet"
    own_columns = (*_NEAREST_COLUMNS, "lof", "in_degree", "percentile")

    k: Annotated[int, whole, Flag("how many neighbours each row gets", "N", int, ("-k",))] = 15

    def source_columns(self) -> list[str]:
        """With queries, the columns that are carried are theirs."""
        return super().source_columns() if self.queries is None else []
