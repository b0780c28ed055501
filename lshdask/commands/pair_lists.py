"""The sweeps that keep the pairs that they meet, for `pairs`, `dedupe` and `neighbors`."""

import tempfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from itertools import chain
from typing import IO, NamedTuple

import numpy as np
from msgspec import Struct

from lshdask.commands.copies import Copies
from lshdask.commands.plan import Plan, Sample, exact_is_enough, make_plan
from lshdask.commands.run import Run
from lshdask.errors import TooManyPairs
from lshdask.files import naming
from lshdask.methods import configure
from lshdask.metrics import Rows
from lshdask.results.facts import Facts, Shortfall, wanted_text
from lshdask.runtime.checkpoint import Records
from lshdask.runtime.joins import CrossJoin, Found, Join, Reduction, SelfJoin
from lshdask.runtime.rows import RowSet
from lshdask.runtime.shards import Method
from lshdask.search.estimator import Goal, Question
from lshdask.search.nearest import firsts, remeasured

_PAIRS_SEEN = 5e6  # enough for a histogram
_FEWEST_QUERIES = 24
_MARGIN = 0.7  # of the pairs that would fit, since the sample may fall short

# Positive floats are in the order of their bit patterns, so a pattern's high bits name a bin.
_IGNORED_BITS = 19  # of the 23 in the fraction, which leaves 16 bins to a doubling
_BINS = 255 << (23 - _IGNORED_BITS)
_BIN_STARTS = (np.arange(_BINS, dtype=np.int32) << _IGNORED_BITS).view(np.float32)

# `row` is the earlier of the two rows; or, where queries ask, the position of the query.
PAIR = np.dtype([("row", "<i8"), ("other", "<i8"), ("rdist", "<f4")])

BEYOND_CHANCE = 3  # standard errors

_ROUND_BYTES = 2**28  # of queries on the cluster at once
_TASK_PAIRS = 2**23  # that one task may be expected to list
_CROWD = 4096  # neighbours beyond which one cluster's pairs could overfill a task
# Where there could be this many pairs, the pilot itself may be long, so a few rows go first.
_MANY_PAIRS = 1e9
_GLANCE_ROWS = 48
_GLANCE_CAUTION = 3  # standard errors by which those few must show too many pairs

_ROOM = 2**22  # pairs that are sorted in memory
_FILES = 64


