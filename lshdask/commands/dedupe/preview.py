"""`dedupe --preview`: the share of rows that each of a ladder of thresholds would drop.

Identical rows are counted exactly. For a random sample of the others, it is worked out what an
exact `dedupe` would do. A row is dropped if an earlier row in its range is kept, and kept if all
such rows are dropped. So the decision on it follows from those on a few earlier rows, and theirs
from a few more. The earliest are asked about first: they are the likeliest to be kept, and one kept
row ends the search.

The rows in range of a second table are found once, for the widest threshold. They are dropped
whatever comes before them.

Where rows form long chains, as the frames of a video do, a decision can hang on most of the table.
Then `dedupe` itself is run, if the table is small enough.
"""

from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from msgspec import structs
from scipy.special import betaincinv

from lshdask.commands.copies import Copies, find_measured_copies
from lshdask.commands.dedupe import DedupeRequest
from lshdask.commands.dedupe.crowds import NOBODY, look_around
from lshdask.commands.dedupe.dedupe_facts import COSINE_DECIMALS, PreviewExample, PreviewFacts, Rung
from lshdask.commands.dedupe.dropping import NO_ROW, find_drops, overlap
from lshdask.commands.pair_lists import PAIR, PairList
from lshdask.commands.plan import draw_among
from lshdask.commands.run import OpenStore, Run
from lshdask.errors import TooManyPairs
from lshdask.metrics import Ranges, Rows
from lshdask.options import Options
from lshdask.results.facts import Facts, NamedRow
from lshdask.results.writing import texts
from lshdask.runtime.joins import CrossJoin
from lshdask.runtime.rows import RowSet, ScatteredRows
from lshdask.runtime.shards import Method
from lshdask.search.estimator import PIVOTS, Pairs
from lshdask.search.exact import Exact
from lshdask.search.nearest import KNearest, firsts, rdists_between
from lshdask.store.reader import Store

_COSINES = [0.99, 0.98, 0.95, 0.9, 0.85, 0.8]
# Other metrics have no scale. Their radii are those within which these shares of the distinct rows
# have another row, judged from a few of them.
_SHARES_WITH_A_NEIGHBOUR = (0.01, 0.02, 0.05, 0.1, 0.25, 0.5)
_RADIUS_ROWS = 300

# A round measures some rows against the table. These two bound the work on a crowded table.
_MOST_ROUNDS = 6
_ROUND_ROWS = PIVOTS  # so that the first round takes the whole sample

_LISTED = 64  # earlier rows for each row and range; a list that is full may have left some out
_MOST_UNDECIDED = 0.02  # of the sample, for its share to be given
_MOST_VALUES = 2**27  # in a table that is deduplicated in full where more are undecided
_RECALL, _MOST_PAIRS = 0.995, 20_000_000  # of such a run

_TAIL = 0.025  # on each side of a 95% interval
_CELL_WIDTH = 42  # characters of an example in a frame, which pandas then shows whole
_EXAMPLES = 3  # for each threshold
_STAGE = "Previewing"


