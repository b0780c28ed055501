"""Which files a folder or a pattern stands for.

The parts of one table differ only in numbers, hashes and partitions. Names that differ in words,
such as `train` and `test` or `img_emb` and `text_emb`, belong to different tables.
"""

import glob
import json
import posixpath
import re
from collections import defaultdict
from os import PathLike
from typing import Any

from fsspec.utils import glob_translate

from lshdask.core.errors import InputError, listing, quoted, warn
from lshdask.core.files import files_under, is_web, locate
from lshdask.sources.blocks import SPLIT, Reading, choose_table, damage, wanted_table
from lshdask.sources.folders import lakes, models
from lshdask.sources.folders.parts import Parts, suffix_of
from lshdask.sources.streams import ZARR, peek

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
        lakes.check_outside_tables(fs, found)
        return Parts(folder, names, reading.tensor, several=len(names) > 1)
    if not fs.isdir(path):
        return None
    files = set(files_under(fs, path))
    if models.recognises(files):
        return None
    lakes.check_plain_folder(fs, path, files)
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
