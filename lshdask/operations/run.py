"""What every operation is given."""

from dataclasses import dataclass, replace

from lshdask.core.options import Options
from lshdask.methods.estimator import Question
from lshdask.methods.exact import Exact
from lshdask.methods.registry import configure
from lshdask.runtime.driver import Driver
from lshdask.runtime.memory import merged_shard_rows
from lshdask.runtime.shards import Method
from lshdask.store.reader import Store


@dataclass(frozen=True)
class Run:
    """One call: a question about a store, and the driver that runs its sweeps."""

    store: Store
    question: Question
    options: Options
    driver: Driver
    other: Store | None = None  # a second table, whose rows ask in place of the store's own
    top: int | None = None  # how many of the densest rows `score` must be certain of

    @property
    def asking(self) -> Store:
        """The table that gets a record for each row."""
        return self.other or self.store

    @property
    def query_count(self) -> int | None:
        """The rows of the second table, or None for a self-join, as `total_work` takes it."""
        return self.other.rows if self.other else None

    @property
    def exact(self) -> Method:
        return Method(Exact(self.question, groups=1))

    def with_merged_shards(self) -> "Run":
        """For a self-join: with shards as large as the workers can hold, if no number changes.

        Each pair of shards has its tables laid out anew, and a small shard has too few rows in a
        bucket to fill a tile. So the fewer the shards, the less the work.
        """
        if self.other or not configure(self.question, self.options).ignores_shards:
            return self
        memory = min(worker.memory for worker in self.driver.cluster.workers())
        shard_rows = merged_shard_rows(self.question, memory)
        store = replace(self.store, shard_rows=shard_rows)
        return replace(self, store=store, question=replace(self.question, shard_rows=shard_rows))

    def batch_facts(self) -> dict[str, int]:
        totals = self.driver.totals
        return {"batches": totals.batches, "batches_resumed": totals.resumed}
