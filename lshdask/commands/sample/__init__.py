"""`sample`: its keywords and flags."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated

from lshdask.errors import InputError
from lshdask.options import Estimating, Flag, InRange, Keeping, Location, whole

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, kw_only=True)
class SampleRequest(InRange, Keeping, Estimating):
    """Draw N rows, thinning out the dense regions."""

    command = "sample"
    example = "lshdask sample clean.parquet -n 10000 --table small.parquet"
    own_columns = ("row", "key", "keep", "probability")

    n: Annotated[int, whole, Flag("how many rows to keep", "N", int, ("-n",))]
    scores: Annotated[
        "Location | pd.DataFrame | None", Flag("take the counts from a result of score", "RESULT")
    ] = None

    def check_spans(self, spans: Sequence[Sequence[float]]) -> None:
        if [least for least, _ in spans] != [0]:
            raise InputError("sample takes the counts of one range that starts at zero; name one")

    def inputs(self) -> list[object]:
        return [*super().inputs(), self.scores]

    def earlier_results(self) -> list[object]:
        return [self.scores]
