"""Which of a cluster's workers can be given work, and how many bytes each can hold."""

import math
import pkgutil
import time
from collections import Counter
from typing import NamedTuple

import dask
import distributed
from dask.utils import parse_timedelta
from distributed.system import MEMORY_LIMIT

from lshdask.errors import LshdaskError, TooLittleMemory, size_text, warn
from lshdask.files import Json
from lshdask.runtime import dask_internals
from lshdask.search.estimator import Estimator, Question
from lshdask.version import VERSION

_VERSION_NAME = "lshdask:__version__"
_BRIEF_PAUSE = 5.0  # seconds for which a paused worker keeps its work, as it may soon resume
_MOST_PAUSES = 5  # long ones, after which a worker that resumes is no longer believed

# Shares of a worker's limit, above which Dask by default spills to disk, and pauses the worker.
_SPILLS_AT = 0.7
_PAUSES_AT = 0.8
_PROCESS = 360e6  # Python and Dask, once they have compiled the kernels
_TASK = 30e6  # blocks of queries, rdists and candidates
_SUM = 16.0  # a count and its variance
_CLIENT_ROW = 20.0  # the client's lists of identical rows
_HELD_SHARE = 0.75  # of a worker's free memory, for its own rows; the rest is for visitors
_LEAST_ROOM = 2**24
_TABLE_ROW = 700  # what a held row takes besides its vector and its code, with some 40 hash tables
_SHARDS_A_WORKER = 10  # that `ingest` would have fit in a worker's memory, were it all for them


class Worker(NamedTuple):
    address: str
    threads: int
    memory: float  # bytes


def seconds_set(name: str, default: str) -> float:
    """One of lshdask's time limits, from Dask's settings."""
    return parse_timedelta(dask.config.get(f"lshdask.{name}", default))


class Roster:
    """Lists the workers that have this version of lshdask, and that Dask has not paused.

    Dask pauses a worker that is near its memory limit. Such a worker stays connected but starts
    no task, and it resumes only if memory is freed.
    """

    def __init__(self, default_memory: float, check_versions: bool, task_mark: str) -> None:
        """`task_mark` is a text that the keys of our tasks have."""
        self._default_memory = default_memory
        self._check_versions = check_versions
        self._task_mark = task_mark
        self._checked: set[str] = set()
        self._paused_since: dict[str, float] = {}
        self._set_aside: set[str] = set()
        self._long_pauses: Counter[str] = Counter()

    def usable(self, client: distributed.Client) -> list[Worker]:
        """The workers to use now, in the order of their addresses."""
        facts = dask_internals.worker_facts(client)
        if self._check_versions:
            self._greet(client, sorted(facts.keys() - self._checked))
            facts = {address: facts[address] for address in facts.keys() & self._checked}
        workers = [self._worker(address, facts[address]) for address in sorted(facts)]
        pauses = self._pauses(facts)

        running = [worker for worker in workers if pauses.get(worker.address, 0) <= _BRIEF_PAUSE]
        stalled = [worker for worker in workers if worker not in running]
        patience = seconds_set("pause-timeout", "30 s")
        for worker in stalled:
            self._note_long_pause(worker)
            if pauses[worker.address] > patience and (
                not running or self._is_needed(client, worker)
            ):
                raise self._give_up(worker)
        # With nobody to take over, paused workers keep their work for as long as there is hope.
        return running or stalled

    def _worker(self, address: str, facts: Json) -> Worker:
        return Worker(address, facts["nthreads"], facts["memory_limit"] or self._default_memory)

    def _pauses(self, facts: dict[str, Json]) -> dict[str, float]:
        """For how many seconds each paused worker has been seen paused."""
        now = time.monotonic()
        paused = {
            address
            for address in facts
            if facts[address]["status"] == "paused" or self._long_pauses[address] >= _MOST_PAUSES
        }
        self._paused_since = {address: self._paused_since.get(address, now) for address in paused}
        self._set_aside &= paused
        return {address: now - since for address, since in self._paused_since.items()}

    def _note_long_pause(self, worker: Worker) -> None:
        if worker.address in self._set_aside:
            return
        self._set_aside.add(worker.address)
        self._long_pauses[worker.address] += 1
        warn(
            f"Dask has paused the worker {worker.address}, which is near its memory limit of "
            f"{size_text(worker.memory)}; its work goes to the other workers, if there are any"
        )

    def _is_needed(self, client: distributed.Client, worker: Worker) -> bool:
        """Whether a task of ours still waits on it, which Dask has not moved elsewhere."""
        keys = client.processing([worker.address]).get(worker.address, ())
        return any(self._task_mark in str(key) for key in keys)

    def _give_up(self, worker: Worker) -> LshdaskError:
        self._paused_since.clear()
        self._long_pauses.clear()
        return LshdaskError(
            f"the worker {worker.address} stays paused, as it is near its memory limit of "
            f"{size_text(worker.memory)}; give the workers more memory, free what else they hold, "
            f"or ingest with a smaller --shard-size"
        )

    def _greet(self, client: distributed.Client, addresses: list[str]) -> None:
        """Check the versions of new workers, and with the first of them the scheduler's."""
        if not addresses:
            return
        look_up = pkgutil.resolve_name  # of the standard library, so that end needs no lshdask
        answers = client.run(look_up, _VERSION_NAME, workers=addresses, on_error="return")
        for address, version in answers.items():
            if isinstance(version, OSError):
                continue  # it has just left, or is not ready
            _check_version(f"worker {address}", version)
            if not self._checked:
                _check_version("scheduler", _scheduler_version(client))
            self._checked.add(address)


