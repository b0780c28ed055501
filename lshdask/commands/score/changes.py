"""What changed between two results of `score`, and which of it is more than noise.

A row is known by its key. But a key that repeats, or that is only the row's number, does not tell
rows apart once some have left. Such rows are known by their vectors first, if the stores are there.
"""

from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import xxhash

from lshdask.commands.score.score_facts import ScoreResult
from lshdask.commands.score.update import NEW
from lshdask.errors import InputError
from lshdask.hashing import family_name
from lshdask.metrics import Ranges, metric_named
from lshdask.results.facts import Facts
from lshdask.results.result import BLOCK_RECORDS
from lshdask.search.estimator import Question
from lshdask.search.exact import Exact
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


def match_rows(
    result: ScoreResult, earlier: ScoreResult, stores: tuple[Store, Store] | None
) -> np.ndarray:
    """[today's id] the row's earlier id, or NEW. `stores` are today's and the earlier one."""
    numbered = _is_numbered(result) and _is_numbered(earlier)
    read_keys = _row_numbers if numbered else _key_digests
    keys, earlier_keys = read_keys(result), read_keys(earlier)
    matcher = _Matcher(len(result), len(earlier))
    if stores is None:
        matcher.match(keys, earlier_keys)
        return matcher.earlier_row

    if numbered:
        doubtful = [np.arange(len(result)), np.arange(len(earlier))]
    else:
        repeated = np.union1d(_repeated(keys), _repeated(earlier_keys))
        doubtful = [np.flatnonzero(np.isin(each, repeated)) for each in (keys, earlier_keys)]
    with ThreadPoolExecutor(len(stores)) as pool:
        vectors, earlier_vectors = pool.map(_vector_digests, stores, doubtful)
    matcher.match(keys ^ vectors, earlier_keys ^ earlier_vectors)
    if numbered:
        renumbered = matcher.match(vectors, earlier_vectors)
        if renumbered > np.count_nonzero(matcher.earlier_row == NEW):
            return matcher.earlier_row  # the rows have shifted, so an equal number means nothing
    matcher.match(keys, earlier_keys)
    return matcher.earlier_row


class _Matcher:
    """Pairs rows off in rounds. Each round takes only the rows that are still unmatched."""

    def __init__(self, rows: int, earlier_rows: int) -> None:
        self.earlier_row = np.full(rows, NEW)
        self._is_taken = np.zeros(earlier_rows, bool)

    def match(self, digests: np.ndarray, earlier_digests: np.ndarray) -> int:
        """Pair the nth row that has a digest with the nth earlier one, and count the pairs."""
        ids, ours = _sorted(digests, self.earlier_row == NEW)
        earlier_ids, theirs = _sorted(earlier_digests, ~self._is_taken)
        places = np.arange(len(ours)) - ours.searchsorted(ours)  # among those with equal digests
        places += theirs.searchsorted(ours)
        is_found = places < theirs.searchsorted(ours, side="right")
        partners = earlier_ids[places[is_found]]
        self.earlier_row[ids[is_found]] = partners
        self._is_taken[partners] = True
        return len(partners)


def _sorted(digests: np.ndarray, among: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The ids in a mask, in the order of their digests, and those digests."""
    ids = np.flatnonzero(among)
    ids = ids[np.argsort(digests[ids], kind="stable")]
    return ids, digests[ids]


def _repeated(digests: np.ndarray) -> np.ndarray:
    ordered = np.sort(digests)
    return ordered[1:][ordered[1:] == ordered[:-1]]


def _is_numbered(result: ScoreResult) -> bool:
    """Whether each key is its row's number, as when the source has no keys."""
    for _, block in result.blocks(["row", "key"]):
        numbers, keys = (block[name].cast(pa.large_string()) for name in ("row", "key"))
        if not pc.all(pc.equal(numbers, keys), min_count=0).as_py():
            return False
    return True


def _row_numbers(result: ScoreResult) -> np.ndarray:
    return result.numbers("row").astype(np.uint64)


def _key_digests(result: ScoreResult) -> np.ndarray:
    keys = (block["key"].cast(pa.large_binary()) for _, block in result.blocks(["key"]))
    return np.concatenate([_digests(block.to_numpy()) for block in keys])


def _vector_digests(store: Store, ids: np.ndarray) -> np.ndarray:
    """uint64 [id]: the digests of the vectors of some rows, and 0 for the others."""
    digests = np.zeros(store.rows, np.uint64)
    if len(ids):
        pieces = store.with_mean(None).picked(ids)
        digests[ids] = np.concatenate([_digests(piece) for piece in pieces])
    return digests


def _digests(items: Iterable[Any]) -> np.ndarray:
    return np.fromiter(map(xxhash.xxh3_64_intdigest, items), np.uint64)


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
        is_gone = np.ones(len(earlier), bool)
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
        position = self.result.facts.ranges.index(span)
        earlier_position = self.earlier.facts.ranges.index(span)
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
        keys = len(self.result) + len(self.gone)
        noise = _LONG_TAILS * np.sqrt(2 * np.log(keys + 1)) * deviation
        # The few exact counts among estimates are allowed as much, or any change would move them.
        has_recounts = any(each.score.recounted for each in (self.result, self.earlier))
        noise[(noise > 0) | has_recounts] += _WHOLE
        return noise


def shared_spans(result: ScoreResult, earlier: ScoreResult) -> list[list[float]]:
    """The ranges that both results count in the same way."""
    now, then = result.facts, earlier.facts
    alike = (now.metric, now.exclude_self) == (then.metric, then.exclude_self)
    alike &= bool(now.mean) == bool(then.mean)
    return [span for span in now.ranges if alike and span in then.ranges]


def true_counts(result: ScoreResult, position: int, ids: np.ndarray) -> np.ndarray:
    """The exact counts of some rows in one range; NaN if the vectors are not there to recount."""
    facts = result.facts
    count, deviation = _estimates(result, position)
    if not len(ids) or (facts.is_exact and not deviation[ids].any()):
        return count[ids]
    store = result.store()
    if store is None or result.score.by:  # a store lacks the labels within which rows counted
        return np.full(len(ids), np.nan)

    metric = metric_named(facts.metric)
    least, most = facts.ranges[position]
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
    if facts.exclude_self:
        recounted -= ranges.hold_zero
    return recounted


def check_comparable(result: ScoreResult, earlier: ScoreResult) -> None:
    if shared_spans(result, earlier):
        return
    now, then = result.facts, earlier.facts
    flag = "--angle" if then.metric == "angle" else f"--metric {then.metric} --radius"
    least, most = then.ranges[0]
    flags = f"{flag} {least:.10g}:{most:.10g}" if least else f"{flag} {most:.10g}"
    if then.exclude_self:
        flags += " --exclude-self"
    elif now.exclude_self:
        flags += " and no --exclude-self"
    if then.mean:
        flags += " --center"
    elif now.mean:
        flags += " and no --center"
    raise InputError(
        f"the counts cannot be compared, as {result.name} has those {_counted_text(now)}, and "
        f"{earlier.name} those {_counted_text(then)}; score the newer table with {flags}"
    )


def _counted_text(facts: Facts) -> str:
    text = ", ".join(map(facts.range_text, facts.ranges))
    if facts.metric != "angle":
        text += f" by {facts.metric} distance"
    if facts.mean:
        text += " after centring"
    return f"{text} without the row itself" if facts.exclude_self else text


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
