"""For `--by`: a table's rows, split by their labels.

The rows of a common label are copied to a store of their own, which is worked on as any table is.
Rare labels are copied in bundles, and each bundle is one task that compares rows exactly,
in blocks of whole labels.
"""

from collections.abc import Iterator
from contextlib import ExitStack

import numpy as np

from lshdask.commands.run import Run
from lshdask.runtime.joins import cut
from lshdask.store.reader import Store
from lshdask.store.writer import AT_ONCE, write_subsets

RARE = 4096  # rows of a label, up to which a plan would take longer than comparing all pairs

_BUNDLE_BYTES = 2**25  # of vectors, which one task holds
_BLOCK_ROWS = 256  # whose pairs take about as long to compare as a block takes to set up


def common_groups(labels: np.ndarray) -> list[np.ndarray]:
    """The ids of the rows of each common label."""
    sizes = np.bincount(labels)
    by_label, ends = np.argsort(labels, kind="stable"), sizes.cumsum()
    return [by_label[end - size : end] for end, size in zip(ends, sizes) if size > RARE]


def bundles_of(store: Store, labels: np.ndarray) -> list[np.ndarray]:
    """The ids of the rows with rare labels, in groups of whole labels. A lone row needs no work."""
    sizes = np.bincount(labels)
    is_bundled = (sizes > 1) & (sizes <= RARE)
    bundle_rows = max(_BUNDLE_BYTES * store.rows // store.nbytes, RARE)
    rows_so_far = np.cumsum(np.where(is_bundled, sizes, 0))  # [label]
    bundle_of_label = rows_so_far // bundle_rows
    ids = np.flatnonzero(is_bundled[labels])
    ids = ids[np.argsort(bundle_of_label[labels[ids]], kind="stable")]
    ends = np.bincount(bundle_of_label[labels[ids]]).cumsum()
    return [bundle for bundle in np.split(ids, ends) if len(bundle)]


def copied(run: Run, groups: list[np.ndarray]) -> Iterator[tuple[list[np.ndarray], list[Store]]]:
    """Some of the groups at a time, with their stores, which are removed afterwards."""
    for span in cut(0, len(groups), AT_ONCE):
        some = groups[span.start : span.stop]
        run.driver.progress.stage("Sorting the rows by label", 1)
        with ExitStack() as owned:
            yield some, write_subsets(run.store, some, [run.new_store(owned) for _ in some])


def in_blocks(labels: np.ndarray) -> list[np.ndarray]:
    """The rows' positions, in blocks of whole labels. Small labels share a block."""
    order = np.argsort(labels, kind="stable")
    label_starts = np.flatnonzero(np.diff(labels[order], prepend=-1))
    starts_a_block = np.diff(label_starts // _BLOCK_ROWS, prepend=-1) > 0
    return np.split(order, label_starts[starts_a_block][1:])
