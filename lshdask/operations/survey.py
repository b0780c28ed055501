"""The sweep that counts a sample exactly.

On the way, it looks into the pilot's neighbours, and hashes every row to find near-copies.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from lshdask.core.metrics import Rows
from lshdask.cpu.simd import scrambled
from lshdask.methods.crowding import CrowdHasher, grades_of_crowds
from lshdask.methods.estimator import ONE, Pairs, Pilot, Question, credit
from lshdask.methods.nearest import firsts, joined, remeasured
from lshdask.runtime.reductions import Found, Reduction
from lshdask.runtime.rows import RowSet

SAMPLED = 24  # neighbours that are looked at for each of the pilot's rows

_SURVEY_STREAM = 3  # of random numbers
_ID_BITS = 44


class Sampled(NamedTuple):
    """A random few of each pilot row's neighbours: those with the smallest random priorities."""

    query: np.ndarray  # in ascending order
    priority: np.ndarray
    rdist: np.ndarray
    neighbours: Rows


def _both(a: Sampled | None, b: Sampled | None) -> Sampled | None:
    """The best of two samples from different rows."""
    if a is None or b is None:
        return a or b
    query, priority, rdist = map(np.concatenate, zip(a[:3], b[:3]))
    neighbours = Rows.joined([a.neighbours, b.neighbours])
    kept = firsts(query, priority, neighbours.ids, k=SAMPLED)
    return Sampled(query[kept], priority[kept], rdist[kept], neighbours.take(kept))


class Surveyed(NamedTuple):
    sums: np.ndarray  # [query, range], in units of 1 / ONE
    sampled: Sampled | None
    hashed: list[tuple[np.ndarray, np.ndarray]]  # runs of rows: their ids, and their addresses

    @property
    def truth(self) -> np.ndarray:
        """[query, range], without the queries themselves and their copies."""
        return self.sums / ONE

    def crowds(self, rows: RowSet) -> np.ndarray:
        """uint8 [id]: the grades of the rows that were swept, and 0 for the others."""
        crowds = np.zeros(rows.store.rows, np.uint8)
        if self.hashed:
            ids, addresses = map(np.hstack, zip(*self.hashed))
            crowds[ids] = grades_of_crowds(addresses, rows.by_id(rows.multiplicities)[ids])
        return crowds

    def pilot(self, pivots: Rows, queries: Rows, crowds: np.ndarray | None) -> Pilot:
        """What tuning needs. `queries` are the pilot's rows."""
        none = Pairs.empty(0)
        sampled = self.sampled or Sampled(
            none.query, none.weight, none.rdist, pivots.take(none.row)
        )
        others = self.truth[: len(queries.ids)]
        return Pilot(
            pivots, queries, others, sampled.query, sampled.neighbours, sampled.rdist, crowds
        )


@dataclass(frozen=True)
class SampleSurvey(Reduction[Any, Surveyed]):
    """The queries must all be in one block. The result does not depend on the shards."""

    question: Question
    queries: int
    pilot_size: int  # how many of them are looked into; 0 if there is nothing to tune
    crowding: CrowdHasher | None  # by which to hash the rows, if their crowds are wanted

    per_row = False

    def empty(self, rows: int) -> "_Surveyor":
        return _Surveyor(self)

    def add(self, part: "_Surveyor", found: Found) -> None:
        part.add(found)

    def sealed(self, part: "_Surveyor") -> "_Surveyor":
        part.leave_shard()
        return part

    def merge(self, a: "_Surveyor", b: "_Surveyor") -> "_Surveyor":
        merged = _Surveyor(self)
        merged.sums = a.sums + b.sums
        merged.sampled = _both(a.sampled, b.sampled)
        merged.hashed = a.hashed + b.hashed
        return merged

    def finish(self, total: "_Surveyor") -> Surveyed:
        return Surveyed(total.sums[..., 0], total.sampled, total.hashed)


class _Surveyor:
    """Goes through the pairs of one shard after another.

    It samples each pilot row's neighbours as a reservoir does: each gets a random priority, and
    those with the smallest are kept.
    """

    def __init__(self, survey: SampleSurvey) -> None:
        self._survey = survey
        self.sums = np.zeros((survey.queries, len(survey.question.ranges), 2), np.int64)
        self.sampled: Sampled | None = None  # from the shards that it has left
        self.hashed: list[tuple[np.ndarray, np.ndarray]] = []  # likewise
        self._found: Found | None = None  # the last on the present shard
        self._candidates: list[Pairs] = []  # on that shard; their weights are their priorities
        self._bar = np.full(survey.pilot_size, np.inf)  # that a new priority must not be over

    def add(self, found: Found) -> None:
        question, pilot_size, rows = (
            self._survey.question,
            self._survey.pilot_size,
            found.shard.rows,
        )
        credit(self.sums, found.pairs, False, rows.copies, question.ranges.rdists)
        if self._found and self._found.shard is not found.shard:
            self.leave_shard()
        self._found = found
        if not pilot_size:
            return
        # `exact` gives pairs in the order of their queries.
        pairs = found.pairs.take(slice(np.searchsorted(found.pairs.query, pilot_size)))
        names = pairs.query.astype(np.int64) << _ID_BITS | rows.ids[pairs.row]
        pairs.weight[:] = scrambled(question.seed, names, _SURVEY_STREAM)
        self._candidates.append(pairs.take(pairs.weight <= self._bar[pairs.query]))
        if sum(len(each.query) for each in self._candidates) > 2 * SAMPLED * pilot_size:
            self._lower_the_bar()

    def leave_shard(self) -> None:
        """Copy the vectors of the present shard's best candidates, and hash its rows."""
        if self._found:
            queries, rows = self._found.queries, self._found.shard.rows
            if self._candidates:
                best = remeasured(self._survey.question.window, self._best(), queries, rows)
                sampled = Sampled(best.query, best.weight, best.rdist, rows.take(best.row))
                self.sampled = _both(self.sampled, sampled)
            if self._survey.crowding:
                addresses = self._survey.crowding.addresses(rows.vectors)
                self.hashed.append((rows.ids.copy(), addresses))
        self._found, self._candidates = None, []

    def _best(self) -> Pairs:
        """Each query's candidates of the smallest priorities, in order."""
        candidates = joined(self._candidates)
        return candidates.take(
            firsts(candidates.query, candidates.weight, candidates.row, k=SAMPLED)
        )

    def _lower_the_bar(self) -> None:
        best = self._best()
        self._candidates = [best]
        counts = np.bincount(best.query, minlength=len(self._bar))
        last = counts.cumsum() - 1
        full = counts == SAMPLED
        self._bar[full] = best.weight[last[full]]
