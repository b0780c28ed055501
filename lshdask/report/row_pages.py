"""The pages of `knn`, `dedupe` and `pairs`, which show rows beside each other."""

from collections.abc import Iterator, Mapping
from itertools import islice, pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from lshdask.commands.knn.knn_facts import SHOWN_NEIGHBOURS, KnnFacts
from lshdask.commands.pairs.pairing import PairsFacts
from lshdask.options import Location
from lshdask.report.plots import Histogram, distance_label
from lshdask.report.rendering import render
from lshdask.results import excerpts
from lshdask.results.excerpts import Excerpt, Fields
from lshdask.results.facts import LISTED, Facts
from lshdask.results.result import Result
from lshdask.search.nearest import highest

Record = Mapping[str, Any]  # of a result, by column

_TEXT_WIDTH = 280  # characters of a row's main text
_DETAIL_WIDTH = 40  # and of each other field
_PAIRS = 12  # in each list
_GROUPS = 10
_HUBS = 10
_MEMBERS = 3  # of each group of duplicates
_GROUP_PAIRS = 2  # shown of each group of pairs
_SIZE_EDGES = (2, 3, 11, 101, 1001, np.inf)  # of the bands of group sizes
_BLOCKS_AT_ONCE = 8
_NONE = -1  # in place of a position


class ShownRow(NamedTuple):
    number: int  # its position in its source
    text: Excerpt
    details: list[tuple[str, str]]  # the name and the value of each other field


class ShownPair(NamedTuple):
    first: ShownRow
    second: ShownRow
    distance: float | None


def fields_of(record: Record, facts: Facts, prefix: str = "") -> tuple[int, Fields]:
    """One of a record's rows, by its `row`, `key` and the source's columns under a `prefix`."""
    names = ["row", "key", *facts.columns]
    found = {name: record[prefix + name] for name in names if prefix + name in record}
    return int(found["row"]), facts.fields(found)


def shown_row(row: tuple[int, Fields]) -> ShownRow:
    return shown_pair(row, row, None).first


def shown_pair(
    first: tuple[int, Fields], second: tuple[int, Fields], distance: float | None
) -> ShownPair:
    """Two rows from `fields_of`, with the differences between their texts marked."""
    texts = excerpts.excerpts(first[1].text, second[1].text, _TEXT_WIDTH)
    one, other = (
        ShownRow(number, text, [(name, _shortened(value)) for name, value in fields.details])
        for (number, fields), text in zip((first, second), texts)
    )
    return ShownPair(one, other, distance)


def records_at(result: Result, positions: np.ndarray) -> dict[int, Record]:
    return dict(zip(positions.tolist(), result.take(positions, None).to_pylist()))


def evenly(items: np.ndarray, count: int) -> np.ndarray:
    """At most `count` of the items, at even steps from the first to the last."""
    places = np.linspace(0, len(items) - 1, min(count, len(items)))
    return items[places.round().astype(int)]


def _shortened(text: str | None) -> str:
    if text is None:
        return "–"
    return text if len(text) <= _DETAIL_WIDTH else text[:_DETAIL_WIDTH] + "…"


def write_knn_page(result: Result, output: Location) -> None:
    facts = result.facts
    needed = ["row", "key", "neighbors", "distances", "distance", "lof"]
    result.check_whole(facts.asking.rows, needed)
    distances = result.numbers("distance")
    measured = np.flatnonzero(~np.isnan(distances))

    def highest_in(column: str, count: int) -> list[dict[str, object]]:
        positions = measured[highest(result.numbers(column)[measured], count)]
        return _with_neighbours(result, positions)

    content = {
        "isolated": highest_in("distance", LISTED),
        "outliers": highest_in("lof", LISTED),
        "hubs": highest_in("in_degree", _HUBS) if "in_degree" in result.names else [],
        "histogram": _kth_histogram(distances[measured], facts, result.facts_as(KnnFacts).k),
    }
    render("knn.html", output, result, **content)


def _with_neighbours(result: Result, positions: np.ndarray) -> list[dict[str, object]]:
    """Some records, each with its row and its nearest rows as the page shows them."""
    by_position = records_at(result, positions)
    records = [by_position[position] for position in positions]
    nearest_rows = [row for record in records for row in record["neighbors"][:SHOWN_NEIGHBOURS]]
    shown = _shown_by_row(result, np.array(nearest_rows, np.int64))
    entries: list[dict[str, object]] = []
    for record in records:
        nearest = zip(record["neighbors"][:SHOWN_NEIGHBOURS], record["distances"])
        neighbours = [(shown[row], distance) for row, distance in nearest]
        own = shown_row(fields_of(record, result.facts))
        entries.append({"record": record, "row": own, "neighbours": neighbours})
    return entries


