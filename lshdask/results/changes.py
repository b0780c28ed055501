"""What changed between two results of `score`, and which of it is more than noise."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import pyarrow as pa

from lshdask.core.errors import InputError
from lshdask.core.metrics import metric_named
from lshdask.core.options import Ranges
from lshdask.hashing import family_name
from lshdask.methods.estimator import Question
from lshdask.methods.exact import Exact
from lshdask.operations.matching import NEW
from lshdask.results.identity import match_rows
from lshdask.results.score_result import BLOCK_RECORDS, ScoreResult
from lshdask.store.reader import Store

KINDS = ("moved", "new", "gone")

_WHOLE = 2  # an estimate may drop a neighbour or so without its interval showing it
_HALF_WIDTH_DEVIATIONS = 1.96  # in half of a 95% interval
_LONG_TAILS = 1.5  # times the largest of n normal errors, which is near sqrt(2 ln n) deviations
_RECOUNTED = 1000  # moves, the least sure, that are checked against exact counts
_SCHEMA = pa.schema(
    {"key": pa.large_string(), "change": pa.large_string()}
    | dict.fromkeys(("before", "count", "noise", "range_min", "range_max"), pa.float64())
)


class Changed(NamedTuple):
    """The rows with one kind of change in one range. NaN stands for no count."""

    ids: np.ndarray  # today's; but for rows that are gone, the earlier ones
    before: np.ndarray
    now: np.ndarray
    noise: np.ndarray  # the largest difference that estimation could explain

    def take(self, which: slice | np.ndarray) -> "Changed":
        return Changed(*(column[which] for column in self))


class SharedRange(NamedTuple):
    """A range that both results count in the same way."""

    span: list[float]
    position: int  # among today's ranges
    earlier_position: int
    changed: dict[str, Changed]  # for each of KINDS; the surest moves come first


@dataclass(frozen=True, eq=False)
class Comparison:
    """Today's result beside an earlier one. It holds a few numbers for each row, and no keys."""

    result: ScoreResult
    earlier: ScoreResult
    earlier_row: np.ndarray  # [today's id] the row's earlier id, or NEW
    new: np.ndarray  # today's ids
    gone: np.ndarray  # earlier ids
    ranges: list[SharedRange]

    @classmethod
    def of(cls, result: ScoreResult, earlier: ScoreResult) -> Self:
        earlier_row = match_rows(result, earlier, _both_stores(result, earlier))
        is_gone = np.ones(earlier.rows, bool)
        is_gone[earlier_row[earlier_row != NEW]] = False
        new, gone = np.flatnonzero(earlier_row == NEW), np.flatnonzero(is_gone)
        comparison = cls(result, earlier, earlier_row, new, gone, [])
        comparison.ranges.extend(map(comparison._in_range, shared_spans(result, earlier)))
        return comparison

    def totals(self) -> dict[str, int]:
        """How many records `blocks` has of each kind."""
        return {kind: sum(len(each.changed[kind].ids) for each in self.ranges) for kind in KINDS}

    def blocks(self) -> Iterator[pa.Table]:
        """A record for each key and range that is moved, new or gone.

        The first block of each kind is in the order of `changed`, and the rest in that of the rows.
        """
        for shared in self.ranges:
            for kind in KINDS:
                yield self.leading(shared, kind, BLOCK_RECORDS)
                rest = shared.changed[kind].take(slice(BLOCK_RECORDS, None))
                rest = rest.take(np.argsort(rest.ids))
                for these, keys in self._holder(kind).pieces(rest.ids, ["key"]):
                    yield _records(keys, kind, rest.take(these), shared.span)

    def leading(self, shared: SharedRange, kind: str, most: int) -> pa.Table:
        """The first records of one kind in one range."""
        changed = shared.changed[kind].take(slice(most))
        return _records(self._holder(kind).take(changed.ids, ["key"]), kind, changed, shared.span)

    def _holder(self, kind: str) -> ScoreResult:
        return self.earlier if kind == "gone" else self.result

    def _in_range(self, span: list[float]) -> SharedRange:
        position = self.result.facts["ranges"].index(span)
        earlier_position = self.earlier.facts["ranges"].index(span)
        now, deviation = _estimates(self.result, position)
        before, earlier_deviation = _estimates(self.earlier, earlier_position)
        none_new, none_gone = np.full(len(self.new), np.nan), np.full(len(self.gone), np.nan)
        new = Changed(self.new, none_new, now[self.new], none_new)
        gone = Changed(self.gone, before[self.gone], none_gone, none_gone)

        before = before[self.earlier_row]
        noise = self._noise(np.hypot(deviation, earlier_deviation[self.earlier_row]))
        has_moved = (np.abs(now - before) > noise) | (np.isnan(now) != np.isnan(before))
        ids = np.flatnonzero(has_moved & (self.earlier_row != NEW))
        moved = _surest_first(Changed(ids, before[ids], now[ids], noise[ids]))
        moved = self._confirmed(moved, position, earlier_position)
        changed = {"moved": moved, "new": new, "gone": gone}
        return SharedRange(span, position, earlier_position, changed)

    def _confirmed(self, moved: Changed, position: int, earlier_position: int) -> Changed:
        """Without the rows whose true counts have not moved, as far as they can be recounted.

        A tight cluster at a row's threshold may be missed whole, which no interval shows.
        """
        doubted = np.flatnonzero(~np.isnan(moved.now - moved.before))[-_RECOUNTED:]
        ids = moved.ids[doubted]
        now = true_counts(self.result, position, ids)
        before = true_counts(self.earlier, earlier_position, self.earlier_row[ids])
        has_stayed = np.abs(now - before) <= np.minimum(moved.noise[doubted], _WHOLE)
        return moved.take(np.delete(np.arange(len(moved.ids)), doubted[has_stayed]))

    def _noise(self, deviation: np.ndarray) -> np.ndarray:
        """From the standard errors of the differences between two counts."""
        keys = self.result.rows + len(self.gone)
        noise = _LONG_TAILS * np.sqrt(2 * np.log(keys + 1)) * deviation
        # The few exact counts among estimates are allowed as much, or any change would move them.
        has_recounts = any(each.facts.get("recounted") for each in (self.result, self.earlier))
        noise[(noise > 0) | has_recounts] += _WHOLE
        return noise


