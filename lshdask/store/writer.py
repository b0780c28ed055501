"""Write a store, whole or not at all."""

import json
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from typing import Any

from lshdask.core.errors import InputError, LshdaskError, redact, warn
from lshdask.core.files import (
    Location,
    absolute,
    copy_files,
    copy_permissions,
    draft_of,
    files_under,
    is_local,
    locate,
    make_private_folder,
    naming,
    remove,
)
from lshdask.core.version import VERSION
from lshdask.store import layout
from lshdask.store.borrowing import Loan
from lshdask.store.chunks import Draft
from lshdask.store.reader import Store, attributes_at

_CHUNK_BYTES = 2**21
_SHARD_BYTES = 2**29
_SHARD_ROWS = 2**19
_SMALL = 2**15  # rows that are not worth a second shard


def check_target(location: Location, overwrite: bool) -> None:
    """Only a store is ever replaced, and only when asked."""
    fs, path = locate(location)
    if attributes_at(location) is not None:
        if not overwrite:
            raise InputError(f"the store {location} exists; pass --overwrite to replace it")
    elif fs.isfile(path) or (
        fs.isdir(path) and (fs.ls(path) if is_local(fs) else files_under(fs, path))
    ):
        raise InputError(f"{location} exists and is not an lshdask store; choose another name")


def default_shard_rows(rows: int, row_bytes: int, most_rows: int) -> int:
    """Few and equal shards, as every query is hashed once for each."""
    most_rows = min(most_rows, _SHARD_BYTES // (row_bytes + 128), _SHARD_ROWS)
    shards = -(-rows // max(most_rows // 1024 * 1024, 1024))
    if rows > _SMALL:
        shards += shards % 2  # so that two threads can build tables side by side
    return min(-(-rows // (shards * 1024)) * 1024, rows)


def write_store(
    location: Location,
    fill: Callable[[Draft], dict[str, Any]],
    *,
    source: str,
    metric: str,
    shard_rows: int | None,
    most_shard_rows: Callable[[int], int],
    overwrite: bool,
    loan: Loan | None,
) -> Store:
    """Have a draft beside `location` filled, then move the finished store into place.

    Unless `shard_rows` is given, `most_shard_rows` limits it, from the bytes of a row.
    """
    check_target(location, overwrite)
    fs, path = locate(location)
    draft = draft_at(draft_of(absolute(location)), packed=metric == "hamming", loan=loan)
    draft_path = locate(draft.url)[1]
    try:
        with naming(location):
            if is_local(fs) and os.path.exists(path):  # until it gets the target's permissions
                make_private_folder(fs, draft_path)
            attributes = fill(draft)
            rows, dimensions = attributes["rows"], attributes["dimensions"]
            row_bytes = -(-dimensions // 8) if draft.packed else 4 * dimensions
            if not shard_rows:
                shard_rows = default_shard_rows(rows, row_bytes, most_shard_rows(row_bytes))
            seal(draft, attributes, source, metric, shard_rows)
            check_target(location, overwrite)
            is_replacing = attributes_at(location) is not None
    except BaseException:
        remove(fs, draft_path)
        raise

    if is_local(fs):
        with naming(location), _removing(fs, draft_path):
            _rename(fs, draft_path, path)
    elif not is_replacing:
        with naming(location), _removing(fs, draft_path):
            _copy(fs, draft_path, path)
    else:
        _replace_by_copy(draft.url, absolute(location))  # whose failure must leave the draft
        remove(fs, draft_path)
    return Store.open(location)


def draft_at(url: str, packed: bool, loan: Loan | None = None) -> Draft:
    return Draft(url, packed, _CHUNK_BYTES, loan)


def seal(draft: Draft, written: dict[str, Any], source: str, metric: str, shard_rows: int) -> None:
    """Write the metadata that makes a filled draft a store. `written` is from `Writer.finish`."""
    attributes = written | {
        "format": layout.FORMAT,
        "metric": metric,
        "shard_rows": min(shard_rows, written["rows"]),
        "source": redact(source),
        "created": datetime.now(UTC).isoformat(timespec="seconds"),
        "version": VERSION,
    }
    attributes["fingerprint"] = layout.fingerprint(attributes)
    group = {"zarr_format": 3, "node_type": "group", "attributes": {"lshdask": attributes}}
    fs, path = locate(draft.url)
    fs.pipe_file(f"{path}/{layout.METADATA}", json.dumps(group, indent=1).encode())


@contextmanager
def _removing(fs: Any, path: str) -> Iterator[None]:
    """Remove whatever is left at `path` afterwards, even after a failure."""
    try:
        yield
    finally:
        remove(fs, path)


def _rename(fs: Any, draft: str, path: str) -> None:
    path, old = os.path.realpath(path), draft_of(path)
    copy_permissions(path, draft)
    if attributes_at(path) is not None:
        os.rename(path, old)
    try:
        os.rename(draft, path)
    except BaseException:
        if os.path.exists(old):
            os.rename(old, path)
        raise
    remove(fs, old)


def _copy(fs: Any, draft: str, path: str) -> None:
    """Object stores cannot rename a folder. The metadata, which makes it a store, goes last."""
    try:
        remove(fs, path)
        copy_files(fs, draft, path, files_under(fs, draft).keys() - {layout.METADATA})
        copy_files(fs, draft, path, [layout.METADATA])
    except BaseException:
        with suppress(OSError):  # the first failure is the one to report
            remove(fs, f"{path}/{layout.METADATA}")
            remove(fs, path)
        raise


def _replace_by_copy(draft: str, target: str) -> None:
    """The old store goes before the copy is whole, so a failure leaves the draft, and says so."""
    fs, path = locate(target)
    way_out = (
        f"the new store is whole at {draft}. Use it there, or remove what is left of {target} and "
        f"ingest it to that place"
    )
    try:
        remove(fs, f"{path}/{layout.METADATA}")
        _copy(fs, locate(draft)[1], path)
    except Exception as error:
        raise LshdaskError(f"{target} could not be replaced ({error}); {way_out}") from error
    except KeyboardInterrupt:
        warn(f"{target} was being replaced; {way_out}")
        raise
