"""`Index`: a store on a cluster, and the questions that it answers."""

import atexit
import html
import time
import weakref
from contextlib import ExitStack
from typing import Any, Self

import numpy as np
import pandas as pd

from lshdask import explore, results, summary
from lshdask.engine import scoring
from lshdask.engine.checkpoint import Checkpoint
from lshdask.engine.cluster import Cluster
from lshdask.engine.fanout import Shards
from lshdask.engine.plan import draw_sample
from lshdask.engine.queries import Queries
from lshdask.errors import InputError, LshdaskError, printable, redact, size_text
from lshdask.estimators.base import Question
from lshdask.files import Location
from lshdask.hashing import family_name
from lshdask.lookup import Lookup
from lshdask.metrics import FOREIGN, Metric, metric_named
from lshdask.options import Options, Ranges, whole
from lshdask.progress import Progress
from lshdask.sources.blocks import Reading
from lshdask.sources.precision import check_ranges
from lshdask.store.reader import Store


class Index:
    """Made by `lshdask.ingest` and `lshdask.open`. Close it, or use it in a `with` block.

    A range is an `angle` in degrees or a `cosine`, or with another `metric` a `radius`. Each may
    be a number, a band as a tuple `(40, 60)`, or a list of several. docs/reference.md has the rest.
    """

    def __init__(self, store: Store, cluster: Cluster, owned: ExitStack, ingest: float = 0) -> None:
        self._store, self._cluster, self._ingest = store, cluster, ingest
        self._lookup, self._queries = Lookup(store), Queries(Shards(store, cluster))
        shape = f"a store of {store.rows:,} x {store.dimensions:,}"
        self._heading = printable(f"Read {store.attributes.get('read', shape)}")
        owned.callback(self._queries.release)
        self._close = weakref.finalize(self, owned.close)
        atexit.register(self._close)  # after Dask's own handlers, so that it runs before them

    @property
    def rows(self) -> int:
        return self._store.rows

    @property
    def dimensions(self) -> int:
        return self._store.dimensions

    @property
    def shards(self) -> int:
        return self._store.shards

    @property
    def metric(self) -> str:
        return self._store.attributes["metric"]

    def score(
        self,
        *,
        angle: Any = None,
        cosine: Any = None,
        radius: Any = None,
        metric: str | None = None,
        exclude_self: bool = False,
        output: Location | None = None,
        checkpoint: Location | None = None,
        progress: bool | None = None,
        **options: Any,
    ) -> pd.DataFrame:
        """Every row's count, with a 95% interval, audited against exact counts of a sample.

        `options` are `method`, `error` and `seed`, and for experts `tables`, `bits`, `hamming`,
        `samples`, `groups` and `family`. With an `output` (.parquet, .csv or .tsv) or a
        `checkpoint` folder, a run that was stopped goes on when it is asked for again. The audit
        and the parameters are in the table's `attrs["lshdask"]`.

        >>> import lshdask
        >>> with lshdask.ingest([[1, 0], [1, 1], [0, 1]]) as index:
        ...     index.score(angle=60)["count"].tolist()
        [2.0, 3.0, 2.0]
        """
        started, given = time.perf_counter(), Options(**options)
        question = self._question(Ranges.parse(self._metric(metric), angle, cosine, radius), given)
        if output is not None:
            results.check_output(output)
        folder = checkpoint or (output and results.checkpoint_folder(output))
        saved = Checkpoint(folder, self._store, question, given) if folder else None
        with self._progress(progress) as shown:
            scores = scoring.score(self._queries.shards, question, given, saved, shown)
        table = summary.scores_table(self._lookup, scores, given, exclude_self)
        facts = results.facts_of(table)
        facts["advice"] = summary.advice(table, lambda n: self._typical(n, question.metric))
        facts["cluster"] = redact(self._cluster.describe())
        seconds = {"ingest": self._ingest, "total": self._ingest + time.perf_counter() - started}
        facts["timings"] = {name: round(t, 3) for name, t in (facts["timings"] | seconds).items()}
        if output is not None:
            results.write(table, output)
            results.clear_leftovers(output, self._store.url)
        if saved:
            saved.discard()
        return table

    def count(
        self,
        queries: Any = None,
        *,
        file: Location | None = None,
        angle: Any = None,
        cosine: Any = None,
        radius: Any = None,
        metric: str | None = None,
        exclude_self: bool = False,
        output: Location | None = None,
        reading: dict[str, Any] | None = None,
        progress: bool | None = None,
        **options: Any,
    ) -> pd.DataFrame:
        """The table of `score`, for some keys or vectors, or for a `file` of either.

        `reading` holds the arguments of `ingest` that say how to read that file.
        """
        given = Options(**options)
        question = self._question(Ranges.parse(self._metric(metric), angle, cosine, radius), given)
        if output is not None:
            results.check_output(output)
        asked = self._lookup.resolve(
            queries, file, question.metric, Reading(**reading or {}, lone=True)
        )
        with self._progress(progress) as shown:
            estimator, *found = self._queries.count(question, given, asked.queries, shown)
        own = np.outer(asked.queries.ids != FOREIGN, question.ranges.hold_zero & (not exclude_self))
        values = np.full((3, len(asked.rows), len(question.ranges)), np.nan)
        values[:, asked.usable] = np.add(found, own)
        summary.warn_of_zeros(np.delete(asked.keys, asked.usable))
        table = results.counts_table(asked.rows, asked.keys, question.ranges, *values)
        results.with_facts(
            table, summary.facts("count", self._store, estimator, given, exclude_self)
        )
        if output is not None:
            results.write(table, output)
        return table

    def neighbors(
        self,
        queries: Any = None,
        *,
        file: Location | None = None,
        angle: Any = None,
        cosine: Any = None,
        radius: Any = None,
        k: int | None = None,
        recall: float = 0.95,
        metric: str | None = None,
        exclude_self: bool = False,
        output: Location | None = None,
        reading: dict[str, Any] | None = None,
        progress: bool | None = None,
        **options: Any,
    ) -> pd.DataFrame:
        """Each query's neighbours, nearest first, with their true distances.

        With a range, at least the share `recall` of its rows are expected to be found, and none
        from outside it. With `k` alone they are exactly the k nearest; with both, the first k.

        >>> import lshdask
        >>> with lshdask.ingest([[1, 0], [1, 1], [0, 1]], keys=["x", "xy", "y"]) as index:
        ...     index.neighbors("x", k=2)["key"].tolist()
        ['x', 'xy']
        """
        chosen, k = self._metric(metric), k if k is None else whole("k", k)
        nearest = k is not None and angle is None and cosine is None and radius is None
        ranges = (
            Ranges.everything(chosen) if nearest else Ranges.parse(chosen, angle, cosine, radius)
        )
        given = explore.neighbour_options(ranges, recall, nearest, Options(**options))
        question = self._question(ranges, given)
        if output is not None:
            results.check_output(output)
        asked = self._lookup.resolve(queries, file, chosen, Reading(**reading or {}, lone=True))
        summary.warn_of_zeros(np.delete(asked.keys, asked.usable))
        with self._progress(progress) as shown:
            most = k + exclude_self if k and nearest else None
            estimator, pairs = self._queries.neighbours(
                question, given, asked.queries, shown, recall=recall, k=most
            )
        table = explore.neighbours_table(self._lookup, asked, pairs, ranges, k, exclude_self)
        results.with_facts(
            table, summary.facts("neighbors", self._store, estimator, given, exclude_self)
        )
        if output is not None:
            results.write(table, output)
        return table

    def profile(
        self, queries: Any, *, distances: Any = None, metric: str | None = None, **options: Any
    ) -> pd.DataFrame:
        """Count against distance (degrees, for angles), with a `distance` column; see `count`."""
        chosen = self._metric(metric)
        if distances is None:
            most = 90.0 if chosen.name == "angle" else self._typical(self.rows // 2, chosen)
            distances = np.linspace(0, most, 37)[1:]
        name = "angle" if chosen.name == "angle" else "radius"
        table = self.count(
            queries, metric=chosen.name, **{name: np.ravel(distances).tolist()}, **options
        )
        return table.drop(columns="range_min").rename(columns={"range_max": "distance"})

    def plot_profile(self, queries: Any, *, ax: Any = None, **options: Any) -> Any:
        """Draw `profile` with its intervals, and return the Matplotlib axes."""
        from lshdask.report import plots

        return plots.profile(self.profile(queries, **options), ax)

    def suggest_angle(self, count: int = 50) -> float:
        """The angle within which a typical (median) row has `count` rows, itself included."""
        return self._typical(whole("count", count), self._metric("angle"))

    def suggest_radius(self, count: int = 50, *, metric: str | None = None) -> float:
        """`suggest_angle` for the other metrics."""
        return self._typical(whole("count", count), self._metric(metric))

    def close(self) -> None:
        """Free the workers' memory, and stop the cluster if this index started it."""
        self._close()
        atexit.unregister(self._close)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        shape = f"{self.rows:,} x {self.dimensions}"
        return f"<lshdask.Index: {shape}, {self.metric}, shards: {self.shards}>"

    def _repr_html_(self) -> str:
        store, warm = self._store, self._queries.shards.warm()
        lines = {
            "Source": store.attributes["source"],
            "Rows": f"{self.rows:,} of {self.dimensions:,} dimensions; metric: {self.metric}",
            "Shards": f"{self.shards:,} of up to {store.shard_rows:,} rows; {warm} warm",
            "Memory": f"{size_text(store.nbytes)} of vectors",
            "Cluster": redact(self._cluster.describe()) if self._close.alive else "closed",
        }
        row = '<tr><th style="text-align:left">{}</th><td style="text-align:left">{}</td></tr>'
        body = "".join(row.format(name, html.escape(text)) for name, text in lines.items())
        return f"<strong>lshdask.Index</strong><table>{body}</table>"

    def _metric(self, name: str | None) -> Metric:
        if not self._close.alive:
            raise LshdaskError("the index is closed; open it again")
        metric = metric_named(name or self.metric)
        if self._store.packed and metric.name != "hamming":
            raise InputError(f"the store holds packed bits, so its metric is hamming, not {name}")
        return metric

    def _progress(self, shown: bool | None) -> Progress:
        """The first call to show any also says what was read."""
        heading, self._heading = self._heading, ""
        return Progress(shown, heading)

    def _question(self, ranges: Ranges, options: Options) -> Question:
        check_ranges(ranges, self._store.rounding)
        family = family_name(ranges.metric.name, options.family, self.dimensions)
        return Question(
            ranges, self.dimensions, self.rows, self._store.shard_rows, family, options.seed
        )

    def _typical(self, count: int, metric: Metric) -> float:
        ids = draw_sample(self._store, metric, 0).ids
        question = self._question(Ranges.everything(metric), Options())
        return explore.typical_distance(
            self._queries, question, self._lookup.stored(ids, metric).queries, count
        )
