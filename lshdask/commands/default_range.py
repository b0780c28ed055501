"""The range for a call that names none: that in which a typical row has some 50 neighbours."""

from dataclasses import replace

import numpy as np

from lshdask.commands.pair_lists import neighbour_list
from lshdask.commands.plan import draw_sample
from lshdask.commands.run import Run
from lshdask.errors import InputError
from lshdask.metrics import Ranges
from lshdask.progress import Progress
from lshdask.readers.checking import check_ranges
from lshdask.runtime.rows import RowSet, ScatteredRows
from lshdask.runtime.shards import Method
from lshdask.search.nearest import KNearest, k_nearest
from lshdask.store.reader import Store

TYPICAL_COUNT = 50

_TYPICAL_ROWS = 301  # random rows whose median is taken
_ENOUGH = 20  # neighbours within a random sample that pin a distance down
_FEWEST_NEAREST = 10  # that a search of a random part of a large table looks for
_LARGE = 2**19  # rows, from which that saves much


def with_default_range(run: Run) -> Run:
    count = min(TYPICAL_COUNT, max(run.store.rows // 2, 2))
    ranges = Ranges(run.question.metric, ((0.0, typical_distance(run, count)),), for_count=count)
    for store in {run.store, run.asking}:
        check_ranges(ranges, store.about.rounding)
    return run.with_ranges(ranges)


def typical_distance(run: Run, count: int) -> float:
    """The median distance from a row to its count-th nearest. The seed has no part in it."""
    store, metric = run.store, run.question.metric
    ids = draw_sample(store, metric, seed=0).ids
    if not len(ids):
        raise InputError("every vector is zero, so none has an angle")
    sample = ScatteredRows.of(store, ids).read(metric)
    typical = sample.take(slice(_TYPICAL_ROWS))
    count_in_sample = round(count * len(ids) / store.rows)
    if count_in_sample >= _ENOUGH:
        found = k_nearest(metric, sample, typical, count_in_sample)
        queries, rdists = found.query, found.rdist
    else:
        quiet = replace(run.driver.without_checkpoint(), progress=Progress(False))
        run = replace(run, driver=quiet).with_ranges(Ranges.everything(metric))
        among, k = _part_to_search(store, count)
        pairs = neighbour_list(run, Method(KNearest(run.question, 1, k)), typical, among, k)
        queries, rdists = pairs["row"], pairs["rdist"]
    farthest_of_each = np.flatnonzero(np.diff(queries, append=-1))
    return float(f"{metric.to_distance(np.median(rdists[farthest_of_each])):.3g}")


def _part_to_search(store: Store, count: int) -> tuple[RowSet, int]:
    """Random rows and a k, such that the kth nearest of those is about the count-th of all.

    Among a share s of the rows, the kth nearest has a median rank of about (k - 1/3) / s in all.
    """
    if store.rows < _LARGE or count <= _FEWEST_NEAREST:
        return RowSet.all(store), count
    share = (_FEWEST_NEAREST - 1 / 3) / count
    is_searched = np.random.default_rng(0).random(store.rows, np.float32) < share
    return RowSet.all(store).take(is_searched), _FEWEST_NEAREST
