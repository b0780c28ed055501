"""Copy a store's rows, in groups, into temporary stores that have no keys."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack

import numpy as np

from lshdask.store.chunks import Writer
from lshdask.store.reader import Store
from lshdask.store.writer import default_shard_rows, draft_at, seal

AT_ONCE = 32  # stores that one pass over the rows writes; each has a few chunks in memory


def write_subsets(store: Store, groups: Sequence[np.ndarray], urls: Sequence[str]) -> list[Store]:
    """Each group has ascending ids, and at least one."""
    drafts = [draft_at(url, store.packed) for url in urls]
    with ExitStack() as owned:
        writers = [owned.enter_context(Writer(draft)) for draft in drafts]
        for number, vectors in _dealt(store, groups):
            writers[number].add_without_keys(vectors)
        for writer, ids in zip(writers, groups):
            # The store's shards are the limit, so that the numbers do not depend on the workers.
            shard_rows = default_shard_rows(len(ids), store.nbytes // store.rows, store.shard_rows)
            _finish(writer, store, ids, min(shard_rows, store.shard_rows))
    return [Store.open(url) for url in urls]


def _finish(writer: Writer, store: Store, ids: np.ndarray, shard_rows: int) -> None:
    """Make a store of a writer's draft, which has been given these rows of `store`."""
    writer.note_zero_rows(np.flatnonzero(np.isin(ids, store.zero_rows)))
    attributes = writer.finish(store.dimensions, about={})
    seal(
        writer.draft, attributes, store.attributes["source"], store.attributes["metric"], shard_rows
    )


def _dealt(store: Store, groups: Sequence[np.ndarray]) -> Iterator[tuple[int, np.ndarray]]:
    """Yield (a group's number, its next vectors), reading each chunk once."""
    numbers = np.full(store.rows, -1, np.int8)
    for number, ids in enumerate(groups):
        numbers[ids] = number
    wanted = np.flatnonzero(numbers >= 0)
    seen = 0
    for piece in store.picked(wanted):
        homes = numbers[wanted[seen : seen + len(piece)]]
        seen += len(piece)
        for number in np.unique(homes).tolist():
            yield number, piece[homes == number]
