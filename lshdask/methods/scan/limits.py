"""The vote's limit for each pair of rows, by one look-up.

A limit follows from the separation that two rows would have if they lay at the threshold. With
centring, that depends on how far each lies along the mean direction. It also follows from the
pair's grade of crowding. So rows are put in *classes* by those two, and each pair of classes has
the limit that its worst pair of rows needs.
"""

from typing import NamedTuple, Self

import numpy as np

from lshdask.hashing import separation
from lshdask.hashing.family import ALONG, Family
from lshdask.methods.crowding import GRADES
from lshdask.methods.scan.inclusion import limits

# By grade, the most often that a pair at the threshold may fail the vote.
MOST_MISSED = (1.0, 1e-3, 1e-5)


class Limits(NamedTuple):
    """A class is grade x bands + band, where a *band* is a range of alongs."""

    edges: np.ndarray  # the alongs between the bands
    table: np.ndarray  # uint8 [class, class]: how many of the planes read may disagree

    @classmethod
    def of(cls, family: Family, threshold: float, inclusion: np.ndarray, recall: float) -> Self:
        """`inclusion` has the probabilities of passing [limit, grid cell]."""
        # For made-up rows at every along, the grid cell of each pair if it lay at the threshold.
        ladder = family.factor_ladder()
        separations = separation(family, threshold, ladder[:, None], ladder)
        cells = np.ceil(np.sqrt(separations) * (inclusion.shape[1] - 1)).astype(np.intp)
        # Rows that lie between two rungs of the ladder take the worse of them.
        cells = np.maximum(cells[1:], cells[:-1])
        cells = np.maximum(cells[:, 1:], cells[:, :-1])

        by_grade = np.array([limits(inclusion, each) for each in recalls_by_grade(recall)])
        # A band ends where two rows that both lie there need another limit.
        own_limits = by_grade[0, cells.diagonal()].astype(int)
        starts = np.flatnonzero(np.diff(own_limits, prepend=-1))
        # [band, band]: the farthest cell of any pair with a row in each.
        worst = np.maximum.reduceat(np.maximum.reduceat(cells, starts), starts, axis=1)

        grades = range(GRADES)
        table = np.block([[by_grade[max(g, h)][worst] for h in grades] for g in grades])
        return cls(ladder[starts[1:], ALONG], np.ascontiguousarray(table))

    def classes(self, factors: np.ndarray, grades: np.ndarray) -> np.ndarray:
        """uint16, for rows with these factors [row, factor] and grades."""
        bands = self.edges.searchsorted(factors[:, ALONG], side="right")
        return (grades.astype(np.intp) * (len(self.edges) + 1) + bands).astype(np.uint16)


def recalls_by_grade(recall: float) -> list[float]:
    return [max(recall, 1 - missed) for missed in MOST_MISSED]
