"""Remove older runs and stores, in such an order that a kill at any step does no harm."""

import re
from contextlib import suppress
from datetime import UTC, datetime, timedelta

from lshdask.core.errors import InputError
from lshdask.core.files import locate, remove, remove_if_empty
from lshdask.nightly_job import records
from lshdask.nightly_job.settings import Job
from lshdask.nightly_job.source import STORE, stores_of
from lshdask.store.layout import METADATA

_STORES = 2  # the published one, and one that an overlapping run of another release may be reading
_DEAD = timedelta(days=7)  # a run that has not ended by then was killed
_WRITTEN = re.compile(r"(density\.parquet|changes\.parquet|report\.html|run\.json)(\.partial-\w+)?")


def prune(job: Job, store: str) -> None:
    """`store` holds the vectors of the published run."""
    stores, names = records.names_in(f"{job.folder}/stores"), stores_of(job)
    runs, alive = dict[str, records.Record](), records.stamp(datetime.now(UTC) - _DEAD)
    for run in filter(records.RUN.fullmatch, records.names_in(f"{job.folder}/runs")):
        with suppress(InputError):
            if record := records.read(f"{job.folder}/runs/{run}/run.json", "status"):
                runs |= {run: record} if record["run"] == run else {}
    latest = records.latest(job) or {"run": ""}
    # A run that passed after the published one is about to be published.
    going = {
        run: record
        for run, record in runs.items()
        if (record["status"] == "started" and run > alive)
        or (record["status"] == "passed" and run > latest["run"])
    }
    ended = [run for run in runs if run not in going and run != latest["run"]]
    for run in ended[job.keep - 1 :] if job.keep else ():
        folder = f"{job.folder}/runs/{run}"
        mine = filter(_WRITTEN.fullmatch, records.names_in(folder))
        for name in sorted(mine, key=lambda name: name == "run.json"):
            remove(*locate(f"{folder}/{name}"))
        remove_if_empty(folder)

    kept = [store, *(url for url in names if url != store)][: min(job.keep or _STORES, _STORES)]
    kept += [f"{job.folder}/{r.get('store')}" for r in (latest, *going.values())]
    for name in stores:
        if (found := STORE.match(name)) and found["run"] not in going:
            url, rest = f"{job.folder}/stores/{name}", name[found.end() :]
            draft = re.fullmatch(r"\.partial-[0-9a-f]{8}", rest)
            if draft or (rest in ("", ".checkpoint") and url.removesuffix(rest) not in kept):
                remove(*locate(f"{url}/{METADATA}"))  # without which it is no store
                remove(*locate(url))
