"""Predict what a run needs, before it starts."""

import math

from distributed.system import MEMORY_LIMIT

from lshdask.core.errors import InputError, size_text
from lshdask.engine.cluster import Worker
from lshdask.methods.estimator import Estimator

_USABLE = 0.7  # Dask spills above this share of a worker's limit, and pauses soon after
_PROCESS = 250e6  # Python, with Dask and Numba loaded
_TASK = 40e6  # blocks of queries, rdists and candidates


def sums_bytes(estimator: Estimator, rows: int) -> float:
    return 16.0 * estimator.groups * len(estimator.question.ranges) * rows


def partial_room(memory: float) -> float:
    """The bytes of sums that a worker may gather before it must hand them over."""
    return memory / 32


def _needs(estimator: Estimator, worker: Worker) -> tuple[float, float, float]:
    """A shard's tables, the whole shard, and all that a worker needs besides its shards."""
    rows, question = estimator.question.shard_rows, estimator.question
    tables = estimator.groups * estimator.table_bytes(rows)
    shard = rows * question.row_bytes + tables + 4 * sums_bytes(estimator, rows)
    task = _TASK + estimator.task_bytes(rows) + 2 * sums_bytes(estimator, rows)
    partial = min(partial_room(worker.memory), 2 * sums_bytes(estimator, question.rows))
    return tables, shard, _PROCESS + worker.threads * task + 2 * partial


def peak(estimator: Estimator, worker: Worker) -> float:
    """The most memory that the worker is expected to use. A shard lingers while the next loads."""
    _, shard, working = _needs(estimator, worker)
    return working + shard * min(shards_held(estimator, worker) + 1, estimator.question.shards)


def shards_held(estimator: Estimator, worker: Worker) -> int:
    """How many shards, with their tables, a worker may hold at once. Refuses if none fits."""
    rows, (tables, shard, working) = estimator.question.shard_rows, _needs(estimator, worker)
    if shard + working > 0.9 * worker.memory:
        raise InputError(
            f"a shard of {rows:,} rows needs {size_text(shard + working)} of memory, of which "
            f"{size_text(tables)} are {estimator.name}'s tables, but a worker has "
            f"{size_text(worker.memory)}; use fewer tables, bits or Hamming distances, ingest with "
            f"a smaller --shard-size, or give the workers more memory"
        )
    # Half of the room is left for rebuilding a lost worker's shards, and for the user's own work.
    return max(int((_USABLE * worker.memory - working) / 2 // shard), 1)


def table_room(memory: float) -> float:
    """What tuning may give a shard's tables: a power of two, so like workers get like numbers."""
    return 2.0 ** int(math.log2(memory / 6))


def check_client(estimator: Estimator, queries: int) -> None:
    needed = sums_bytes(estimator, queries) + (16.0 * len(estimator.question.ranges) + 20) * queries
    if needed > MEMORY_LIMIT:
        raise InputError(
            f"the results need {size_text(needed)} of memory, but this machine has "
            f"{size_text(MEMORY_LIMIT)}; ask for fewer ranges or groups"
        )
