"""Make, open and describe stores."""

import os
import time
from collections.abc import Iterable
from contextlib import ExitStack, closing
from typing import TYPE_CHECKING, Any

from lshdask.core.errors import InputError
from lshdask.core.files import Location
from lshdask.core.interrupts import interruptible
from lshdask.core.metrics import metric_named
from lshdask.core.options import whole
from lshdask.core.progress import Progress
from lshdask.core.scratch import temporary_store
from lshdask.results.outputs import check_apart, to_spare
from lshdask.sources.blocks import Reading
from lshdask.sources.reading import describe, is_location
from lshdask.store.borrowing import loan_of
from lshdask.store.copying import is_store, read_source
from lshdask.store.reader import Store

if TYPE_CHECKING:
    from lshdask.api.index import Index
    from lshdask.runtime.cluster import Client

_LARGE = 2**27  # bytes of a source, whose reading is worth overlapping with compiling


@interruptible()
def ingest(
    source: object,
    store: Location | None = None,
    *,
    keys: Iterable[object] | Location | None = None,
    metric: str | None = None,
    shard_size: int | None = None,
    overwrite: bool = False,
    limit: int | None = None,
    skip_invalid: bool = False,
    allow_missing_chunks: bool = False,
    tensor: str | None = None,
    key_column: str | None = None,
    vector_column: str | None = None,
    encoding: str | None = None,
    scratch: Location | None = None,
    copy: bool = True,
    client: "Client | None" = None,
    scheduler: str | None = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> "Index":
    """Read vectors into a store, and open it.

    Parameters
    ----------
    source
        A file, a folder, a pattern, an fsspec URL, `hf://OWNER/MODEL` or another store; or an
        array, a frame, an Arrow table, a dict or gensim's KeyedVectors.
    store
        Where to write it: a path or an fsspec URL. Without one, the store is temporary, lies in
        the folder `scratch` if that is given, and is deleted when the index closes.
    copy
        If False, a temporary store reads the vectors in place where it can: from a local .npy file
        or an array of float32, on the embedded cluster. They must not change until it closes.
    keys
        A list, or a file with a key on each line. They replace the source's own.
    metric
        The index's default: angle, euclidean, hamming (stored packed) or manhattan. With none it
        is the angle, but for unsigned or packed bytes each question must then name its metric.
    shard_size
        Rows in a shard. The default follows from the workers' memory.
    overwrite
        Replace an existing store, unless it is the source. Nothing else is ever replaced.
    limit, skip_invalid, allow_missing_chunks, tensor, key_column, vector_column, encoding
        How to read the source; see docs/inputs.md.
    client, scheduler, workers
        As for `open`.
    progress
        Whether to show progress. By default, only on a terminal or in a notebook.

    Examples
    --------
    >>> with ingest([[3, 4], [0, 1]], keys=["a", "b"]) as index:
    ...     index.rows, index.dimensions
    (2, 2)
    """
    from lshdask.api.delivery import labels_of
    from lshdask.api.index import Index
    from lshdask.runtime.cluster import Cluster
    from lshdask.runtime.ingesting import written

    if store is not None and not copy:
        raise InputError("copy=False is for a temporary store; one that is kept needs its own copy")
    inputs = to_spare([source, keys])
    check_apart([scratch if store is None else store], inputs)
    started = time.perf_counter()
    reading = Reading(
        keys, tensor, key_column, vector_column, encoding, limit, skip_invalid, allow_missing_chunks
    )
    shard_rows = None if shard_size is None else whole("shard size", shard_size)
    with ExitStack() as owned, Progress(progress) as shown:
        cluster = owned.enter_context(closing(Cluster(client, scheduler, workers)))
        if metric is not None:
            metric = metric_named(metric).name
        loan = None
        keeps_every_value = metric != "hamming" and not skip_invalid
        if not copy and cluster.embedded and keeps_every_value:
            loan = loan_of(source, workers is None, owned)
        if store is None:
            store = temporary_store(scratch, owned)
            if _is_large_file(source):  # a question is sure to follow
                cluster.compile_beside()
        made = written(source, store, reading, metric, cluster, shown, shard_rows, overwrite, loan)
        seconds = time.perf_counter() - started
        return Index(made, cluster, owned.pop_all(), seconds, inputs, labels_of(source))


def _is_large_file(source: object) -> bool:
    return is_location(source) and os.path.isfile(source) and os.path.getsize(source) > _LARGE


def open(
    store: Location,
    *,
    client: "Client | None" = None,
    scheduler: str | None = None,
    workers: int | None = None,
) -> "Index":
    """Open a store that `ingest` made.

    Parameters
    ----------
    store
        Its path or fsspec URL.
    client, scheduler, workers
        Work on this Dask client, on the scheduler at this address, or on so many local processes.
        With none of them the index takes the current Dask client, or else starts a cluster of
        threads in this process when it first needs one.

    Examples
    --------
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     ingest([[3, 4], [0, 1]], f"{folder}/vocab.zarr").close()
    ...     with open(f"{folder}/vocab.zarr") as index:
    ...         index.rows
    2
    """
    from lshdask.api.index import Index
    from lshdask.runtime.cluster import Cluster
    from lshdask.store.source_table import SourceTable

    opened, owned = Store.open(store), ExitStack()
    cluster = owned.enter_context(closing(Cluster(client, scheduler, workers)))
    return Index(SourceTable(opened), cluster, owned)


def info(
    location: object,
    *,
    keys: Iterable[object] | Location | None = None,
    metric: str = "angle",
    limit: int | None = None,
    skip_invalid: bool = False,
    allow_missing_chunks: bool = False,
    tensor: str | None = None,
    key_column: str | None = None,
    vector_column: str | None = None,
    encoding: str | None = None,
) -> dict[str, Any]:
    """What a store or a result is and how it was made, or how `ingest` would read a source.

    Parameters
    ----------
    location
        A store, a Parquet result, or any source.
    keys, metric, limit, skip_invalid, allow_missing_chunks
        For a source, as for `ingest`.
    tensor, key_column, vector_column, encoding
        Likewise.

    Returns
    -------
    dict
        Its `kind`, and the fields that docs/formats.md lists.

    Examples
    --------
    >>> info({"cake": [0.9, 0.1], "pie": [0.8, 0.2]})["first_keys"]
    ['cake', 'pie']
    """
    from lshdask.results.files import is_result, read_facts

    if is_location(location) and is_store(location):
        return _of_store(location)
    if is_location(location) and is_result(location):
        return {"kind": "result"} | read_facts(location)
    reading = Reading(
        keys, tensor, key_column, vector_column, encoding, limit, skip_invalid, allow_missing_chunks
    )
    return {"kind": "source"} | _preview(location, reading, metric_named(metric).name)


def _of_store(location: Location) -> dict[str, Any]:
    store = Store.open(location)
    facts = {name: value for name, value in store.attributes.items() if name != "checksums"}
    sizes = {"shards": store.shards, "bytes": store.nbytes, "zero_rows": len(store.zero_rows)}
    return {"kind": "store"} | facts | sizes


def _preview(source: Any, reading: Reading, metric: str) -> dict[str, Any]:
    """Read as far as it takes to know the number of rows."""
    rows, first = 0, list[str]()
    for block in read_source(source, reading, metric):
        rows, first = rows + len(block.keys), (first + block.keys[:5])[:5]
        origin, dimensions = block.origin, block.vectors.shape[1]
        if origin.rows and not reading.skip_invalid and reading.keys is None:
            rows = min(origin.rows, reading.limit or origin.rows)
            break
    return {
        "source": describe(source),
        "read": origin.in_words(rows, dimensions),
        "format": origin.format,
        "rows": rows,
        "dimensions": dimensions,
        "vector_columns": list(origin.vectors),
        "first_keys": first,
    }
