"""One night's run.

There is no lock to go stale. Each run writes under names of its own, and only `latest.json`,
which is replaced in one step, is shared.
"""

import time
from contextlib import suppress
from pathlib import Path

from msgspec import structs

from lshdask.commands.score import ScoreRequest
from lshdask.commands.score.findings import Findings, find
from lshdask.commands.score.score_facts import ScoreResult
from lshdask.commands.score.update import difference
from lshdask.errors import InputError, LshdaskError, printable, redact, warn
from lshdask.files import Json, locate, make_folder, remove, remove_if_empty
from lshdask.metrics import Ranges, metric_named
from lshdask.nightly_job import checks, run_records
from lshdask.nightly_job.job import Job, is_current, names_in, open_source, store_with
from lshdask.nightly_job.run_records import Attempt, Entry, Record
from lshdask.options import Location
from lshdask.report.score_page import Night, write_score_page
from lshdask.results.facts import FORMAT
from lshdask.results.outputs import check_apart
from lshdask.results.writing import write_blocks
from lshdask.store.reader import Store


class Rejected(LshdaskError):
    """A run was kept but not published."""

    record: Json  # as `nightly` would have returned it


def nightly(path: Location, *, accept: bool = False, progress: bool | None = None) -> Json:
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


def _run(job: Job, progress: bool | None) -> Json:
    run = run_records.new_run()
    folder = f"{job.folder}/runs/{run}"
    written = [f"{job.folder}/latest.json", f"{folder}/run.json", f"{folder}/density.parquet"]
    check_apart(written, [job.source, job.ingest.get("keys")])
    make_folder(*locate(folder))
    try:
        record, store = _produce(job, run, progress)
    except BaseException as error:
        reason = redact(str(error)) or type(error).__name__
        with suppress(OSError):
            _write_own(job, Attempt(run=run, status="failed", reason=reason))
        raise

    if record.run != run:
        remove(*locate(f"{folder}/run.json"))
        remove_if_empty(folder)
        _tidy(job, store)
        return _returned(job, record, unchanged=True)

    _write_own(job, record)
    if record.status == "rejected":
        _tidy(job, store)
        reason = printable(record.reason or "")
        rejection = Rejected(f"not published, as {reason}; the result is kept in {folder}")
        rejection.record = _returned(job, record)
        raise rejection

    published = _publish(job, record)
    if published:
        _tidy(job, store)
    return _returned(job, record, published=published)


def _produce(job: Job, run: str, progress: bool | None) -> tuple[Record, str]:
    """Score the source, check it and write the run's files. Return its record and its store.

    If nothing has changed, the record is that of the published run.
    """
    started, latest = time.perf_counter(), run_records.latest(job)
    # An overlapping run may publish during the ingest, and must then leave what this one reads.
    attempt = Attempt(run=run, status="started", against=latest.run if latest else None)
    _write_own(job, attempt)
    published, obstacle = _published_result(job, latest)
    index, store, ingested = open_source(job, run, progress)
    result_name = f"runs/{run}/density.parquet"
    with index:
        given = job.score | _kept_range(job, latest, index.metric)
        if latest and published and _is_unchanged(job, given, latest, published, store):
            return latest, store
        attempt.store = store.removeprefix(f"{job.folder}/")
        _write_own(job, attempt)
        if published and job.incremental:  # and with no range, `score` takes that of `previous`
            given = job.score | {"previous": published.source}
            given["previous_store"] = published.store_location
        output, checkpoint = f"{job.folder}/{result_name}", f"{store}.checkpoint"
        index.score(output=output, stream=True, checkpoint=checkpoint, progress=progress, **given)

    result, scored = ScoreResult(output, store), time.perf_counter()
    findings = find(result, published) if published else None
    changes = _write_changes(job, run, findings) if findings else {}
    verdict = checks.judge(job.limits, result, findings, obstacle)
    ended = time.perf_counter()
    entry = Entry.of(run, result, ended - started)
    history, rejections = run_records.history_after(job, latest, entry)
    record = Record(
        **verdict._asdict(),
        **structs.asdict(entry),
        **changes,
        status=verdict.verdict,
        reason="; ".join(verdict.reasons) or None,
        findings=findings.listed if findings else [],
        store=attempt.store,
        result=result_name,
        report=f"runs/{run}/report.html",
        against=latest.run if latest and published else None,
        comparing_seconds=round(ended - scored, 2),
        ingested=ingested,
        wanted=result.score.audit.wanted,
        met=result.score.audit.met,
        metric=result.facts.metric,
        ranges=result.facts.ranges,
        history=history,
        rejections=rejections,
    )
    _write_page(job, record, result, findings)
    return record, store


