"""A self-join of a table that no worker can hold: the rows move to their parts, round by round.

In each of the method's rounds, the workers first *deal* the rows: a task reads some from the store,
and writes them to a scratch file in the order of their parts. Then a task reads one part from all
the files, and joins it by itself. No vector passes through the client.

A part that is too large for one task is cut into *pieces*, and a task joins one or two of those.
A pair may share a part in several rounds. The method reports it only in the first where it meets.
A round may set the rows that have a grade apart, in a part whose pieces meet those of all parts.

`search/scan/tuning.py` decides whether there are rounds, and how many parts each has.

A row's *id* is its number in the store, and its *position* is its place among the joined rows.
"""

import shutil
from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from functools import cached_property
from itertools import combinations, islice, zip_longest
from math import ceil
from typing import Any, NamedTuple

import numpy as np

from lshdask.cpu.hardware import one_blas_thread
from lshdask.cpu.simd import aligned
from lshdask.errors import LshdaskError, redact, size_text
from lshdask.files import is_local, locate, naming, remove, remove_unclaimed, temporary_store
from lshdask.metrics import Rows
from lshdask.progress import Progress
from lshdask.runtime import tasks
from lshdask.runtime.checkpoint import digest
from lshdask.runtime.cluster import Cluster
from lshdask.runtime.joins import Batch, Found, Reduction, Shard, Side, cut
from lshdask.runtime.rows import Loaded, PackedRows
from lshdask.runtime.shards import Shards
from lshdask.runtime.sweeps import Delivery, Sweep
from lshdask.runtime.workers import rows_held
from lshdask.search.estimator import MOST_TASK_ROWS, Estimator, Fitting, Pairs, Question, Share
from lshdask.store.reader import checksum

_MOST_DEALT = 2**28  # bytes that one task deals
_REQUESTS = 8  # segments that are fetched at once from an object store


@dataclass(frozen=True)
class Segment:
    """The rows of one part that one task has dealt, which lie together in its file."""

    url: str = field(repr=False)  # as it may hold a password
    start: int  # in bytes
    rows: int
    checksum: int


Piece = list[Segment]


@dataclass(frozen=True)
class Meeting:
    """One task of a round. It holds a piece, and finds either or both of two kinds of pairs."""

    piece: Piece
    other: Piece | None  # if there is one, all the pairs between it and `piece` are wanted
    share: Share | None  # if there is one, this share of the pairs within `piece` is wanted


class Joined(NamedTuple):
    """What a task found for some rows."""

    positions: np.ndarray | None  # those of the part's lines; None if it is not per row
    part: Any  # the reduction's


class Shuffle(Sweep):
    """A sweep whose batches are the parts of each round. Only a batch's number has a meaning."""

    @cached_property
    def key(self) -> str:
        return digest(self.join, self.method, self.reduction)

    @cached_property
    def batches(self) -> list[Batch]:
        count = self._estimator.rounds * self._estimator.parts
        return [Batch(number, 0, range(0)) for number in range(count)]

    @property
    def scratch_bytes(self) -> int:
        """One round's files, which are removed before the next round's are written."""
        return len(self.join.rows) * _record(self._estimator.question).itemsize

    def merged(self, total: Any, parts: Any) -> Any:
        for positions, part in parts:
            if positions is None:
                total = self.reduction.merge(total, part)
            else:
                total[positions] = self.reduction.merge(total[positions], part)
        return total


def scratch_among(
    folders: Iterable[str], size: int, cluster: Cluster, owned: ExitStack
) -> str | None:
    """A private folder in the first of these that has room, and that workers share with the client.

    It lasts until `owned` closes.
    """
    for folder in folders:
        with suppress(OSError), ExitStack() as trial:
            remove_unclaimed(folder, lambda name: name.startswith("store-"))
            url = temporary_store(folder, trial)
            fs, path = locate(url)
            if is_local(fs) and shutil.disk_usage(path).free < size:
                continue
            names = [f"{url}/trial-{number}" for number in range(len(cluster.workers()))]
            for name, worker in zip(names, cluster.workers()):
                cluster.outcome(cluster.submit(_touch, name, on=worker.address))
            if all(fs.exists(locate(name)[1]) for name in names):
                owned.enter_context(trial.pop_all())
                return url
    return None


def _touch(url: str) -> None:
    fs, path = locate(url)
    fs.pipe_file(path, b"")


