"""Tasks that measure a few queries against a whole shard, exactly."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lshdask.core.metrics import Rows
from lshdask.core.simd import kernel
from lshdask.engine.tasks import Shard, keep, zeros
from lshdask.methods.estimator import Pairs, credit, without_self
from lshdask.methods.exact import Exact
from lshdask.methods.nearest import firsts, joined, remeasured
from lshdask.methods.scan import curve

NOBODY = 2**62  # in place of a row
_DROPPED = 19  # low bits of an rdist that a histogram ignores, which leaves 16 bins to a doubling
BIN_STARTS = (np.arange(255 << 23 - _DROPPED, dtype=np.int32) << _DROPPED).view(np.float32)


def _near(shard: Shard, queries: Rows) -> Iterator[Pairs]:
    for pairs in Exact(shard.estimator.question, 1).pairs(None, shard.rows, queries):
        yield without_self(pairs, queries, shard.rows)


class Survey(NamedTuple):
    """True counts; and for the pilot, a random few of each query's neighbours, and their tiles."""

    sums: np.ndarray
    sample: Pairs  # its weights are random priorities
    neighbours: Rows
    tiles: curve.Survey | None


def survey(shards: list[Shard], pivots: Rows, queries: Rows, pilot: int, few: int) -> Survey:
    """Count the queries, of which the first `pilot` are looked into."""
    (shard,), queries = shards, keep(queries)
    question, rows, layout = shard.estimator.question, shard.rows, shard.layout
    sums, rdists = zeros(Exact(question, 1), len(queries.ids)), question.ranges.rdists
    rng = np.random.default_rng([question.seed, 3, *rows.ids[:1]])
    tally = curve.Tally(question, layout, rows, pilot) if layout else None
    held, bar = [Pairs.empty(0)], np.ones(pilot)

    def fewest() -> Pairs:
        sample = joined(held)
        return sample.take(firsts(sample.query, sample.weight, k=few))

    for pairs in _near(shard, queries):
        credit(sums[0], pairs, False, rows.copies, rdists)
        if few:
            pairs = pairs.take(slice(np.searchsorted(pairs.query, pilot)))
            if tally:
                tally.add(pairs)
            pairs.weight[:] = rng.random(len(pairs.query), np.float32)
            held.append(pairs.take(pairs.weight < bar[pairs.query]))
            if sum(len(part.query) for part in held) > 2 * few * pilot:
                held = [fewest()]
                last = np.searchsorted(held[0].query, np.arange(pilot), side="right") - 1
                full = np.bincount(held[0].query, minlength=pilot) == few
                bar[full] = held[0].weight[last[full]]
    sample = fewest()
    tiles = tally.survey(keep(pivots), queries.take(slice(pilot)), rng) if tally else None
    return Survey(sums, sample, rows.take(sample.row), tiles)


def histogram(shards: list[Shard], queries: Rows) -> np.ndarray:
    """How many of the queries' neighbours lie in each bin of rdists."""
    (shard,), queries, found = shards, keep(queries), np.zeros(len(BIN_STARTS))
    for pairs in _near(shard, queries):
        pairs = remeasured(shard.estimator.question.window, pairs, queries, shard.rows)
        bins = pairs.rdist.view(np.int32) >> _DROPPED
        found += np.bincount(bins, shard.rows.copies[pairs.row], len(found))
    return found


def earliest(shards: list[Shard], queries: Rows, present: np.ndarray) -> np.ndarray:
    """For each query, how many of the rows that are `present` are in range, and the first.

    `present` is packed bits for all of the shard's span.
    """
    (shard,), queries = shards, keep(queries)
    ids, found = shard.rows.ids, np.tile([[0], [NOBODY]], len(queries.ids))
    present = np.unpackbits(present)[ids % shard.estimator.question.shard_rows]
    for pairs in _near(shard, queries):
        _note(pairs.query, pairs.row, present, ids, *found)
    return found


def followers(shards: list[Shard], leaders: Rows) -> tuple[np.ndarray, ...]:
    """The rows that have a leader in range, the first such leader of each, and their rdists."""
    (shard,), leaders = shards, keep(leaders)
    ids, found = shard.rows.ids, np.tile([[0], [NOBODY]], len(shard.rows.ids))
    for pairs in _near(shard, leaders):
        _note(pairs.row, pairs.query, np.ones(len(leaders.ids), np.uint8), leaders.ids, *found)
    pairs = Pairs.empty(int(np.count_nonzero(found[0])))
    pairs.row[:] = np.flatnonzero(found[0])
    pairs.query[:] = leaders.ids.searchsorted(found[1, pairs.row])
    pairs = remeasured(shard.estimator.question.window, pairs, leaders, shard.rows)
    return ids[pairs.row], leaders.ids[pairs.query], pairs.rdist


@kernel
def _note(
    places: np.ndarray,
    others: np.ndarray,
    present: np.ndarray,
    ids: np.ndarray,
    counts: np.ndarray,
    least: np.ndarray,
) -> None:
    for i in range(len(places)):
        if present[others[i]]:
            counts[places[i]] += 1
            least[places[i]] = min(least[places[i]], ids[others[i]])
