"""`compare`: the regions of two tables; or with `by_key`, each key's neighbours in both."""

from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
from msgspec import structs

from lshdask.commands.compare import DEFAULT_K, CompareRequest
from lshdask.commands.compare.compare_facts import MovedKey, MovedKeysFacts, Region, RegionsFacts
from lshdask.commands.compare.regions import Regions
from lshdask.commands.knn.outliers import Knn, Nearest, find_hubs
from lshdask.commands.run import OpenStore, Run, second_table, warn_of_zeros
from lshdask.commands.topics.communities import NONE, SearchedGraph, are_unlike
from lshdask.commands.topics.grouping import MOST_DESCRIBED, Assigned, merits_of
from lshdask.commands.topics.topics_facts import Description
from lshdask.errors import InputError, printable, quoted
from lshdask.metrics import Metric
from lshdask.readers.blocks import Reading
from lshdask.results.facts import LISTED, NAMED, TableFacts
from lshdask.results.source_columns import SourceColumns
from lshdask.results.writing import all_keys, texts
from lshdask.runtime.ingesting import written
from lshdask.runtime.joins import cut
from lshdask.search import nearest
from lshdask.store.provenance import is_store
from lshdask.store.reader import Store
from lshdask.store.source_table import SourceTable
from lshdask.store.writer import write_joined, write_rows

_COVERAGE_ROWS = 4000  # of each table, which show a share of 5% to within 0.7%
_COVERAGE_STREAM = 21  # of random numbers
_BLOCK_KEYS = 2**14


def compare(opened: OpenStore, request: CompareRequest) -> pd.DataFrame:
    """`opened` is the table `before`."""
    keywords = request.reading_of(is_store(request.after)) | dict(request.after_reading or {})
    given = Reading(**keywords, flag_prefix="--after-")  # type: ignore[arg-type]
    with opened.running(request) as run, ExitStack() as owned:
        if request.by_key:
            return _by_key(run, request, _on_its_own(run, request.after, given, owned), owned)
        after = second_table(run, request.after, given, "after", owned)
        return _by_region(run, request, after, owned)


def _by_region(
    run: Run, request: CompareRequest, table: SourceTable, owned: ExitStack
) -> pd.DataFrame:
    stores = before, after = run.store, table.store
    metrics = [store.about.metric for store in stores]
    if metrics[0] != metrics[1] and not request.metric:
        raise _unlike_metrics(*metrics)
    if before.packed != after.packed:
        raise InputError("only one of the tables holds packed bits; ingest both in the same way")
    columns = run.columns, SourceColumns(table, request.carried) if request.carried else None
    for store in stores:
        zero_rows = store.unmeasured(run.question.metric)
        if len(zero_rows) == store.rows:
            raise InputError(f"every vector of {store.about.source} is zero, so none has an angle")
        warn_of_zeros(store.keys_of(zero_rows[:NAMED]), len(zero_rows))
    run.driver.progress.stage("Joining the tables", 1)
    found = SearchedGraph.of(
        run.on(write_joined(before, after, run.new_store(owned))), request.recall
    )
    graph = found.graph
    regions = Regions.of(graph, before.rows, run.question.seed)
    changes = regions.changes()
    uncovered = _uncovered(found, before.rows, is_new=changes[regions.of_nodes] == "new")
    run.driver.shards.release()

    # Each region is described by the table that has more of its rows.
    described: dict[int, Description] = {}
    has_more = regions.before > regions.after, regions.before <= regions.after
    of_rows = graph.of_rows(regions.of_nodes)
    for side, rows in enumerate((slice(before.rows), slice(before.rows, None))):
        node_of = graph.node_of[rows]
        centrality = graph.centrality(regions.of_nodes, np.unique(node_of[node_of != NONE]))
        assigned = Assigned(of_rows[rows], merits_of(node_of, centrality))
        own = np.flatnonzero(has_more[side]).tolist()
        described |= dict(zip(own, assigned.described(own, stores[side], columns[side])))

    moved = np.abs(regions.after - regions.ratio * regions.before)
    changed = [n for n in np.argsort(-moved, kind="stable").tolist() if regions.signs[n]]
    own_facts = RegionsFacts(
        after=TableFacts.of(after),
        region_count=len(changes),
        changed_count=len(changed),
        ratio=regions.ratio,
        uncovered=uncovered,
        changed=[
            Region(n, changes[n].item(), regions.before[n], regions.after[n], described[n])
            for n in changed[:MOST_DESCRIBED]
        ],
        audit=found.audit,
    )
    examples = [[row.key for row in described[n].typical] for n in range(len(changes))]
    records = {
        "topic": np.arange(len(changes)),
        "change": texts(changes),
        "rows_before": regions.before,
        "rows_after": regions.after,
        "examples": pa.array(examples, pa.large_list(pa.large_string())),
    }
    facts = run.facts(found.estimator)
    return replace(run, columns=None).deliver(facts, own_facts, [pa.table(records)])


def _unlike_metrics(before: str, after: str) -> InputError:
    return InputError(f"BEFORE's metric is {before}, and AFTER's {after}; name one with --metric")


