"""Which files a folder or a pattern stands for, and those parts read as one table.

In some folders a log or a database says which rows count. They keep deleted, superseded and
uncommitted rows on disk, so reading all their files would count rows twice. Delta Lake and Iceberg
are read through their own libraries, and the rest are refused.
"""

import glob
import gzip
import json
import os
import posixpath
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import reduce
from os import PathLike
from typing import Any, NamedTuple
from urllib.parse import unquote

import pyarrow as pa
from fsspec.utils import glob_translate

from lshdask.errors import InputError, extra, listing, quoted, warn
from lshdask.files import files_under, is_local, is_web, locate
from lshdask.readers import models
from lshdask.readers.blocks import (
    SPLIT,
    Block,
    Empty,
    Reading,
    check_no_tensor,
    choose_table,
    damage,
    wanted_table,
)
from lshdask.readers.formats import detection
from lshdask.readers.streams import ZARR, peek
from lshdask.readers.tables.table import (
    UNKNOWN_SCHEMA,
    Batch,
    Content,
    Names,
    Table,
    in_batches,
    widest,
)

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

_TEXT_SUFFIXES = {".txt", ".csv", ".tsv", ".json", ".jsonl", ".yaml", ".yml", ""}

_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"
_HIVE_NUMBER = re.compile(r"0|-?[1-9][0-9]{0,17}")

_CLUTTER = re.compile(
    r"(^|/)([._]|(readme|licen[cs]e|dataset_infos?)[^/]*$)|\.(md|crc|log|lock|sha\d*|md5)$", re.I
)
_HIDDEN = re.compile(r"/[._][^/]*$|/$|_\$folder\$$")
_NOTE_SUFFIXES = {".txt", ".json", ".yaml", ".yml", ""}
_ALIASES = {".pq": ".parquet", ".ndjson": ".jsonl", ".feather": ".arrow", ".hdf5": ".h5"}

_MOST_TABLES = 8  # more different names than this are keys or classes, not tables
_CONTAINERS = {".h5", ".hdf5", ".mat", ".npz", ".safetensors", ".xlsx", ""}
_UUID = re.compile(r"[0-9a-f]{8}([-_][0-9a-f]{4}){3}[-_][0-9a-f]{12}")
_NOISE = re.compile(r"[0-9a-f]{8,}|.*\d[a-z]+\d.*|of|snappy|zstd|gzip|gz|lz4|brotli")
_TELLING_PARTITION = re.compile(r"split|set|subset|model|modality|version")
_VERSION = re.compile(r"v\d+")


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


def read_lake(fs: Any, path: str, reading: Reading) -> Content:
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


class Parts(NamedTuple):
    """Files of one table."""

    folder: str
    names: list[str]  # within the folder, in order
    tensor: str | None  # what is left to choose in each; None if `--tensor` chose these files
    several: bool  # whether the whole table has more than one, though these may be only some


def suffix_of(name: str) -> str:
    """The suffix that tells the format: `.csv` for `part.csv.gz` and for `part.csv.3`."""
    return posixpath.splitext(re.sub(r"\.(gz|bz2|xz|zip)$|\.\d+$", "", name.lower()))[1]


def read_parts(fs: Any, parts: Parts, reading: Reading) -> Content:
    """The blocks of each part in turn, or one table with the columns of all."""
    reading = replace(reading, tensor=parts.tensor, one_of_many=parts.several)

    def read_part(name: str) -> Content:
        return detection.read(fs, f"{parts.folder}/{name}", reading)

    first: Block | Table | None = None
    tables, empty = {}, list[str]()
    for name in parts.names:
        with _naming(name, empty if parts.several else None):
            for found in read_part(name):
                if first is None:
                    first, first_name = found, name
                if _layout(found) != _layout(first):
                    described = f"it is {_in_words(found)}, but {first_name} is {_in_words(first)}"
                    raise InputError(described)
                if isinstance(found, Table):
                    tables[name] = replace(found, read=lambda _: iter(()))  # its file is closing
                elif len(parts.names) > 1:
                    yield replace(found, origin=replace(found.origin, rows=None), part=name)
                else:
                    yield found
    if empty:
        warn(f"these parts hold no rows: {listing(empty)}")
    if tables:
        yield _joined(tables, read_part)


@contextmanager
def _naming(part: str, empty: list[str] | None = None) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        if not isinstance(error, Empty) or empty is None or suffix_of(part) not in _TEXT_SUFFIXES:
            raise InputError(f"{part}: {error}") from None
        empty.append(part)


def _layout(found: Block | Table) -> Any:
    """What all parts must share."""
    if isinstance(found, Table):
        return found.spelled, found.of_records
    return found.origin, found.vectors.shape[1]


def _in_words(found: Block | Table) -> str:
    if isinstance(found, Table):
        return found.format
    return found.origin.in_words(None, found.vectors.shape[1])


