"""The job's records, `latest.json` and each run's `run.json`, and the removal of older runs."""

import json
import re
import uuid
from collections.abc import Iterator
from contextlib import suppress
from datetime import UTC, datetime, timedelta

import msgspec
from msgspec import Struct

from lshdask.commands.score.findings import Finding
from lshdask.commands.score.score_facts import ScoreResult, Update
from lshdask.errors import InputError
from lshdask.files import Json, locate, remove, remove_if_empty, replacing
from lshdask.nightly_job.checks import Outcome
from lshdask.nightly_job.job import RUN, STORE, Job, names_in, store_with
from lshdask.results.facts import as_json
from lshdask.store.reader import METADATA

FORMAT = 1

_NIGHTS = 30  # of each kind, that a record remembers
_DEAD = timedelta(days=7)  # a run that has not ended by then was killed
_WRITTEN = re.compile(r"(density\.parquet|changes\.parquet|report\.html|run\.json)(\.partial-\w+)?")


class Entry(Struct, kw_only=True, omit_defaults=True):
    """A run's line in the history."""

    run: str
    rows: int
    median: float | None
    error: float | None
    seconds: float
    update: Update | None = None
    full: str | None = None

    @staticmethod
    def of(run: str, result: ScoreResult, seconds: float) -> "Entry":
        score = result.score
        return Entry(
            run=run,
            rows=result.facts.rows,
            median=score.counts[0].median,
            error=score.audit.error,
            seconds=round(seconds, 1),
            update=score.update,
            full=score.full,
        )


class Attempt(Struct, kw_only=True, omit_defaults=True):
    """The record of a run that has no result. Paths are relative to the job's folder."""

    run: str
    status: str  # started or failed; with a result, passed or rejected
    reason: str | None = None
    store: str | None = None
    against: str | None = None  # the published run that it is checked against


class Record(Attempt, kw_only=True):
    """The record of a run that has a result (docs/scale.md). It has the fields of its `Entry`."""

    verdict: str
    summary: str
    reasons: list[str]
    findings: list[Finding]
    checks: list[Outcome]
    unchecked: list[str]
    result: str
    report: str
    changes: str | None = None
    moved: int | None = None
    new: int | None = None
    gone: int | None = None
    rows: int
    median: float | None
    error: float | None
    seconds: float
    update: Update | None = None
    full: str | None = None
    comparing_seconds: float
    ingested: bool
    wanted: float
    met: bool
    metric: str
    ranges: list[list[float]]
    history: list[Entry]  # the published nights, and then this one
    rejections: list[Entry]  # the rejected nights between those


def stamp(moment: datetime) -> str:
    return f"{moment:%Y-%m-%dT%H%M%S.%f}Z"


def new_run() -> str:
    return f"{stamp(datetime.now(UTC))}-{uuid.uuid4().hex[:6]}"


def as_stored(record: Attempt) -> Json:
    """A verdict comes first, where a person who opens the file sees it."""
    fields = as_json(record)
    leading = {name: fields[name] for name in ("verdict", "summary", "reasons") if name in fields}
    return {"format": FORMAT} | leading | fields


def write(location: str, record: Attempt) -> None:
    with replacing(location) as file:
        file.write(json.dumps(as_stored(record), indent=1).encode())


def _read(job: Job, name: str) -> Attempt | None:
    """None if the file is gone or damaged. One of a newer lshdask is refused, and so is kept."""
    location = f"{job.folder}/{name}"
    fs, path = locate(location)
    try:
        stored = json.loads(fs.cat_file(path))
        if stored["format"] <= FORMAT:
            if "result" not in stored:
                return msgspec.convert(stored, Attempt)
            return msgspec.convert(_upgraded(job, stored), Record)
    except (FileNotFoundError, NotADirectoryError, ValueError, TypeError, KeyError):
        return None
    raise InputError(f"{location} is of a newer lshdask; upgrade lshdask")