def _uncovered(found: SearchedGraph, first_after: int, is_new: np.ndarray) -> float:
    """By a sample, the share of the second table's rows that are in a new region, or far away.

    A row is far if it is unlike the first table, as a query of `topics` is. `is_new` is by node.
    """
    nodes, run = found.search.rows, found.search.run
    rng = np.random.default_rng([run.question.seed, _COVERAGE_STREAM])
    # The first row of a node is its earliest, so those with any row of the first table come first.
    earlier = int(nodes.positions_of(np.array([first_after]))[0])
    later = found.graph.node_of[first_after:]
    asked = rng.permutation(later[later != NONE])[:_COVERAGE_ROWS]
    is_uncovered = is_new[asked]

    doubtful = np.unique(asked[(asked >= earlier) & ~is_uncovered])
    if len(doubtful):
        usual = rng.permutation(earlier)[:_COVERAGE_ROWS]
        search = replace(found.search, rows=nodes.take(slice(earlier)), k=1)
        lines = search.exactly(nodes, np.append(usual, doubtful), "Measuring the coverage")
        of_usual, of_doubtful = np.split(nearest.rdists_of(lines[:, 0]), [len(usual)])
        is_uncovered |= np.isin(asked, doubtful[are_unlike(of_doubtful, of_usual)])
    return float(is_uncovered.mean())


def _on_its_own(run: Run, source: object, given: Reading, owned: ExitStack) -> Store:
    """A table in a space of its own. If the first is centred, this one is on its own mean."""
    metric, center, driver = run.question.metric.name, bool(run.store.mean), run.driver
    store = Store.open(source) if is_store(source) else None  # type: ignore[arg-type]
    if store is None or given.given_reading() or (center and not store.mean):
        url = run.new_store(owned)
        named = metric if run.store.about.metric_named else None
        store = written(
            source, url, given, named, driver.cluster, driver.progress, center=center
        ).store
    own = OpenStore(SourceTable(store), driver.cluster).metric(run.request.metric).name
    if own != metric:
        raise _unlike_metrics(metric, own)
    if not center:
        store = store.with_mean(None)
    driver.progress.announce(printable(f"Read after: {store.how_read}"))
    return store


def _by_key(run: Run, request: CompareRequest, after: Store, owned: ExitStack) -> pd.DataFrame:
    k = request.k or DEFAULT_K
    ids, later_ids = _common_rows(run.store, after, run.question.metric)
    if len(ids) <= k:
        raise InputError(f"k is {k:,}, but the tables have only {len(ids):,} keys in common")

    sides = [
        _searched(run, store, own_ids, k, request.recall, owned)
        for store, own_ids in ((run.store, ids), (after, later_ids))
    ]
    neighbours = [side.graph.neighbours for side in sides]
    overlaps = _overlaps(*neighbours)
    order, names = np.argsort(overlaps, kind="stable"), all_keys(run.store).take(ids)

    def blocks() -> Iterator[pa.Table]:
        for block in cut(0, len(order), _BLOCK_KEYS):
            these = order[block.start : block.stop]
            columns = {"key": names.take(these), "overlap": overlaps[these]}
            starts = k * np.arange(len(these) + 1)
            for name, of_side in zip(("before", "after"), neighbours):
                listed = names.take(of_side[these].ravel())
                columns[name] = pa.LargeListArray.from_arrays(starts, listed)
            yield pa.table(columns)

    hubs = (find_hubs(run, of_side) for of_side in neighbours)
    own = MovedKeysFacts(
        after=TableFacts.of(after),
        k=k,
        common=len(ids),
        median_overlap=float(np.median(overlaps)),
        moved=[MovedKey(**each) for each in next(blocks())[:LISTED].to_pylist()],
        audit=min((side.audit for side in sides), key=lambda audit: audit.recall or 0),
        hubs=next(filter(None, hubs), None),
    )
    estimators = [side.estimator for side in sides]
    estimator = next((each for each in estimators if each.name != "exact"), estimators[0])
    facts = structs.replace(run.facts(estimator), command="compare-by-key")
    return replace(run, columns=None).deliver(facts, own, blocks())


def _distinct_keys(store: Store) -> pd.Index:
    keys = pd.Index(store.keys(), dtype=object)
    if not keys.is_unique:
        raise InputError(
            f"--by-key needs each key once, but {store.about.source} has "
            f"{quoted(keys[keys.duplicated()][0])} more than once; --key-column can name another"
        )
    return keys


def _common_rows(before: Store, after: Store, metric: Metric) -> tuple[np.ndarray, np.ndarray]:
    """Each table's ids of the keys that have a vector in both, in the first table's order."""
    keys, later_keys = _distinct_keys(before), _distinct_keys(after)
    later_ids = later_keys.get_indexer(keys)
    is_common = later_ids >= 0
    if not is_common.any():
        raise InputError(
            f"the tables have no key in common: BEFORE has keys such as {quoted(keys[0])}, and "
            f"AFTER such as {quoted(later_keys[0])}; without --by-key, `compare` needs none"
        )
    is_common[np.isin(later_ids, after.unmeasured(metric))] = False
    is_common[before.unmeasured(metric)] = False
    if not is_common.any():
        raise InputError("each key that both tables have is a zero vector in one, with no angle")
    return np.flatnonzero(is_common), later_ids[is_common]


def _searched(
    run: Run, store: Store, ids: np.ndarray, k: int, recall: float, owned: ExitStack
) -> Nearest:
    """Among the rows `ids` alone, numbered in that order.

    Other rows would seem a change, and so would ties that another order broke otherwise.
    """
    if not np.array_equal(ids, np.arange(store.rows)):
        store = write_rows(store, ids, run.new_store(owned))
    found = Knn(run.on(store), k, recall).of_rows()
    run.driver.shards.release()
    return found


def _overlaps(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """From two arrays of neighbours [key, k], the share of each key's that stayed."""
    overlaps = np.empty(len(before))
    for block in cut(0, len(overlaps), _BLOCK_KEYS):
        these = slice(block.start, block.stop)
        overlaps[these] = (before[these, :, None] == after[these, None]).any(2).mean(1)
    return overlaps
