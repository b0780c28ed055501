"""Ingest a source if it has changed, score it, and publish the result if its audit passes.

    python jobs/nightly.py jobs/nightly.toml

There is no lock to go stale. Each run writes under names of its own, and only `latest.json`,
which is replaced in one step, is shared.
"""

import argparse
import hashlib
import json
import posixpath
import re
import sys
import tomllib
import uuid
from contextlib import suppress
from dataclasses import dataclass, field, fields
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import pandas as pd

import lshdask
from lshdask import results
from lshdask.cli import guarded
from lshdask.errors import InputError, LshdaskError, redact, warn
from lshdask.files import files_under, is_web, locate, make_folder, remove, replacing
from lshdask.options import Options
from lshdask.report import changes
from lshdask.sources.hub import MODEL
from lshdask.sources.reading import matches
from lshdask.store.reader import attributes_at

FORMAT = 1  # of latest.json and run.json

_READING = "keys limit skip_invalid tensor key_column vector_column encoding metric shard_size"
_SETTINGS = {
    "ingest": _READING.split(),
    "score": ["angle", "cosine", "radius", "exclude_self", *(f.name for f in fields(Options))],
    "cluster": ["scheduler", "workers"],
}
_STORE = re.compile(r"(?P<run>\d{4}-\d\d-\d\dT[\d.]+Z-\w+)-(?P<signature>\w{16})\.zarr")
_STAMPS = {"mtime", "etag", "lastmodified", "last_modified", "updated", "created"}


@dataclass(frozen=True)
class Job:
    source: str
    folder: str
    ingest: dict[str, Any] = field(default_factory=dict)
    score: dict[str, Any] = field(default_factory=dict)
    cluster: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def read(cls, path: Path) -> "Job":
        try:
            given = tomllib.loads(path.read_text("utf-8-sig"))
        except (OSError, ValueError) as error:
            raise InputError(f"cannot read {path}: {error}") from None
        for section, known in ({"": ["source", "folder", *_SETTINGS]} | _SETTINGS).items():
            table = given.get(section, {}) if section else given
            if not isinstance(table, dict):
                raise InputError(f"{path}: {section} must be a table, under [{section}]")
            if unknown := table.keys() - set(known):
                raise InputError(f"{path}: {min(unknown)!r} is not one of {', '.join(known)}")
        if not all(isinstance(given.get(name), str) for name in ("source", "folder")):
            raise InputError(f"{path} must give a source and a folder, both in quotes")
        for table, name in (
            (given, "source"),
            (given, "folder"),
            (given.get("ingest", {}), "keys"),
        ):
            if isinstance(table.get(name), str) and "://" not in table[name]:
                table[name] = str(path.absolute().parent / Path(table[name]).expanduser())
        return cls(**given)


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


def _stores(job: Job) -> list[str]:
    """The whole stores in the folder, newest first."""
    fs, path = locate(f"{job.folder}/stores")
    listed = fs.ls(path, detail=False) if fs.exists(path) else []
    names = sorted((posixpath.basename(name.rstrip("/")) for name in listed), reverse=True)
    urls = [f"{job.folder}/stores/{name}" for name in names if _STORE.fullmatch(name)]
    return [url for url in urls if attributes_at(url) is not None]


def _open(job: Job, run: str) -> tuple[lshdask.Index, str, bool]:
    """An index of the source as it is now, its store, and whether that had to be made."""
    files = [name for name in (job.source, job.ingest.get("keys")) if isinstance(name, str)]
    facts = json.dumps(
        [[*map(_version, files)], job.source, job.ingest], default=str, sort_keys=True
    )
    signature = hashlib.sha256(facts.encode()).hexdigest()[:16]
    for store in _stores(job):
        if store.endswith(f"-{signature}.zarr"):
            return lshdask.open(store, **job.cluster), store, False
    store = f"{job.folder}/stores/{run}-{signature}.zarr"
    return (
        lshdask.ingest(job.source, store, progress=True, **job.ingest, **job.cluster),
        store,
        True,
    )


