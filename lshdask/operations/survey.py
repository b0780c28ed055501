"""The sweep that counts a sample exactly, and looks into the pilot's neighbours on the way."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from lshdask.core.metrics import Rows
from lshdask.methods.estimator import ONE, Estimator, Pairs, Pilot, credit
from lshdask.methods.exact import Exact
from lshdask.methods.nearest import firsts, joined
from lshdask.runtime.reductions import Found, Reduction

SAMPLED = 24  # neighbours that are looked at for each of the pilot's rows
_LEAST_SAMPLED = 3  # on one shard
_SURVEY_STREAM = 3  # of random numbers


@dataclass(frozen=True)
class ExactOnLayout(Exact):
    """Finds every pair, on shards that are laid out for the method that is being planned."""

    planned: Estimator

    @property
    def arranges(self) -> bool:
        return self.planned.arranges

    def arrange(self, rows: Rows, rng: np.random.Generator, pivots: Rows) -> Any:
        return self.planned.arrange(rows, rng, pivots)

    def task_bytes(self, rows: int) -> float:
        return self.planned.task_bytes(rows) if self.arranges else 0


class ShardSurvey(NamedTuple):
    sums: np.ndarray  # [query, range], in units of 1 / ONE
    sampled: Pairs  # a random few of each pilot row's pairs; the weights are their priorities
    neighbours: Rows  # the far end of each of those
    layout_tally: Any


class Surveyed(NamedTuple):
    truth: np.ndarray  # [query, range], without the queries themselves and their copies
    shards: list[ShardSurvey]

    def pilot(self, pivots: Rows, queries: Rows) -> Pilot:
        """What tuning needs. `queries` are the pilot's rows."""
        sampled = joined(shard.sampled for shard in self.shards)
        neighbours = Rows.joined(shard.neighbours for shard in self.shards)
        kept = firsts(sampled.query, sampled.weight, k=SAMPLED)
        return Pilot(
            pivots,
            queries,
            self.truth[: len(queries.ids)],
            sampled.query[kept],
            neighbours.take(kept),
            sampled.rdist[kept],
            [shard.layout_tally for shard in self.shards if shard.layout_tally is not None],
        )


@dataclass(frozen=True)
class SampleSurvey(Reduction[dict[int, Any], Surveyed]):
    """A part has an entry for each shard. The queries must all be in one block."""

    planned: Estimator
    queries: int
    pilot_size: int  # how many of them are looked into; 0 if there is nothing to tune

    per_row = False

    def empty(self, rows: int) -> dict[int, Any]:
        return {}

    def add(self, part: dict[int, Any], found: Found) -> None:
        if found.shard.number not in part:
            part[found.shard.number] = _Surveyor(self, found)
        part[found.shard.number].add(found.pairs)

    def sealed(self, part: dict[int, Any]) -> dict[int, Any]:
        return {number: surveyor.finish() for number, surveyor in part.items()}

    def merge(self, a: dict[int, Any], b: dict[int, Any]) -> dict[int, Any]:
        return a | b

    def finish(self, total: dict[int, Any]) -> Surveyed:
        shards = [total[number] for number in sorted(total)]
        sums = np.zeros((self.queries, len(self.planned.question.ranges)), np.int64)
        for shard in shards:
            sums += shard.sums
        return Surveyed(sums / ONE, shards)


class _Surveyor:
    """Goes through one shard's pairs.

    It samples each pilot row's neighbours as a reservoir does: each gets a random priority, and
    those with the smallest are kept.
    """

    def __init__(self, survey: SampleSurvey, first: Found) -> None:
        question = survey.planned.question
        self._shard = first.shard
        self._pilot_size = survey.pilot_size
        self._pilot = first.queries.take(slice(survey.pilot_size))
        self._rdists = question.ranges.rdists
        self._sums = np.zeros((survey.queries, len(question.ranges), 2), np.int64)
        self._rng = np.random.default_rng([question.seed, _SURVEY_STREAM, self._shard.rows.ids[0]])
        # Twice its even share, as a row's neighbours are not spread evenly over the shards.
        share = -(-2 * SAMPLED // question.shards)
        self._wanted = int(np.clip(share, _LEAST_SAMPLED, SAMPLED))
        self._candidates = [Pairs.empty(0)]
        self._held = 0  # pairs among them
        self._bar = np.ones(survey.pilot_size)  # the priority that a new pair must be under
        self._tally = None
        if survey.pilot_size:
            rows, layout = self._shard.rows, self._shard.layout
            self._tally = survey.planned.layout_tally(layout, rows, survey.pilot_size)

    def add(self, pairs: Pairs) -> None:
        credit(self._sums, pairs, False, self._shard.rows.copies, self._rdists)
        if not self._pilot_size:
            return
        # `exact` gives pairs in the order of their queries.
        pairs = pairs.take(slice(np.searchsorted(pairs.query, self._pilot_size)))
        if self._tally is not None:
            self._tally.add(pairs)
        pairs.weight[:] = self._rng.random(len(pairs.query), np.float32)
        self._candidates.append(pairs.take(pairs.weight < self._bar[pairs.query]))
        self._held += len(self._candidates[-1].query)
        if self._held > 2 * self._wanted * self._pilot_size:
            self._lower_the_bar()

    def finish(self) -> ShardSurvey:
        sampled = self._best()
        tally = None
        if self._tally is not None and self._shard.pivots is not None:
            tally = self._tally.finish(self._shard.pivots.contiguous(), self._pilot, self._rng)
        return ShardSurvey(self._sums[..., 0], sampled, self._shard.rows.take(sampled.row), tally)

    def _best(self) -> Pairs:
        """Each query's candidates of the smallest priorities, in order."""
        candidates = joined(self._candidates)
        return candidates.take(firsts(candidates.query, candidates.weight, k=self._wanted))

    def _lower_the_bar(self) -> None:
        best = self._best()
        self._candidates = [best]
        self._held = len(best.query)
        counts = np.bincount(best.query, minlength=self._pilot_size)
        last = counts.cumsum() - 1
        full = counts == self._wanted
        self._bar[full] = best.weight[last[full]]
