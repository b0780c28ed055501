"""What all calls on a whole table share: the checkpoint, a second table, and the closing facts."""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from typing import Any

import pandas as pd
import pyarrow as pa

from lshdask.api.delivery import hand_over
from lshdask.api.lookup import (
    check_dimensions,
    check_holds_bits,
    check_same_zero_point,
    first_vectors,
)
from lshdask.api.requests import QuerySource, Request
from lshdask.core.errors import InputError, printable, redact, warn
from lshdask.core.files import Location, absolute
from lshdask.core.scratch import remove_unclaimed, temporary_folder, temporary_store
from lshdask.methods.estimator import Estimator
from lshdask.operations.listing import TooManyPairs
from lshdask.operations.run import Run
from lshdask.results import facts
from lshdask.results.files import checkpoint_folder
from lshdask.runtime.checkpoint import Checkpoint
from lshdask.runtime.ingesting import written
from lshdask.sources.checking import check_ranges
from lshdask.store.copying import check_alike, is_store, reading_like
from lshdask.store.reader import Store
from lshdask.store.source_table import SourceTable


@contextmanager
def running(
    request: Request, source: QuerySource | None, lists_pairs: bool = False
) -> Iterator[Run]:
    """The request's run, with its checkpoint and any second table. Success removes both."""
    beside_output = request.destination.scratch
    with ExitStack() as owned:
        run = request.run
        second = None
        if source is not None and source.queries is not None:
            second = _second_table(run, source, beside_output, owned)
            run = replace(run, other=second.store)
        request.carrier.read(request.source, second)
        folder = request.destination.checkpoint or beside_output
        if lists_pairs and not folder:  # pairs that outgrow memory are kept in the checkpoint
            folder = temporary_folder(owned)
        run = replace(run, driver=replace(run.driver, scratch=_scratch(run, folder, owned)))
        if not folder:
            yield run
            return
        checkpoint = owned.enter_context(closing(Checkpoint(folder)))
        try:
            yield replace(run, driver=replace(run.driver, checkpoint=checkpoint))
        except TooManyPairs:
            checkpoint.discard()  # going on from it would end in the same way
            raise
        checkpoint.discard()
    if beside_output:
        remove_unclaimed(beside_output)  # what killed runs have left


def _scratch(run: Run, folder: Location | None, owned: ExitStack) -> tuple[str, ...]:
    """Where a shuffle may put its files. The user's own workers may see only the store's place."""
    if run.driver.cluster.embedded:
        return (absolute(folder or temporary_folder(owned)),)
    beside_store = checkpoint_folder(run.store.url)
    return (absolute(folder), beside_store) if folder else (beside_store,)


def _second_table(
    run: Run, source: QuerySource, scratch: Location | None, owned: ExitStack
) -> SourceTable:
    """The queries as a store: their own, or a temporary one that is read as the first was."""
    ranges, progress = run.question.ranges, run.driver.progress
    metric = ranges.metric.name
    if is_store(source.queries) and source.is_read_as_it_is:
        table = SourceTable(Store.open(source.queries))  # type: ignore[arg-type]
        check_alike(run.store, table.store)
    else:
        url = temporary_store(scratch, owned)
        reading = reading_like(run.store, source.reading, source.flag)
        with progress:
            table = written(source.queries, url, reading, metric, run.driver.cluster, progress)
    other = table.store
    if other.packed and metric != "hamming":
        raise InputError(f"the queries are packed bits, so their metric is not {metric}")
    if metric == "hamming":
        check_holds_bits(other)
    check_dimensions(other.dimensions, run.store)
    if metric == "angle":
        check_same_zero_point(first_vectors(other), run.store)
    check_ranges(ranges, other.rounding)
    if other.fingerprint == run.store.fingerprint:
        same = f"--{source.flag} is the very same table as the source"
        if source.flag == "against":
            raise InputError(f"{same}, so every row would be dropped; leave it out")
        warn(f"{same}, so each row will find itself")
    progress.announce(printable(f"Read {source.flag}: {facts.how_read(other)}"))
    return table


def deliver(
    request: Request,
    run: Run,
    command: str,
    estimator: Estimator,
    made: dict[str, Any],
    blocks: Iterable[pa.Table],
) -> pd.DataFrame:
    """Complete the facts, write the output if there is one, and return the table."""
    made = facts.common(command, run.store, estimator, run.options, request.exclude_self) | made
    if run.other:
        made["queries"] = facts.of_store(run.other)
    seconds = made.get("timings", {}) | {"ingest": request.ingest_seconds, "total": request.seconds}
    made["timings"] = {name: round(value, 3) for name, value in seconds.items()}
    made["cluster"] = redact(run.driver.cluster.describe())
    return hand_over(request, made, blocks)