class Decisions:
    """What is known so far in one range. A row that is neither kept nor dropped is *undecided*."""

    def __init__(self, is_leaked: np.ndarray) -> None:
        """`is_leaked` says for each id whether it is in range of the second table."""
        self.is_leaked = is_leaked
        self.kept: set[int] = set()
        self.dropped: dict[int, int] = {}  # for each, a kept row in its range
        self._earlier: dict[int, list[int]] = {}  # for each row that was looked up

    def learn(self, ids: np.ndarray, earlier: np.ndarray) -> None:
        """Take in some rows' lists [row, _LISTED] of earlier rows, and decide what follows."""
        for row, listed in zip(ids.tolist(), earlier):
            self._earlier[row] = listed[listed != NOBODY].tolist()
        # A decision depends only on earlier rows, so one pass in their order is enough.
        for row in sorted(self.undecided(self._earlier)):
            self._decide(row)

    def undecided(self, rows: Iterable[int]) -> list[int]:
        open_rows = (row for row in rows if row not in self.kept and row not in self.dropped)
        return [row for row in open_rows if not self.is_leaked[row]]

    def awaited(self, rows: Iterable[int], breadth: int) -> list[int]:
        """The rows to look up next, so as to decide `rows`; the most directly needed come first.

        From each undecided row, the search follows its first `breadth` undecided earlier rows.
        """
        waiting = deque(self.undecided(rows))
        seen = set(waiting)
        unknown = []
        while waiting:
            row = waiting.popleft()
            if row not in self._earlier:
                unknown.append(row)
                continue
            for other in self.undecided(self._earlier[row])[:breadth]:
                if other not in seen:
                    seen.add(other)
                    waiting.append(other)
        return unknown

    def _decide(self, row: int) -> None:
        earlier = self._earlier[row]
        kept = [other for other in earlier if other in self.kept]
        is_complete = len(earlier) < _LISTED
        if kept:
            self.dropped[row] = kept[0]
        elif is_complete and not self.undecided(earlier):
            self.kept.add(row)


@dataclass(frozen=True)
class _ExactBackwards(Exact):
    """Spares the queries that come before a whole shard, and the rows that follow every query."""

    def pairs(self, table: Any, rows: Rows, queries: Rows) -> Iterator[Pairs]:
        first_query = int(queries.ids.searchsorted(rows.ids[0], side="right"))
        later_queries = queries.take(slice(first_query, None))
        rows_before = rows.take(slice(rows.ids.searchsorted(queries.ids[-1])))
        for pairs in super().pairs(table, rows_before, later_queries):
            yield pairs._replace(query=pairs.query + first_query)


def preview(opened: OpenStore, request: DedupeRequest) -> pd.DataFrame:
    with opened.running(request) as run:
        given = [most for _, most in run.question.ranges.spans] if request.has_range else []
        run = replace(run, driver=run.driver.without_checkpoint())
        ladder, own = _climb(run, given, request.recall)
        run = replace(run, second=None)  # the facts are of the source, and not of queries
        run.warn_of_zero_rows()
        facts = run.facts(run.with_ranges(ladder).exact.estimator)
        facts = structs.replace(facts, command="preview")
        if run.columns:
            facts.named_rows = run.columns.as_text(own.rows_named(facts))
        # Its records are of thresholds, so they carry no columns.
        return replace(run, columns=None).deliver(facts, own, [_records(facts, own)])


def _records(facts: Facts, own: PreviewFacts) -> pa.Table:
    """One for each threshold, with the first of its examples."""
    thresholds = np.array([most for _, most in facts.ranges])
    columns = {"radius": thresholds}
    if facts.metric == "angle":
        cosines = np.cos(np.radians(thresholds)).round(COSINE_DECIMALS)
        columns = {"cosine": cosines, "angle": thresholds}
    for name in ("share", "low", "high"):
        columns[name] = pa.array([getattr(rung, name) for rung in own.ladder], pa.float64())
    firsts_shown = [rung.examples[0] if rung.examples else None for rung in own.ladder]
    pairs = [
        facts.pair_texts(each.kept, each.dropped, _CELL_WIDTH) if each else (None, None)
        for each in firsts_shown
    ]
    columns["example_kept"], columns["example_dropped"] = map(texts, zip(*pairs))
    return pa.table(columns)


