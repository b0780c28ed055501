"""A job's TOML file, and its stores: one for each state of its source."""

import hashlib
import json
import posixpath
import re
import tomllib
import uuid
from contextlib import suppress
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from lshdask import index
from lshdask.commands.score import ScoreRequest
from lshdask.errors import InputError
from lshdask.files import Json, files_under, is_web, locate
from lshdask.nightly_job import checks
from lshdask.options import READING_OPTIONS, Options, Storing, whole
from lshdask.readers.folders import matches
from lshdask.readers.models import MODEL
from lshdask.store.reader import attributes_at

_SCORE_SETTINGS = ["angle", "cosine", "radius", "exclude_self", "top", "columns", "incremental"]
_SETTINGS = {
    "ingest": [*READING_OPTIONS, "metric", "center", "shard_size"],
    "score": [*_SCORE_SETTINGS, *(each.name for each in fields(Options))],
    "cluster": ["scheduler", "workers"],
    "checks": checks.NAMES,
}

RUN = re.compile(r"\d{4}-\d\d-\d\dT[\d.]+Z-[0-9a-f]{6}")
STORE = re.compile(rf"(?P<run>{RUN.pattern})-[0-9a-f]{{16}}\.zarr")
_STAMPS = {"mtime", "etag", "lastmodified", "last_modified", "updated", "created"}


@dataclass(frozen=True)
class Job:
    source: str
    folder: str
    # The keywords of `ingest`, `score` and both, as the file gives them.
    ingest: Json
    score: Json
    cluster: Json
    keep: int | None
    incremental: bool
    limits: checks.Limits  # empty if all checks are switched off

    @classmethod
    def read(cls, path: Path) -> "Job":
        given = _settings(path)
        ingest, score, cluster = (given.get(name, {}) for name in ("ingest", "score", "cluster"))
        if isinstance(ingest.get("keys"), str):
            ingest["keys"] = _beside(path, ingest["keys"])
        incremental = score.pop("incremental", True)
        if not isinstance(incremental, bool):
            raise InputError(f"{path}: incremental must be true or false, without quotes")
        try:
            keep = whole("keep", given["keep"]) if "keep" in given else None
            Storing(**ingest, **cluster)
            ScoreRequest(**score)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        limits = checks.parse_limits(given.get("checks", {}), str(path))
        source, folder = _beside(path, given["source"]), _beside(path, given["folder"])
        return cls(source, folder.rstrip("/"), ingest, score, cluster, keep, incremental, limits)


def _settings(path: Path) -> Json:
    """The file's content, if all of its names are known."""
    try:
        given = tomllib.loads(path.read_text("utf-8-sig"))
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {path}: {error}") from None
    if isinstance(given.get("checks"), bool):  # which switches each of them
        given["checks"] = dict.fromkeys(checks.NAMES, given["checks"])
    for section, known in ({"": ["source", "folder", "keep", *_SETTINGS]} | _SETTINGS).items():
        table = given.get(section, {}) if section else given
        if not isinstance(table, dict):
            raise InputError(f"{path}: {section} must be a table, under [{section}]")
        if unknown := table.keys() - set(known):
            raise InputError(f"{path}: {min(unknown)!r} is not one of {', '.join(known)}")
    if not all(isinstance(given.get(name), str) for name in ("source", "folder")):
        raise InputError(f"{path} must give a source and a folder, both in quotes")
    return given


def _beside(job_file: Path, location: str) -> str:
    """A relative path starts from the job's own folder."""
    if "://" in location:
        return location
    return str(job_file.absolute().parent / Path(location).expanduser())


def names_in(folder: str) -> list[str]:
    """Newest first, as names start with a time."""
    fs, path = locate(folder)
    listed = fs.ls(path, detail=False) if fs.exists(path) else []
    return sorted({posixpath.basename(name.rstrip("/")) for name in listed}, reverse=True)


def _version(location: str) -> Any:
    """Something that changes whenever the content does. Where nothing says so, it always does."""
    if hub := MODEL.fullmatch(location):
        from huggingface_hub import get_hf_file_metadata, hf_hub_url

        with suppress(Exception):  # ingest will say what is wrong, or use the hub's cache
            url = hf_hub_url(hub["model"], "config.json", revision=hub["revision"])
            return get_hf_file_metadata(url).commit_hash or uuid.uuid4()
        return uuid.uuid4()
    fs, path = locate(location)
    names = matches(fs, path)
    if not names and not fs.exists(path):
        raise InputError(f"{location} does not exist")
    if not is_web(fs) and fs.isdir(path):
        names = [f"{path}/{name}" for name in sorted(files_under(fs, path))]
    found = [fs.info(name) for name in names or [path]]
    stamps = [{n: v for n, v in info.items() if n.lower() in _STAMPS} for info in found]
    if not all(stamps):
        return uuid.uuid4()
    return [(info["name"], info["size"], stamp) for info, stamp in zip(found, stamps)]


def stores_of(job: Job) -> list[str]:
    """The whole stores in the folder, newest first."""
    names = filter(STORE.fullmatch, names_in(f"{job.folder}/stores"))
    urls = [f"{job.folder}/stores/{name}" for name in names]
    return [url for url in urls if attributes_at(url) is not None]


def store_with(job: Job, fingerprint: str) -> str | None:
    found = (url for url in stores_of(job) if _fingerprint(url) == fingerprint)
    return next(found, None)


def _fingerprint(store: str) -> str | None:
    return (attributes_at(store) or {}).get("fingerprint")


def _signature(job: Job) -> str:
    """What ends the name of a store of the source as it is now."""
    files = [name for name in (job.source, job.ingest.get("keys")) if isinstance(name, str)]
    facts = json.dumps(
        [[*map(_version, files)], job.source, job.ingest], default=str, sort_keys=True
    )
    return hashlib.sha256(facts.encode()).hexdigest()[:16]


def is_current(job: Job, store: str) -> bool:
    """Whether the source is known to be as it was when this store was made."""
    with suppress(InputError, OSError):
        return store.endswith(f"-{_signature(job)}.zarr")
    return False


def open_source(job: Job, run: str, progress: bool | None) -> tuple[index.Index, str, bool]:
    """An index of the source as it is now, its store, and whether that had to be made."""
    signature = _signature(job)
    for store in stores_of(job):
        if store.endswith(f"-{signature}.zarr"):
            return index.open(store, **job.cluster), store, False
    store = f"{job.folder}/stores/{run}-{signature}.zarr"
    return (
        index.ingest(job.source, store, progress=progress, **job.ingest, **job.cluster),
        store,
        True,
    )