def _upgraded(job: Job, stored: Json) -> Json:
    """With the fields that earlier releases did not write. No other code knows of releases."""
    added = {
        "verdict": stored["status"],
        "summary": stored["status"].capitalize(),
        "reasons": [stored["reason"]] if "reason" in stored else [],
        **{name: [] for name in ("findings", "checks", "unchecked", "history", "rejections")},
        **{"rows": 0, "median": None, "seconds": 0, "comparing_seconds": 0},
        **{"metric": "", "ranges": []},
    }
    if "history" not in stored:
        with suppress(InputError, OSError):  # the rest can be had only from its result
            result = ScoreResult(f"{job.folder}/{stored['result']}")
            facts = result.facts
            entry = as_json(Entry.of(stored["run"], result, facts.timings["total"]))
            store = store_with(job, facts.fingerprint)
            added |= entry | {"history": [entry], "metric": facts.metric, "ranges": facts.ranges}
            added["store"] = store and store.removeprefix(f"{job.folder}/")
    return added | stored


def latest(job: Job) -> Record | None:
    record = _read(job, "latest.json")
    return record if isinstance(record, Record) else None


def of_runs(job: Job) -> Iterator[Attempt]:
    """The records in the job's folder that can be read, newest first."""
    for run in filter(RUN.fullmatch, names_in(f"{job.folder}/runs")):
        record = None
        with suppress(InputError):
            record = _read(job, f"runs/{run}/run.json")
        if record and record.run == run:
            yield record


def last_rejected(job: Job, published: Record | None) -> Record | None:
    """The newest run that was rejected, unless a later one has passed or been published."""
    for record in of_runs(job):
        if record.status == "passed" or (published and record.run <= published.run):
            break
        if record.status == "rejected" and isinstance(record, Record):
            return record
    return None


def history_after(
    job: Job, published: Record | None, entry: Entry
) -> tuple[list[Entry], list[Entry]]:
    """A new record's `history`, which ends with its own `entry`, and its `rejections`."""
    history = [*(published.history if published else []), entry][-_NIGHTS:]
    rejections = published.rejections if published else []
    if rejected := last_rejected(job, published):
        rejections = rejected.rejections + rejected.history[-1:]
    if len(history) == _NIGHTS:
        rejections = [night for night in rejections if night.run > history[0].run]
    return history, rejections[-_NIGHTS:]


def prune(job: Job, store: str | None) -> None:
    """Remove older runs and stores, in such an order that a kill at any step does no harm.

    `store` is that of the run that has just ended.
    """
    stores, records, published = names_in(f"{job.folder}/stores"), list(of_runs(job)), latest(job)
    published_run = published.run if published else ""
    alive = stamp(datetime.now(UTC) - _DEAD)
    # A run that passed after the published one is about to be published.
    going = {
        record.run: record
        for record in records
        if (record.status == "started" and record.run > alive)
        or (record.status == "passed" and record.run > published_run)
    }
    if rejected := last_rejected(job, published):  # which may yet be accepted
        going[rejected.run] = rejected
    being_read = {each.against for each in going.values() if each.status == "started"}
    going |= {each.run: each for each in records if each.run in being_read}
    ended = [each.run for each in records if each.run not in going and each.run != published_run]
    for run in ended[job.keep - 1 :] if job.keep else ():
        folder = f"{job.folder}/runs/{run}"
        mine = filter(_WRITTEN.fullmatch, names_in(folder))
        for name in sorted(mine, key=lambda name: name == "run.json"):
            remove(*locate(f"{folder}/{name}"))
        remove_if_empty(folder)

    needing = filter(None, (published, *going.values()))
    needed = {f"{job.folder}/{each.store}" for each in needing}
    for name in stores:
        if (found := STORE.match(name)) and found["run"] not in going:
            url, rest = f"{job.folder}/stores/{name}", name[found.end() :]
            is_draft = re.fullmatch(r"\.partial-[0-9a-f]{8}", rest)
            is_needed = url.removesuffix(rest) in {store, *needed}
            if is_draft or (rest in ("", ".checkpoint") and not is_needed):
                remove(*locate(f"{url}/{METADATA}"))  # without which it is no store
                remove(*locate(url))
