"""Tell the tables in a folder apart by the names of their files.

The parts of one table differ only in numbers, hashes and partitions. Names that differ in words,
such as `train` and `test` or `img_emb` and `text_emb`, belong to different tables.
"""

import posixpath
import re
from collections import defaultdict
from collections.abc import Callable

from lshdask.core.errors import InputError, listing, quoted, warn
from lshdask.sources.blocks import SPLIT, Reading, wanted_table
from lshdask.sources.folders.parts import suffix_of

_MOST_TABLES = 8  # more different names than this are keys or classes, not tables
_CONTAINERS = {".h5", ".hdf5", ".mat", ".npz", ".safetensors", ".xlsx", ""}
_UUID = re.compile(r"[0-9a-f]{8}([-_][0-9a-f]{4}){3}[-_][0-9a-f]{12}")
_NOISE = re.compile(r"[0-9a-f]{8,}|.*\d[a-z]+\d.*|of|snappy|zstd|gzip|gz|lz4|brotli")
_TELLING_PARTITION = re.compile(r"split|set|subset|model|modality|version")
_VERSION = re.compile(r"v\d+")


def one_table(names: list[str], reading: Reading) -> tuple[list[str], str | None]:
    """The files of the only table or of the wanted one, and what is left of `--tensor`."""
    tables = _tables(names)
    wanted = reading.tensor
    if len(tables) == 1:
        # A lone split may be named, but in a container the name means one of its arrays.
        lone_split = wanted and SPLIT.fullmatch(wanted) and _matching(tables, wanted)
        if lone_split and suffix_of(names[0]) not in _CONTAINERS:
            return names, None
        _warn_of_many_folders(names)
        return names, wanted
    if wanted is None:
        wanted = wanted_table([*tables, *(w for label in tables for w in _words(label))], reading)
    chosen = _matching(tables, wanted) if wanted else []
    if len(chosen) != 1:
        absent = f"{quoted(wanted)} does not name one of them; " if wanted else ""
        raise InputError(
            f"the folder holds several tables ({listing(tables)}); {absent}name one with --tensor, "
            f"or join them with a pattern such as 'FOLDER/**/*{suffix_of(names[0])}'"
        )
    return tables[chosen[0]], None


def _matching(tables: dict[str, list[str]], wanted: str) -> list[str]:
    """The tables of this name, or with a file of this name, or else those that have its words."""
    wanted = wanted.strip("/")
    exact = [label for label, names in tables.items() if wanted == label or wanted in names]
    words = set(_words(wanted))
    return exact or [label for label in tables if words and words <= set(_words(label))]


def _tables(names: list[str]) -> dict[str, list[str]]:
    """The files under each table's label."""
    tables = {}
    by_folder = _few_groups(names, lambda name: _label(posixpath.dirname(name)))
    for folder, inside in by_folder.items():
        by_name = _few_groups(inside, file_label)
        for label, files in by_name.items():
            if len(by_name) == 1 and len(by_folder) > 1 and folder and not _split_in(label):
                label = ""  # the folder's name is enough
            tables["/".join(filter(None, (folder, label))) or files[0]] = files
    return tables


def _few_groups(names: list[str], label_of: Callable[[str], str]) -> dict[str, list[str]]:
    """The names by their labels. Among many labels, only a split that recurs is told apart."""
    groups = _grouped(names, label_of)
    if len(groups) <= _MOST_TABLES:
        return groups
    splits = _grouped(names, lambda name: _split_in(label_of(name)))
    return {"": names} if "" in splits else splits


def _grouped(names: list[str], label_of: Callable[[str], str]) -> dict[str, list[str]]:
    groups = defaultdict(list)
    for name in names:
        groups[label_of(name)].append(name)
    return groups


def _split_in(label: str) -> str:
    return next(filter(SPLIT.fullmatch, _words(label)), "")


def file_label(name: str) -> str:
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


def _warn_of_many_folders(names: list[str]) -> None:
    folders = _grouped(names, lambda name: _label(posixpath.dirname(name)))
    if len(folders) > 1:
        warn(f"the files in {listing(folders)} were joined into one table")
