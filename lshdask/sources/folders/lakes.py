"""Folders whose files are not the table: a log or a database says which of their rows count.

They keep deleted, superseded and uncommitted rows on disk, so reading all their files would count
rows twice. Delta Lake and Iceberg are read through their own libraries, and the rest are refused.
"""

import gzip
import json
import os
import posixpath
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from typing import Any

import pyarrow as pa

from lshdask.core.errors import InputError, extra, quoted
from lshdask.core.files import is_local, is_web
from lshdask.sources.blocks import Reading, check_no_tensor, damage
from lshdask.sources.tables.table import Batch, Content, Names, Table, in_batches

_DELTA = "a Delta Lake table"
_ICEBERG = "an Iceberg table"
_ZARR = "a Zarr store"
_EXPORT = "export its current rows to Parquet"

# Each kind of folder, by a path within it that only such a folder has.
_MARKS = {
    _DELTA: r"_delta_log/",
    _ICEBERG: r"metadata/[^/]*\.metadata\.json",
    "a Hudi table": r"\.hoodie/",
    "a Paimon table": r"snapshot/snapshot-\d+$",
    "a Lance data set": r"_versions/[^/]*\.manifest$|data/[^/]*\.lance$",
    "a transactional Hive table": r"(delete_)?delta_\d+_\d+(_\d+)?/",
    "the output of a Spark stream": r"_spark_metadata/",
    "a DuckLake table": r"ducklake-[-0-9a-f]{36}(-delete)?\.parquet$",
    "a Chroma database": r"chroma\.sqlite3$",
    "an LMDB database": r"data\.mdb$",
    _ZARR: r"(zarr\.json|\.zarray|\.zgroup)$",
}
_ICEBERG_METADATA = re.compile(r"v?(\d*)[^/]*\.metadata\.json(\.gz)?")
_SELF_COMMITTED = re.compile(r"v\d+\.")  # the name of metadata that no catalog has to accept

_Scan = Callable[[list[str]], Iterable[pa.RecordBatch]]  # gives at least the named columns


def is_table(fs: Any, path: str) -> bool:
    """Whether `path` is a Delta Lake or an Iceberg table, or a file of Iceberg's metadata."""
    return _is_metadata(fs, path) or (fs.isdir(path) and _kind(fs, path) is not None)


def _is_metadata(fs: Any, path: str) -> bool:
    folder, name = posixpath.split(path)
    is_named_so = posixpath.basename(folder) == "metadata" and _ICEBERG_METADATA.fullmatch(name)
    return bool(is_named_so) and fs.isfile(path)


def _kind(fs: Any, path: str) -> str | None:
    if fs.isdir(f"{path}/_delta_log"):
        return _DELTA
    return _ICEBERG if _iceberg_versions(fs, path) else None


def check_plain_folder(fs: Any, folder: str, names: Iterable[str]) -> None:
    """Refuse a folder that is, or holds, or is part of, one of those that are not plain parts."""
    ordered = sorted(names, key=len)
    for kind, mark in _MARKS.items():
        pattern = re.compile(rf"(?:(?P<inner>.*?)/)??(?:{mark})")
        if found := next(filter(None, map(pattern.match, ordered)), None):
            inner = found["inner"]
            what = f"its folder {quoted(inner)} is {kind}" if inner else f"it is {kind}"
            if kind in (_DELTA, _ICEBERG, _ZARR):
                raise InputError(f"{what}; name that as the source")
            raise InputError(f"{what}, whose files may hold rows that no longer count; {_EXPORT}")
    check_outside_tables(fs, [folder])


def check_not_a_data_file(fs: Any, path: str) -> None:
    """Refuse one of a table's Parquet files. Another kind of file there is none of its data."""
    if path.lower().endswith(".parquet"):
        check_outside_tables(fs, [path])


def check_outside_tables(fs: Any, paths: Iterable[str]) -> None:
    """Refuse files or folders that lie in a table, as only its log says which of them count."""
    above = set()
    for path in paths:
        while (path := posixpath.dirname(path)).strip("/") and path not in above:
            above.add(path)
    for folder in [] if is_web(fs) else sorted(above):
        is_partition = "=" in posixpath.basename(folder)
        with suppress(OSError):  # the user may have no right to look there
            if not is_partition and (kind := _kind(fs, folder)):
                raise InputError(
                    f"it is part of {kind}, {folder}, whose files may hold deleted rows; name "
                    f"that as the source"
                )


