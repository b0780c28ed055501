"""The one driver: it takes a join past the shards, and gives the result of a reduction."""

from collections.abc import Generator
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from dask.sizeof import sizeof

from lshdask.errors import size_text, warn
from lshdask.metrics import Metric, Rows
from lshdask.progress import Progress
from lshdask.runtime import workers
from lshdask.runtime.checkpoint import Checkpoint, SweepState
from lshdask.runtime.cluster import Cluster
from lshdask.runtime.fanout import FanOut
from lshdask.runtime.joins import Join, Reduction, Result, SelfJoin
from lshdask.runtime.rows import ScatteredRows
from lshdask.runtime.shards import Method, Shards
from lshdask.runtime.shuffle import Rounds, Shuffle, scratch_among
from lshdask.runtime.sweeps import Delivery, Sweep
from lshdask.search.estimator import Estimator


@dataclass
class SweepTotals:
    """What a driver's sweeps have taken so far."""

    batches: int = 0
    resumed: int = 0  # of those, the ones that a checkpoint had
    fetched: int = 0  # bytes of parts that reached the client


@dataclass(frozen=True)
class Driver:
    """Runs sweeps on a cluster. With a checkpoint, each goes on from where it was stopped."""

    cluster: Cluster
    shards: Shards
    progress: Progress
    checkpoint: Checkpoint | None = None
    totals: SweepTotals = field(default_factory=SweepTotals)
    scratch: tuple[str, ...] = ()  # the folders that a shuffle may use, the best first

    def without_checkpoint(self) -> Self:
        """A driver for the short sweeps of a pilot or an audit: they are not saved or counted."""
        return replace(self, checkpoint=None, totals=SweepTotals())

    def run(
        self, join: Join, method: Method, reduction: Reduction[Any, Result], stage: str
    ) -> Result:
        """Find the join's pairs by the method, and reduce them.

        `stage` names the work in the display of progress. The shards and their tables stay on the
        workers for the next sweep, as far as there is room.
        """
        self.shards.release_if_restarted()
        if isinstance(join, SelfJoin) and method.estimator.rounds:
            shuffle = Shuffle(join, method, reduction)
            with ExitStack() as owned:
                if folder := scratch_among(
                    self.scratch, shuffle.scratch_bytes, self.cluster, owned
                ):
                    return self._run_shuffle(shuffle, folder, stage)
            warn(
                f"this run would be far quicker with {size_text(shuffle.scratch_bytes)} of scratch "
                f"space that all workers can write to; name a folder for that with --checkpoint"
            )
        return self._run_fan_out(Sweep(join, method, reduction), stage)

    def _run_shuffle(self, shuffle: Shuffle, folder: str, stage: str) -> Any:
        state = self._resume_or_start(shuffle)
        rounds = Rounds(shuffle, self.cluster, self.shards, self.progress, folder)
        return self._reduce(shuffle, state, rounds.deliveries(state.done, stage))

    def _run_fan_out(self, sweep: Sweep, stage: str) -> Any:
        state = self._resume_or_start(sweep)
        left = [batch for batch in sweep.batches if not state.done[batch.number]]
        fan_out = FanOut(self.cluster, self.shards, sweep, left)
        return self._reduce(sweep, state, fan_out.deliveries(self.progress, stage))

    def read(self, rows: ScatteredRows, metric: Metric) -> Rows:
        """The vectors of some rows. The workers keep them, in case a sweep needs them too."""
        self.shards.release_if_restarted()
        return self.cluster.outcome(self.shards.shared(rows, metric)).contiguous()

    def check_memory(self, estimator: Estimator) -> None:
        """Refuse a method whose tables some worker could not hold."""
        for worker in self.cluster.workers():
            workers.shards_held(estimator, worker)

    def _resume_or_start(self, sweep: Sweep) -> SweepState:
        state = self.checkpoint.load_sweep(sweep.key) if self.checkpoint else None
        if state is None:
            state = SweepState(sweep.empty_total(), np.zeros(len(sweep.batches), bool))
        batches, resumed = len(state.done), int(state.done.sum())
        if resumed:
            self.progress.note(
                f"Resuming from a checkpoint: {resumed:,} of {batches:,} batches are done"
            )
        self.totals.batches += batches
        self.totals.resumed += resumed
        return state

    def _reduce(
        self, sweep: Sweep, state: SweepState, deliveries: Generator[Delivery, None, None]
    ) -> Any:
        """Add up the tasks' parts, saving the total now and then, and when the run is stopped."""
        try:
            with closing(deliveries):
                for batches, parts in deliveries:
                    self.totals.fetched += sizeof(parts)
                    state.consistent = False
                    state.total = sweep.merged(state.total, parts)
                    state.done[[batch.number for batch in batches]] = True
                    state.consistent = True
                    if self.checkpoint:
                        self.checkpoint.save_if_due(sweep.key, state)
        except BaseException:
            if self.checkpoint and state.consistent and state.done.any():
                with suppress(OSError):  # the error that stopped the run is the one to tell
                    self.checkpoint.save(sweep.key, state)
            raise
        return sweep.reduction.finish(state.total)
