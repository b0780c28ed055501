"""`dedupe`: in the order of their ranks, a row is dropped when an earlier kept row is in range.

A row's *rank* is its place in the source, or in the user's order of preference. The rows that are
in range of a second table go first, then identical rows, and then crowds. The pairs of the rows
that are left are listed, put in order, and gone through once.

Of a second table, each row keeps only its nearest in range. Those pairs are not listed, as a few of
its rows beside a crowd would make millions.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from msgspec import structs

from lshdask.commands.by_label import bundles_of, common_groups, copied, in_blocks
from lshdask.commands.copies import Copies, find_measured_copies
from lshdask.commands.dedupe import DedupeRequest
from lshdask.commands.dedupe.crowds import NOBODY, drop_crowds, earliest_in_range
from lshdask.commands.dedupe.dedupe_facts import (
    Against,
    DedupeAudit,
    DedupeFacts,
    Example,
    Preference,
)
from lshdask.commands.pair_lists import PairLimit, RecallAudit, in_order, list_pairs
from lshdask.commands.plan import draw_among, goal_of, make_plan, starting_point
from lshdask.commands.run import OpenStore, Run
from lshdask.cpu.hardware import one_blas_thread
from lshdask.cpu.kernels import kernel
from lshdask.errors import InputError
from lshdask.results.facts import NAMED
from lshdask.results.source_columns import Labels, preferred_order
from lshdask.results.writing import all_keys
from lshdask.runtime.joins import CrossJoin, Found, Reduction, Side
from lshdask.runtime.rows import RowSet, row_numbers
from lshdask.search.estimator import EVERYTHING, Estimator, Question
from lshdask.search.exact import Exact
from lshdask.search.nearest import EMPTY, MOST_ROWS, joined, key_of, rdists_of, remeasured, rows_of
from lshdask.store.reader import Store

_NEAREST, _COUNT = 0, 1  # the columns of a part

NO_ROW = -1

_BLOCK_ROWS = 2**19


class Overlap(NamedTuple):
    ids: np.ndarray  # of the originals that are in range of the second table
    others: np.ndarray  # for each, the nearest of that table's rows; ties go to the earlier
    rdists: np.ndarray
    matched: int  # rows of the second table that are in range of some stored row
    audit: RecallAudit
    method: str


@dataclass(frozen=True)
class _Matches(Reduction[np.ndarray, np.ndarray]):
    """Gives uint64 [line, 2], with a line for each query and then one for each stored row.

    A query uses only _COUNT, for the stored rows in its range. A stored row uses only _NEAREST, for
    its nearest query. `key_of` packs that with its rdist, so the least value is the nearest.
    """

    question: Question

    @property
    def sides(self) -> tuple[Side, ...]:
        return Side.QUERY, Side.ROW

    def empty(self, rows: int) -> np.ndarray:
        return np.tile(np.array([EMPTY, 0], np.uint64), (rows, 1))

    def add(self, part: np.ndarray, found: Found) -> None:
        if found.side is Side.QUERY:
            _add_counts(part, found.own, found.other, found.others.copies)
        else:
            # Whether a pair is in range is exact already, but its rdist may be rough.
            pairs = remeasured(self.question.window, found.pairs, found.queries, found.shard.rows)
            _keep_nearest(part, pairs.row, pairs.query, found.queries.ids, pairs.rdist)

    def merge(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        nearest = np.minimum(a[:, _NEAREST], b[:, _NEAREST])
        return np.column_stack([nearest, a[:, _COUNT] + b[:, _COUNT]])

    def finish(self, total: np.ndarray) -> np.ndarray:
        return total


def overlap(run: Run, stored: Copies, recall: float) -> Overlap:
    assert run.other is not None
    if run.other.rows > MOST_ROWS:
        raise InputError(f"--against takes at most {MOST_ROWS:,} rows")
    untuned = starting_point(run, run.query_count)
    plan = make_plan(run, untuned, stored, goal_of(run, run.query_count, recall))
    method = plan.method(run.options, run.query_count)
    join = CrossJoin(RowSet.all(run.other, foreign=True), stored.distinct)
    stage = f"Matching the other table by {method.estimator.name}"
    total = run.driver.run(join, method, _Matches(run.question), stage)
    run.driver.shards.release()

    counts = total[: run.other.rows, _COUNT].astype(float)
    keys = total[run.other.rows :, _NEAREST]
    is_matched = keys != EMPTY
    audited = plan.sample.audit
    return Overlap(
        ids=stored.distinct.ids[is_matched],
        others=rows_of(keys[is_matched]),
        rdists=rdists_of(keys[is_matched]),
        matched=int(np.count_nonzero(counts)),
        method=method.estimator.name,
        audit=RecallAudit.of(plan.truth[audited, 0], counts[plan.sample.ids[audited]], recall),
    )


@kernel
def _add_counts(part: np.ndarray, lines: np.ndarray, rows: np.ndarray, copies: np.ndarray) -> None:
    for i in range(len(lines)):
        part[lines[i], _COUNT] += np.uint64(copies[rows[i]])


@kernel
def _keep_nearest(
    part: np.ndarray, lines: np.ndarray, queries: np.ndarray, ids: np.ndarray, rdists: np.ndarray
) -> None:
    for i in range(len(lines)):
        key = key_of(rdists[i], ids[queries[i]])
        part[lines[i], _NEAREST] = min(part[lines[i], _NEAREST], key)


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
    identical: int  # rows that repeat another's vector
    audit: DedupeAudit
    against: Against | None


def dedupe(opened: OpenStore, request: DedupeRequest) -> pd.DataFrame:
    with opened.running(request) as run:
        order, preference = np.arange(run.store.rows), request.preference
        if preference:
            order = preferred_order(opened.source, *preference)
        if request.by:
            labels = Labels.read(opened.source, request.by).numbers
            found = _within_labels(run, labels, order, request)
        else:
            found = find_drops(run, order, request.recall, request.max_pairs)
        run.driver.shards.release()

        keep = found.drops.keep
        own = DedupeFacts(
            kept=int(keep.sum()),
            dropped=int((~keep).sum()),
            identical=found.identical,
            audit=found.audit,
            examples=_examples(run, found.drops),
            prefer=Preference(*preference) if preference else None,
            against=found.against,
            by=request.by,
        )
        blocks = _blocks(run, found.drops)
        run = replace(run, second=None)  # the records are of the source, and not of queries
        run.warn_of_zero_rows()
        return run.deliver_kept(run.facts(found.estimator), own, blocks, keep)


def find_drops(run: Run, order: np.ndarray, recall: float, max_pairs: int) -> Deduplicated:
    """`order` has all of the store's ids, the most preferred first."""
    store = run.store
    drops = Drops.none(store.rows)
    zero_rows = store.unmeasured(run.question.metric)
    copies = find_measured_copies(store, run.driver, run.question.metric)
    other, matches = run.other, None
    if run.other:
        matches = overlap(run, copies, recall)
        drops.against[matches.ids] = matches.others
        drops.rdists[matches.ids] = matches.rdists
        run = replace(run, second=None)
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
    swept = list_pairs(run, left, sample, goal_of(run, None, recall), PairLimit(max_pairs))
    original_of_rank = copies.originals[order].astype(np.int64)
    for pairs in in_order(_by_rank(swept.records, ranks), run):
        earlier, later = original_of_rank[pairs["row"]], original_of_rank[pairs["other"]]
        _drop_later_rows(earlier, later, pairs["rdist"].copy(), drops.kept_by, drops.rdists)
    audit = _audit(run, rows, ranks, drops, recall)

    drops = _with_copies(drops, copies.originals, order, ranks, zero_rows)
    against = None
    if other and matches:
        lost = int(np.count_nonzero(drops.against != NO_ROW))
        against = Against.of(other, dropped=lost, matched=matches.matched, method=matches.method)
        audit = structs.replace(audit, against=matches.audit, met=audit.met and matches.audit.met)
    identical = store.rows - len(zero_rows) - len(ids)
    return Deduplicated(swept.method.estimator, drops, identical, audit, against)


