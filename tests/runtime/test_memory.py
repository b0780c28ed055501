"""What `ingest` chooses, its own cluster can run."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import question

from lshdask.errors import TooLittleMemory
from lshdask.options import Options
from lshdask.runtime import workers
from lshdask.runtime.workers import Worker
from lshdask.search.cells.cell_search import CellSearch
from lshdask.search.cells.centroids import NO_GAPS
from lshdask.search.exact import Exact
from lshdask.search.scan.method import Scan
from lshdask.store.writer import default_shard_rows


def methods_for(rows, dimensions, worker):
    most_rows = workers.stored_shard_rows(4 * dimensions, worker.memory)
    shard_rows = default_shard_rows(rows, 4 * dimensions, most_rows)
    asked = replace(question(np.ones((1, dimensions)), 30), rows=rows, shard_rows=shard_rows)
    merged = replace(asked, shard_rows=workers.merged_shard_rows(asked, worker.memory))
    scan = Scan.configure(asked, Options())
    with_tables = replace(scan, planes=512, read=64, tables=(40,) * 3, sides=8, hashes=3)
    cells = range(shard_rows // 64)
    return [
        Exact(asked, 1),
        scan,
        replace(scan, question=merged),
        with_tables,
        replace(with_tables, question=merged),
        CellSearch(asked, 1, cells, 16, NO_GAPS, 0.1),
    ]


@pytest.mark.parametrize("dimensions", [8, 96, 384, 1024, 2048])
@pytest.mark.parametrize("rows", [400_000, 30_000_000])
@pytest.mark.parametrize("limit", [600e6, 720e6, 1e9, 3e9, 16e9])
def test_the_default_shards_fit_the_workers(limit, rows, dimensions):
    worker = Worker("", threads=16, memory=limit)
    for method in methods_for(rows, dimensions, worker):
        assert 1 <= workers.tasks_at_once(method, worker) <= worker.threads


def test_a_worker_uses_only_the_threads_that_it_has_the_memory_for():
    small, large = Worker("", 8, 700e6), Worker("", 8, 8e9)
    method = methods_for(400_000, 1024, small)[1]
    assert workers.tasks_at_once(method, small) < workers.tasks_at_once(method, large) == 8
    with pytest.raises(TooLittleMemory, match="give the workers more memory"):
        workers.tasks_at_once(method, small._replace(memory=400e6))
