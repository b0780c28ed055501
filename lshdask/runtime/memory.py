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
_PROCESS = 380e6  # Python, with Dask loaded and the kernels compiled
_TASK = 40e6  # blocks of queries, rdists and candidates
_SUM = 16.0  # a count and its variance
_CLIENT_ROW = 20.0  # the client's lists of identical rows
_HELD_SHARE = (
    0.75  # of a worker's free memory, for the rows that it holds; the rest is for visitors
)
_LEAST_ROOM = 2**24
_TABLE_ROW = 900  # about the most that a held row takes, besides its vector and its code


class _Footprint(NamedTuple):
    tables: float  # of one shard
    shard: float  # its rows, its tables and its sums
    working: float  # all that a worker needs besides its shards


def partial_room(memory: float) -> float:
    """The partial results that a worker may gather before it must hand them over."""
    return memory / 32


def table_room(memory: float) -> float:
    """What tuning may give a shard's tables: a power of two, so like workers get like numbers."""
    return 2.0 ** int(math.log2(memory / 6))


def rows_held(question: Question, memory: float) -> int:
    """The rows that a worker can hold at once, with `scan`'s tables and their sums.

    The room is rounded down to a power of √2, so that like workers get like numbers.
    """
    room = max(_HELD_SHARE * (_SPILLS_AT * memory - _PROCESS), _LEAST_ROOM)
    room = 2 ** (math.floor(2 * math.log2(room)) / 2)
    return math.ceil(room / (question.row_bytes + question.coded + _TABLE_ROW))


def merged_shard_rows(question: Question, memory: float) -> int:
    """The rows of the fewest equal shards that workers with this memory can hold, one at a time."""
    shards = math.ceil(question.rows / rows_held(question, memory))
    return math.ceil(question.rows / shards)


def shards_held(estimator: Estimator, worker: Worker) -> int:
    """How many shards, with their tables, a worker may hold at once. Refuses if none fits."""
    footprint = _footprint(estimator, worker)
    least = footprint.shard + footprint.working
    if least > _PAUSES_AT * worker.memory:
        raise TooLittleMemory(
            f"a shard of {estimator.question.shard_rows:,} rows needs {size_text(least)} of "
            f"memory, of which {size_text(footprint.tables)} are {estimator.name}'s tables, but a "
            f"worker has {size_text(worker.memory)}, and Dask pauses it at {_PAUSES_AT:.0%}; use "
            f"fewer tables, bits or Hamming distances, ingest with a smaller --shard-size, or give "
            f"the workers more memory"
        )
    # Half of the room is left for rebuilding a lost worker's shards, and for the user's own work.
    room = (_SPILLS_AT * worker.memory - footprint.working) / 2
    return max(int(room // footprint.shard), 1)


def peak(estimator: Estimator, worker: Worker) -> float:
    """The most memory that the worker is expected to use. A shard lingers while the next loads."""
    footprint = _footprint(estimator, worker)
    shards = min(shards_held(estimator, worker) + 1, estimator.question.shards)
    return footprint.working + shards * footprint.shard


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
    # A few tasks' sums for the shard wait on the worker until they are merged.
    shard = question.shard_rows * question.row_bytes + tables + 4 * shard_sums
    task = _TASK + estimator.task_bytes(question.shard_rows) + 2 * shard_sums
    partial = min(partial_room(worker.memory), 2 * _sums_bytes(estimator, question.rows))
    # A merge holds the old partial result and the new one.
    return _Footprint(tables, shard, _PROCESS + worker.threads * task + 2 * partial)
