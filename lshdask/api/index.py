"""`Index`: a store on a cluster, and the questions that it answers."""

import atexit
import html
import weakref
from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from lshdask.api import answers
from lshdask.api.answers import Request
from lshdask.api.queries import Lookup
from lshdask.core.errors import InputError, LshdaskError, printable, redact, size_text
from lshdask.core.files import Location
from lshdask.core.metrics import Metric, metric_named
from lshdask.core.options import Options, Range, Ranges, whole
from lshdask.core.progress import Progress
from lshdask.engine.cluster import Cluster
from lshdask.engine.fanout import Shards
from lshdask.engine.queries import Queries
from lshdask.results.files import check_output
from lshdask.sources.blocks import Reading
from lshdask.sources.precision import check_ranges
from lshdask.store.reader import Store

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Index:
    """Made by `lshdask.ingest` and `lshdask.open`. Close it, or use it in a `with` block.

    Attributes
    ----------
    rows, dimensions, shards : int
        The store's shape.
    metric : str
        The distance that is meant where a call names none.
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
        angle: Range | None = None,
        cosine: Range | None = None,
        radius: Range | None = None,
        metric: str | None = None,
        exclude_self: bool = False,
        output: Location | None = None,
        progress: bool | None = None,
        checkpoint: Location | None = None,
        method: str = "auto",
        error: float | None = None,
        seed: int = 0,
        tables: int | None = None,
        bits: int | None = None,
        hamming: int | str | Iterable[int] | None = None,
        samples: int | None = None,
        groups: int | None = None,
        family: str | None = None,
    ) -> pd.DataFrame:
        """Every row's count, with a 95% interval, audited against exact counts of a sample.

        Parameters
        ----------
        angle, cosine, radius
            Which rows count as near: degrees, the least cosine similarity, or a distance in another
            `metric`. Each is a number, a band as a tuple `(40, 60)`, or a list of several.
        metric
            angle, euclidean, hamming or manhattan. By default, the store's.
        exclude_self
            Leave each row out of its own neighbours.
        output
            A .parquet, .csv or .tsv file to write as well.
        progress
            Whether to show progress. By default, only on a terminal or in a notebook.
        checkpoint
            A folder from which a stopped run goes on. With an `output` there is one beside it.
        method
            auto, scan, exact, lsh-count, multi-probe, or one of the paper's baselines.
        error
            The mean relative error wanted, on rows with a count of 10 or more; by default 0.05.
            The paper's methods tune themselves to it only if it is given.
        seed
            The same store, options and seed give the same numbers.
        tables, bits, hamming, samples, groups, family
            For experts; see docs/methods.md.

        Returns
        -------
        pandas.DataFrame
            `row`, `key`, `count`, `low`, `high`, `range_min` and `range_max`, for each row and
            range. The audit and the parameters are in `attrs["lshdask"]`.

        Examples
        --------
        >>> import lshdask
        >>> with lshdask.ingest([[1, 0], [1, 1], [0, 1]]) as index:
        ...     index.score(angle=60)["count"].tolist()
        [2.0, 3.0, 2.0]
        """
        return answers.score(self._request(locals()), checkpoint, self._ingest)

    def count(
        self,
        queries: object = None,
        *,
        file: Location | None = None,
        reading: Mapping[str, Any] | None = None,
        angle: Range | None = None,
        cosine: Range | None = None,
        radius: Range | None = None,
        metric: str | None = None,
        exclude_self: bool = False,
        output: Location | None = None,
        progress: bool | None = None,
        method: str = "auto",
        error: float | None = None,
        seed: int = 0,
        tables: int | None = None,
        bits: int | None = None,
        hamming: int | str | Iterable[int] | None = None,
        samples: int | None = None,
        groups: int | None = None,
        family: str | None = None,
    ) -> pd.DataFrame:
        """The counts of some keys or vectors. Other parameters, and the result, are as for `score`.

        Parameters
        ----------
        queries
            A key or a list of keys; or a vector, or vectors in any form that `ingest` takes.
        file
            Instead, a file of vectors, or with a key on each line.
        reading
            The arguments of `ingest` that say how to read those vectors.

        Examples
        --------
        >>> import lshdask
        >>> with lshdask.ingest({"x": [1, 0], "xy": [1, 1], "y": [0, 1]}) as index:
        ...     index.count(["x", "xy"], angle=60)["count"].tolist()
        [2.0, 3.0]
        """
        return answers.count(self._request(locals()), queries, file)

    def neighbors(
        self,
        queries: object = None,
        *,
        k: int | None = None,
        recall: float = 0.95,
        file: Location | None = None,
        reading: Mapping[str, Any] | None = None,
        angle: Range | None = None,
        cosine: Range | None = None,
        radius: Range | None = None,
        metric: str | None = None,
        exclude_self: bool = False,
        output: Location | None = None,
        progress: bool | None = None,
        method: str = "auto",
        error: float | None = None,
        seed: int = 0,
        tables: int | None = None,
        bits: int | None = None,
        hamming: int | str | Iterable[int] | None = None,
        samples: int | None = None,
        groups: int | None = None,
        family: str | None = None,
    ) -> pd.DataFrame:
        """Each query's neighbours, with their true distances. Other parameters are as for `count`.

        Parameters
        ----------
        k
            With no range, exactly the k nearest. With one, the first k in it.
        recall
            The least share of the rows in range that is expected to be found. None is from outside.

        Returns
        -------
        pandas.DataFrame
            `query`, `key`, `row`, `distance` and `query_row`, nearest first for each query.

        Examples
        --------
        >>> import lshdask
        >>> with lshdask.ingest({"x": [1, 0], "xy": [1, 1], "y": [0, 1]}) as index:
        ...     index.neighbors("x", k=2)["key"].tolist()
        ['x', 'xy']
        """
        k = k if k is None else whole("k", k)
        nearest = k is not None and angle is None and cosine is None and radius is None
        request = self._request(
            locals(), Ranges.everything(self._metric(metric)) if nearest else None
        )
        return answers.neighbours(request, queries, file, k=k, recall=recall, nearest=nearest)

    def profile(
        self,
        queries: object,
        *,
        distances: float | Iterable[float] | None = None,
        file: Location | None = None,
        reading: Mapping[str, Any] | None = None,
        metric: str | None = None,
        exclude_self: bool = False,
        output: Location | None = None,
        progress: bool | None = None,
        method: str = "auto",
        error: float | None = None,
        seed: int = 0,
        tables: int | None = None,
        bits: int | None = None,
        hamming: int | str | Iterable[int] | None = None,
        samples: int | None = None,
        groups: int | None = None,
        family: str | None = None,
    ) -> pd.DataFrame:
        """Count against distance. Other parameters are as for `count`.

        Parameters
        ----------
        distances
            Where to count, in degrees for angles. By default, 36 even steps.

        Returns
        -------
        pandas.DataFrame
            The table of `count`, with a `distance` in place of its range.

        Examples
        --------
        >>> import lshdask
        >>> with lshdask.ingest({"x": [1, 0], "xy": [1, 1], "y": [0, 1]}) as index:
        ...     index.profile("x", distances=[30, 60, 90])["count"].tolist()
        [1.0, 2.0, 3.0]
        """
        return self._profile(locals())

    def plot_profile(
        self,
        queries: object,
        *,
        ax: "Axes | None" = None,
        distances: float | Iterable[float] | None = None,
        file: Location | None = None,
        reading: Mapping[str, Any] | None = None,
        metric: str | None = None,
        exclude_self: bool = False,
        output: Location | None = None,
        progress: bool | None = None,
        method: str = "auto",
        error: float | None = None,
        seed: int = 0,
        tables: int | None = None,
        bits: int | None = None,
        hamming: int | str | Iterable[int] | None = None,
        samples: int | None = None,
        groups: int | None = None,
        family: str | None = None,
    ) -> "Axes":
        """Draw `profile` with its intervals. Other parameters are as for that.

        Parameters
        ----------
        ax
            The Matplotlib axes to draw on, and to return. By default, those of a new figure.

        Examples
        --------
        >>> import lshdask
        >>> with lshdask.ingest({"x": [1, 0], "xy": [1, 1], "y": [0, 1]}) as index:
        ...     len(index.plot_profile(["x", "y"]).get_legend().get_texts())
        2
        """
        from lshdask.report import plots

        return plots.profile(self._profile(locals()), ax)

    def suggest_angle(self, count: int = 50) -> float:
        """The angle within which a typical (median) row has `count` rows, itself included.

        Examples
        --------
        >>> import lshdask
        >>> with lshdask.ingest([[1, 0], [1, 1], [0, 1]]) as index:
        ...     index.suggest_angle(2)
        45.0
        """
        return self.suggest_radius(count, metric="angle")

    def suggest_radius(self, count: int = 50, *, metric: str | None = None) -> float:
        """`suggest_angle` for the other metrics.

        Examples
        --------
        >>> import lshdask
        >>> with lshdask.ingest([[0, 0], [3, 4], [6, 8]]) as index:
        ...     index.suggest_radius(2, metric="euclidean")
        5.0
        """
        return answers.typical_distance(self._queries, self._metric(metric), whole("count", count))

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

    def _request(self, given: Mapping[str, Any], ranges: Ranges | None = None) -> Request:
        """Check the keywords that all questions share, from a method's `locals()`."""
        metric, options = self._metric(given["metric"]), Options.among(given)
        ranges = ranges or Ranges.parse(metric, given["angle"], given["cosine"], given["radius"])
        check_ranges(ranges, self._store.rounding)
        if given["output"] is not None:
            check_output(given["output"])
        heading, self._heading = self._heading, ""
        return Request(
            self._lookup,
            self._queries,
            answers.question_on(self._store, ranges, options),
            options,
            Reading(**given.get("reading") or {}, lone=True),
            given["exclude_self"],
            given["output"],
            Progress(given["progress"], heading),
        )

    def _profile(self, given: Mapping[str, Any]) -> pd.DataFrame:
        metric, distances = self._metric(given["metric"]), given["distances"]
        angular = metric.name == "angle"
        if distances is None:
            most = (
                90 if angular else answers.typical_distance(self._queries, metric, self.rows // 2)
            )
            distances = np.linspace(0, most, 37)[1:]
        ends = np.ravel(distances).tolist()
        ranges = Ranges.parse(metric, ends if angular else None, None, None if angular else ends)
        table = answers.count(self._request(given, ranges), given["queries"], given["file"])
        return table.drop(columns="range_min").rename(columns={"range_max": "distance"})