def _shown_by_row(result: Result, rows: np.ndarray) -> dict[int, ShownRow]:
    """Rows of the source. A result for queries has no records of them, so its facts name them."""
    found: list[Record]
    if result.facts.queries:
        keys = result.facts_as(KnnFacts).neighbor_keys or {}
        found = [{"row": row, "key": keys.get(str(row), "")} for row in rows.tolist()]
    else:
        all_rows = result.numbers("row")
        order = np.argsort(all_rows)  # the user may have sorted the result
        positions = order[all_rows.searchsorted(rows, sorter=order)]
        found = list(records_at(result, positions).values())
    return {record["row"]: shown_row(fields_of(record, result.facts)) for record in found}


def _kth_histogram(distances: np.ndarray, facts: Facts, k: int) -> str | None:
    if not len(distances):
        return None
    label = f"{distance_label(facts.metric)} to the farthest of {k} neighbours"
    return Histogram.of(distances).picture(label, "rows")


class _Drops(NamedTuple):
    """The dropped rows, from the nearest to the farthest from the row that each is dropped for."""

    positions: np.ndarray
    kept_positions: np.ndarray  # or _NONE, for a row of the other table
    distances: np.ndarray

    def take(self, which: np.ndarray) -> "_Drops":
        return _Drops(*(column[which] for column in self))


def write_dedupe_page(result: Result, output: Location) -> None:
    facts = result.facts
    result.check_whole(facts.rows, ["row", "key", "keep", "kept_row", "distance"])
    drops = _drops(result)
    is_within = drops.kept_positions != _NONE
    within, against = drops.take(is_within), drops.take(~is_within)

    kept, followers = np.unique(within.kept_positions, return_counts=True)
    largest = np.argsort(-followers, kind="stable")[:_GROUPS]
    members = [_members(within, position) for position in kept[largest]]
    lists = {
        "farthest": _farthest_drops(within),
        "typical": _spread(within.take(within.distances > 0), _PAIRS),
        "against": _spread(against, _PAIRS),
    }
    wanted = [column for some in (*lists.values(), *members) for column in some[:2]]
    positions = np.concatenate(wanted)
    records = records_at(result, positions[positions != _NONE])

    groups = [
        {
            "size": size,
            "kept": shown_row(fields_of(records[position], facts)),
            "members": _shown_drops(some, records, facts),
        }
        for position, size, some in zip(kept[largest], followers[largest] + 1, members)
    ]
    content = {name: _shown_drops(some, records, facts) for name, some in lists.items()}
    totals = {
        "groups": groups,
        "sizes": _size_bands(followers + 1),
        "dropped_against": len(against.positions),
        "histogram": _drops_histogram(drops, facts),
    }
    render("dedupe.html", output, result, **content, **totals)


def _drops(result: Result) -> _Drops:
    positions = np.flatnonzero(result.numbers("keep") == 0)
    distances = result.numbers("distance")[positions]
    rows = pd.Index(result.numbers("row"))
    kept_positions = rows.get_indexer(result.numbers("kept_row")[positions])
    return _Drops(positions, kept_positions, distances).take(np.argsort(distances, kind="stable"))


def _farthest_drops(drops: _Drops) -> _Drops:
    """The farthest first, and one for each kept row, so that no crowd fills the list."""
    backwards = drops.take(np.flatnonzero(drops.distances > 0)[::-1])
    is_first = ~pd.Index(backwards.kept_positions).duplicated()
    return backwards.take(np.flatnonzero(is_first)[:_PAIRS])


def _spread(drops: _Drops, count: int) -> _Drops:
    return drops.take(evenly(np.arange(len(drops.positions)), count))


def _members(drops: _Drops, kept_position: int) -> _Drops:
    """A few of a group's dropped rows. Copies of one row lie at one distance, and count once."""
    group = drops.take(drops.kept_positions == kept_position)
    _, firsts = np.unique(group.distances, return_index=True)
    return group.take(evenly(firsts, _MEMBERS))


def _shown_drops(drops: _Drops, records: dict[int, Record], facts: Facts) -> list[ShownPair]:
    """Each pair has first the row that stays, and then the dropped one."""
    pairs = []
    for position, kept_position, distance in zip(*drops):
        record = records[position]
        if kept_position == _NONE:
            stays = fields_of(record, facts, prefix="against_")
        else:
            stays = fields_of(records[kept_position], facts)
        pairs.append(shown_pair(stays, fields_of(record, facts), distance))
    return pairs


def _size_bands(sizes: np.ndarray) -> list[dict[str, object]]:
    bands = []
    for least, beyond in pairwise(_SIZE_EDGES):
        inside = sizes[(least <= sizes) & (sizes < beyond)]
        if len(inside):
            extent = {"least": inside.min(), "most": inside.max()}
            bands.append(extent | {"groups": len(inside), "dropped": (inside - 1).sum()})
    return bands


def _drops_histogram(drops: _Drops, facts: Facts) -> str:
    histogram = Histogram(*facts.ranges[0])
    histogram.add(drops.distances)
    label = f"{distance_label(facts.metric)} to the row that stays"
    return histogram.picture(label, "dropped rows")