def _climb(run: Run, given: list[float], recall: float) -> tuple[Ranges, PreviewFacts]:
    """The thresholds from the tightest up, with the `given` ones, and what each would drop."""
    store, metric = run.store, run.question.metric
    zero_rows = store.unmeasured(metric)
    copies = find_measured_copies(store, run.driver, metric)
    rows = copies.distinct
    identical = store.rows - len(zero_rows) - len(rows)
    sample = draw_among(rows.ids, run.question.seed).ids

    thresholds = sorted({*given, *_usual_thresholds(run, rows, sample)})
    ladder = Ranges(metric, tuple((0.0, threshold) for threshold in thresholds))
    run = run.with_ranges(ladder)

    leaks = _leaks(run, copies, recall)
    rungs = []
    tighter_rdist = -np.inf
    can_run_in_full = store.rows * store.dimensions <= _MOST_VALUES
    each_range = [
        Decisions(np.isin(np.arange(store.rows), leaks["row"][leaks["rdist"] <= rdist]))
        for rdist in ladder.rdists[:, 1]
    ]
    _follow(replace(run, second=None), rows, sample.tolist(), each_range)
    for decisions, span, rdist in zip(each_range, ladder.spans, ladder.rdists[:, 1]):
        dropped = _dropped_pairs(run, decisions, sample.tolist())
        undecided = len(decisions.undecided(sample.tolist()))
        leaked = int(decisions.is_leaked.sum())
        others, others_sampled = len(rows) - leaked, int((~decisions.is_leaked[sample]).sum())
        of_others = _estimate(len(dropped), undecided, others_sampled, others)
        share, low, high = ((identical + leaked + of_others * others) / store.rows).tolist()
        if undecided > _MOST_UNDECIDED * len(sample):
            share = None
        if share is None and can_run_in_full:
            try:
                dropped, least_recall = _in_full(run, span)
                share = len(dropped) / store.rows
                low, high = share * least_recall, min(share / least_recall, 1)
                undecided = 0
            except TooManyPairs:  # and so it would be at any wider threshold
                can_run_in_full = False
        is_shown = (dropped["rdist"] > tighter_rdist) & (dropped["other"] != NO_ROW)
        rung = Rung(share, low, high, undecided, _named(run, span, _farthest(dropped[is_shown])))
        if run.other:
            rung.against = int(decisions.is_leaked[copies.originals].sum())
            just_inside = leaks[(leaks["rdist"] > tighter_rdist) & (leaks["rdist"] <= rdist)]
            rung.examples += _named(run, span, _farthest(just_inside)[:1], run.other)
        rungs.append(rung)
        tighter_rdist = rdist
    return ladder, PreviewFacts(ladder=rungs, sampled=len(sample), identical=identical)


def _usual_thresholds(run: Run, rows: RowSet, sample: np.ndarray) -> list[float]:
    metric = run.question.metric
    if metric.name == "angle":
        cosines = Ranges.parse(metric, angle=None, cosine=_COSINES, radius=None)
        return [most for _, most in cosines.spans]
    if len(rows) < 2:
        return [0.0]
    # One of a row's two nearest is the row itself, which the join leaves out.
    everything = replace(run.question, ranges=Ranges.everything(metric))
    join = CrossJoin(ScatteredRows.of(run.store, sample[:_RADIUS_ROWS]), rows)
    method = Method(KNearest(everything, groups=1, k=2))
    records = run.driver.run(
        join, method, PairList(everything, is_self_join=False), "Choosing radii"
    )
    pairs = np.concatenate([*records])
    nearest = pairs["rdist"][firsts(pairs["row"], pairs["rdist"], k=1)]
    rdists = np.quantile(nearest, _SHARES_WITH_A_NEIGHBOUR, method="inverted_cdf")
    return [float(f"{radius:.3g}") for radius in metric.to_distance(rdists)]


def _leaks(run: Run, copies: Copies, recall: float) -> np.ndarray:
    """Type PAIR: each original in the widest range of the second table, with its nearest there."""
    if not run.other:
        return np.empty(0, PAIR)
    ladder = run.question.ranges
    found = overlap(run.with_ranges(replace(ladder, spans=ladder.spans[-1:])), copies, recall)
    return np.rec.fromarrays([found.ids, found.others, found.rdists], PAIR)