def shared_spans(result: ScoreResult, earlier: ScoreResult) -> list[list[float]]:
    """The ranges that both results count in the same way."""
    now, then = result.facts, earlier.facts
    alike = all(now[name] == then[name] for name in ("metric", "exclude_self"))
    return [span for span in now["ranges"] if alike and span in then["ranges"]]


def true_counts(result: ScoreResult, position: int, ids: np.ndarray) -> np.ndarray:
    """The exact counts of some rows in one range; NaN if the vectors are not there to recount."""
    facts = result.facts
    count, deviation = _estimates(result, position)
    if not len(ids) or (facts["method"] == "exact" and not deviation[ids].any()):
        return count[ids]
    store = result.store()
    if store is None or facts.get("by"):  # a store lacks the labels within which rows counted
        return np.full(len(ids), np.nan)

    metric = metric_named(facts["metric"])
    least, most = facts["ranges"][position]
    ranges = Ranges(metric, ((least, most),))
    family = family_name(metric.name, None, store.dimensions)
    question = Question(ranges, store.dimensions, store.rows, store.shard_rows, family, seed=0)
    exact = Exact(question, groups=1)
    queries = metric.prepare(store.take(ids), ids, store.dimensions)
    recounted = np.zeros(len(ids))
    for first, piece in store.pieces(range(store.rows)):
        rows = metric.prepare(piece, first + np.arange(len(piece)), store.dimensions)
        for pairs in exact.pairs(None, rows, queries):
            recounted += np.bincount(pairs.query, minlength=len(ids))
    if facts["exclude_self"]:
        recounted -= ranges.hold_zero
    return recounted


def check_comparable(result: ScoreResult, earlier: ScoreResult) -> None:
    if not shared_spans(result, earlier):
        raise InputError("the two results share no range, or differ in metric or --exclude-self")


def _both_stores(result: ScoreResult, earlier: ScoreResult) -> tuple[Store, Store] | None:
    store, earlier_store = result.store(), earlier.store()
    return (store, earlier_store) if store and earlier_store else None


def _estimates(result: ScoreResult, range_index: int) -> tuple[np.ndarray, np.ndarray]:
    """[id] the counts and their standard errors."""
    count = result.numbers("count", range_index)
    return count, (result.numbers("high", range_index) - count) / _HALF_WIDTH_DEVIATIONS


def _surest_first(moved: Changed) -> Changed:
    beyond_noise = np.abs(moved.now - moved.before) - moved.noise
    relative = beyond_noise / (np.minimum(moved.now, moved.before) + 1)
    return moved.take(np.argsort(-relative, kind="stable"))


def _records(keys: pa.Table, kind: str, changed: Changed, span: list[float]) -> pa.Table:
    numbers = [pa.array(column, from_pandas=True) for column in changed[1:]]
    ends = [np.full(len(keys), float(end)) for end in span]
    columns = [keys["key"], pa.repeat(kind, len(keys)), *numbers, *ends]
    return pa.table(columns, schema=_SCHEMA)