def _joined(tables: dict[str, Table], read_part: Callable[[str], Content]) -> Table:
    """A column that a part lacks is null there, and each partition is a column."""
    first = next(iter(tables.values()))
    schema = reduce(widest, (table.schema for table in tables.values()), UNKNOWN_SCHEMA)
    partitions = _partitions(list(tables))
    partitions = partitions.select([n for n in partitions.column_names if n not in schema.names])
    lacking = {
        column: name
        for name, table in tables.items()
        if table.schema.names and table.rows != 0
        for column in set(schema.names).difference(table.schema.names)
    }

    def batches(names: Names) -> Iterator[Batch]:
        for number, name in enumerate(tables):
            with _naming(name):
                for table in read_part(name):
                    assert isinstance(table, Table)
                    for batch in table.read(names):
                        columns = _with_partitions(batch.columns, partitions.slice(number, 1))
                        yield batch._replace(columns=columns, part=name if len(tables) > 1 else "")

    once = any(table.once for table in tables.values())
    counts = [table.rows for table in tables.values()]
    return replace(
        first,
        schema=schema if once else pa.schema([*schema, *partitions.schema], schema.metadata),
        read=batches,
        rows=None if None in counts else sum(filter(None, counts)),
        once=once,
        aside=first.aside | set(partitions.column_names),
        lacking=lacking,
    )


def _partitions(names: list[str]) -> pa.Table:
    """A row for each file, from the names of its folders, such as lang=de."""
    folders = [
        [step.split("=", 1) for step in name.split("/")[:-1] if "=" in step] for name in names
    ]
    rows = [{unquote(column): unquote(value) for column, value in steps} for steps in folders]
    columns = {}
    for column in dict.fromkeys(column for row in rows for column in row):
        values = [None if row.get(column) == _HIVE_NULL else row.get(column) for row in rows]
        are_numbers = all(value is None or _HIVE_NUMBER.fullmatch(value) for value in values)
        columns[column] = pa.array(values, pa.string()).cast("int64" if are_numbers else "string")
    return pa.table(columns)


def _with_partitions(columns: pa.RecordBatch, partitions: pa.Table) -> pa.RecordBatch:
    for name, values in zip(partitions.column_names, partitions.columns):
        if name not in columns.schema.names:
            columns = columns.append_column(name, pa.repeat(values[0], len(columns)))
    return columns


def _natural(name: str) -> tuple[str, str]:
    """The order in which part2 comes before part10."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), name), name


def matches(fs: Any, path: str) -> list[str]:
    """The files that a pattern stands for. A name that exists means only itself."""
    if is_web(fs) or not glob.has_magic(path) or fs.exists(path):
        return []
    # Likewise a folder that exists, whatever its name, is not part of the pattern.
    folder = posixpath.dirname(path)
    while glob.has_magic(folder) and not fs.isdir(folder):
        folder = posixpath.dirname(folder)
    if glob.has_magic(folder):
        pattern = re.compile(glob_translate(path.removeprefix(f"{folder}/")))
        found = [f"{folder}/{name}" for name in files_under(fs, folder) if pattern.match(name)]
    else:
        found = [n for n, info in fs.glob(path, detail=True).items() if info["type"] != "directory"]
    return sorted((name for name in found if not _HIDDEN.search(name)), key=_natural)


def is_zarr(fs: Any, path: str) -> bool:
    names = fs.ls(path, detail=False) if fs.isdir(path) else []
    return not set(ZARR).isdisjoint(map(posixpath.basename, names))


def parts_at(fs: Any, path: str, reading: Reading) -> Parts | None:
    """The parts that a folder or a pattern stands for. None for a file or a model's folder."""
    if found := matches(fs, path):
        folder = posixpath.commonpath([posixpath.dirname(name) for name in found])
        while "=" in posixpath.basename(folder) and not path.startswith(f"{folder}/"):
            folder = posixpath.dirname(folder)  # a partition that the pattern found is a column
        names = [name.removeprefix(f"{folder}/") for name in found]
        check_outside_tables(fs, found)
        return Parts(folder, names, reading.tensor, several=len(names) > 1)
    if not fs.isdir(path):
        return None
    files = set(files_under(fs, path))
    if models.recognises(files):
        return None
    check_plain_folder(fs, path, files)
    if isinstance(reading.keys, str | PathLike):
        keys = locate(reading.keys)[1].removeprefix(f"{path}/")
        files = {name for name in files if name != keys and not name.startswith(f"{keys}/")}
    names, tensor = _table_among(fs, path, files, reading)
    return Parts(path, names, tensor, several=len(names) > 1)


