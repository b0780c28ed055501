"""One night's run.

There is no lock to go stale. Each run writes under names of its own, and only `latest.json`,
which is replaced in one step, is shared.
"""

from contextlib import suppress
from pathlib import Path
from typing import Any

from lshdask.core.errors import InputError, LshdaskError, printable, redact, warn
from lshdask.core.files import Location, locate, make_folder, remove, remove_if_empty
from lshdask.nightly_job import producing, records, verdicts
from lshdask.nightly_job.pruning import prune
from lshdask.nightly_job.records import Record
from lshdask.nightly_job.settings import Job
from lshdask.nightly_job.source import is_current
from lshdask.results.findings import find
from lshdask.results.outputs import check_apart


class Rejected(LshdaskError):
    """A run was kept but not published."""

    record: Record  # as `nightly` would have returned it


def nightly(
    path: Location, *, accept: bool = False, progress: bool | None = None
) -> dict[str, Any]:
    """Run a job once: ingest its source if that has changed, score it, check it, and publish it.

    Parameters
    ----------
    path
        The job's TOML file; see docs/scale.md.
    accept
        Publish the last rejected run instead, without scoring again: its change was meant.
    progress
        Whether to show progress. By default, only on a terminal or in a notebook.

    Returns
    -------
    dict
        The run's record, as in its `run.json`, with its `folder` and whether it was `published`.
        If the rows and the options are `unchanged`, it is that of the run published earlier.

    Raises
    ------
    LshdaskError
        If the run failed, or was rejected: its audit is not met, a check failed, or it could not
        be checked. The earlier result then stays published. The error of a rejected run has its
        record as `record`.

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
    return _accept(job) if accept else _run(job, progress)


def _run(job: Job, progress: bool | None) -> Record:
    run = records.new_run()
    folder = f"{job.folder}/runs/{run}"
    own = f"{folder}/run.json"
    written = [f"{job.folder}/latest.json", own, f"{folder}/density.parquet"]
    check_apart(written, [job.source, job.ingest.get("keys")])
    make_folder(*locate(folder))
    records.write(own, {"run": run, "status": "started"})
    try:
        record, store = producing.produce(job, run, progress)
    except BaseException as error:
        reason = redact(str(error)) or type(error).__name__
        with suppress(OSError):
            records.write(own, {"run": run, "status": "failed", "reason": reason})
        raise

    if record["run"] != run:
        remove(*locate(own))
        remove_if_empty(folder)
        _tidy(job, store)
        return _returned(job, record, unchanged=True)

    if record["verdict"] == "rejected":
        record["status"] = "rejected"
        records.write(own, record)
        _tidy(job, store)
        reason = printable(record["reason"])
        rejection = Rejected(f"not published, as {reason}; the result is kept in {folder}")
        rejection.record = _returned(job, record)
        raise rejection

    record["status"] = "passed"
    records.write(own, record)
    published = _publish(job, record)
    if published:
        _tidy(job, store)
    return _returned(job, record, published=published)


def _accept(job: Job) -> Record:
    latest = records.latest(job)
    rejected = records.last_rejected(job, latest)
    if rejected is None:
        raise InputError(
            f"there is nothing to accept: {job.folder} has no run rejected since the last that "
            f"passed; run the job without --accept first"
        )
    result = producing.result_of(job, rejected)
    findings = None
    if latest and rejected.get("against") == latest["run"]:
        with suppress(InputError, OSError):  # which only leaves the page without its changes
            findings = find(result, producing.result_of(job, latest))

    if not is_current(job, rejected.get("store", "")):
        warn(f"the source may have changed since {rejected['run']}, which is accepted as it was")

    record = verdicts.accepted(rejected)
    producing.write_page(job, record, result, findings)
    # In this order, a kill leaves the run either published or still there to be accepted.
    published = _publish(job, record)
    records.write(f"{job.folder}/runs/{record['run']}/run.json", record)
    if published:
        _tidy(job, result.store_location)
    return _returned(job, record, published=published)


def _publish(job: Job, record: Record) -> bool:
    """False if a run that started later is already published."""
    latest = records.latest(job)
    if latest and latest["run"] > record["run"]:
        return False
    records.write(f"{job.folder}/latest.json", record)
    return True


def _tidy(job: Job, store: Location | None) -> None:
    try:
        prune(job, store)
    except OSError as error:
        warn(f"older runs or stores could not be removed: {error}")


def _returned(job: Job, record: Record, published: bool = False, unchanged: bool = False) -> Record:
    folder = f"{job.folder}/runs/{record['run']}"
    return record | {"folder": folder, "published": published, "unchanged": unchanged}