class _Graph:
    """What is kept of the pairs: a few numbers for each *node*.

    The nodes are the source's rows, followed by the queries if those are another table.
    """

    def __init__(self, facts: Facts) -> None:
        rows = facts.rows + facts.skipped
        queries = facts.queries
        self.first_query = rows if queries else 0
        nodes = rows + (queries.rows + queries.skipped if queries else 0)
        self.groups = np.arange(nodes)  # equal for nodes that a chain of pairs connects
        # These three are of the pairs in which the node is `row`, so each pair counts once.
        self.pairs = np.zeros(nodes, np.int64)
        self.farthest_distance = np.full(nodes, -np.inf)
        self.farthest_position = np.zeros(nodes, np.int64)

    def add(self, rows: np.ndarray, others: np.ndarray, distances: np.ndarray, start: int) -> None:
        """A batch of pairs, the first of which is at position `start` in the result."""
        nodes = self.first_query + rows
        np.add.at(self.pairs, nodes, 1)
        np.maximum.at(self.farthest_distance, nodes, distances)
        farthest = np.flatnonzero(distances == self.farthest_distance[nodes])
        self.farthest_position[nodes[farthest]] = start + farthest
        self._connect(self.groups[nodes], self.groups[others])

    def _connect(self, left: np.ndarray, right: np.ndarray) -> None:
        apart = left != right
        if apart.any():
            links = np.ones(apart.sum(), bool), (left[apart], right[apart])
            _, merged = connected_components(coo_array(links, (len(self.groups),) * 2), False)
            self.groups = merged[self.groups]

    def farthest_first(self, nodes: np.ndarray) -> np.ndarray:
        """Those of some nodes that have a pair, by the distance of their farthest."""
        nodes = nodes[self.pairs[nodes] > 0]
        return nodes[np.argsort(-self.farthest_distance[nodes], kind="stable")]


def write_pairs_page(result: Result, output: Location) -> None:
    facts = result.facts
    result.check_whole(
        result.facts_as(PairsFacts).pairs, ["row", "key", "other_row", "other_key", "distance"]
    )
    graph, histogram = _Graph(facts), Histogram(*facts.ranges[0])
    for start, block in _large_blocks(result):
        rows, others, distances = (column.to_numpy() for column in block.columns)
        graph.add(rows, others, distances, start)
        histogram.add(distances)

    sizes = np.bincount(graph.groups)
    largest = np.argsort(-sizes, kind="stable")[: min(_GROUPS, np.count_nonzero(sizes > 1))]
    members = [graph.farthest_first(np.flatnonzero(graph.groups == group)) for group in largest]
    of_groups = [graph.farthest_position[evenly(nodes, _GROUP_PAIRS)] for nodes in members]
    farthest = _farthest_pairs(graph)
    rng = np.random.default_rng(facts.seed)
    random = rng.choice(len(result), min(_PAIRS, len(result)), replace=False)
    records = records_at(result, np.concatenate([farthest, random, *of_groups]))

    groups = [
        {
            "size": size,
            "pairs": graph.pairs[nodes].sum(),
            "shown": _shown_pairs(some, records, facts),
        }
        for size, nodes, some in zip(sizes[largest], members, of_groups)
    ]
    content = {
        "paired": np.count_nonzero(sizes[graph.groups[graph.first_query :]] > 1),
        "group_count": np.count_nonzero(sizes > 1),
        "groups": groups,
        "farthest": _shown_pairs(farthest, records, facts),
        "random": sorted(_shown_pairs(random, records, facts), key=lambda pair: pair.distance or 0),
        "histogram": histogram.picture(distance_label(facts.metric), "pairs"),
    }
    render("pairs.html", output, result, **content)


def _large_blocks(result: Result) -> Iterator[tuple[int, pa.Table]]:
    """Each block costs a pass over the nodes, so several are taken as one."""
    blocks = result.blocks(["row", "other_row", "distance"])
    while some := list(islice(blocks, _BLOCKS_AT_ONCE)):
        yield some[0][0], pa.concat_tables(block for _, block in some)


def _farthest_pairs(graph: _Graph) -> np.ndarray:
    """The positions of the farthest pairs. Those of one group at one distance count as one."""
    nodes = graph.farthest_first(np.arange(len(graph.groups)))
    kinds = pd.DataFrame({"group": graph.groups[nodes], "distance": graph.farthest_distance[nodes]})
    return graph.farthest_position[nodes[~kinds.duplicated()][:_PAIRS]]


def _shown_pairs(
    positions: np.ndarray, records: dict[int, Record], facts: Facts
) -> list[ShownPair]:
    return [
        shown_pair(fields_of(record, facts), fields_of(record, facts, "other_"), record["distance"])
        for record in map(records.__getitem__, positions.tolist())
    ]


PAGES = {"knn": write_knn_page, "dedupe": write_dedupe_page, "pairs": write_pairs_page}
