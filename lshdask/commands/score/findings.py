"""A comparison as a few findings: which rows changed together, and what they have in common.

Distances are judged against the table's *scale*, the median distance between two of its rows. So
nothing here depends on the metric's unit, or on the range that was counted.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from msgspec import Struct

from lshdask.commands.compare.regions import Regions
from lshdask.commands.score.changes import Comparison, SharedRange, true_counts
from lshdask.commands.score.score_facts import ScoreResult
from lshdask.commands.score.update import NEW
from lshdask.commands.topics.communities import NodeGraph, distances_between, scale_of
from lshdask.errors import InputError, warn
from lshdask.metrics import Metric, Rows, metric_named
from lshdask.results.facts import share_text
from lshdask.results.source_columns import SharedValue, rows_with, shared_values
from lshdask.results.tokens import readable
from lshdask.store.reader import Store

SAMPLE = 1000  # rows, which show a share of 5% to within 1.4%

_GROUPED_ROWS = 4000  # of those that changed, and as many of the table, are compared
_LEAST_ROWS = 10  # of those, in a group
_MOST_GROUPS = 5
_TIGHT = 0.25  # of the scale, which between text embeddings is about 85°
_ENRICHMENT = 2  # times the share of the whole table that lies in a group's place
_TYPICAL_ROWS = 3
_CANDIDATES = 200  # for a group's centre
_RADIUS_QUANTILE = 0.95  # of the members' distances from the centre, so that strays do not set it
_SAME_VECTOR = 0.05  # of the scale: less is rounding, as when vectors are computed anew

_MARKED_FACTOR, _MARKED_STEP = 1.25, 2  # a count rose or fell markedly if by both of these
_NEARLY_ALL = 0.9  # a group with this share of its kind's rows speaks for them all
_DESCRIBED_ROWS = 20_000  # of a finding, whose records are read
_EXAMPLES = 3
_LONGEST_EXAMPLE = 200  # characters

# For each kind of finding: what one row did, what several did, and the subject of a group.
_WORDS = {
    "new": ("row is new", "rows are new", "new rows"),
    "gone": ("row is gone", "rows are gone", "rows that are gone"),
    "rose": ("row has far more neighbours", "rows have far more neighbours", "denser rows"),
    "fell": ("row has far fewer neighbours", "rows have far fewer neighbours", "sparser rows"),
}


class Group(NamedTuple):
    ids: np.ndarray
    typical: np.ndarray  # the ids of a few members near the centre, which is the first
    radius: float  # within which nearly all of them lie
    tight: bool  # whether they are near-duplicates, or only in one region
    share_before: float  # of the background, that lies within the radius


def sample_of(ids: np.ndarray, most: int = SAMPLE) -> np.ndarray:
    """At most so many of the ids, ascending. The same ids give the same sample."""
    if len(ids) > most:
        ids = np.random.default_rng(0).choice(ids, most, replace=False)
    return np.sort(ids)


def are_alike(store: Store, other: Store) -> bool:
    """Whether there is a distance between the vectors of two stores."""
    return (store.dimensions, store.packed) == (other.dimensions, other.packed)


@dataclass(frozen=True, eq=False)
class Space:
    """A table, as the background against which rows of any alike store are judged."""

    store: Store
    metric: Metric
    among: np.ndarray | None = None  # the ids of the store's rows that make it up; by default all

    def groups(self, store: Store, ids: np.ndarray) -> list[Group]:
        """The regions, as `compare` finds them, with far more of some rows than of the table."""
        background, rows = self._background, self._read(store, ids)
        if min(len(rows.ids), len(background.ids)) < _LEAST_ROWS:
            return []
        both = Rows.joined([background, rows])
        graph = NodeGraph.of_sample(self.metric, both, background)
        if graph is None:
            return []
        ratio = len(rows.ids) / len(background.ids)
        regions = Regions.of(graph, len(background.ids), seed=0, ratio=ratio)
        is_enriched = regions.after >= np.maximum(_ENRICHMENT * ratio * regions.before, _LEAST_ROWS)
        grown = np.flatnonzero((regions.signs > 0) & is_enriched)
        of_rows = graph.of_rows(regions.of_nodes)[len(background.ids) :]
        largest = grown[np.argsort(-regions.after[grown], kind="stable")[:_MOST_GROUPS]]
        return [self._group(rows.take(of_rows == region)) for region in largest]

    def _group(self, rows: Rows) -> Group:
        """If most of a region's rows are in a tight cluster, the others are left out."""
        candidates = rows.take(sample_of(np.arange(len(rows.ids)), _CANDIDATES))
        spreads = np.median(self._distances(candidates, rows), axis=1)
        centre = candidates.take([spreads.argmin()])  # one query is measured without rounding
        apart = self._distances(centre, rows)[0]
        tight = bool(np.median(apart) <= _TIGHT * self.scale)
        is_member = apart <= (_TIGHT * self.scale if tight else np.inf)
        members, apart = rows.ids[is_member], apart[is_member]

        radius = float(np.quantile(apart, _RADIUS_QUANTILE))
        nearer_half = members[np.argsort(apart, kind="stable")[: len(members) // 2 + 1]]
        typical = nearer_half[:: len(nearer_half) // _TYPICAL_ROWS + 1]
        share_before = float(np.mean(self._distances(centre, self._background) <= radius))
        return Group(members, typical, radius, tight, share_before)

    def displacements(self, store: Store, ids: np.ndarray, earlier_ids: np.ndarray) -> np.ndarray:
        """How far each of a few rows is from its earlier vector.

        That is 0 if it is within rounding, and infinite if one of the two has no angle.
        """
        now, before = store.take(ids), self.store.take(earlier_ids)
        differing = np.flatnonzero((now != before).any(1))
        distances = np.zeros(len(ids))
        distances[differing] = np.inf
        ours, theirs = (self._prepare(vectors[differing], differing) for vectors in (now, before))
        both, in_ours, in_theirs = np.intersect1d(ours.ids, theirs.ids, return_indices=True)
        distances[both] = self._distances(ours, theirs)[in_ours, in_theirs]
        distances[distances <= _SAME_VECTOR * self.scale] = 0
        return distances

    @cached_property
    def scale(self) -> float:
        return scale_of(self.metric, self._background)

    @cached_property
    def _background(self) -> Rows:
        ids = np.arange(self.store.rows) if self.among is None else self.among
        return self._read(self.store, sample_of(ids, _GROUPED_ROWS))

    def _read(self, store: Store, ids: np.ndarray) -> Rows:
        return self._prepare(store.take(ids), ids)

    def _prepare(self, stored: np.ndarray, ids: np.ndarray) -> Rows:
        return self.metric.prepare(stored, ids, self.store.dimensions)

    def _distances(self, queries: Rows, rows: Rows) -> np.ndarray:
        return distances_between(self.metric, queries, rows)


class Finding(Struct):
    """Its fields are those of a finding in `run.json`."""

    text: str
    kind: str  # new, gone, rose, fell or vectors
    rows: int
    examples: list[str]  # their keys, or their texts if the result carries those
    shared: list[SharedValue]
    median_count: float | None  # in the first range; for rows that are gone, the earlier one
    within: float | None  # for a group, the distance from its centre of nearly all of its rows


class ChangedVectors(NamedTuple):
    """Of the keys that are in both results, by a sample."""

    share: float
    text: str
    is_estimate: bool = False


class NewCluster(NamedTuple):
    """A group that came to a place where fewer rows than its own lay before."""

    rows: int
    tight: bool
    text: str
    is_estimate: bool


class Findings(NamedTuple):
    comparison: Comparison
    listed: list[Finding]  # the largest first
    vectors: ChangedVectors | None  # None if a store is gone
    clusters: list[NewCluster] | None  # None if today's store is gone


class _Rows(NamedTuple):
    """The rows with one kind of change, or a random sample of them."""

    ids: np.ndarray
    weight: float = 1  # how many rows each stands for

    def sampled(self, most: int) -> "_Rows":
        ids = sample_of(self.ids, most)
        return _Rows(ids, self.weight * len(self.ids) / max(len(ids), 1))

    def total(self, sampled: float) -> int:
        return round(self.weight * sampled)

    @property
    def qualifier(self) -> str:
        """What goes before a total in a sentence."""
        return "about " if self.weight > 1 else ""


@dataclass(frozen=True)
class _Subject:
    """The rows that a finding is about, before their records are read."""

    kind: str
    ids: np.ndarray
    rows: int
    text: str
    group: Group | None = None
    arrived: int = 0  # of a group's rows, how many were not in its place before

    @property
    def is_estimate(self) -> bool:
        return self.kind != "new" or self.rows != len(self.ids)

    @property
    def described(self) -> np.ndarray:
        return sample_of(self.ids, _DESCRIBED_ROWS)


def find(result: ScoreResult, earlier: ScoreResult) -> Findings:
    """Compare two results. Rows are grouped by where they lie as far as the stores are there."""
    try:
        return _find(Comparison.of(result, earlier))
    except InputError as error:
        if not (result.store_location or earlier.store_location):
            raise
        warn(f"comparing the results without their vectors: {error}")
    result.store_location = earlier.store_location = None
    return _find(Comparison.of(result, earlier))


def _find(comparison: Comparison) -> Findings:
    finder = _Finder(comparison)
    subjects = list(finder.subjects())
    vectors, with_other_vectors = finder.changed_vectors()
    if with_other_vectors:
        subjects.insert(0, with_other_vectors)

    gone = [subject for subject in subjects if subject.kind == "gone"]
    present = [subject for subject in subjects if subject.kind != "gone"]
    described = list(zip(present, _describe(present, comparison.result)))
    described += zip(gone, _describe(gone, comparison.earlier))
    # A group is a new cluster if more rows have come to its place than lay there before.
    clusters = [
        NewCluster(subject.arrived, subject.group.tight, finding.text, subject.is_estimate)
        for subject, finding in described
        if subject.group and subject.arrived > subject.group.share_before * len(comparison.earlier)
    ]
    # A count that rose or fell is mostly the effect of one of the other findings.
    listed = [finding for _, finding in described]
    listed.sort(key=lambda finding: (finding.kind in ("rose", "fell"), -finding.rows))
    return Findings(comparison, listed, vectors, clusters if finder.store else None)


def rows_text(kind: str, rows: int) -> str:
    """As in "3 rows are new"."""
    one, several, _ = _WORDS[kind]
    return f"{rows:,} {one if rows == 1 else several}"


def _is_far_above(count: np.ndarray, other: np.ndarray) -> np.ndarray:
    return count > _MARKED_FACTOR * other + _MARKED_STEP


class _Finder:
    """Picks out the rows of each finding, by their counts and their vectors."""

    def __init__(self, comparison: Comparison) -> None:
        self._comparison = comparison
        self.store = comparison.result.store()
        self._earlier_store = comparison.earlier.store()
        self._metric = metric_named(comparison.result.facts.metric)
        self._earlier_space = None
        if self._earlier_store:
            is_packed = self._earlier_store.packed
            metric = metric_named("hamming") if is_packed else self._metric
            self._earlier_space = Space(self._earlier_store, metric)

    def subjects(self) -> Iterator[_Subject]:
        """For each kind of change, all of its rows, and the groups among them."""
        for kind, changed in self._kinds().items():
            sample = changed.sampled(_GROUPED_ROWS)
            groups = self._groups(kind, sample.ids)
            largest = max((len(group.ids) for group in groups), default=0)
            if largest < _NEARLY_ALL * len(sample.ids):
                rows = changed.total(len(changed.ids))
                yield _Subject(kind, changed.ids, rows, changed.qualifier + rows_text(kind, rows))
            for group in groups:
                rows = sample.total(len(group.ids))
                text = sample.qualifier + self._place(kind, group, rows)
                arrived = sample.total(self._arrived(kind, group))
                yield _Subject(kind, group.ids, rows, text, group, arrived)

    def changed_vectors(self) -> tuple[ChangedVectors | None, _Subject | None]:
        """The share of the keys that have other vectors, and the sampled rows that show it."""
        if not (self.store and self._earlier_store):
            return None, None
        stayed = np.flatnonzero(self._comparison.earlier_row != NEW)
        sample = sample_of(stayed)
        distances = self._displacements(sample)
        if not distances.any():
            return ChangedVectors(0.0, "no key that was sampled has another vector"), None

        share = float(np.mean(distances > 0))
        is_estimate = len(sample) < len(stayed) and share < 1
        of_keys = f"{share_text(share)} of the keys"
        if is_estimate:
            from scipy.stats import binomtest  # which is slow to import

            interval = binomtest(np.count_nonzero(distances), len(sample)).proportion_ci()
            of_keys = f"{share_text(interval.low)} to {share_text(interval.high)} of the keys"
        text = f"the vectors of {of_keys} changed"
        typical = float(np.median(distances[distances > 0]))
        if self.store.dimensions != self._earlier_store.dimensions:
            text += f", from {self._earlier_store.dimensions} to {self.store.dimensions} dimensions"
        elif np.isfinite(typical):
            text += f", typically by {self._distance_text(typical)}"
        subject = _Subject("vectors", sample[distances > 0], round(share * len(stayed)), text)
        return ChangedVectors(share, text, is_estimate), subject

    def _kinds(self) -> dict[str, _Rows]:
        comparison = self._comparison
        kinds = {"new": _Rows(comparison.new), "gone": _Rows(comparison.gone)}
        if comparison.ranges:
            kinds |= self._marked_moves(comparison.ranges[0])
        return kinds

    def _marked_moves(self, shared: SharedRange) -> dict[str, _Rows]:
        """The rows whose true counts rose or fell markedly.

        A single estimate can be far off, so the estimates only say which rows to recount. Where
        those are many, a sample of them is recounted.
        """
        comparison, moved = self._comparison, shared.changed["moved"]
        may_have_risen = moved.ids[_is_far_above(moved.now, moved.before)]
        may_have_fallen = moved.ids[_is_far_above(moved.before, moved.now)]
        rose, fell = sample_of(may_have_risen), sample_of(may_have_fallen)

        ids = np.concatenate([rose, fell])
        now = true_counts(comparison.result, shared.position, ids)
        earlier_ids = comparison.earlier_row[ids]
        before = true_counts(comparison.earlier, shared.earlier_position, earlier_ids)
        has_risen = _is_far_above(now, before)[: len(rose)]
        has_fallen = _is_far_above(before, now)[len(rose) :]
        return {
            "rose": _Rows(rose[has_risen], len(may_have_risen) / max(len(rose), 1)),
            "fell": _Rows(fell[has_fallen], len(may_have_fallen) / max(len(fell), 1)),
        }

    def _space_like(self, store: Store) -> Space | None:
        space = self._earlier_space
        return space if space and are_alike(space.store, store) else None

    def _groups(self, kind: str, ids: np.ndarray) -> list[Group]:
        store = self._earlier_store if kind == "gone" else self.store
        if store is None:
            return []
        if kind == "gone" and self.store and are_alike(store, self.store):
            return Space(self.store, self._metric).groups(store, ids)
        if space := self._space_like(store):
            return space.groups(store, ids)
        # With no earlier vectors to go by, the rows that were there before stand in for them.
        stayed = np.flatnonzero(self._comparison.earlier_row != NEW)
        return Space(store, self._metric, stayed).groups(store, ids)

    def _displacements(self, ids: np.ndarray) -> np.ndarray:
        """How far some rows that stayed are from their earlier vectors; see `Space`."""
        assert self.store
        if space := self._space_like(self.store):
            return space.displacements(self.store, ids, self._comparison.earlier_row[ids])
        return np.full(len(ids), np.inf)

    def _arrived(self, kind: str, group: Group) -> int:
        if kind == "new":
            return len(group.ids)
        if kind == "rose" and self._earlier_store:
            has_come = self._displacements(sample_of(group.ids)) > group.radius
            return round(float(has_come.mean()) * len(group.ids))
        return 0

    def _place(self, kind: str, group: Group, rows: int) -> str:
        subject = f"{rows:,} {_WORDS[kind][-1]}"
        if group.radius == 0:
            return f"{subject} have the same vector"
        form = "form one cluster" if group.tight else "lie in one region,"
        return f"{subject} {form} within {self._distance_text(group.radius)}"

    def _distance_text(self, distance: float) -> str:
        number = np.format_float_positional(distance, precision=2, fractional=False, trim="-")
        return f"{number}°" if self._metric.name == "angle" else f"a distance of {number}"


def _describe(subjects: list[_Subject], result: ScoreResult) -> Iterator[Finding]:
    """The findings of some subjects whose rows are in one result, which is read once for all."""
    if not subjects:
        return
    background = sample_of(np.arange(len(result)))
    typical = [subject.group.typical for subject in subjects if subject.group]
    ids = np.unique(np.concatenate([background, *typical, *(s.described for s in subjects)]))
    records = result.take(ids, ["key", "count", *result.facts.columns])
    of_the_table = records.take(ids.searchsorted(background))
    telling = result.facts.text_column
    for subject in subjects:
        own = records.take(ids.searchsorted(subject.described))
        shared = shared_values(own, of_the_table, result.facts.columns)
        for each in shared:  # the sample chose the value, but the page gives its true share
            blocks = (block[each.column] for _, block in result.blocks([each.column], 0))
            each.share_of_table = sum(rows_with(b, each.value) for b in blocks) / len(result)
        shown = subject.group.typical if subject.group else sample_of(subject.described, _EXAMPLES)
        examples = records.take(ids.searchsorted(shown)).select(list({"key", telling})).to_pylist()
        texts = [example[telling] or example["key"] for example in examples]
        texts = [readable(text, result.facts.tokens) for text in texts]
        counts = own["count"].drop_null().to_numpy()
        yield Finding(
            text=", ".join([subject.text, *(each.text for each in shared)]),
            kind=subject.kind,
            rows=subject.rows,
            examples=list(dict.fromkeys(text[:_LONGEST_EXAMPLE] for text in texts)),
            shared=shared,
            median_count=float(np.median(counts)) if len(counts) else None,
            within=subject.group.radius if subject.group else None,
        )
