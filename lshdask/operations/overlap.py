"""`dedupe --against`: for each stored row, the nearest row of a second table that is in range.

The pairs are not listed, as a few rows of that table beside a crowd would make millions.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from lshdask.core.errors import InputError
from lshdask.cpu.kernels import kernel
from lshdask.methods import best
from lshdask.methods.estimator import Question
from lshdask.methods.nearest import remeasured
from lshdask.operations.audit import recall_audit
from lshdask.operations.copies import Copies
from lshdask.operations.planning import Needs, make_plan, starting_point
from lshdask.operations.run import Run
from lshdask.runtime.joins import CrossJoin, Side
from lshdask.runtime.reductions import Found, Reduction
from lshdask.runtime.rows import RowSet

_NEAREST, _COUNT = 0, 1  # the columns of a part


class Overlap(NamedTuple):
    ids: np.ndarray  # of the originals that are in range of the second table
    others: np.ndarray  # for each, the nearest of that table's rows; ties go to the earlier
    rdists: np.ndarray
    matched: int  # rows of the second table that are in range of some stored row
    audit: dict[str, Any]


@dataclass(frozen=True)
class _Matches(Reduction[np.ndarray, np.ndarray]):
    """Gives uint64 [line, 2], with a line for each query and then one for each stored row.

    A query uses only _COUNT, for the stored rows in its range. A stored row uses only _NEAREST, for
    its nearest query. `best.key_of` packs that with its rdist, so the least value is the nearest.
    """

    question: Question

    @property
    def sides(self) -> tuple[Side, ...]:
        return Side.QUERY, Side.ROW

    def empty(self, rows: int) -> np.ndarray:
        return np.tile(np.array([best.EMPTY, 0], np.uint64), (rows, 1))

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
    if run.other.rows > best.MOST_ROWS:
        raise InputError(f"--against takes at most {best.MOST_ROWS:,} rows")
    untuned = starting_point(run, run.query_count)
    plan = make_plan(run, untuned, stored, Needs(run.query_count, recall))
    method = plan.method(run.options, run.query_count)
    join = CrossJoin(RowSet.all(run.other, foreign=True), stored.distinct)
    stage = f"Matching the other table by {method.estimator.name}"
    total = run.driver.run(join, method, _Matches(run.question), stage)
    run.driver.shards.release()

    counts = total[: run.other.rows, _COUNT].astype(float)
    keys = total[run.other.rows :, _NEAREST]
    is_matched = keys != best.EMPTY
    audited = plan.sample.audit
    return Overlap(
        ids=stored.distinct.ids[is_matched],
        others=best.rows_of(keys[is_matched]),
        rdists=best.rdists_of(keys[is_matched]),
        matched=int(np.count_nonzero(counts)),
        audit=recall_audit(plan.truth[audited, 0], counts[plan.sample.ids[audited]], recall),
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
        key = best.key_of(rdists[i], ids[queries[i]])
        part[lines[i], _NEAREST] = min(part[lines[i], _NEAREST], key)
