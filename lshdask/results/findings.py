"""A comparison as a few findings: which rows changed together, and what they have in common."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from lshdask.core.errors import InputError, warn
from lshdask.core.metrics import metric_named
from lshdask.operations.matching import NEW
from lshdask.results.changes import Comparison, SharedRange, true_counts
from lshdask.results.grouping import Group, Space, are_alike, sample_of
from lshdask.results.score_result import ScoreResult
from lshdask.results.shared_values import SharedValue, shared_values, telling_column, value_text
from lshdask.store.reader import Store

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


class Finding(NamedTuple):
    """Its fields are those of a finding in `run.json`."""

    text: str
    kind: str  # new, gone, rose, fell or vectors
    rows: int
    examples: list[str]  # their keys, or their texts if the result carries those
    shared: list[dict[str, Any]]  # each a SharedValue
    median_count: float | None  # in the first range; for rows that are gone, the earlier one
    within: float | None  # for a group, the distance from its centre of nearly all of its rows


class ChangedVectors(NamedTuple):
    """Of the keys that are in both results, by a sample."""

    share: float
    text: str


class NewCluster(NamedTuple):
    """A group that came to a place where fewer rows than its own lay before."""

    rows: int
    tight: bool
    text: str


class Findings(NamedTuple):
    comparison: Comparison
    listed: list[Finding]  # the largest first
    vectors: ChangedVectors | None  # None if a store is gone
    clusters: list[NewCluster] | None  # None if today's store is gone


class _Rows(NamedTuple):
    """The rows with one kind of change, or a random sample of them."""

    ids: np.ndarray
    weight: float = 1  # how many rows each stands for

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
    result, earlier = (replace(each, store_location=None) for each in (result, earlier))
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
        NewCluster(subject.arrived, subject.group.tight, finding.text)
        for subject, finding in described
        if subject.group and subject.arrived > subject.group.share_before * comparison.earlier.rows
    ]
    # A count that rose or fell is mostly the effect of one of the other findings.
    listed = [finding for _, finding in described]
    listed.sort(key=lambda finding: (finding.kind in ("rose", "fell"), -finding.rows))
    return Findings(comparison, listed, vectors, clusters if finder.store else None)


def rows_text(kind: str, rows: int) -> str:
    """As in "3 rows are new"."""
    one, several, _ = _WORDS[kind]
    return f"{rows:,} {one if rows == 1 else several}"


def share_text(share: float) -> str:
    """A share that is not quite none or all is not rounded to either."""
    if 0 < share < 0.0005:
        return "under 0.1%"
    if 0.995 <= share < 1:
        return "over 99%"
    return f"{share:.1%}" if 0 < share < 0.1 else f"{share:.0%}"


def _is_far_above(count: np.ndarray, other: np.ndarray) -> np.ndarray:
    return count > _MARKED_FACTOR * other + _MARKED_STEP


class _Finder:
    """Picks out the rows of each finding, by their counts and their vectors."""

    def __init__(self, comparison: Comparison) -> None:
        self._comparison = comparison
        self.store = comparison.result.store()
        self._earlier_store = comparison.earlier.store()
        self._metric = metric_named(comparison.result.facts["metric"])
        self._earlier_space = None
        if self._earlier_store:
            is_packed = self._earlier_store.packed
            metric = metric_named("hamming") if is_packed else self._metric
            self._earlier_space = Space(self._earlier_store, metric)

    def subjects(self) -> Iterator[_Subject]:
        """For each kind of change, all of its rows, and the groups among them."""
        for kind, changed in self._kinds().items():
            ids = changed.ids
            groups = self._groups(kind, ids)
            if len(ids) and not any(len(group.ids) >= _NEARLY_ALL * len(ids) for group in groups):
                rows = changed.total(len(ids))
                yield _Subject(kind, ids, rows, changed.qualifier + rows_text(kind, rows))
            for group in groups:
                rows = changed.total(len(group.ids))
                text = changed.qualifier + self._place(kind, group, rows)
                arrived = changed.total(self._arrived(kind, group))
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
        about = "about " if len(sample) < len(stayed) and share < 1 else ""
        text = f"the vectors of {about}{share_text(share)} of the keys changed"
        typical = float(np.median(distances[distances > 0]))
        if self.store.dimensions != self._earlier_store.dimensions:
            text += f", from {self._earlier_store.dimensions} to {self.store.dimensions} dimensions"
        elif np.isfinite(typical):
            text += f", typically by {self._distance_text(typical)}"
        subject = _Subject("vectors", sample[distances > 0], round(share * len(stayed)), text)
        return ChangedVectors(share, text), subject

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
    background = sample_of(np.arange(result.rows))
    typical = [subject.group.typical for subject in subjects if subject.group]
    ids = np.unique(np.concatenate([background, *typical, *(s.described for s in subjects)]))
    records = result.take(ids, ["key", "count", *result.columns])
    of_the_table = records.take(ids.searchsorted(background))
    telling = telling_column(of_the_table, result.columns)
    for subject in subjects:
        own = records.take(ids.searchsorted(subject.described))
        shared = shared_values(own, of_the_table, result.columns)
        shown = subject.group.typical if subject.group else sample_of(subject.described, _EXAMPLES)
        examples = records.take(ids.searchsorted(shown)).select(list({"key", telling})).to_pylist()
        texts = [example[telling] or example["key"] for example in examples]
        counts = own["count"].drop_null().to_numpy()
        yield Finding(
            text=subject.text + "".join(map(_shared_text, shared)),
            kind=subject.kind,
            rows=subject.rows,
            examples=list(dict.fromkeys(text[:_LONGEST_EXAMPLE] for text in texts)),
            shared=[value._asdict() for value in shared],
            median_count=float(np.median(counts)) if len(counts) else None,
            within=subject.group.radius if subject.group else None,
        )


def _shared_text(shared: SharedValue) -> str:
    return f", {share_text(shared.share)} with {shared.column} = {value_text(shared.value)}"