def _write_json(location: str, record: dict[str, Any]) -> None:
    with replacing(location) as file:
        file.write(json.dumps({"format": FORMAT} | record, indent=1).encode())


def _latest(job: Job) -> dict[str, Any] | None:
    fs, path = locate(f"{job.folder}/latest.json")
    if not fs.exists(path):
        return None
    try:
        latest = json.loads(fs.cat_file(path))
        if latest["format"] <= FORMAT and latest["run"] and latest["result"]:
            return latest
    except (ValueError, TypeError, KeyError):
        pass
    raise InputError(f"{job.folder}/latest.json is damaged, or of a newer lshdask")


def _earlier(job: Job, latest: dict[str, Any] | None, table: pd.DataFrame) -> pd.DataFrame | None:
    """The published result, if tonight's can be compared with it."""
    if latest is None:
        return None
    try:
        earlier = results.read_scores(f"{job.folder}/{latest['result']}")
    except InputError as error:
        warn(f"changes are not listed: {error}")
        return None
    if not changes.comparable(table, earlier):
        warn("changes are not listed: the last result has other ranges or another metric")
        return None
    return earlier


def _produce(job: Job, run: str) -> tuple[dict[str, Any], str]:
    """Write the run's files; return its record and its store."""
    here, latest = f"runs/{run}", _latest(job)
    record: dict[str, Any] = {"result": f"{here}/density.parquet", "report": f"{here}/report.html"}
    index, store, record["ingested"] = _open(job, run)
    with index:
        output, checkpoint = f"{job.folder}/{record['result']}", f"{store}.checkpoint"
        table = index.score(output=output, checkpoint=checkpoint, progress=True, **job.score)
    earlier = _earlier(job, latest, table)
    if latest and earlier is not None:
        changed = results.with_facts(changes.compare(table, earlier), {"command": "changes"})
        record |= {"against": latest["run"], "changes": f"{here}/changes.parquet"}
        record |= {kind: int((changed["change"] == kind).sum()) for kind in changes.KINDS}
        results.write(changed, f"{job.folder}/{record['changes']}")
    lshdask.write_report(table, f"{job.folder}/{record['report']}", against=earlier)
    audit = results.facts_of(table)["audit"]
    return record | {name: audit[name] for name in ("error", "wanted", "met")}, store


def nightly(job: Job) -> str:
    """Run the job once, and say what was published. Raises if nothing was."""
    run = f"{datetime.now(UTC):%Y-%m-%dT%H%M%S.%f}Z-{uuid.uuid4().hex[:6]}"
    folder, record = f"{job.folder}/runs/{run}", {"run": run}
    make_folder(*locate(folder))
    _write_json(f"{folder}/run.json", record | {"status": "started"})
    try:
        produced, store = _produce(job, run)
    except BaseException as error:
        reason = redact(str(error)) or type(error).__name__
        with suppress(OSError):
            _write_json(f"{folder}/run.json", record | {"status": "failed", "reason": reason})
        raise
    record |= produced
    if not produced["met"]:
        reason = f"its error is {produced['error']:.1%}, above the {produced['wanted']:.1%} wanted"
        _write_json(f"{folder}/run.json", record | {"status": "rejected", "reason": reason})
        raise LshdaskError(f"not published, as {reason}; the result is kept in {folder}")
    record["status"] = "passed"
    _write_json(f"{folder}/run.json", record)
    latest = _latest(job)
    if latest and latest["run"] > run:
        return f"{folder} passed, but a run that started later is already published"
    _write_json(f"{job.folder}/latest.json", record)
    # One other store stays, as a run that overlaps this one may be reading it.
    for old in [url for url in _stores(job) if url != store][1:]:
        with suppress(OSError):
            remove(*locate(f"{old}.checkpoint"))
            remove(*locate(old))
    return f"published {folder}"


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("settings", type=Path, help="a TOML file, like jobs/nightly.toml")
    path = parser.parse_args(argv).settings

    def work() -> int:
        print(redact(nightly(Job.read(path))))
        return 0

    return guarded(work)


if __name__ == "__main__":
    sys.exit(main())
