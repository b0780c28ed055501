"""The job's records: `latest.json`, and each run's `run.json`."""

import json
import posixpath
import re
import uuid
from collections.abc import Iterator
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any

from lshdask.core.errors import InputError
from lshdask.core.files import locate, replacing
from lshdask.nightly_job.settings import Job

FORMAT = 1
RUN = re.compile(r"\d{4}-\d\d-\d\dT[\d.]+Z-[0-9a-f]{6}")

Record = dict[str, Any]


def stamp(moment: datetime) -> str:
    return f"{moment:%Y-%m-%dT%H%M%S.%f}Z"


def new_run() -> str:
    return f"{stamp(datetime.now(UTC))}-{uuid.uuid4().hex[:6]}"


def write(location: str, record: Record) -> None:
    with replacing(location) as file:
        file.write(json.dumps({"format": FORMAT} | record, indent=1).encode())


def read(location: str, *needed: str) -> Record | None:
    """None if the file is gone or damaged. One of a newer lshdask is refused, and so is kept."""
    fs, path = locate(location)
    try:
        record = json.loads(fs.cat_file(path))
        is_newer = record["format"] > FORMAT
    except (FileNotFoundError, NotADirectoryError, ValueError, TypeError, KeyError):
        return None
    if is_newer:
        raise InputError(f"{location} is of a newer lshdask; upgrade lshdask")
    is_whole = all(record.get(name) for name in ("run", *needed))
    return record if is_whole else None


def latest(job: Job) -> Record | None:
    return read(f"{job.folder}/latest.json", "result")


def of_runs(job: Job) -> Iterator[Record]:
    """The records in the job's folder that can be read, newest first."""
    for run in filter(RUN.fullmatch, names_in(f"{job.folder}/runs")):
        record = None
        with suppress(InputError):
            record = read(f"{job.folder}/runs/{run}/run.json", "status")
        if record and record["run"] == run:
            yield record


def last_rejected(job: Job, published: Record | None) -> Record | None:
    """The newest run that was rejected, unless a later one has passed or been published."""
    for record in of_runs(job):
        if published and record["run"] <= published["run"]:
            break
        if record["status"] == "passed":
            break
        if record["status"] == "rejected":
            return record
    return None


def names_in(folder: str) -> list[str]:
    """Newest first, as names start with a time."""
    fs, path = locate(folder)
    listed = fs.ls(path, detail=False) if fs.exists(path) else []
    return sorted({posixpath.basename(name.rstrip("/")) for name in listed}, reverse=True)