def _scheduler_version(client: distributed.Client) -> str | Exception:
    try:
        return client.run_on_scheduler(pkgutil.resolve_name, _VERSION_NAME)
    except (ImportError, AttributeError) as error:
        return error


def _check_version(node: str, version: str | Exception) -> None:
    if version == VERSION:
        return
    has = f"lshdask {version}" if isinstance(version, str) else f"no lshdask ({version})"
    raise LshdaskError(
        f"the {node} has {has}; install lshdask {VERSION}, the client's version, on the scheduler "
        f"and on every worker"
    )


class _Footprint(NamedTuple):
    tables: float  # of one shard
    shard: float  # its rows and its tables
    task: float  # what each running task needs

    def tasks_within(self, memory: float) -> int:
        """How many tasks can run beside one shard."""
        return math.floor((_PAUSES_AT * memory - _PROCESS - self.shard) / self.task)


def table_room(memory: float) -> float:
    """What tuning may give a shard's tables: a power of two, so like workers get like numbers."""
    return 2.0 ** int(math.log2(memory / 6))


def rows_held(row_bytes: int, memory: float) -> int:
    """The rows that a worker can hold at once, with their codes, tables and sums.

    The room is rounded down to a power of √2, so that like workers get like numbers.
    """
    room = max(_HELD_SHARE * (_SPILLS_AT * memory - _PROCESS), _LEAST_ROOM)
    room = 2 ** (math.floor(2 * math.log2(room)) / 2)
    code_bytes = row_bytes / 4
    return math.ceil(room / (row_bytes + code_bytes + _TABLE_ROW))


def stored_shard_rows(row_bytes: int, memory: float) -> int:
    """The most rows that `ingest` puts in a shard, for workers with this memory."""
    room = 2 ** int(math.log2(memory / _SHARDS_A_WORKER))  # alike for like workers
    return min(room // row_bytes, rows_held(row_bytes, memory))


def merged_shard_rows(question: Question, memory: float) -> int:
    """The rows of the fewest equal shards that workers with this memory can hold, one at a time."""
    shards = math.ceil(question.rows / rows_held(question.row_bytes, memory))
    return math.ceil(question.rows / shards)


def tasks_at_once(estimator: Estimator, worker: Worker) -> int:
    """How many of its threads a worker has the memory to use. Refuses if not even one."""
    footprint = _footprint(estimator, worker)
    tasks = min(footprint.tasks_within(worker.memory), worker.threads)
    if tasks < 1:
        least = _PROCESS + footprint.shard + footprint.task
        raise TooLittleMemory(
            f"a shard of {estimator.question.shard_rows:,} rows needs {size_text(least)} of "
            f"memory, of which {size_text(footprint.tables)} are {estimator.name}'s tables, but a "
            f"worker has {size_text(worker.memory)}, and Dask pauses it at "
            f"{size_text(_PAUSES_AT * worker.memory)}; use "
            f"fewer tables, bits or Hamming distances, ingest with a smaller --shard-size, or give "
            f"the workers more memory"
        )
    return tasks


def shards_held(estimator: Estimator, worker: Worker) -> int:
    """How many shards, with their tables, a worker may hold at once. Refuses if none fits."""
    # Half of the room is left for rebuilding a lost worker's shards, and for the user's own work.
    room = (_SPILLS_AT * worker.memory - _working(estimator, worker)) / 2
    return max(int(room // _footprint(estimator, worker).shard), 1)


def peak(estimator: Estimator, worker: Worker) -> float:
    """The most memory that the worker is expected to use. A shard lingers while the next loads."""
    shards = min(shards_held(estimator, worker) + 1, estimator.question.shards)
    return _working(estimator, worker) + shards * _footprint(estimator, worker).shard


def _working(estimator: Estimator, worker: Worker) -> float:
    """All that a busy worker needs besides its shards."""
    footprint = _footprint(estimator, worker)
    return _PROCESS + tasks_at_once(estimator, worker) * footprint.task


def check_client(estimator: Estimator, queries: int) -> None:
    """Refuse a run whose sums and results would not fit on this machine."""
    results = (_SUM * len(estimator.question.ranges) + _CLIENT_ROW) * queries
    check_client_holds(_sums_bytes(estimator, queries) + results, "ask for fewer ranges or groups")


def check_client_holds(needed: float, advice: str) -> None:
    if needed > MEMORY_LIMIT:
        raise TooLittleMemory(
            f"the results need {size_text(needed)} of memory, but this machine has "
            f"{size_text(MEMORY_LIMIT)}; {advice}"
        )


def _sums_bytes(estimator: Estimator, rows: int) -> float:
    return _SUM * estimator.groups * len(estimator.question.ranges) * rows


def _footprint(estimator: Estimator, worker: Worker) -> _Footprint:
    question = estimator.question
    shard_sums = _sums_bytes(estimator, question.shard_rows)
    tables = estimator.groups * estimator.table_bytes(question.shard_rows)
    shard = question.shard_rows * question.row_bytes + tables
    # A task's sums wait on the worker until they are fetched, while the next task makes its own.
    task = _TASK + estimator.task_bytes(question.shard_rows) + 4 * shard_sums
    return _Footprint(tables, shard, task)
