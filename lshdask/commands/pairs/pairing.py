"""`pairs`: each pair in range once, in order, with an audit of how many were found."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain

import numpy as np
import pandas as pd
import pyarrow as pa

from lshdask.commands.copies import Copies, Groups, find_measured_copies
from lshdask.commands.pair_lists import PAIR, PairLimit, RecallAudit, in_order, list_pairs
from lshdask.commands.pairs import PairsRequest
from lshdask.commands.plan import draw_sample, goal_of
from lshdask.commands.run import OpenStore, Run
from lshdask.errors import TooManyPairs
from lshdask.results.facts import CommandFacts, Facts, Lines, Shortfall, counted
from lshdask.results.source_columns import SourceColumns
from lshdask.results.writing import all_keys
from lshdask.runtime.checkpoint import Records
from lshdask.runtime.rows import RowSet
from lshdask.search.estimator import Estimator

_STEP = 2**20  # pairs at a time
_BLOCK_PAIRS = 2**19  # in a block of records


class PairsFacts(CommandFacts, kw_only=True):
    pairs: int
    audit: RecallAudit
    matched: int | None = None  # queries that have a pair

    def answer(self, facts: Facts) -> Lines:
        span, rows = facts.range_text(facts.ranges[0]), counted(facts.asking.rows, "row")
        lines = [("Pairs", f"{self.pairs:,} {span}, for {rows} in {facts.time}")]
        if self.matched is not None:
            lines.append(
                ("Matched", f"{self.matched:,} of {facts.asking.rows:,} queries have a match")
            )
        return [*lines, self.audit.trust(facts)]

    def shortfalls(self) -> list[Shortfall]:
        return self.audit.shortfalls()


@dataclass(frozen=True)
class Paired:
    """The sweep found pairs of originals. Their copies' pairs are made as they are read."""

    estimator: Estimator
    facts: PairsFacts
    run: Run
    asking: Copies
    stored: Copies
    records: Records

    def in_order(self) -> Iterator[np.ndarray]:
        """Arrays of type PAIR, by `row` and then by `other`."""
        return in_order(self._with_copies(), self.run)

    def _with_copies(self) -> Iterator[np.ndarray]:
        repeated = _repeated(self.run, self.stored)
        within_groups = np.zeros(len(repeated), PAIR)
        within_groups["row"] = within_groups["other"] = repeated.ids
        left, right = Groups.of(self.asking), Groups.of(self.stored)
        for pairs in chain([within_groups], self.records):
            yield from _expand(pairs, left, right, self_join=self.run.other is None)


def pairs(opened: OpenStore, request: PairsRequest) -> pd.DataFrame:
    with opened.running(request) as run:
        of_others = run.columns
        if of_others and run.other:
            of_others = SourceColumns(opened.source, request.carried)
        paired = find_pairs(run, request.recall, request.max_pairs)
        run.warn_of_zero_rows()
        blocks = _blocks(run, paired.in_order())
        return run.deliver(run.facts(paired.estimator), paired.facts, blocks, of_others)


def _blocks(run: Run, parts: Iterator[np.ndarray]) -> Iterator[pa.Table]:
    keys = all_keys(run.store)
    asking_keys = all_keys(run.other) if run.other else keys
    for part in parts:
        for start in range(0, max(len(part), 1), _BLOCK_PAIRS):
            some = part[start : start + _BLOCK_PAIRS]
            columns = {
                "row": run.asking.source_rows(some["row"]),
                "key": asking_keys.take(some["row"]),
                "other_row": run.store.source_rows(some["other"]),
                "other_key": keys.take(some["other"]),
                "distance": run.question.ranges.distances(some["rdist"]),
            }
            yield pa.table(columns)


def find_pairs(run: Run, recall: float, max_pairs: int) -> Paired:
    run = run.with_merged_shards()
    metric = run.question.metric
    stored = find_measured_copies(run.store, run.driver, metric)
    asking = Copies.none(run.other, foreign=True) if run.other else stored

    sizes = _repeated(run, stored).multiplicities.astype(np.int64)
    limit = PairLimit(max_pairs, identical=int((sizes * (sizes - 1) // 2).sum()))
    if limit.identical > max_pairs:
        raise TooManyPairs(
            f"identical rows alone make {limit.identical:,} pairs, more than --max-pairs "
            f"({max_pairs:,}); `dedupe` removes them without listing them"
        )

    sample = draw_sample(run.asking, metric, run.question.seed)
    swept = list_pairs(run, stored, sample, goal_of(run, run.query_count, recall), limit)
    total, found = _tally(run, swept.records, asking, stored)
    limit.check(total)
    run.driver.shards.release()

    audited = asking.scattered(sample.ids[sample.audit])
    own_copies = (audited.multiplicities - 1.0) * run.question.ranges.hold_zero
    truth = swept.truth[sample.audit] + own_copies
    audit = RecallAudit.of(truth, found[audited.ids] + own_copies, recall)
    matched = int(np.count_nonzero(found)) if run.other else None
    facts = PairsFacts(pairs=limit.identical + total, audit=audit, matched=matched)
    return Paired(swept.method.estimator, facts, run, asking, stored, swept.records)


def _repeated(run: Run, stored: Copies) -> RowSet:
    """The originals whose copies pair with each other."""
    if run.other or not run.question.ranges.hold_zero.all():
        return stored.distinct.take(slice(0))
    return stored.distinct.take(stored.distinct.multiplicities > 1)


def _tally(run: Run, records: Records, asking: Copies, stored: Copies) -> tuple[int, np.ndarray]:
    """How many pairs the records stand for, and how many neighbours each asking original has."""
    asking_sizes = asking.distinct.by_id(asking.distinct.multiplicities)
    stored_sizes = stored.distinct.by_id(stored.distinct.multiplicities)
    total = 0
    found = np.zeros(len(asking_sizes))
    for some in records:
        left = asking_sizes[some["row"]].astype(np.int64)
        right = stored_sizes[some["other"]].astype(np.int64)
        total += int((left * right).sum())
        np.add.at(found, some["row"], right.astype(float))
        if not run.other:
            np.add.at(found, some["other"], left.astype(float))
    return total, found


def _expand(
    pairs: np.ndarray, left: Groups, right: Groups, self_join: bool
) -> Iterator[np.ndarray]:
    """Each pair of originals as the pairs of all their copies, a bounded number at a time."""
    sizes = left.sizes[pairs["row"]] * right.sizes[pairs["other"]]
    yield pairs[sizes == 1]
    pairs, sizes = pairs[sizes > 1], sizes[sizes > 1]
    ends = sizes.cumsum()
    total = int(sizes.sum())
    for start in range(0, total, _STEP):
        numbers = np.arange(start, min(start + _STEP, total))
        source = ends.searchsorted(numbers, "right")  # the pair of originals that each comes from
        some = pairs[source]
        within_source = numbers - (ends[source] - sizes[source])
        i, j = np.divmod(within_source, right.sizes[some["other"]])
        rows = left.members[left.starts[some["row"]] + i]
        others = right.members[right.starts[some["other"]] + j]
        if self_join:
            # Within one group, each pair comes both ways, and each row comes with itself.
            wanted = (some["row"] != some["other"]) | (rows < others)
            some, rows, others = some[wanted], rows[wanted], others[wanted]
            rows, others = np.minimum(rows, others), np.maximum(rows, others)
        some["row"], some["other"] = rows, others
        yield some