def _within_labels(
    run: Run, labels: np.ndarray, order: np.ndarray, request: DedupeRequest
) -> Deduplicated:
    """`find_drops` for each label by itself. `labels` are by id."""
    drops, ranks = Drops.none(run.store.rows), np.argsort(order)

    def place(ids: np.ndarray, own: Drops) -> None:
        drops.kept_by[ids] = np.where(own.kept_by == NO_ROW, NO_ROW, ids[own.kept_by])
        drops.rdists[ids] = own.rdists

    exact = run.exact.estimator
    for some, stores in copied(run, bundles_of(run.store, labels)):
        work = [(exact, store, labels[ids], ranks[ids]) for ids, store in zip(some, stores)]
        run.driver.progress.stage("Searching the rare labels by exact", len(work))
        for ids, own in zip(some, run.driver.cluster.map(_drop_exactly, work)):
            place(ids, own)
            run.driver.progress.advance(1)

    estimated = []
    for some, stores in copied(run, common_groups(labels)):
        for ids, store in zip(some, stores):
            own_order = np.argsort(ranks[ids])
            found = find_drops(run.on(store), own_order, request.recall, request.max_pairs)
            place(ids, found.drops)
            if not isinstance(found.estimator, Exact):
                estimated.append(found)

    originals, distinct = find_measured_copies(run.store, run.driver, run.question.metric)
    vectors = pd.DataFrame({"label": labels, "original": originals})
    identical = int(vectors[np.isin(originals, distinct.ids)].duplicated().sum())
    searched = [(each.audit, int(each.drops.keep.sum())) for each in estimated]
    audit = DedupeAudit.of_parts(searched, int(drops.keep.sum()), request.recall)
    estimator = replace(estimated[0].estimator, question=run.question) if estimated else exact
    return Deduplicated(estimator, drops, identical, audit, None)


