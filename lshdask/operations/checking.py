"""What follows a sweep that estimated counts: the recount of the densest rows."""

from typing import NamedTuple

import numpy as np

from lshdask.methods.estimator import PIVOTS
from lshdask.methods.exact import Exact
from lshdask.operations.copies import Copies
from lshdask.operations.counting import exact_counts
from lshdask.operations.extremes import DensestSearch
from lshdask.operations.run import Run
from lshdask.runtime.shards import Method

_STAGE = "Recounting the densest"


class Swept(NamedTuple):
    """A sweep that is done, and whose shards are still on the workers."""

    method: Method
    queries: int | None  # how many it took, as `total_work` takes them
    stored: Copies
    asking: Copies


class Checks(NamedTuple):
    recounted: np.ndarray | None  # a mask of the rows that were; None if all counts are exact
    certain: list[int]  # for each range, how many of the densest rows are sure to be those


def check_counts(run: Run, swept: Swept, count: np.ndarray, half_width: np.ndarray) -> Checks:
    """Check a sweep's estimates [row, range], and make those of the densest exact in place."""
    estimator, rows = swept.method.estimator, swept.stored.distinct
    # An exact update of estimates still gives estimates.
    if isinstance(estimator, Exact) and not half_width.any():
        counted = int(np.count_nonzero(~np.isnan(count[:, 0])))
        return Checks(None, [counted] * count.shape[1])

    work = estimator.total_work(swept.queries) + run.exact.estimator.total_work(PIVOTS)
    search = DensestSearch(run, swept.asking, count, half_width, work)
    ids = search.first_rows()
    while len(ids):
        search.recounted(ids, exact_counts(run, swept.asking.scattered(ids), rows, _STAGE))
        ids = search.next_rows()
    return Checks(*search.finish())
