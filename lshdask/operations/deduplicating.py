"""`dedupe`: in the order of their ranks, a row is dropped when an earlier kept row is in range.

A row's *rank* is its place in the source, or in the user's order of preference. The rows that are
in range of a second table go first, then identical rows, and then crowds. The pairs of the rows
that are left are listed, put in order, and gone through once.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from lshdask.cpu.kernels import kernel
from lshdask.methods.estimator import Estimator
from lshdask.operations.audit import Misses, dedupe_audit
from lshdask.operations.copies import Copies, find_measured_copies
from lshdask.operations.crowds import NOBODY, drop_crowds, look_around
from lshdask.operations.listing import PairLimit, list_pairs
from lshdask.operations.ordering import in_order
from lshdask.operations.overlap import overlap
from lshdask.operations.planning import Needs
from lshdask.operations.run import Run
from lshdask.operations.sampling import draw_among
from lshdask.runtime.rows import RowSet, row_numbers

NO_ROW = -1


class Drops(NamedTuple):
    """For each row of the store, what it is dropped for. A kept row has NO_ROW twice."""

    kept_by: np.ndarray  # a kept row in its range
    against: np.ndarray  # or a row of the second table
    rdists: np.ndarray  # to that row

    @classmethod
    def none(cls, rows: int) -> "Drops":
        return cls(np.full(rows, NO_ROW), np.full(rows, NO_ROW), np.zeros(rows, np.float32))

    @property
    def keep(self) -> np.ndarray:
        return (self.kept_by == NO_ROW) & (self.against == NO_ROW)


class Deduplicated(NamedTuple):
    estimator: Estimator
    drops: Drops
    facts: dict[str, Any]


def dedupe(run: Run, order: np.ndarray, recall: float, max_pairs: int) -> Deduplicated:
    """`order` has all of the store's ids, the most preferred first."""
    store = run.store
    drops = Drops.none(store.rows)
    zero_rows = store.unmeasured(run.question.metric)
    copies = find_measured_copies(store, run.driver, run.question.metric)
    against = None
    if run.other:
        against = overlap(run, copies, recall)
        drops.against[against.ids] = against.others
        drops.rdists[against.ids] = against.rdists
        run = replace(run, other=None)
    run = run.with_merged_shards()

    # An original stands for all of its copies, so it takes the rank of the best of them.
    ranks = np.full(store.rows, NOBODY)
    np.minimum.at(ranks, copies.originals[order], np.arange(store.rows))
    ids = copies.distinct.ids
    rows = RowSet.of(run.store, ids[drops.keep[ids]])
    for dropped in drop_crowds(run, rows, ranks, max_pairs):
        drops.kept_by[dropped.ids] = dropped.leaders
        drops.rdists[dropped.ids] = dropped.rdists
    rows = rows.take(drops.keep[rows.ids])

    sample = draw_among(rows.ids, run.question.seed)
    left = Copies(row_numbers(store.rows), rows)
    swept = list_pairs(run, left, sample, Needs(None, recall), PairLimit(max_pairs))
    original_of_rank = copies.originals[order].astype(np.int64)
    for pairs in in_order(_by_rank(swept.records, ranks), run):
        earlier, later = original_of_rank[pairs["row"]], original_of_rank[pairs["other"]]
        _drop_later_rows(earlier, later, pairs["rdist"].copy(), drops.kept_by, drops.rdists)
    audit = dedupe_audit(_look_for_misses(run, rows, ranks, drops), recall)

    drops = _with_copies(drops, copies.originals, order, ranks, zero_rows)
    kept = int(drops.keep.sum())
    facts: dict[str, Any] = {
        **run.batch_facts(),
        "kept": kept,
        "dropped": store.rows - kept,
        "identical": store.rows - len(zero_rows) - len(ids),
        "audit": audit,
    }
    if against:
        dropped_against = int(np.count_nonzero(drops.against != NO_ROW))
        facts["against"] = {"dropped": dropped_against, "matched": against.matched}
        audit |= {"against": against.audit, "met": audit["met"] and against.audit["met"]}
    return Deduplicated(swept.method.estimator, drops, facts)


def _by_rank(records: Iterable[np.ndarray], ranks: np.ndarray) -> Iterator[np.ndarray]:
    """The pairs with ranks in place of ids. `row` is the earlier of the two."""
    for pairs in records:
        one, other = ranks[pairs["row"]], ranks[pairs["other"]]
        ranked = pairs.copy()
        ranked["row"], ranked["other"] = np.minimum(one, other), np.maximum(one, other)
        yield ranked


def _with_copies(
    drops: Drops, originals: np.ndarray, order: np.ndarray, ranks: np.ndarray, zero_rows: np.ndarray
) -> Drops:
    """From the fates of the originals to those of all rows. Of kept copies, the best stays."""
    dropped_for, against, rdists = (column[originals] for column in drops)
    kept_original = np.where(dropped_for == NO_ROW, originals, dropped_for)
    # An original's rank is that of its best copy, so `order` leads from the one to the other.
    kept_by = order[ranks[kept_original]].astype(np.int64)
    is_its_own = kept_by == np.arange(len(kept_by))
    kept_by[is_its_own | (against != NO_ROW)] = NO_ROW
    kept_by[zero_rows] = NO_ROW  # which have no angle, even to each other
    return Drops(kept_by, against, rdists)


def _look_for_misses(run: Run, rows: RowSet, ranks: np.ndarray, drops: Drops) -> Misses:
    """Check exactly whether some random kept rows have an earlier kept row in range."""
    is_kept = rows.by_id(drops.keep[rows.ids])
    ids = draw_among(np.flatnonzero(is_kept), run.question.seed + 1).ids
    around = look_around(run, ids, rows, np.where(is_kept, ranks, NOBODY), "Auditing")
    missed = int((around.earliest < ranks[ids]).sum())
    kept = int(is_kept.sum())
    return Misses(len(ids), missed, kept, dropped=len(rows) - kept)


@kernel
def _drop_later_rows(
    rows: np.ndarray, others: np.ndarray, apart: np.ndarray, kept_by: np.ndarray, rdists: np.ndarray
) -> None:
    """Pairs come in the order of their earlier row, whose fate is therefore settled."""
    for i in range(len(rows)):
        if kept_by[rows[i]] == NO_ROW and kept_by[others[i]] == NO_ROW:
            kept_by[others[i]] = rows[i]
            rdists[others[i]] = apart[i]
