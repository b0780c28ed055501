"""Predict the memory that a run needs, before it starts. All sizes are in bytes."""

import math
from typing import NamedTuple

from distributed.system import MEMORY_LIMIT

from lshdask.core.errors import TooLittleMemory, size_text
from lshdask.methods.estimator import Estimator, Question
from lshdask.runtime.roster import Worker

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
            f"worker has {size_text(worker.memory)}, and Dask pauses it at {_PAUSES_AT:.0%}; use "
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