@one_blas_thread()
def _drop_exactly(exact: Exact, bundle: Store, labels: np.ndarray, ranks: np.ndarray) -> Drops:
    """For the rows of a bundle, each among those that have its label."""
    loaded, drops = RowSet.all(bundle).read(exact.question.metric), Drops.none(bundle.rows)
    for members in in_blocks(labels[loaded.positions]):
        # In the order of their ranks, the query of a pair is its earlier row.
        members = members[np.argsort(ranks[loaded.positions[members]])]
        rows, ids = loaded.rows.take(members), loaded.positions[members]
        found = joined(exact.own_pairs(None, rows, EVERYTHING))
        pairs = found.take(labels[ids[found.query]] == labels[ids[found.row]])
        pairs = remeasured(exact.question.window, pairs, rows, rows)
        pairs = pairs.take(np.argsort(pairs.query, kind="stable"))
        _drop_later_rows(ids[pairs.query], ids[pairs.row], pairs.rdist, drops.kept_by, drops.rdists)
    return drops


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
    """From the drops of the originals to those of all rows. Of kept copies, the best stays."""
    dropped_for, against, rdists = (column[originals] for column in drops)
    kept_original = np.where(dropped_for == NO_ROW, originals, dropped_for)
    # An original's rank is that of its best copy, so `order` leads from the one to the other.
    kept_by = order[ranks[kept_original]].astype(np.int64)
    is_its_own = kept_by == np.arange(len(kept_by))
    kept_by[is_its_own | (against != NO_ROW)] = NO_ROW
    kept_by[zero_rows] = NO_ROW  # which have no angle, even to each other
    return Drops(kept_by, against, rdists)


def _audit(run: Run, rows: RowSet, ranks: np.ndarray, drops: Drops, recall: float) -> DedupeAudit:
    """Check exactly whether some random kept rows have an earlier kept row in range."""
    is_kept = rows.by_id(drops.keep[rows.ids])
    ids = draw_among(np.flatnonzero(is_kept), run.question.seed + 1).ids
    _, earliest = earliest_in_range(run, ids, rows, np.where(is_kept, ranks, NOBODY), "Auditing")
    missed = int((earliest < ranks[ids]).sum())
    kept = int(is_kept.sum())
    return DedupeAudit.of(len(ids), missed, kept, len(rows) - kept, recall)


@kernel
def _drop_later_rows(
    rows: np.ndarray, others: np.ndarray, apart: np.ndarray, kept_by: np.ndarray, rdists: np.ndarray
) -> None:
    """Pairs come in the order of their earlier row, whose fate is therefore settled."""
    for i in range(len(rows)):
        if kept_by[rows[i]] == NO_ROW and kept_by[others[i]] == NO_ROW:
            kept_by[others[i]] = rows[i]
            rdists[others[i]] = apart[i]


def _examples(run: Run, drops: Drops) -> list[Example]:
    """A few dropped rows with their kept ones, evenly from the nearest to the farthest."""
    store, (kept_by, _, rdists) = run.store, drops
    rows = np.flatnonzero(kept_by != NO_ROW)
    if rdists[rows].any():  # identical rows would show nothing
        rows = rows[rdists[rows] > 0]
    rows = rows[np.argsort(rdists[rows], kind="stable")]
    apart = run.question.ranges.distances(rdists[rows])
    marks = np.linspace(apart[0], apart[-1], NAMED) if len(rows) else apart
    chosen = np.unique(apart.searchsorted(marks).clip(max=len(rows) - 1))
    both = rows[chosen], kept_by[rows[chosen]]
    places = (store.source_rows(ids).tolist() for ids in both)
    return list(map(Example, *map(store.keys_of, both), apart[chosen].tolist(), *places))


def _blocks(run: Run, drops: Drops) -> Iterator[pa.Table]:
    """A row that is dropped for the second table is in no group."""
    store, keys = run.store, all_keys(run.store)
    their_keys = all_keys(run.other) if run.other else None
    keep = drops.keep
    groups = np.where(keep, np.arange(store.rows), drops.kept_by)
    group_sizes = np.bincount(groups[groups != NO_ROW], minlength=store.rows)
    for start in range(0, store.rows, _BLOCK_ROWS):
        rows = np.arange(start, min(start + _BLOCK_ROWS, store.rows))
        columns = {
            "row": store.source_rows(rows),
            "key": keys[start : start + _BLOCK_ROWS],
            "keep": keep[rows],
            "kept_row": _source_rows(store, drops.kept_by[rows]),
            "kept_key": _keys_of(keys, drops.kept_by[rows]),
            "distance": pa.array(
                run.question.ranges.distances(drops.rdists[rows]), mask=keep[rows]
            ),
            "group": _source_rows(store, groups[rows]),
            "group_size": pa.array(group_sizes[groups[rows]], mask=groups[rows] == NO_ROW),
        }
        if run.other:
            columns["against_row"] = _source_rows(run.other, drops.against[rows])
            columns["against_key"] = _keys_of(their_keys, drops.against[rows])
        yield pa.table(columns)


def _source_rows(store: Store, ids: np.ndarray) -> pa.Array:
    return pa.array(store.source_rows(ids), mask=ids == NO_ROW)


def _keys_of(keys: pa.Array, ids: np.ndarray) -> pa.Array:
    return keys.take(pa.array(ids, mask=ids == NO_ROW))
