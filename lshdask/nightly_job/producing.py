"""Score the source as it is now, set it against the published result, and write the run's files."""

import time
from typing import Any

from lshdask.api.updates import difference
from lshdask.core.errors import InputError, redact, warn
from lshdask.core.files import locate
from lshdask.core.metrics import Metric, metric_named
from lshdask.core.options import Options, Ranges
from lshdask.nightly_job import history, records, verdicts
from lshdask.nightly_job.records import Record
from lshdask.nightly_job.settings import Job
from lshdask.nightly_job.source import open_source, store_with
from lshdask.report.page import Night, write_score_page
from lshdask.results import files, tables
from lshdask.results.findings import Findings, find
from lshdask.results.score_result import ScoreResult
from lshdask.store.reader import Store

_RANGE_SETTINGS = ("angle", "cosine", "radius")


def produce(job: Job, run: str, progress: bool | None) -> tuple[Record, str]:
    """The run's record, with no status yet, and its store.

    If nothing has changed, nothing is written and the record is that of the published run.
    """
    started, latest = time.perf_counter(), records.latest(job)
    # Before the ingest, during which an overlapping run may publish.
    published, obstacle = _published_result(job, latest)
    index, store, ingested = open_source(job, run, progress)
    here = f"runs/{run}"
    record: Record = {"run": run, "store": store.removeprefix(f"{job.folder}/")}
    with index:
        kept_range = _kept_range(job, latest, published, metric_named(index.metric))
        if latest and published and _is_unchanged(job, latest, published, store, kept_range):
            return latest, store
        records.write(f"{job.folder}/{here}/run.json", record | {"status": "started"})
        record |= {"result": f"{here}/density.parquet", "report": f"{here}/report.html"}

        given = dict(job.score)
        if published and job.incremental:  # and with no range, `score` takes that of `previous`
            given |= {"previous": published.source, "previous_store": published.store_location}
        else:
            given |= kept_range
        output, checkpoint = f"{job.folder}/{record['result']}", f"{store}.checkpoint"
        index.score(output=output, stream=True, checkpoint=checkpoint, progress=progress, **given)

    result, scored = ScoreResult.open(output, store), time.perf_counter()
    findings = None
    if latest and published:
        findings = find(result, published)
        record |= {"against": latest["run"], **_write_changes(job, here, findings)}
    record = verdicts.judge(job, result, findings, obstacle) | record
    if record["reasons"]:
        record["reason"] = "; ".join(record["reasons"])

    ended, audit = time.perf_counter(), result.facts["audit"]
    entry = history.entry_of(run, result, ended - started)
    record |= entry | {"comparing_seconds": round(ended - scored, 2), "ingested": ingested}
    record |= {"wanted": audit["wanted"], "met": audit["met"]}
    record |= {name: result.facts[name] for name in ("metric", "ranges")}
    record |= history.continued(entry, latest, published, records.last_rejected(job, latest))
    write_page(job, record, result, findings)
    return record, store


def _published_result(job: Job, latest: Record | None) -> tuple[ScoreResult | None, str | None]:
    """The published result; or else why it cannot be had, unless this is the job's first night."""
    if latest is None:
        if "latest.json" in records.names_in(job.folder):
            return None, "latest.json is damaged"
        passed = (record for record in records.of_runs(job) if record["status"] == "passed")
        if earlier := next(passed, None):
            return None, f"latest.json is gone, though the run {earlier['run']} passed"
        return None, None
    try:
        return result_of(job, latest), None
    except (InputError, OSError) as error:
        obstacle = redact(f"the published result cannot be read ({error})")
    warn(f"scoring in full and listing no changes, as {obstacle}")
    return None, obstacle


def result_of(job: Job, record: Record) -> ScoreResult:
    """A run's result, verified. Its store is looked for, as the folder may have been moved."""
    location = f"{job.folder}/{record['result']}"
    result = ScoreResult.open(location, store_with(job, files.read_facts(location)["fingerprint"]))
    result.verify()
    return result


def write_page(job: Job, record: Record, result: ScoreResult, findings: Findings | None) -> None:
    night = Night(record, history.nights_of(record))
    write_score_page(result, f"{job.folder}/{record['report']}", findings, night)


def _kept_range(
    job: Job, latest: Record | None, published: ScoreResult | None, metric: Metric
) -> dict[str, Any]:
    """For a job that names no range, the published run's, as a keyword of `score`."""
    if any(name in job.score for name in _RANGE_SETTINGS):
        return {}
    facts = published.facts if published else latest
    if not facts or facts.get("metric") != metric.name:
        return {}
    keyword = "angle" if metric.name == "angle" else "radius"
    return {keyword: [tuple(span) for span in facts["ranges"]]}


def _is_unchanged(
    job: Job, latest: Record, published: ScoreResult, location: str, kept_range: dict[str, Any]
) -> bool:
    """Whether the published run is whole, and of these very rows and options."""
    store, facts, given = Store.open(location), published.facts, job.score | kept_range
    if facts["fingerprint"] != store.fingerprint or facts["metric"] != store.attributes["metric"]:
        return False
    if facts.get("top") != given.get("top"):  # which, unlike other options, an update may change
        return False
    if facts.get("columns", []) != given.get("columns", []):
        return False
    if given.get("columns") and location != f"{job.folder}/{latest.get('store')}":
        return False  # the source was written anew, and its columns may hold other values
    ranges = Ranges.parse(metric_named(facts["metric"]), *map(given.get, _RANGE_SETTINGS))
    if difference(facts, ranges, Options.among(given), given.get("exclude_self", False)):
        return False
    fs, report = locate(f"{job.folder}/{latest.get('report')}")
    return bool(fs.exists(report))


def _write_changes(job: Job, here: str, findings: Findings) -> Record:
    """Write `changes.parquet`, and return what the record says of it."""
    comparison, name = findings.comparison, f"{here}/changes.parquet"
    if not comparison.ranges:
        warn("changes are not listed: the last result has other ranges or another metric")
        return {}
    facts = {"format": tables.FORMAT, "command": "changes"}
    files.write_blocks(comparison.blocks(), facts, f"{job.folder}/{name}")
    return {"changes": name, **comparison.totals()}
