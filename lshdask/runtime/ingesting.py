"""Fill a store's draft: on the workers where the source can be split, and else in the client.

A worker reads a part and says how many rows it has. That gives the next part its place, and the
worker then writes the chunks that are wholly its own, and sends the rows at its ends. Each part's
columns are chosen from its own rows. If the choices differ, the client reads the table as a whole.
"""

from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
from distributed import Future, wait
from msgspec import structs

from lshdask.errors import LshdaskError, held_warnings, warn
from lshdask.options import Location
from lshdask.progress import Progress
from lshdask.readers.blocks import Origin, Reading
from lshdask.readers.checking import Checked, checked, with_given_keys
from lshdask.readers.reading import Part, describe, given_keys, split, stamp_of
from lshdask.readers.tables import picking
from lshdask.readers.tables.table import Content
from lshdask.runtime.cluster import Cluster
from lshdask.runtime.workers import stored_shard_rows
from lshdask.store import provenance
from lshdask.store.provenance import (
    Provenance,
    is_store,
    precedent_of,
    precedent_of_reading,
    read_source,
)
from lshdask.store.reader import METADATA, Contents, Loan, Store
from lshdask.store.source_table import SourceTable
from lshdask.store.writer import Draft, Writer, Written, write_store

_MARKER = f"vectors/{METADATA}"  # a file by which a worker knows that it sees the client's draft
_PARTS_IN_MEMORY = 6  # a part's vectors may take a sixth of a thread's memory
_LAST_WRITES_SECONDS = 60  # how long to wait for writes that are under way, after a failure


class _NeedsOneReader(Exception):
    """The client must read the source in one go. If it is faulty, that also says how and where."""


class _PartRows(NamedTuple):
    """A part as a worker has read it. It stays on the worker until it is written."""

    blocks: list[Checked]
    warnings: list[str]


@dataclass(frozen=True)
class _TableSummary:
    """All that the client needs to know of some consecutive parts."""

    rows: int = 0
    origin: Origin | None = None  # None until there is a row
    dimensions: int = 0
    rounding: dict[str, float] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    def followed_by(self, part: "_TableSummary") -> "_TableSummary":
        alike = (self.origin, self.dimensions) == (part.origin, part.dimensions)
        if self.origin and part.origin and not alike:
            raise _NeedsOneReader
        rounding = dict(self.rounding)
        for metric, moved in part.rounding.items():
            rounding[metric] = max(moved, rounding.get(metric, 0))
        return _TableSummary(
            rows=self.rows + part.rows,
            origin=self.origin or part.origin,
            dimensions=self.dimensions or part.dimensions,
            rounding=rounding,
            warnings=self.warnings + part.warnings,
        )


def written(
    source: Any,
    store: Location,
    reading: Reading,
    metric: str | None,
    cluster: Cluster,
    progress: Progress,
    shard_rows: int | None = None,
    overwrite: bool = False,
    loan: Loan | None = None,
    center: bool = False,
) -> SourceTable:
    """Read `source` into a new store at `store`, which appears whole or not at all.

    The result has the store, and the way back to the source's other columns. With a `loan`, the
    vectors are checked but not copied. With no `metric` it is the angle, and the store records
    that nobody chose that.
    """
    if isinstance(reading.keys, Iterator):  # they may be needed twice
        reading = replace(reading, keys=list(reading.keys))
    is_named = metric is not None
    metric = metric or "angle"
    ingest = _Ingest(source, reading, metric, cluster, progress, stamp_of(source, reading))
    made = write_store(
        store,
        lambda draft: structs.replace(ingest.fill(draft), metric_named=is_named),
        source=describe(source),
        metric=metric,
        shard_rows=shard_rows,
        most_shard_rows=partial(stored_shard_rows, memory=cluster.worker_memory()),
        overwrite=overwrite,
        loan=loan,
        center=center,
    )
    return SourceTable(made, ingest.provenance)