def _table_among(
    fs: Any, folder: str, files: set[str], reading: Reading
) -> tuple[list[str], str | None]:
    """Those of a folder's files that are the table's parts, and what is left of `--tensor`."""
    states = sorted(name for name in files if posixpath.basename(name) == "state.json")
    if states and any(name.endswith(".arrow") for name in files):
        if "state.json" in states:
            return _saved_dataset(fs, folder, ""), reading.tensor
        split = choose_table(list(map(posixpath.dirname, states)), reading, "splits")
        return _saved_dataset(fs, folder, f"{split}/"), None
    names = sorted((name for name in files if not _CLUTTER.search(name)), key=_natural)
    if not names:
        raise InputError("the folder holds no vectors")
    kinds = {name: _kind_of(fs, f"{folder}/{name}") for name in names}
    if parquet := {_file_label(name) for name in names if kinds[name] == ".parquet"}:
        notes = [name for name in names if _is_note(name) and _file_label(name) not in parquet]
        if notes:
            warn(f"the folder's Parquet files were read, and not {listing(notes)}")
        names = sorted(set(names).difference(notes), key=_natural)
    names, tensor = _one_table(names, reading)
    firsts = {kinds[name]: name for name in reversed(names)}
    if len(firsts) > 1:
        pattern = f"{folder}/*{suffix_of(names[0])}"
        raise InputError(
            f"the folder holds files of several kinds ({listing(sorted(firsts.values()))}); name "
            f"one file, or the parts by a pattern such as {pattern!r}"
        )
    return names, tensor


def _kind_of(fs: Any, path: str) -> str:
    """A file's usual suffix. Hive and Athena write Parquet with none."""
    suffix = suffix_of(path)
    if not suffix and peek(fs, path, 4) == b"PAR1":
        return ".parquet"
    return _ALIASES.get(suffix, suffix)


def _is_note(name: str) -> bool:
    """Whether a file is such as Parquet's writers leave beside it, and holds no rows."""
    return suffix_of(name) in _NOTE_SUFFIXES or "manifest" in _words(posixpath.basename(name))


def _saved_dataset(fs: Any, folder: str, split: str) -> list[str]:
    """A Hugging Face data set lists its own files; others beside them are caches."""
    with damage(f"{split}state.json"):
        state = json.loads(fs.cat_file(f"{folder}/{split}state.json"))
        return [split + posixpath.basename(file["filename"]) for file in state["_data_files"]]


def _one_table(names: list[str], reading: Reading) -> tuple[list[str], str | None]:
    """The files of the only table or of the wanted one, and what is left of `--tensor`."""
    tables = _tables(names)
    wanted = reading.tensor
    if len(tables) == 1:
        # A lone split may be named, but in a container the name means one of its arrays.
        lone_split = wanted and SPLIT.fullmatch(wanted) and _matching(tables, wanted)
        is_container = suffix_of(names[0]) in _CONTAINERS
        return names, None if lone_split and not is_container else wanted
    if wanted is None:
        steps = [step for label in tables for step in (label, *label.split("/"), *_words(label))]
        wanted = wanted_table(steps, reading)
    chosen = _matching(tables, wanted) if wanted else []
    if len(chosen) != 1:
        absent = f"{quoted(wanted)} does not name one of them; " if wanted else ""
        raise InputError(
            f"the folder holds several tables ({listing(tables)}); {absent}name one with --tensor, "
            f"or join them with a pattern such as 'FOLDER/**/*{suffix_of(names[0])}'"
        )
    return _one_table(tables[chosen[0]], Reading())  # whose few names may differ in turn


def _matching(tables: dict[str, list[str]], wanted: str) -> list[str]:
    """The tables of this name, or with a file of this name, or else those that have its words."""
    wanted = wanted.strip("/")
    exact = [label for label, names in tables.items() if wanted in (label, *names)]
    steps = [label for label in tables if wanted in label.split("/")]
    words = set(_words(wanted))
    return exact or steps or [label for label in tables if words and words <= set(_words(label))]


def _tables(names: list[str]) -> dict[str, list[str]]:
    """The files under each table's label. Too many different names are keys or classes."""
    folders = [_label(posixpath.dirname(name)) for name in names]
    files = list(map(_file_label, names))
    if len(set(files)) > _MOST_TABLES:
        files = _splits_in(files)
    if len(set(folders)) > _MOST_TABLES:
        warn(f"the files in {listing(dict.fromkeys(folders))} were joined into one table")
        folders = _splits_in(folders)
    tables = defaultdict(list)
    for name, *labels in zip(names, folders, files):
        tables["/".join(dict.fromkeys(filter(None, labels)))].append(name)
    return {label or parts[0]: parts for label, parts in tables.items()}


def _splits_in(labels: list[str]) -> list[str]:
    """A word such as `train` is a split only if every label has one."""
    splits = [next(filter(SPLIT.fullmatch, _words(label)), "") for label in labels]
    return splits if all(splits) else [""] * len(labels)


def _file_label(name: str) -> str:
    stem = posixpath.basename(name).lower()
    if suffix := suffix_of(stem):
        stem = stem[: stem.rindex(suffix)]
    return _label(stem)


def _label(path: str) -> str:
    """A path without what varies among the parts of one table."""
    steps = []
    for step in path.lower().split("/"):
        partition, equals, _ = step.partition("=")
        if not equals or _TELLING_PARTITION.fullmatch(partition):
            steps.append(step if equals else "_".join(_words(step)))
    return "/".join(filter(None, steps))


def _words(text: str) -> list[str]:
    words = []
    for token in re.split(r"[\W_]+", _UUID.sub("", text.lower())):
        if _VERSION.fullmatch(token):
            words.append(token)
        elif not _NOISE.fullmatch(token):
            words += [word for word in re.split(r"\d+", token) if len(word) > 1]
    return words
