"""Which files a folder or a pattern stands for."""

import glob
import json
import posixpath
import re
from collections import defaultdict
from collections.abc import Iterable
from os import PathLike
from typing import Any

from fsspec.utils import glob_translate

from lshdask.core.errors import InputError, listing, warn
from lshdask.core.files import files_under, is_web, locate
from lshdask.sources.blocks import Reading, choose_table
from lshdask.sources.folders import grouping, lakes, models
from lshdask.sources.folders.parts import TEXT_SUFFIXES, Parts, suffix_of
from lshdask.sources.streams import ZARR, peek

_CLUTTER = re.compile(
    r"(^|/)([._]|(readme|licen[cs]e|dataset_infos?)[^/]*$)|\.(md|crc|log|lock|sha\d*|md5)$", re.I
)
_HIDDEN = re.compile(r"/[._][^/]*$|/$|_\$folder\$$")
_ALIASES = {".pq": ".parquet", ".ndjson": ".jsonl", ".feather": ".arrow", ".hdf5": ".h5"}


def natural(name: str) -> tuple[str, str]:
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
    return sorted((name for name in found if not _HIDDEN.search(name)), key=natural)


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
    names = sorted((name for name in files if not _CLUTTER.search(name)), key=natural)
    kinds = _by_kind(fs, folder, names)
    if not kinds:
        raise InputError("the folder holds no vectors")
    # Parquet's writers leave manifests and logs beside it, which are never the table.
    if ".parquet" in kinds and kinds.keys() <= TEXT_SUFFIXES | {".parquet"}:
        labels = set(map(grouping.file_label, kinds[".parquet"]))
        if others := [name for name in names if grouping.file_label(name) not in labels]:
            warn(f"only the folder's Parquet files were read, not {listing(others)}")
        names = [name for name in names if grouping.file_label(name) in labels]
    names, tensor = grouping.one_table(names, reading)
    _check_one_kind(folder, kinds, set(names))
    return names, tensor


def _by_kind(fs: Any, folder: str, names: Iterable[str]) -> dict[str, list[str]]:
    """The files by their suffix. Hive and Athena write Parquet with none."""
    kinds = defaultdict(list)
    for name in names:
        suffix = suffix_of(name)
        if not suffix and peek(fs, f"{folder}/{name}", 4) == b"PAR1":
            suffix = ".parquet"
        kinds[_ALIASES.get(suffix, suffix)].append(name)
    return kinds


def _check_one_kind(folder: str, kinds: dict[str, list[str]], chosen: set[str]) -> None:
    present = {kind: [name for name in names if name in chosen] for kind, names in kinds.items()}
    present = {kind: names for kind, names in present.items() if names}
    if len(present) > 1:
        firsts = listing(names[0] for names in present.values())
        example = f"{folder}/*{max(present, key=lambda kind: len(present[kind]))}"
        raise InputError(
            f"the folder holds files of several kinds ({firsts}); name one file, or the parts by a "
            f"pattern such as {example!r}"
        )


def _saved_dataset(fs: Any, folder: str, split: str) -> list[str]:
    """A Hugging Face data set lists its own files; others beside them are caches."""
    try:
        state = json.loads(fs.cat_file(f"{folder}/{split}state.json"))
        return [split + posixpath.basename(file["filename"]) for file in state["_data_files"]]
    except (ValueError, LookupError, TypeError):
        raise InputError(f"{split}state.json is damaged") from None