@dataclass
class _Ingest:
    source: Any
    reading: Reading
    metric: str
    cluster: Cluster
    progress: Progress
    stamp: str | None
    provenance: Provenance | None = None  # once the draft is filled

    def fill(self, draft: Draft) -> Contents:
        """Write all the arrays, and say what they hold."""
        if not draft.loan:  # else there is nothing to parse or write, which workers could share
            with suppress(_NeedsOneReader), Writer(draft) as writer:
                return self._finish(writer, self._on_workers(writer))
        with Writer(draft) as writer:
            return self._finish(writer, self._in_client(writer))

    def _finish(self, writer: Writer, table: _TableSummary) -> Contents:
        assert table.origin
        if is_store(self.source):
            original = Store.open(self.source)
            precedent = precedent_of(original)
            self.provenance = provenance.provenance_of_copy(original, self.reading.limit)
        else:
            precedent = precedent_of_reading(table.origin, self.reading)
            self.provenance = provenance.provenance_of_reading(
                self.source, self.reading, table.origin.has_columns, self.stamp
            )
        about = provenance.as_attributes(precedent, self.provenance)
        contents = writer.finish(table.dimensions, about)
        read = table.origin.in_words(table.rows, table.dimensions)
        return structs.replace(contents, read=read, rounding=table.rounding)

    def _in_client(self, writer: Writer) -> _TableSummary:
        self.progress.stage("Reading", None)
        for block in read_source(self.source, self.reading, self.metric):
            writer.add(block)
            self.progress.advance(len(block.keys))
        return _TableSummary(writer.rows, block.origin, block.vectors.shape[1], block.rounding)

    def _on_workers(self, writer: Writer) -> _TableSummary:
        with held_warnings() as said:
            parts, keys, reading = self._split()
        # The client writes given keys itself, so the workers need only know that there are some.
        reading = replace(reading, keys=None if keys is None else [])
        writer.put(_MARKER, b"{}")
        self.progress.stage("Reading on the workers", len(parts))
        table = self._read_and_write(deque(parts), reading, writer)
        if table.origin is None:
            raise _NeedsOneReader
        if keys is not None:
            if len(keys) != table.rows:
                raise _NeedsOneReader
            writer.place("keys", 0, np.array(keys, object))
            table = replace(table, origin=with_given_keys(table.origin))
        if table.rows < table.dimensions:  # it may be transposed, which only the whole can show
            raise _NeedsOneReader
        for message in dict.fromkeys(said + table.warnings):
            warn(reading.reworded(message))
        writer.rows = table.rows
        return table

    def _split(self) -> tuple[list[Part], list[str] | None, Reading]:
        """At least two parts, any keys that were given, and how to read the parts."""
        try:
            parts = [] if is_store(self.source) else split(self.source, self.reading)
            if len(parts) < 2:
                raise _NeedsOneReader
            keys, reading = given_keys(self.reading)
        except (LshdaskError, OSError):
            raise _NeedsOneReader from None
        return parts, keys, reading

    def _read_and_write(
        self, unread: deque[Part], reading: Reading, writer: Writer
    ) -> _TableSummary:
        """Keep the workers reading ahead, and have each part written once its place is known."""
        table = _TableSummary()
        reads: deque[tuple[Future, Future]] = deque()  # each part's rows, and their summary
        writes: deque[Future] = deque()
        try:
            while unread or reads or writes:
                most_at_once = self.cluster.room() + 1
                while unread and len(reads) + len(writes) < most_at_once:
                    reads.append(self._start_reading(unread.popleft(), reading))
                if writes and (writes[0].done() or not reads):
                    writer.take_over(self._outcome(writes[0]))
                    writes.popleft()
                    self.progress.advance(1)
                    continue
                rows, summary = reads.popleft()
                first_row = table.rows
                table = table.followed_by(self._outcome(summary))
                own_keys = reading.keys is None
                writes.append(
                    self.cluster.submit(
                        _write_part, writer.draft, rows, first_row, own_keys, urgent=True
                    )
                )
                del rows  # so that the worker may drop them as soon as they are written
        finally:
            with suppress(Exception):  # so that nothing is written after the draft is removed
                wait(list(writes), timeout=_LAST_WRITES_SECONDS)
        return table

    def _start_reading(self, part: Part, reading: Reading) -> tuple[Future, Future]:
        """The futures of a part's rows and of their summary."""
        arguments = [
            self.cluster.client.compute(argument) if hasattr(argument, "dask") else argument
            for argument in part.arguments
        ]
        thread_memory = min(worker.memory / worker.threads for worker in self.cluster.workers())
        most_bytes = thread_memory / _PARTS_IN_MEMORY
        rows = self.cluster.submit(
            _read_part, part.read, reading, self.metric, most_bytes, *arguments
        )
        return rows, self.cluster.submit(_summarise, rows, urgent=True)

    def _outcome(self, future: Future) -> Any:
        try:
            outcome = self.cluster.outcome(future)
        except LshdaskError:
            raise
        except Exception:  # of a Dask collection's own tasks
            raise _NeedsOneReader from None
        if outcome is None:
            raise _NeedsOneReader
        return outcome


# The tasks. Each returns None where it fails, and the client then reads the source itself.


def _read_part(
    read: Callable[..., Content],
    reading: Reading,
    metric: str,
    most_bytes: float,
    *arguments: Any,
) -> _PartRows | None:
    """None if the part is faulty, out of the worker's reach or too large."""
    kept = []
    size = 0
    with suppress(Exception), held_warnings() as said:
        blocks = picking.blocks(read(*arguments, reading), reading)
        first = next(blocks, None)
        if first is None:
            return _PartRows([], said)
        for block in checked(chain([first], blocks), None, reading, metric, whole_table=False):
            # Row numbers as keys must wait until the part's place is known.
            kept.append(block._replace(keys=[]) if first.keys is None else block)
            size += block.vectors.nbytes
            if size > most_bytes:
                return None
        return _PartRows(kept, said)
    return None


def _summarise(part: _PartRows | None) -> _TableSummary | None:
    if part is None:
        return None
    if not part.blocks:
        return _TableSummary(warnings=part.warnings)
    rows = sum(len(block.vectors) for block in part.blocks)
    last = part.blocks[-1]
    return _TableSummary(rows, last.origin, last.vectors.shape[1], last.rounding, part.warnings)


def _write_part(draft: Draft, part: _PartRows, first_row: int, own_keys: bool) -> Written | None:
    """None if the worker cannot see the client's draft, or cannot write to it."""
    with suppress(Exception), Writer(draft, first_row) as writer:
        if not writer.fs.exists(f"{writer.root}/{_MARKER}"):
            return None
        for block in part.blocks:
            names = []
            if own_keys:
                rows = range(writer.rows, writer.rows + len(block.vectors))
                names = block.keys or list(map(str, rows))
            writer.add(block._replace(keys=names))
        return writer.hand_over()
    return None