def _follow(run: Run, rows: RowSet, sample: list[int], each_range: list[Decisions]) -> None:
    """Look up the sample, and then in rounds the rows on which it depends, in each range."""
    backwards, ranks = Method(_ExactBackwards(run.question, groups=1)), np.arange(run.store.rows)
    for number in range(_MOST_ROUNDS):
        awaited = []  # the tightest range first, as it needs the fewest
        for decisions in each_range:
            awaited += decisions.awaited(sample, breadth=2**number)
        if not awaited:
            break
        ids = np.sort(list(dict.fromkeys(awaited))[:_ROUND_ROWS])
        earlier = look_around(run, backwards, ids, rows, ranks, _LISTED, _STAGE).earliest
        earlier[earlier >= ids[:, None, None]] = NOBODY
        for span, decisions in enumerate(each_range):
            decisions.learn(ids, earlier[:, span])


def _estimate(dropped: int, undecided: int, sampled: int, population: int) -> np.ndarray:
    """The share of the population that is dropped, and the two ends of its 95% interval.

    The interval is Clopper and Pearson's. An undecided row counts as kept for its lower end, as
    dropped for its upper end, and as half for the estimate.
    """
    most = dropped + undecided
    shares = np.array([(dropped + most) / 2, dropped, most]) / max(sampled, 1)
    if sampled == population:
        return shares
    low = betaincinv(dropped, sampled - dropped + 1, _TAIL) if dropped else 0
    high = betaincinv(most + 1, sampled - most, 1 - _TAIL) if most < sampled else 1
    return np.array([shares[0], low, high])


def _in_full(run: Run, span: tuple[float, float]) -> tuple[np.ndarray, float]:
    """Type PAIR: every row that `dedupe` drops. And its least probability of finding a pair."""
    question = replace(run.question, ranges=replace(run.question.ranges, spans=(span,)))
    run = replace(run, question=question, options=Options(seed=question.seed))
    estimator, drops, *_ = find_drops(run, np.arange(run.store.rows), _RECALL, _MOST_PAIRS)
    dropped = np.flatnonzero(~drops.keep)
    pairs = np.zeros(len(dropped), PAIR)
    pairs["row"] = dropped
    pairs["other"] = drops.kept_by[dropped]
    pairs["rdist"] = drops.rdists[dropped]
    return pairs, estimator.floor or _RECALL


def _dropped_pairs(run: Run, decisions: Decisions, sample: list[int]) -> np.ndarray:
    """Type PAIR: each sampled row that is dropped, with a kept row in its range."""
    dropped = [row for row in sample if row in decisions.dropped]
    pairs = np.zeros(len(dropped), PAIR)
    if not dropped:
        return pairs
    pairs["row"] = dropped
    pairs["other"] = [decisions.dropped[row] for row in dropped]
    both_ends = ScatteredRows.of(run.store, np.concatenate([pairs["row"], pairs["other"]]))
    metric = run.question.metric
    vectors = run.driver.read(both_ends, metric).vectors
    positions = np.arange(len(pairs))
    pairs["rdist"] = rdists_between(metric, vectors, positions, positions + len(pairs))
    return pairs


def _farthest(pairs: np.ndarray) -> np.ndarray:
    """The few pairs that are nearest to the threshold, each with a different kept row."""
    pairs = pairs[np.argsort(-pairs["rdist"], kind="stable")]
    _, first_of_each = np.unique(pairs["other"], return_index=True)
    return pairs[np.sort(first_of_each)[:_EXAMPLES]]


def _named(
    run: Run, span: tuple[float, float], pairs: np.ndarray, other: Store | None = None
) -> list[PreviewExample]:
    """With an `other` table, each pair's other row is of that."""

    def rows_of(ids: np.ndarray) -> Iterator[NamedRow]:
        return map(NamedRow, run.store.source_rows(ids).tolist(), run.store.keys_of(ids))

    if other:
        kept = [NamedRow(None, key) for key in other.keys_of(pairs["other"])]
    else:
        kept = list(rows_of(pairs["other"]))
    distances = replace(run.question.ranges, spans=(span,)).distances(pairs["rdist"]).tolist()
    return list(map(PreviewExample, rows_of(pairs["row"]), kept, distances))
