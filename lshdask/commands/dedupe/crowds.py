"""Drop the crowds of near-identical rows, without listing their pairs.

10,000 such rows make 50 million pairs. But a row with no earlier one in range, a *leader*, is
surely kept, and so all the rows in its range are surely dropped. Random rows show where the crowds
are. From each, stepping to the earliest row in range ends at a leader.

"Earlier" is by `ranks`, which has a different number for each row, or NOBODY for one that is gone.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from lshdask.commands.plan import draw_among
from lshdask.commands.run import Run
from lshdask.cpu import costs
from lshdask.cpu.kernels import kernel
from lshdask.runtime.joins import CrossJoin, Found, Reduction, Side
from lshdask.runtime.rows import RowSet, ScatteredRows
from lshdask.runtime.shards import Method
from lshdask.search.estimator import Question
from lshdask.search.nearest import remeasured

NOBODY = 2**62  # in place of a row's id or rank, and later than any

_SCOUTS = 256  # random rows that look for crowds in each round
_MOST_ROUNDS = 24
_STAGE = "Finding duplicates among many near-copies"
_FOLLOWER = np.dtype([("leader", "<i8"), ("rdist", "<f4")], align=True)


class Around(NamedTuple):
    """For each query and range, about the rows in it."""

    number: np.ndarray  # [query, range]
    earliest: np.ndarray  # [query, range, listed]: the least ranks, ascending and then NOBODY


@dataclass(frozen=True)
class Earliest(Reduction[np.ndarray, Around]):
    """A part is [query, range, 1 + listed]: the number of rows, and then their least ranks.

    It looks only at the rows that have a rank, so that shards need not be loaded again.
    """

    thresholds: np.ndarray  # [range] rdists; each range starts at zero
    listed: int
    ranks: dict[int, np.ndarray]  # for each shard, by position among the join's rows

    def narrowed(self, queries: range, shards: list[int]) -> Self:
        return replace(self, ranks={shard: self.ranks[shard] for shard in shards})

    def empty(self, rows: int) -> np.ndarray:
        return np.tile([0, *[NOBODY] * self.listed], (rows, len(self.thresholds), 1))

    def add(self, part: np.ndarray, found: Found) -> None:
        ranks = self.ranks[found.shard.number][found.shard.positions[found.other]]
        _note_ranked(found.own, found.pairs.rdist, ranks, self.thresholds, part)

    def merge(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        least = np.sort(np.dstack([a[..., 1:], b[..., 1:]]))[..., : self.listed]
        return np.dstack([a[..., 0] + b[..., 0], least])

    def finish(self, total: np.ndarray) -> Around:
        return Around(total[..., 0], total[..., 1:])


@dataclass(frozen=True)
class Followers(Reduction[np.ndarray, np.ndarray]):
    """For each stored row, the position of the first query in its range, and their `rdist`."""

    question: Question

    @property
    def sides(self) -> tuple[Side, ...]:
        return (Side.ROW,)

    def empty(self, rows: int) -> np.ndarray:
        part = np.zeros(rows, _FOLLOWER)
        part["leader"] = NOBODY
        return part

    def add(self, part: np.ndarray, found: Found) -> None:
        leaders = found.query_positions[found.other]
        np.minimum.at(part["leader"], found.own, leaders)
        earliest = found.pairs.take(leaders == part["leader"][found.own])
        earliest = remeasured(self.question.window, earliest, found.queries, found.shard.rows)
        part["rdist"][earliest.row] = earliest.rdist

    def merge(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.where(a["leader"] <= b["leader"], a, b)

    def finish(self, total: np.ndarray) -> np.ndarray:
        return total


class Dropped(NamedTuple):
    ids: np.ndarray
    leaders: np.ndarray
    rdists: np.ndarray


def look_around(
    run: Run,
    method: Method,
    ids: np.ndarray,
    rows: RowSet,
    ranks: np.ndarray,
    listed: int,
    stage: str,
) -> Around:
    """Measure some rows against those of `rows` that have a rank."""
    spans = enumerate(map(rows.shard, range(run.store.shards)))
    by_shard = {shard: ranks[rows.ids[span.start : span.stop]] for shard, span in spans}
    earliest = Earliest(run.question.ranges.rdists[:, 1].copy(), listed, by_shard)
    join = CrossJoin(ScatteredRows.of(run.store, ids), rows)
    return run.driver.without_checkpoint().run(join, method, earliest, stage)


def earliest_in_range(
    run: Run, ids: np.ndarray, rows: RowSet, ranks: np.ndarray, stage: str
) -> tuple[np.ndarray, np.ndarray]:
    """[query] each: the number of rows in the one range, and the least of their ranks."""
    around = look_around(run, run.exact, ids, rows, ranks, 1, stage)
    return around.number[:, 0], around.earliest[:, 0, 0]


def drop_crowds(run: Run, rows: RowSet, ranks: np.ndarray, max_pairs: int) -> list[Dropped]:
    """Drop crowds in rounds, for as long as a round saves more work than it takes."""
    ranks = np.where(rows.by_id(np.ones(len(rows), bool)), ranks, NOBODY)
    id_of_rank = np.zeros(len(ranks), np.int64)
    id_of_rank[ranks[rows.ids]] = rows.ids
    round_work = max(2 * run.exact.estimator.total_work(_SCOUTS), costs.BRIEF_CROWD_SEARCH)
    # Half of the limit, since a sample may show too few.
    bearable_pairs = max_pairs / 2
    rounds: list[Dropped] = []
    for _ in range(_MOST_ROUNDS):
        remaining = np.flatnonzero(ranks != NOBODY)
        scouts = draw_among(remaining, run.question.seed).ids[:_SCOUTS]
        numbers, earliest = earliest_in_range(run, scouts, rows, ranks, _STAGE)
        # A crowd has at least √rows members. Each scout stands for rows / scouts rows,
        # and each pair has two ends, so the scouts' neighbours give an estimate of the pairs.
        in_a_crowd = numbers**2 >= len(remaining)
        pairs_per_neighbour = len(remaining) / max(len(scouts), 1) / 2
        crowd_pairs = numbers[in_a_crowd].sum() * pairs_per_neighbour
        # Stop if listing the crowds' pairs is cheaper than another round, and allowed.
        if crowd_pairs < min(round_work / costs.PAIR_LISTING, bearable_pairs):
            break

        starts = np.minimum(ranks[scouts], earliest)[in_a_crowd]
        leaders = _leaders(run, starts, rows, ranks, id_of_rank)
        dropped = _followers(run, leaders, rows, ranks)
        ranks[dropped.ids] = NOBODY
        rounds.append(dropped)

        work_saved = len(dropped.ids) * numbers[in_a_crowd].mean() * costs.PAIR_LISTING
        all_pairs = numbers.sum() * pairs_per_neighbour
        # Stop too if this round did not repay itself, unless too many pairs may still be left.
        if work_saved < round_work and all_pairs < bearable_pairs:
            break
    return rounds


def _leaders(
    run: Run, starts: np.ndarray, rows: RowSet, ranks: np.ndarray, id_of_rank: np.ndarray
) -> np.ndarray:
    """From each of some ranks, step to the earliest in range, until there is no earlier one.

    A row does not find itself, so the earliest in a leader's range is later than the leader.
    Return the ids of the rows at which that ends, the earliest first.
    """
    leaders = []
    current = np.unique(starts)
    while len(current):
        _, earliest = earliest_in_range(run, id_of_rank[current], rows, ranks, _STAGE)
        leaders.append(current[earliest > current])
        current = np.unique(earliest[earliest < current])
    return id_of_rank[np.unique(np.concatenate(leaders))]


def _followers(run: Run, leaders: np.ndarray, rows: RowSet, ranks: np.ndarray) -> Dropped:
    join = CrossJoin(ScatteredRows.of(run.store, leaders), rows)
    found = run.driver.without_checkpoint().run(join, run.exact, Followers(run.question), _STAGE)
    follows = (found["leader"] != NOBODY) & (ranks[rows.ids] != NOBODY)
    return Dropped(rows.ids[follows], leaders[found["leader"][follows]], found["rdist"][follows])


@kernel
def _note_ranked(
    queries: np.ndarray,
    rdists: np.ndarray,
    ranks: np.ndarray,
    thresholds: np.ndarray,
    part: np.ndarray,
) -> None:
    """Count each pair whose row has a rank in each range that holds it, and sort that rank in."""
    for i in range(len(queries)):
        query, rank = queries[i], ranks[i]
        for r in range(len(thresholds)):
            if rank == NOBODY or rdists[i] > thresholds[r]:
                continue
            part[query, r, 0] += 1
            place = part.shape[2] - 1
            if rank > part[query, r, place]:
                continue
            while place > 1 and part[query, r, place - 1] > rank:
                part[query, r, place] = part[query, r, place - 1]
                place -= 1
            part[query, r, place] = rank
