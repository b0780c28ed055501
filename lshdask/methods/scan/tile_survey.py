"""In which tiles the pilot's neighbours lie, and what tiles look like to a query in general.

As in `Prediction`, a *count* is one of the pilot's queries in one range: query x ranges + range.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lshdask.core.metrics import Rows
from lshdask.methods.candidates import TILE
from lshdask.methods.density import RoughCounter
from lshdask.methods.directions import directions
from lshdask.methods.estimator import Pairs, Question
from lshdask.methods.scan import visits
from lshdask.methods.scan.layout import Layout

_HITS = 96  # tiles with neighbours that are kept for each query, over all shards and ranges
_FEWEST_HITS = 4  # for each count, on one shard
_BACKGROUND = 6000  # random (query, tile) pairs, over all shards


class Hits(NamedTuple):
    """A sample of the (count, tile) that hold neighbours. The sums are scaled up to all of them."""

    owner: np.ndarray  # the count
    features: np.ndarray  # [hit, feature]
    found: np.ndarray  # m, the neighbours in the tile
    lumped: np.ndarray  # m², for a query that visits the tile
    apart: np.ndarray  # the sum of their copies², for a query that the tile's rows visit one by one


class TileSurvey(NamedTuple):
    """Only the tiles that may be skipped are among the hits and the background."""

    hits: Hits
    background: np.ndarray  # [pair, feature], for random tiles and queries
    tiles: int
    skippable: int

    @classmethod
    def joined(cls, parts: Sequence["TileSurvey"]) -> "TileSurvey":
        hits, background, tiles, skippable = zip(*parts)
        all_hits = Hits(*map(np.concatenate, zip(*hits)))
        return cls(all_hits, np.concatenate(background), sum(tiles), sum(skippable))


class TileTally:
    """Counts the pilot's neighbours in each tile of one shard."""

    def __init__(self, question: Question, layout: Layout, rows: Rows, queries: int) -> None:
        self._question = question
        self._layout = layout
        self._skippable = np.concatenate([cells.skippable for cells in layout.branches])
        self._copies = rows.copies
        self._tile_of = np.empty(len(layout.order), np.int32)
        self._tile_of[layout.order] = np.arange(len(layout.order)) // TILE
        shape = queries * len(question.ranges), len(self._skippable)
        self._neighbours = np.zeros(shape)  # [count, tile]
        self._squares = np.zeros(shape)  # of their copies

    def add(self, pairs: Pairs) -> None:
        ranges, tiles = len(self._question.ranges), self._neighbours.shape[1]
        copies = self._copies[pairs.row].astype(float)
        for r, (least, most) in enumerate(self._question.ranges.rdists):
            inside = (pairs.rdist >= least) & (pairs.rdist <= most)
            places = (pairs.query[inside] * ranges + r) * tiles + self._tile_of[pairs.row[inside]]
            np.add.at(self._neighbours.ravel(), places, copies[inside])
            np.add.at(self._squares.ravel(), places, copies[inside] ** 2)

    def finish(self, pivots: Rows, queries: Rows, rng: np.random.Generator) -> TileSurvey:
        question, layout = self._question, self._layout
        headings = directions(queries.vectors, layout.origin)
        densities = RoughCounter.of(question, pivots).counts(queries)
        features = visits.features(question, layout, headings, densities)[self._skippable]

        background = features[:0, 0]
        if len(features):
            count = max(_BACKGROUND * len(features) * TILE // question.rows, 1)
            tiles = rng.integers(len(features), size=count)
            background = features[tiles, rng.integers(len(queries.ids), size=count)]
        hits = self._hits(features, rng)
        return TileSurvey(hits, background, len(self._skippable), len(features))

    def _hits(self, features: np.ndarray, rng: np.random.Generator) -> Hits:
        """Sample each count's tiles. Those with many of its neighbours are the likelier kept."""
        ranges = len(self._question.ranges)
        neighbours = self._neighbours[:, self._skippable]
        squares = self._squares[:, self._skippable]
        room = max(_HITS / self._question.shards / ranges, _FEWEST_HITS)
        tiles_hit = np.count_nonzero(neighbours, axis=1, keepdims=True).clip(1)
        evenly = room / tiles_hit
        by_size = room * neighbours / neighbours.sum(1, keepdims=True).clip(1)
        rates = np.maximum(evenly, by_size).clip(max=1)

        owner, tile = np.nonzero((neighbours > 0) & (rng.random(rates.shape) < rates))
        found, rate = neighbours[owner, tile], rates[owner, tile]
        apart = squares[owner, tile]
        return Hits(
            owner, features[tile, owner // ranges], found / rate, found**2 / rate, apart / rate
        )
