"""`Index`: a store on a cluster, and the questions that it answers."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from lshdask.api import answers, runs
from lshdask.api.pairing import Pairing
from lshdask.core.files import Location
from lshdask.core.options import Range, Ranges, whole

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Index(Pairing):
    """Made by `lshdask.ingest` and `lshdask.open`. Close it, or use it in a `with` block.

    Attributes
    ----------
    rows, dimensions, shards : int
        The store's shape.
    metric : str
        The distance that is meant where a call names none.
    """

    def score(
        self,
        *,
        angle: Range | None = None,
        cosine: Range | None = None,
        radius: Range | None = None,
        metric: str | None = None,
        exclude_self: bool = False,
        queries: object = None,
        reading: Mapping[str, Any] | None = None,
        previous: Location | pd.DataFrame | None = None,
        previous_store: Location | None = None,
        output: Location | None = None,
        stream: bool = False,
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
        queries
            Another table, in any form that `ingest` takes. Its rows are counted against the store.
        reading
            The arguments of `ingest` that say how to read it.
        previous
            An earlier result, as a Parquet file or a table, to update by the rows that changed.
        previous_store
            The store that it was made from. By default, the one that it names.
        output
            A .parquet, .csv or .tsv file to write as well.
        stream
            Write the output a block at a time, and return a table with its facts but no records.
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
        return runs.score(self._request(locals()), previous, previous_store)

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