def read(fs: Any, path: str, reading: Reading) -> Content:
    """The current rows of a Delta Lake or an Iceberg table."""
    kind = _ICEBERG if _is_metadata(fs, path) else _kind(fs, path)
    check_no_tensor(reading, str(kind))
    if not is_local(fs):  # the libraries would not use fsspec's credentials and settings
        raise InputError(f"it is {kind}, which is read only from a local disk; {_EXPORT}")
    what = f"the log or a file of {kind}"
    with damage(what):
        schema, scan = _delta(path) if kind == _DELTA else _iceberg(fs, path)

    def batches(names: Names) -> Iterator[Batch]:
        # With no column at all, not every library gives the rows.
        columns = [name for name in schema.names if names is None or name in names]
        with damage(what):
            yield from in_batches(scan(columns or schema.names[:1]))

    yield Table("Delta Lake" if kind == _DELTA else "Iceberg", schema, batches)


def _delta(path: str) -> tuple[pa.Schema, _Scan]:
    """Rows are known by their numbers, so each scan must give them in the same order."""
    deltalake = extra("deltalake", "delta")
    table = deltalake.DeltaTable(path)

    def by_file_name(columns: list[str]) -> Iterator[pa.RecordBatch]:
        for fragment in sorted(dataset.get_fragments(), key=lambda fragment: fragment.path):
            yield from fragment.to_batches(dataset.schema, columns, use_threads=False)

    def by_log(columns: list[str]) -> pa.RecordBatchReader:
        engine = deltalake.QueryBuilder().register("lake", table)
        engine.execute("SET datafusion.execution.target_partitions = 1").read_all()
        return pa.RecordBatchReader.from_stream(engine.execute("SELECT * FROM lake"))

    try:
        dataset = table.to_pyarrow_dataset()
    except deltalake.exceptions.DeltaProtocolError:  # it has deletion vectors or renamed columns
        return by_log([]).schema, by_log
    return dataset.schema, by_file_name


def _iceberg(fs: Any, path: str) -> tuple[pa.Schema, _Scan]:
    tables = extra("pyiceberg.table", "iceberg")
    metadata = path if _is_metadata(fs, path) else f"{path}/metadata/{_current_metadata(fs, path)}"
    table = tables.StaticTable.from_metadata(metadata)
    # Iceberg names its files by their whole paths, so a copy would read the original's.
    home = table.location()
    here = metadata.rsplit("/", 2)[0]
    if os.path.realpath(home.removeprefix("file:")) != os.path.realpath(here):
        raise InputError(f"it is a copy of {_ICEBERG} whose files are at {home}; {_EXPORT}")

    def scan(columns: list[str]) -> pa.RecordBatchReader:
        return table.scan().to_arrow_batch_reader()

    return scan([]).schema, scan


def _iceberg_versions(fs: Any, path: str) -> list[tuple[int, str]]:
    """The number and the name of each file of metadata."""
    if not fs.isdir(f"{path}/metadata"):
        return []
    names = map(posixpath.basename, fs.ls(f"{path}/metadata", detail=False))
    matches = map(_ICEBERG_METADATA.fullmatch, names)
    return [(int(found[1] or 0), found[0]) for found in matches if found]


def _current_metadata(fs: Any, path: str) -> str:
    """The name of the current metadata, where the folder alone shows which that is.

    With a catalog, a failed commit and a dropped table leave files that look like any others.
    Without one, a commit is the writing of `vN.metadata.json`, and a hint names the last.
    """
    versions = sorted(_iceberg_versions(fs, path))
    number, newest = versions[-1]
    hint = f"{path}/metadata/version-hint.text"
    if fs.exists(hint):
        hinted = fs.cat_file(hint).decode(errors="replace").strip()
        is_committed = hinted in (str(number), newest, newest.partition(".")[0])
    else:
        is_committed = len(versions) == 1 or all(_SELF_COMMITTED.match(n) for _, n in versions)
    is_alone = [other for other, _ in versions].count(number) == 1
    identities = {_identity(fs, f"{path}/metadata/{name}") for _, name in versions}
    if is_committed and is_alone and len(identities) == 1:
        return newest
    raise InputError(
        f"it is {_ICEBERG}, and only its catalog knows which metadata is current; name that file "
        f"(the table's metadata_location) as the source. The highest version is "
        f"{path}/metadata/{newest}, but it may be of a failed commit or a dropped table"
    )


def _identity(fs: Any, metadata: str) -> str | None:
    text = fs.cat_file(metadata)
    if metadata.endswith((".gz", ".gz.metadata.json")):
        text = gzip.decompress(text)
    return json.loads(text).get("table-uuid")
