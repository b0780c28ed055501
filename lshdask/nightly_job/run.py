"""One night's run.

There is no lock to go stale. Each run writes under names of its own, and only `latest.json`,
which is replaced in one step, is shared.
"""

import json
import uuid
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import pandas as pd

from lshdask.core.errors import InputError, LshdaskError, redact, warn
from lshdask.core.files import Location, locate, make_folder, remove, replacing
from lshdask.nightly_job.settings import Job
from lshdask.nightly_job.source import open_source, stores_of
from lshdask.report.page import write_report
from lshdask.results import changes
from lshdask.results import files as results
from lshdask.results.tables import facts_of, with_facts

FORMAT = 1  # of latest.json and run.json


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


def _produce(job: Job, run: str, progress: bool | None) -> tuple[dict[str, Any], str]:
    """Write the run's files; return its record and its store."""
    here, latest = f"runs/{run}", _latest(job)
    record: dict[str, Any] = {"result": f"{here}/density.parquet", "report": f"{here}/report.html"}
    index, store, record["ingested"] = open_source(job, run, progress)
    with index:
        output, checkpoint = f"{job.folder}/{record['result']}", f"{store}.checkpoint"
        table = index.score(output=output, checkpoint=checkpoint, progress=progress, **job.score)
    earlier = _earlier(job, latest, table)
    if latest and earlier is not None:
        changed = with_facts(changes.compare(table, earlier), {"command": "changes"})
        record |= {"against": latest["run"], "changes": f"{here}/changes.parquet"}
        record |= {kind: int((changed["change"] == kind).sum()) for kind in changes.KINDS}
        results.write(changed, f"{job.folder}/{record['changes']}")
    write_report(table, f"{job.folder}/{record['report']}", against=earlier)
    audit = facts_of(table)["audit"]
    return record | {name: audit[name] for name in ("error", "wanted", "met")}, store


def nightly(path: Location, *, progress: bool | None = None) -> dict[str, Any]:
    """Run a job once: ingest its source if that has changed, score it, and publish the result.

    Parameters
    ----------
    path
        The job's TOML file; see docs/scale.md.
    progress
        Whether to show progress. By default, only on a terminal or in a notebook.

    Returns
    -------
    dict
        The run's record, as in its `run.json`, with its `folder` and whether it was `published`.

    Raises
    ------
    LshdaskError
        If the run failed, or missed its error. The earlier result then stays published.

    Examples
    --------
    >>> import tempfile
    >>> folder = Path(tempfile.mkdtemp())
    >>> _ = (folder / "v.txt").write_text("cake 0.9 0.1\\npie 0.8 0.2\\n")
    >>> _ = (folder / "job.toml").write_text('source="v.txt"\\nfolder="out"\\nscore.angle=60')
    >>> nightly(folder / "job.toml")["status"]
    'passed'
    >>> import shutil; shutil.rmtree(folder)
    """
    job = Job.read(Path(path))
    run = f"{datetime.now(UTC):%Y-%m-%dT%H%M%S.%f}Z-{uuid.uuid4().hex[:6]}"
    folder, record = f"{job.folder}/runs/{run}", {"run": run}
    make_folder(*locate(folder))
    _write_json(f"{folder}/run.json", record | {"status": "started"})
    try:
        produced, store = _produce(job, run, progress)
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
        return record | {"folder": folder, "published": False}
    _write_json(f"{job.folder}/latest.json", record)
    # One other store stays, as a run that overlaps this one may be reading it.
    for old in [url for url in stores_of(job) if url != store][1:]:
        with suppress(OSError):
            remove(*locate(f"{old}.checkpoint"))
            remove(*locate(old))
    return record | {"folder": folder, "published": True}