class Rounds:
    """Runs a shuffle's rounds on a cluster."""

    def __init__(
        self, shuffle: Shuffle, cluster: Cluster, shards: Shards, progress: Progress, scratch: str
    ) -> None:
        self._shuffle = shuffle
        self._estimator = shuffle.method.estimator
        self._cluster = cluster
        self._shards = shards
        self._progress = progress
        self._scratch = scratch

    def deliveries(self, done: np.ndarray, stage: str) -> Generator[Delivery, None, None]:
        """Yield each batch that is not `done`, once all of its tasks are."""
        is_left = ~done.reshape(self._estimator.rounds, -1)
        rounds = np.flatnonzero(is_left.any(1)).tolist()
        self._shards.release()
        self._progress.note(
            f"No worker can hold the table, so its rows are sorted into parts, in "
            f"{len(is_left)} rounds. That takes {size_text(self._shuffle.scratch_bytes)} of "
            f"scratch space in {redact(self._scratch.rpartition('/')[0])}"
        )
        # A round counts each row twice: when it is dealt, and when it is joined.
        round_work = 2 * len(self._shuffle.join.rows)
        done_rounds = len(is_left) - len(rounds)
        self._progress.stage(stage, len(is_left) * round_work, done_rounds * round_work)
        with self._cluster.demand() as show_demand:
            show_demand(self._estimator.parts)
            for round in rounds:
                task_rows = self._task_rows()
                segments = self._deal(round, task_rows // 2)
                parts = np.flatnonzero(is_left[round]).tolist()
                yield from self._join(round, parts, segments, task_rows)
                for url in {segment.url for of_part in segments for segment in of_part}:
                    remove(*locate(url))

    def _task_rows(self) -> int:
        """The rows that each thread of each worker can hold."""
        row_bytes = self._estimator.question.row_bytes
        fitting = (rows_held(row_bytes, w.memory) // w.threads for w in self._cluster.workers())
        return max(min(*fitting, MOST_TASK_ROWS), 2)

    def _deal(self, round: int, piece_rows: int) -> list[list[Segment]]:
        """Each part's segments, in the order of their rows. None is larger than a piece."""
        rows, crowds = self._shuffle.join.rows, self._shuffle.method.crowds
        assert crowds is not None
        size = min(piece_rows, max(_MOST_DEALT // self._estimator.question.row_bytes, 1))
        spans = cut(0, len(rows), size)

        def arguments(span: range) -> tuple[Any, ...]:
            grades = crowds[rows.ids[span.start : span.stop]]
            url = f"{self._scratch}/{round}-{span.start}"
            return self._estimator, round, rows.packed(span), span.start, grades, url

        segments: list[list[Segment]] = [[] for _ in range(self._estimator.parts)]
        for span, dealt in zip(spans, self._cluster.map(deal, map(arguments, spans))):
            for part, segment in dealt.items():
                segments[part].append(segment)
            self._progress.advance(len(span))
        return segments

    def _join(
        self, round: int, parts: list[int], segments: list[list[Segment]], task_rows: int
    ) -> Iterator[Delivery]:
        shuffle, estimator = self._shuffle, self._estimator
        assert shuffle.method.pivots is not None
        pivots = self._shards.shared(shuffle.method.pivots, estimator.question.metric)
        # The largest go first, so that the workers finish together.
        parts = sorted(parts, key=lambda part: -_rows_in(segments[part]))
        most_queries = shuffle.reduction.most_queries
        graded_part = estimator.graded_part(round)
        meetings = {}
        for part in parts:
            graded = [] if graded_part is None or part == graded_part else segments[graded_part]
            meetings[part] = _meetings(segments[part], graded, task_rows, most_queries)
        common = estimator, round, shuffle.reduction, pivots
        arguments = ((*common, meeting) for part in parts for meeting in meetings[part])
        results = self._cluster.map(join_meeting, arguments)
        for part in parts:
            found = [each for some in islice(results, len(meetings[part])) for each in some]
            yield Delivery([shuffle.batches[round * estimator.parts + part]], found)
            self._progress.advance(_rows_in(segments[part]))


def _rows_in(segments: Sequence[Segment]) -> int:
    return sum(segment.rows for segment in segments)


def _pieces(segments: list[Segment], piece_rows: int) -> list[Piece]:
    pieces: list[Piece] = []
    room = 0
    for segment in segments:
        if segment.rows > room:
            pieces.append([])
            room = piece_rows
        pieces[-1].append(segment)
        room -= segment.rows
    return pieces


def _meetings(
    segments: list[Segment], graded: list[Segment], task_rows: int, most_queries: float
) -> list[Meeting]:
    """The tasks in which a part's rows meet each other, and the `graded` rows, once."""
    is_whole = not graded and _rows_in(segments) <= task_rows
    pieces = _pieces(segments, task_rows if is_whole else task_rows // 2)
    graded_pieces = _pieces(graded, task_rows // 2)
    meetings = [Meeting(one, other, None) for one, other in combinations(pieces, 2)]
    for piece in pieces:
        # Within a piece each pair meets once, so a row meets half of the others.
        count = max(ceil(_rows_in(piece) / 2 / most_queries), 1)
        shares = [Share(number, count) for number in range(count)]
        # A task takes one of each while both last, to read and hash the piece once for the two.
        meetings += [Meeting(piece, *both) for both in zip_longest(graded_pieces, shares)]
    return meetings


def _record(question: Question) -> np.dtype:
    """A row in a scratch file."""
    vector = "vector", "<f4", question.metric.width(question.dimensions)
    traits = [("id", "<i8"), ("position", "<i8"), ("copies", "<i4"), ("grade", "<i4")]
    return np.dtype([vector, *traits])


@one_blas_thread()
def deal(
    estimator: Estimator, round: int, packed: PackedRows, first: int, grades: np.ndarray, url: str
) -> dict[int, Segment]:
    """Write some rows to a file, by their parts. `first` is the position of the first of them."""
    rows, positions = packed.unpacked().read(estimator.question.metric)
    parts = estimator.parts_of(rows, grades[positions], round)
    by_part = np.split(np.argsort(parts, kind="stable"), np.bincount(parts).cumsum()[:-1])
    segments = {}
    fs, path = locate(url)
    with naming(url), fs.open(path, "wb") as file:
        for part, members in enumerate(by_part):
            if not len(members):
                continue
            records = np.empty(len(members), _record(estimator.question))
            records["vector"] = rows.vectors[members]
            records["id"] = rows.ids[members]
            records["position"] = first + positions[members]
            records["copies"] = rows.copies[members]
            records["grade"] = grades[positions[members]]
            data = records.view(np.uint8).data
            segments[part] = Segment(url, file.tell(), len(members), checksum(data))
            file.write(data)
    return segments


@one_blas_thread()
def join_meeting(
    estimator: Estimator, round: int, reduction: Reduction, pivots: Rows, meeting: Meeting
) -> list[Joined]:
    """Find a meeting's pairs of this round, and reduce them."""
    question = estimator.question
    grades = np.zeros(question.rows, np.uint8)  # [id], which `_read` fills in
    held = _read(meeting.piece, question, grades)
    other = _read(meeting.other, question, grades) if meeting.other else None
    fitting = Fitting(pivots.contiguous(), grades, round=round)
    table = estimator.build(held.rows, tasks.tables_rng(estimator, shard=0, group=0), fitting)
    shard = Shard(0, *held, [table])

    # The rows that meet the held ones, each set with its pairs.
    met: list[tuple[Loaded, Iterator[Pairs]]] = []
    if meeting.share is not None:
        met.append((held, estimator.own_pairs(table, held.rows, meeting.share)))
    if other is not None:
        (across,) = estimator.pairs_across([(table, held.rows)], other.rows, once=True)
        met.append((other, across))

    if not reduction.per_row:
        part = reduction.empty(0)
        for visitors, pairs in met:
            for some in pairs:
                reduction.add(part, Found(some, *visitors, shard, group=0))
        return [Joined(None, reduction.sealed(part))]

    # A pair counts for both of its rows. Within one piece, both add to the same sums.
    of_held = Joined(held.positions, reduction.empty(len(held.positions)))
    joined = [of_held]
    for visitors, pairs in met:
        of_visitors = of_held
        if visitors is not held:
            of_visitors = Joined(visitors.positions, reduction.empty(len(visitors.positions)))
            joined.append(of_visitors)
        for some in pairs:
            found = Found(some, *visitors, shard, group=0)
            reduction.add(of_held.part, found._replace(side=Side.ROW))
            reduction.add(of_visitors.part, found._replace(side=Side.QUERY))
    return joined


def _read(piece: Piece, question: Question, grades: np.ndarray) -> Loaded:
    """A piece's rows. Their grades are noted in grades[id]."""
    count, record = _rows_in(piece), _record(question)
    vectors = aligned((count, *record["vector"].shape), np.float32)
    rows = Rows(vectors, np.empty(count, np.int64), np.empty(count, np.int32))
    positions = np.empty(count, np.int64)
    start = 0
    for records in _records(piece, record):
        these = slice(start, start + len(records))
        rows.vectors[these] = records["vector"]
        rows.ids[these] = records["id"]
        rows.copies[these] = records["copies"]
        positions[these] = records["position"]
        grades[records["id"]] = records["grade"]
        start = these.stop
    return Loaded(rows, positions)


def _records(piece: Piece, record: np.dtype) -> Iterator[np.ndarray]:
    fs, _ = locate(piece[0].url)
    step = 1 if is_local(fs) else _REQUESTS
    for first in range(0, len(piece), step):
        some = piece[first : first + step]
        paths = [locate(segment.url)[1] for segment in some]
        starts = [segment.start for segment in some]
        ends = [segment.start + segment.rows * record.itemsize for segment in some]
        for segment, data in zip(some, fs.cat_ranges(paths, starts, ends, on_error="return")):
            if isinstance(data, Exception) and not isinstance(data, FileNotFoundError):
                raise data
            if isinstance(data, Exception) or checksum(data) != segment.checksum:
                raise LshdaskError(
                    f"the scratch file {redact(segment.url)} is gone or damaged; run again"
                )
            yield np.frombuffer(data, record)
