"""Predict what a run needs, before it starts."""

import math

from distributed.system import MEMORY_LIMIT

from lshdask.core.errors import InputError, size_text
from lshdask.engine.cluster import Worker
from lshdask.methods.estimator import Estimator

_USABLE = 0.7  # Dask spills above this share of a worker's limit, and pauses soon after
_PROCESS = 250e6  # Python, with Dask and Numba loaded
_TASK = 40e6  # blocks of queries, rdists and candidates


def _sums_bytes(estimator: Estimator, rows: int) -> float:
    return 16.0 * estimator.groups * len(estimator.question.ranges) * rows


def shards_held(estimator: Estimator, worker: Worker) -> int:
    """How many shards, with their tables, a worker may hold at once. Refuses if none fits."""
    rows = estimator.question.shard_rows
    tables = estimator.groups * estimator.table_bytes(rows)
    shard = rows * estimator.question.row_bytes + tables
    working = _PROCESS + worker.threads * (
        _TASK + estimator.task_bytes(rows) + 3 * _sums_bytes(estimator, rows)
    )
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
    needed = 2 * _sums_bytes(estimator, queries) + 100.0 * len(estimator.question.ranges) * queries
    if needed > MEMORY_LIMIT:
        raise InputError(
            f"the results need {size_text(needed)} of memory, but this machine has "
            f"{size_text(MEMORY_LIMIT)}; ask for fewer ranges or groups"
        )