def _published_result(job: Job, latest: Record | None) -> tuple[ScoreResult | None, str | None]:
    """The published result; or else why it cannot be had, unless this is the job's first night."""
    if latest is None:
        if "latest.json" in names_in(job.folder):
            return None, "latest.json is damaged"
        passed = (record for record in run_records.of_runs(job) if record.status == "passed")
        if earlier := next(passed, None):
            return None, f"latest.json is gone, though the run {earlier.run} passed"
        return None, None
    try:
        return _result_of(job, latest), None
    except (InputError, OSError) as error:
        obstacle = redact(f"the published result cannot be read ({error})")
    warn(f"scoring in full and listing no changes, as {obstacle}")
    return None, obstacle


def _result_of(job: Job, record: Record) -> ScoreResult:
    """A run's result, verified. Its store is looked for, as the folder may have been moved."""
    result = ScoreResult(f"{job.folder}/{record.result}")
    result.store_location = store_with(job, result.facts.fingerprint) or result.store_location
    result.verify()
    return result


def _kept_range(job: Job, latest: Record | None, metric: str) -> Json:
    """For a job that names no range, the published run's, as a keyword of `score`."""
    if ScoreRequest(**job.score).has_range or not latest or latest.metric != metric:
        return {}
    return {"angle" if metric == "angle" else "radius": [tuple(span) for span in latest.ranges]}


def _is_unchanged(
    job: Job, given: Json, latest: Record, published: ScoreResult, location: str
) -> bool:
    """Whether the published run is whole, and of these very rows and keywords."""
    store, facts, request = Store.open(location), published.facts, ScoreRequest(**given)
    if facts.fingerprint != store.fingerprint or facts.metric != store.about.metric:
        return False
    if published.score.top != request.top or facts.columns != request.carried:
        return False  # unlike other options, an update may change these
    if request.carried and location != f"{job.folder}/{latest.store}":
        return False  # the source was written anew, and its columns may hold other values
    metric = metric_named(facts.metric)
    ranges = Ranges.parse(metric, request.angle, request.cosine, request.radius)
    if difference(published, ranges, request.options, request.exclude_self):
        return False
    fs, report = locate(f"{job.folder}/{latest.report}")
    return bool(fs.exists(report))


def _write_changes(job: Job, run: str, findings: Findings) -> Json:
    """Write `changes.parquet`, and return the fields that the record has for it."""
    comparison, name = findings.comparison, f"runs/{run}/changes.parquet"
    if not comparison.ranges:
        warn("changes are not listed: the last result has other ranges or another metric")
        return {}
    facts = {"format": FORMAT, "command": "changes"}
    write_blocks(comparison.blocks(), facts, f"{job.folder}/{name}")
    return {"changes": name, **comparison.totals()}


def _write_page(job: Job, record: Record, result: ScoreResult, findings: Findings | None) -> None:
    rejected = {night.run for night in record.rejections}
    if record.verdict == "rejected":
        rejected.add(record.run)
    nights = sorted(record.history + record.rejections, key=lambda night: night.run)
    night = Night(record, nights, rejected)
    write_score_page(result, f"{job.folder}/{record.report}", findings, night)


def _accept(job: Job) -> Json:
    latest = run_records.latest(job)
    rejected = run_records.last_rejected(job, latest)
    if rejected is None:
        raise InputError(
            f"there is nothing to accept: {job.folder} has no run rejected since the last that "
            f"passed; run the job without --accept first"
        )
    result = _result_of(job, rejected)
    findings = None
    if latest and rejected.against == latest.run:
        with suppress(InputError, OSError):  # which only leaves the page without its changes
            findings = find(result, _result_of(job, latest))

    if not is_current(job, rejected.store or ""):
        warn(f"the source may have changed since {rejected.run}, which is accepted as it was")

    summary = "Accepted: published by hand, though it was rejected"
    record = structs.replace(rejected, status="passed", verdict="accepted", summary=summary)
    _write_page(job, record, result, findings)
    # In this order, a kill leaves the run either published or still there to be accepted.
    published = _publish(job, record)
    _write_own(job, record)
    if published:
        _tidy(job, str(result.store_location))
    return _returned(job, record, published=published)


def _write_own(job: Job, record: Attempt) -> None:
    run_records.write(f"{job.folder}/runs/{record.run}/run.json", record)


def _publish(job: Job, record: Record) -> bool:
    """False if a run that started later is already published."""
    latest = run_records.latest(job)
    if latest and latest.run > record.run:
        return False
    run_records.write(f"{job.folder}/latest.json", record)
    return True


def _tidy(job: Job, store: str) -> None:
    try:
        run_records.prune(job, store)
    except OSError as error:
        warn(f"older runs or stores could not be removed: {error}")


def _returned(job: Job, record: Record, published: bool = False, unchanged: bool = False) -> Json:
    outcome = {"published": published, "unchanged": unchanged}
    return run_records.as_stored(record) | {"folder": f"{job.folder}/runs/{record.run}"} | outcome
