"""What a result of `knn` says about itself: its audit, its outliers, and those in words."""

from typing import Self

import numpy as np
from msgspec import Struct, structs

from lshdask.commands.pair_lists import RecallAudit
from lshdask.results.facts import CommandFacts, Facts, Lines, Shortfall, counted, wanted_text

SHOWN_NEIGHBOURS = 3  # beside each outlier on the page


class NearestAudit(RecallAudit):
    sparse_rows: int  # the tenth of the audited rows that are the most isolated
    sparse_recall: float | None

    @classmethod
    def of_nearest(cls, true_kth: np.ndarray, rdists: np.ndarray, wanted: float) -> Self:
        """From some rows' true kth rdists, and the rdists [row, k] of the neighbours that they got.

        A neighbour is right if it is no farther than the true kth, so ties cannot count as misses.
        """
        k = rdists.shape[1]
        right = (rdists <= true_kth[:, None]).sum(1)
        sparsest = np.argsort(-true_kth, kind="stable")[: len(true_kth) // 10]
        sparse_recall = round(float(right[sparsest].mean()) / k, 6) if len(sparsest) else None
        overall = structs.asdict(RecallAudit.of(np.full(len(right), k), right, wanted))
        return cls(**overall, sparse_rows=len(sparsest), sparse_recall=sparse_recall)

    def text(self) -> str:
        if self.recall is None:
            return "not measured, as there was no row to check"
        wanted = wanted_text(self.wanted, self.met)
        return f"{self.recall:.1%} {wanted} of the true neighbours of {self.rows:,} random rows"


class Hubs(Struct):
    """A few rows that are among the nearest of very many."""

    rows: int
    share: float  # of all rows, that have one of them as a neighbour

    @property
    def text(self) -> str:
        few = f"{counted(self.rows, 'hub')}" + (" is" if self.rows == 1 else " are")
        return (
            f"{few} among the nearest of {self.share:.0%} of the rows; if they are only near the "
            f"mean, --center ends that"
        )

    def lines(self) -> Lines:
        return [("Hubs", self.text)]


class Outlier(Struct, kw_only=True, omit_defaults=True):
    """It has the figure by which it was chosen."""

    row: int
    key: str
    distance: float | None = None
    lof: float | None = None
    nearest_row: int
    nearest_key: str


class KnnFacts(CommandFacts, kw_only=True):
    k: int
    audit: NearestAudit
    certain: int  # of the most isolated rows, how many no other could pass
    recounted: int
    median_distance: float | None
    isolated: list[Outlier]
    outliers: list[Outlier]
    neighbor_keys: dict[str, str] | None = None  # with queries: by row, those that the page shows
    hubs: Hubs | None = None

    def answer(self, facts: Facts) -> Lines:
        rows = counted(facts.asking.rows, "row")
        searched = "Searched", f"{rows} for their {self.k:,} nearest in {facts.time}"
        return [searched, *self._outliers(facts), self.audit.trust(facts)]

    def details(self, facts: Facts) -> Lines:
        lines = [("Nearest", counted(self.k, "row")), *self._outliers(facts)]
        name, text = self.audit.trust(facts)
        if self.audit.sparse_recall is not None and not facts.is_exact:
            text += f"; {self.audit.sparse_recall:.1%} for the sparsest {self.audit.sparse_rows}"
        return [*lines, (name, text)]

    def shortfalls(self) -> list[Shortfall]:
        return self.audit.shortfalls()

    def rows_named(self, facts: Facts) -> list[int]:
        """The columns of queries are not those of their neighbours."""
        outliers = self.isolated + self.outliers
        neighbours = [] if facts.queries else [each.nearest_row for each in outliers]
        return [each.row for each in outliers] + neighbours

    def _outliers(self, facts: Facts) -> Lines:
        if self.median_distance is None:
            return []
        typical = facts.short_distance(self.median_distance)
        lines = [("Typical", f"{typical} to the farthest of the neighbours")]
        for each in self.isolated:
            text = (
                f"{facts.row_text(each.row, each.key)} {facts.short_distance(each.distance or 0)}"
            )
            nearest = facts.row_text(None if facts.queries else each.nearest_row, each.nearest_key)
            lines.append(("Isolated", f"{text}; its nearest is {nearest}"))
        if self.certain < len(self.isolated):
            caution = "uncertain: many rows are nearly as isolated; --method exact would settle it"
            lines.append(("Order", caution))
        factors = (f"{facts.row_text(each.row, each.key)} {each.lof:.2f}" for each in self.outliers)
        lines.append(("Top lof", ", ".join(factors)))
        return lines + (self.hubs.lines() if self.hubs else [])