@dataclass(frozen=True)
class DistanceHistogram(Reduction[np.ndarray, np.ndarray]):
    """How many of all the queries' neighbours lie in each bin of rdists."""

    question: Question

    per_row = False

    def empty(self, rows: int) -> np.ndarray:
        return np.zeros(_BINS)

    def add(self, part: np.ndarray, found: Found) -> None:
        rows = found.shard.rows
        pairs = remeasured(self.question.window, found.pairs, found.queries, rows)
        bins = pairs.rdist.view(np.int32) >> _IGNORED_BITS
        part += np.bincount(bins, rows.copies[pairs.row], _BINS)

    def merge(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return a + b

    def finish(self, total: np.ndarray) -> np.ndarray:
        return total


def advise_a_range(run: Run, plan: Plan, rows: RowSet, share: float) -> str:
    """In words, a range that holds somewhat less than this share of the pairs."""
    metric = run.question.metric
    queries = plan.sampled.first(max(int(_PAIRS_SEEN / plan.truth.mean()), _FEWEST_QUERIES))
    histogram = run.driver.without_checkpoint().run(
        CrossJoin(queries, rows), run.exact, DistanceHistogram(run.question), "Measuring distances"
    )
    within = histogram.cumsum()
    first_too_far = np.argmax(within > _MARGIN * share * within[-1])
    least = run.question.ranges.spans[0][0]
    most = float(metric.to_distance(np.float64(_BIN_STARTS[first_too_far])))
    if most <= least:
        return "no range would fit, so raise it, or use `dedupe`"
    third_digit = 10 ** (np.floor(np.log10(most)) - 2)
    just_under = np.ceil(most / third_digit - 1) * third_digit
    span = f"{least:g}:{just_under:.3g}" if least else f"{just_under:.3g}"
    flag = "--angle" if metric.name == "angle" else "--radius"
    return f"{flag} {span} would fit"


class RecallAudit(Struct):
    """The share of some random rows' true pairs that was found."""

    rows: int
    true_pairs: int
    recall: float | None
    wanted: float
    met: bool

    @staticmethod
    def of(truth: np.ndarray, found: np.ndarray, wanted: float) -> "RecallAudit":
        """From each row's numbers of pairs. A shortfall counts when chance could not explain it."""
        true_pairs, found_pairs = float(truth.sum()), float(found.sum())
        recall = found_pairs / true_pairs if true_pairs else None
        # A row's pairs are found or missed together more often than independent ones would be, so
        # the variance between rows is used where it is above the binomial one.
        binomial = true_pairs * wanted * (1 - wanted)
        between_rows = np.square(found - (recall or 0) * truth).sum()
        standard_error = np.sqrt(max(binomial, between_rows))
        met = bool(found_pairs + BEYOND_CHANCE * standard_error >= wanted * true_pairs)
        return RecallAudit(len(truth), round(true_pairs), recall, wanted, met)

    def shortfalls(self) -> list[Shortfall]:
        if self.met or self.recall is None or self.recall >= self.wanted:
            return []
        text = f"a recall of {self.recall:.1%} on {self.true_pairs:,} pairs"
        return [Shortfall("recall", f"{text}, below the {self.wanted:.1%} wanted")]

    def text(self) -> str:
        if self.recall is None:
            return f"not measured, as none of the {self.rows:,} audited rows has a pair"
        text = f"{self.recall:.1%} {wanted_text(self.wanted, not self.shortfalls())}"
        return f"{text} of the {self.true_pairs:,} true pairs of {self.rows:,} random rows"

    def trust(self, facts: Facts) -> tuple[str, str]:
        return "Recall", "exact: none is missed" if facts.is_exact else self.text()


@dataclass(frozen=True)
class PairLimit:
    """--max-pairs, and the pairs that count towards it without being swept."""

    most: float = np.inf
    identical: int = 0  # pairs of identical rows

    def check(self, swept: int) -> None:
        if self.identical + swept > self.most:
            raise TooManyPairs(
                f"this range holds more pairs than --max-pairs ({self.most:,}), though a sample "
                f"of the rows showed fewer; raise it, or narrow the range"
            )


@dataclass(frozen=True)
class PairList(Reduction[Records, Records]):
    """Records of type PAIR, with their true distances."""

    question: Question
    is_self_join: bool
    limit: PairLimit = PairLimit()
    pairs_per_query: float | None = None  # about the most to expect, if they may be many
    first_query: int = 0  # the position of the task's first query

    per_row = False

    @property
    def most_queries(self) -> float:
        return _TASK_PAIRS / self.pairs_per_query if self.pairs_per_query else np.inf

    def narrowed(self, queries: range, shards: list[int]) -> "PairList":
        return replace(self, first_query=queries.start)

    def empty(self, rows: int) -> Records:
        return Records()

    def add(self, part: Records, found: Found) -> None:
        queries, rows = found.queries, found.shard.rows
        pairs = remeasured(self.question.window, found.pairs, queries, rows)
        records = np.empty(len(pairs.query), PAIR)
        row_ids = rows.ids[pairs.row]
        if self.is_self_join:
            query_ids = queries.ids[pairs.query]
            records["row"] = np.minimum(query_ids, row_ids)
            records["other"] = np.maximum(query_ids, row_ids)
        else:
            records["row"] = self.first_query + found.query_positions[pairs.query]
            records["other"] = row_ids
        records["rdist"] = pairs.rdist
        part.append(records)
        self.limit.check(part.count)

    def sealed(self, part: Records) -> Records:
        return Records([np.concatenate([np.empty(0, PAIR), *part.held])], count=part.count)

    def merge(self, a: Records, b: Records) -> Records:
        self.limit.check(a.count + b.count)
        return a + b

    def finish(self, total: Records) -> Records:
        return total


class SweptPairs(NamedTuple):
    method: Method  # whose tables are still on the workers
    records: Records  # each pair of distinct rows once, in no order
    truth: np.ndarray  # for each row of the sample, its true neighbours, but for its own copies


def list_pairs(
    run: Run, copies: Copies, sample: Sample, goal: Goal, limit: PairLimit
) -> SweptPairs:
    """The pairs among `copies.distinct`, or between them and the run's second table."""
    plan = _plan(run, copies, sample, goal, limit)
    method = plan.method(run.options, run.query_count)
    truth = plan.truth[:, 0]
    densest = truth.max(initial=0)
    typical = truth.sum() / max(len(truth), 1)
    pairs_per_query = max(densest if densest > _CROWD else typical, 1)

    join: Join = SelfJoin(copies.distinct)
    if run.other:
        join = CrossJoin(RowSet.all(run.other, foreign=True), copies.distinct)
    pair_list = PairList(run.question, not run.other, limit, float(pairs_per_query))
    stage = f"Listing pairs by {method.estimator.name}"
    records = run.driver.run(join, method, pair_list, stage)
    return SweptPairs(method, records, truth)


def _plan(run: Run, copies: Copies, sample: Sample, goal: Goal, limit: PairLimit) -> Plan:
    """Plan the sweep, or refuse it if the sample shows too many pairs."""
    exact = run.exact.estimator
    rows = int(copies.distinct.multiplicities.sum())
    # The pairs are this many times a row's mean count. A self-join lists a pair for two counts.
    askers = run.query_count or rows / 2
    if askers * rows > max(limit.most, _MANY_PAIRS):
        glance = make_plan(run, exact, copies, goal, Sample(sample.ids[:_GLANCE_ROWS], 0))
        _refuse_too_many(run, glance, copies, askers, limit, _GLANCE_CAUTION)

    distinct = max(len(copies.distinct), 1)
    shard_rows = min(distinct, run.question.shard_rows)
    without_copies = replace(run.question, rows=distinct, shard_rows=shard_rows)
    enough = exact_is_enough(without_copies, run.options, run.query_count)
    untuned = exact if enough else configure(run.question, run.options)
    plan = make_plan(run, untuned, copies, goal, sample)
    _refuse_too_many(run, plan, copies, askers, limit, caution=0)
    return plan


def _refuse_too_many(
    run: Run, plan: Plan, copies: Copies, askers: float, limit: PairLimit, caution: float
) -> None:
    """Refuse if the predicted pairs are over the limit by `caution` standard errors."""
    counts = plan.truth[:, 0]
    if not len(counts):
        return
    predicted = askers * counts.mean()
    standard_error = askers * counts.std() / np.sqrt(len(counts))
    if limit.identical + predicted - caution * standard_error <= limit.most:
        return
    share_that_fits = (limit.most - limit.identical) / predicted
    advice = advise_a_range(run, plan, copies.distinct, share_that_fits)
    two_digits = float(f"{limit.identical + predicted:.2g}")
    raise TooManyPairs(
        f"about {two_digits:,.0f} pairs are in this range, more than --max-pairs "
        f"({limit.most:,}); {advice}"
    )


def neighbour_list(
    run: Run, method: Method, queries: Rows, rows: RowSet, k: int | None
) -> np.ndarray:
    """Type PAIR: the neighbours of each query in turn, or its first k, nearest first."""
    found = [np.empty(0, PAIR)]
    pair_list = PairList(run.question, is_self_join=False)
    stage = f"Searching by {method.estimator.name}"
    for first, some in in_rounds(method, queries):
        for records in run.driver.run(
            CrossJoin(some, rows, reflexive=True), method, pair_list, stage
        ):
            found.append(records.copy())
            found[-1]["row"] += first
    pairs = np.concatenate(found)
    # Among rows at the same distance, the query itself comes first.
    is_another = ~is_itself(pairs, queries)
    return pairs[firsts(pairs["row"], pairs["rdist"], is_another, pairs["other"], k=k)]


def is_itself(pairs: np.ndarray, queries: Rows) -> np.ndarray:
    """For each pair that `neighbour_list` gives, whether the neighbour is the query's own row."""
    if queries.foreign:
        return np.zeros(len(pairs), bool)
    return pairs["other"] == queries.ids[pairs["row"]]


def in_rounds(method: Method, queries: Rows) -> Iterator[tuple[int, Rows]]:
    """The queries in runs of whole blocks that the cluster can hold, each with its start."""
    block = method.estimator.block
    step = max(_ROUND_BYTES // (block * method.estimator.question.row_bytes), 1) * block
    for first in range(0, len(queries.ids), step):
        yield first, queries.take(slice(first, first + step))


def in_order(parts: Iterable[np.ndarray], run: Run) -> Iterator[np.ndarray]:
    """Arrays of type PAIR, by `row` and then by `other`.

    The files lie beside the run's checkpoint if that is on this machine.
    """
    checkpoint = run.driver.checkpoint
    is_local = checkpoint is not None and "://" not in checkpoint.folder
    folder = checkpoint.folder if checkpoint and is_local else tempfile.gettempdir()
    with naming(folder):
        yield from _sort(iter(parts), range(run.asking.rows), folder)


def _sort(parts: Iterator[np.ndarray], rows: range, folder: str) -> Iterator[np.ndarray]:
    """All of the pairs have their `row` among `rows`."""
    held = [np.empty(0, PAIR)]
    count = 0
    for part in parts:
        held.append(part)
        count += len(part)
        if count > _ROOM and len(rows) > 1:
            draining = (held.pop() for _ in range(len(held)))
            yield from _sort_in_files(chain(draining, parts), rows, folder)
            return
    pairs = np.concatenate(held)
    others = pairs["other"].max(initial=0) + 1
    yield pairs.take(np.argsort((pairs["row"] - rows.start) * others + pairs["other"]))


def _sort_in_files(parts: Iterator[np.ndarray], rows: range, folder: str) -> Iterator[np.ndarray]:
    step = -(-len(rows) // _FILES)
    spans = [rows[start : start + step] for start in range(0, len(rows), step)]
    with ExitStack() as opened:
        files = [opened.enter_context(tempfile.TemporaryFile(dir=folder)) for _ in spans]
        for part in parts:
            file_numbers = ((part["row"] - rows.start) // step).astype(np.uint8)
            by_file = part.take(np.argsort(file_numbers, kind="stable"))
            ends = np.bincount(file_numbers).cumsum()
            for file, piece in zip(files, np.split(by_file, ends[:-1])):
                file.write(piece.tobytes())
        for file, span in zip(files, spans):
            yield from _sort(_read(file), span, folder)
            file.close()


def _read(file: IO[bytes]) -> Iterator[np.ndarray]:
    file.seek(0)
    pairs_at_once = _ROOM // 4 + 1
    while data := file.read(pairs_at_once * PAIR.itemsize):
        yield np.frombuffer(data, PAIR)
