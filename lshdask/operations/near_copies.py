"""Grade a table's rows by their copies and near-copies (methods/crowding.py), in one pass."""

import numpy as np

from lshdask.core.metrics import Metric
from lshdask.cpu.blas import one_blas_thread
from lshdask.hashing.family import Family
from lshdask.methods.crowding import ADDRESS_BITS, DRAWS, addresses_of, grades_of_crowds
from lshdask.operations.run import Run
from lshdask.runtime.joins import cut
from lshdask.runtime.rows import PackedRows, RowSet, ScatteredRows

_CROWDING_STREAM = 4  # of random numbers
_LEAST_TASK_ROWS = 2**15
_MOST_TASKS = 256


def grade_rows(run: Run, rows: RowSet, pivots: ScatteredRows) -> np.ndarray:
    """uint8 [id]. Only `rows` count as each other's near-copies, and any other row has grade 0."""
    question, driver = run.question, run.driver
    rows = rows.without(run.store.unmeasured(question.metric))
    if not len(rows):
        return np.zeros(run.store.rows, np.uint8)
    rng = np.random.default_rng([question.seed, _CROWDING_STREAM])
    fitted = driver.read(pivots, question.metric)
    family = question.draw(DRAWS * ADDRESS_BITS, fitted, rng, centred=True, rounded=True)

    spans = cut(0, len(rows), max(_LEAST_TASK_ROWS, len(rows) // _MOST_TASKS))
    driver.progress.stage("Finding near-copies", len(spans))
    addresses = np.empty((DRAWS, len(rows)), np.uint32)
    work = [(rows.packed(span), question.metric, family) for span in spans]
    for span, found in zip(spans, driver.cluster.map(_addresses, work)):
        addresses[:, span.start : span.stop] = found.T
        driver.progress.advance(1)
    return rows.by_id(grades_of_crowds(addresses, rows.multiplicities))


@one_blas_thread()
def _addresses(packed: PackedRows, metric: Metric, family: Family) -> np.ndarray:
    """uint32 [row, draw]. The rows are hashed a chunk at a time, while they are in cache."""
    store, found = packed.store, []
    for piece in store.picked(packed.unpacked().ids):
        rows = metric.prepare(piece, np.arange(len(piece)), store.dimensions)
        found.append(addresses_of(family, rows.vectors))
    return np.concatenate(found)
