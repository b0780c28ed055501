"""What the workers hold of a store: shards' rows and tables, and rows that all share.

These are results of ordinary tasks, so Dask rebuilds a lost worker's. They stay on the workers for
as long as their futures are kept here.
"""

import zlib
from collections import defaultdict
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from distributed import Future

from lshdask.metrics import Metric
from lshdask.runtime import tasks
from lshdask.runtime.cluster import Cluster
from lshdask.runtime.rows import RowSet, ScatteredRows
from lshdask.runtime.tasks import ShardInputs
from lshdask.runtime.workers import Worker
from lshdask.search.estimator import Estimator

_MOST_SHARED = 16  # sets of scattered rows that are kept


class Method(NamedTuple):
    """All that it takes to build a shard's tables."""

    estimator: Estimator
    pivots: ScatteredRows | None = None  # random rows, to which planes and rough counts are fitted
    crowds: np.ndarray | None = None  # as in `Fitting`


@dataclass
class HeldShard:
    """One shard on one worker. Beside each future stands what it was made for."""

    rows_key: tuple[Metric, str] | None = None
    rows: Future | None = None
    tables_key: tuple[Estimator, str] | None = None
    tables: Future | None = None


class Shards:
    """A store's shards on a cluster."""

    def __init__(self, cluster: Cluster) -> None:
        self._cluster = cluster
        self.held: dict[str, dict[int, HeldShard]] = defaultdict(dict)  # by address and number
        self._shared: dict[tuple[Metric, str], Future] = {}

    def release(self) -> None:
        self.held.clear()
        self._shared.clear()

    def count_held(self) -> int:
        return len({number for shards in self.held.values() for number in shards})

    def release_if_restarted(self) -> None:
        """A restart of the cluster cancels every future."""
        futures = [shard.rows for shards in self.held.values() for shard in shards.values()]
        if any(future and future.cancelled() for future in (*futures, *self._shared.values())):
            self.release()

    def shared(self, rows: ScatteredRows, metric: Metric) -> Future:
        """The vectors of some scattered rows, which are read once and then passed around."""
        key = metric, rows.fingerprint
        future = self._shared.pop(key, None) or self._cluster.submit(tasks.share, rows, metric)
        self._shared[key] = future  # last, as the most recently used
        if len(self._shared) > _MOST_SHARED:
            del self._shared[next(iter(self._shared))]
        return future

    def prepare(self, worker: Worker, number: int, rows: RowSet, method: Method) -> ShardInputs:
        """Start whatever a worker lacks of a shard, and return the futures of its parts."""
        estimator = method.estimator
        metric = estimator.question.metric
        submit, address = self._cluster.submit, worker.address
        threads = -(-worker.threads // rows.store.shards)  # that would idle while it is made

        shard = self.held[address][number]
        rows_key = metric, rows.fingerprint
        if shard.rows_key != rows_key:
            loaded = submit(
                tasks.load, rows.packed(rows.shard(number)), metric, threads, on=address
            )
            shard = self.held[address][number] = HeldShard(rows_key, loaded)

        pivots, pivots_key = None, ""
        if method.pivots is not None and estimator.builds:
            pivots, pivots_key = self.shared(method.pivots, metric), method.pivots.fingerprint

        tables_key = estimator, pivots_key
        if estimator.builds and shard.tables_key != tables_key:
            crowds = None if method.crowds is None else zlib.compress(method.crowds.data, 1)
            fitting = pivots, crowds, threads
            shard.tables = submit(tasks.build, estimator, shard.rows, number, *fitting, on=address)
            shard.tables_key = tables_key
        return ShardInputs(number, shard.rows, shard.tables if estimator.builds else None)
