"""`pairs`: each pair in range once, in order, with an audit of how many were found."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np

from lshdask.methods.estimator import Estimator
from lshdask.operations.audit import recall_audit
from lshdask.operations.copies import Copies, Groups, find_measured_copies
from lshdask.operations.listing import PAIR, PairLimit, TooManyPairs, list_pairs
from lshdask.operations.ordering import in_order
from lshdask.operations.planning import Needs
from lshdask.operations.run import Run
from lshdask.operations.sampling import draw_sample
from lshdask.runtime.records import Records
from lshdask.runtime.rows import RowSet

_STEP = 2**20  # pairs at a time


@dataclass(frozen=True)
class Paired:
    """The sweep found pairs of originals. Their copies' pairs are made as they are read."""

    estimator: Estimator
    facts: dict[str, Any]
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


def pairs(run: Run, recall: float, max_pairs: int) -> Paired:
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
    needs = Needs(run.query_count, recall)
    swept = list_pairs(run, stored, sample, needs, limit)
    total, found = _tally(run, swept.records, asking, stored)
    limit.check(total)
    run.driver.shards.release()

    audited = asking.scattered(sample.ids[sample.audit])
    own_copies = (audited.multiplicities - 1.0) * run.question.ranges.hold_zero
    truth = swept.truth[sample.audit] + own_copies
    audit = recall_audit(truth, found[audited.ids] + own_copies, recall)
    facts = run.batch_facts() | {"pairs": limit.identical + total, "audit": audit}
    if run.other:
        facts["matched"] = int(np.count_nonzero(found))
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
