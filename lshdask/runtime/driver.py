"""The one driver: it takes a join past the shards, and gives the result of a reduction."""

from collections.abc import Iterable
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from lshdask.core.errors import size_text, warn
from lshdask.core.metrics import Metric, Rows
from lshdask.core.progress import Progress
from lshdask.methods.estimator import Estimator
from lshdask.runtime import memory
from lshdask.runtime.checkpoint import Checkpoint, SweepState
from lshdask.runtime.cluster import Cluster
from lshdask.runtime.fanout import FanOut
from lshdask.runtime.joins import Batch, Join, SelfJoin
from lshdask.runtime.partials import Delivery, Partials
from lshdask.runtime.reductions import Reduction, Result
from lshdask.runtime.rows import ScatteredRows
from lshdask.runtime.shards import Method, Shards
from lshdask.runtime.shuffle import Rounds, Shuffle, scratch_among
from lshdask.runtime.sweeps import Sweep


@dataclass
class SweepTotals:
    """What a driver's sweeps have taken so far."""

    batches: int = 0
    resumed: int = 0  # of those, the ones that a checkpoint had
    fetched: float = 0  # bytes of per-row parts that reached the client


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
        self,
        join: Join,
        method: Method,
        reduction: Reduction[Any, Result],
        stage: str,
        *,
        keep_shards: bool = True,
    ) -> Result:
        """Find the join's pairs by the method, and reduce them.

        `stage` names the work in the display of progress. With `keep_shards`, the shards and their
        tables stay on the workers for the next sweep, as far as there is room.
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
        return self._run_fan_out(Sweep(join, method, reduction), stage, keep_shards)

    def _run_shuffle(self, shuffle: Shuffle, folder: str, stage: str) -> Any:
        state = self._resume_or_start(shuffle)
        rounds = Rounds(shuffle, self.cluster, self.shards, self.progress, folder)
        try:
            self._receive(shuffle, state, rounds.deliveries(state.done, stage))
        except BaseException:
            self._save_what_is_done(shuffle, state, ())
            raise
        return shuffle.reduction.finish(state.total)

    def _run_fan_out(self, sweep: Sweep, stage: str, keep_shards: bool) -> Any:
        state = self._resume_or_start(sweep)
        partials = Partials(self.cluster, sweep)
        try:
            # A lost worker takes some finished batches with it, which then need another pass.
            while left := [batch for batch in sweep.batches if not state.done[batch.number]]:
                self.progress.stage(stage, sum(batch.work for batch in left))
                fan_out = FanOut(self.cluster, self.shards, sweep, left, keep_shards)
                self._run_pass(sweep, state, fan_out, partials, left)
        except BaseException:
            self._save_what_is_done(sweep, state, partials.salvage())
            raise
        self.totals.fetched += partials.fetched
        return sweep.reduction.finish(state.total)

    def read(self, rows: ScatteredRows, metric: Metric) -> Rows:
        """The vectors of some rows. The workers keep them, in case a sweep needs them too."""
        self.shards.release_if_restarted()
        return self.cluster.outcome(self.shards.shared(rows, metric)).contiguous()

    def check_memory(self, estimator: Estimator) -> None:
        """Refuse a method whose tables some worker could not hold."""
        for worker in self.cluster.workers():
            memory.shards_held(estimator, worker)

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

    def _run_pass(
        self,
        sweep: Sweep,
        state: SweepState,
        fan_out: FanOut,
        partials: Partials,
        batches: list[Batch],
    ) -> None:
        # An adaptive cluster is not asked to grow for the first batch of each shard, so that a
        # single query does not start new workers.
        waiting = len(batches) - sweep.join.rows.store.shards
        with closing(fan_out.finished_tasks()) as finished, self.cluster.demand() as show_demand:
            show_demand(max(waiting, 0))
            for task in finished:
                partials.add(task, fan_out.is_idle(task.address))
                self._receive(sweep, state, partials.ready())
                waiting -= len(task.batches)
                show_demand(max(waiting, 0))
                self.progress.advance(sum(batch.work for batch in task.batches))
        self._receive(sweep, state, partials.rest())

    def _receive(self, sweep: Sweep, state: SweepState, deliveries: Iterable[Delivery]) -> None:
        for delivery in deliveries:
            _merge(sweep, state, delivery)
            if self.checkpoint:
                self.checkpoint.save_if_due(sweep.key, state)

    def _save_what_is_done(
        self, sweep: Sweep, state: SweepState, last_deliveries: Iterable[Delivery]
    ) -> None:
        if self.checkpoint is None or not state.consistent:
            return
        for delivery in last_deliveries:
            _merge(sweep, state, delivery)
        if state.done.any():
            with suppress(OSError):  # the error that stopped the run is the one to tell
                self.checkpoint.save(sweep.key, state)


def _merge(sweep: Sweep, state: SweepState, delivery: Delivery) -> None:
    numbers = [batch.number for batch in delivery.batches]
    if state.done[numbers].any():
        return  # it was merged just before the run was stopped
    state.consistent = False
    state.total = sweep.merged(state.total, delivery.parts)
    state.done[numbers] = True
    state.consistent = True
