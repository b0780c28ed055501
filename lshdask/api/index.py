"""`Index`: a store on a cluster, and the questions that it answers.

Each method turns its keywords into a typed request, and hands that to `runs`, `selections` or
`answers`.
"""

import atexit
import html
import weakref
from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from lshdask.api import answers, previews, runs, selections, updates
from lshdask.api.delivery import labels_of
from lshdask.api.lookup import Lookup, check_holds_bits, first_vectors
from lshdask.api.requests import (
    Destination,
    Listing,
    QuerySource,
    Request,
    checked_recall,
    question_on,
)
from lshdask.core.errors import InputError, LshdaskError, printable, redact, size_text
from lshdask.core.files import Location
from lshdask.core.interrupts import interruptible
from lshdask.core.metrics import Metric, metric_named
from lshdask.core.options import Options, Range, Ranges, Span, whole
from lshdask.core.progress import Progress
from lshdask.operations.queries import Searcher
from lshdask.operations.run import Run
from lshdask.results.by_column import checked_column
from lshdask.results.facts import how_read
from lshdask.results.outputs import MadeFrom
from lshdask.runtime.cluster import Cluster
from lshdask.runtime.driver import Driver
from lshdask.runtime.shards import Shards
from lshdask.sources.blocks import Reading
from lshdask.sources.checking import check_ranges
from lshdask.sources.plausibility import check_not_bytes
from lshdask.store.source_table import SourceTable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from scipy.sparse import csr_matrix

_PROFILE_STEPS = 36
_TYPICAL_COUNT = 50  # the median count that a range is chosen for, if the table has enough rows


class Index:
    """Made by `lshdask.ingest` and `lshdask.open`. Close it, or use it in a `with` block.

    Attributes
    ----------
    rows, dimensions, shards : int
        The store's shape.
    metric : str
        The distance that is meant where a call names none.
    """

    def __init__(
        self,
        source: SourceTable,
        cluster: Cluster,
        owned: ExitStack,
        ingest: float = 0,
        inputs: Iterable[object] = (),
        labels: pd.Index | None = None,
    ) -> None:
        """Closing the index closes `owned`.

        For a store that was just made, `ingest` is the seconds that this took, `inputs` are what
        was read, and `labels` are the index of a source that is a pandas frame.
        """
        store = source.store
        self._store = store
        self._source = source
        self._cluster = cluster
        self._ingest_seconds = ingest
        self._inputs = store.url, *inputs
        self._labels = labels
        self._shards = Shards(cluster)
        self._lookup = Lookup(store)
        self._searcher = Searcher(store)
        self._heading = printable(f"Read {how_read(store)}")  # for the first call to show
        owned.callback(self._shards.release)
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
        store, warm = self._store, self._shards.count_held()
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

    @interruptible()
    def score(
        self,
        *,
        angle: Range | None = None,
        cosine: Range | None = None,
        radius: Range | None = None,
        metric: str | None = None,
        exclude_self: bool = False,
        top: int | None = None,
        by: str | None = None,
        queries: object = None,
        keys: Iterable[object] | Location | None = None,
        tensor: str | None = None,
        key_column: str | None = None,
        vector_column: str | None = None,
        encoding: str | None = None,
        limit: int | None = None,
        skip_invalid: bool = False,
        reading: Mapping[str, Any] | None = None,
        previous: Location | pd.DataFrame | None = None,
        previous_store: Location | None = None,
        columns: str | Iterable[str] | None = None,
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
            `metric`. Each is a number, a band as a tuple `(40, 60)`, or a list of several. With
            none, it is the range in which the median count is about 50, or that of `previous`.
        metric
            angle, euclidean, hamming or manhattan. By default, the store's.
        exclude_self
            Leave each row out of its own neighbours.
        top
            Make so many of the densest rows certain in each range, by recounting exactly every row
            that could be among them. By default the 20 densest are, unless that is too much work.
        by
            A column of the source. Only the rows with the same value in it count for each other.
        queries
            Another table, in any form that `ingest` takes. Its rows are counted against the store.
        keys, tensor, key_column, vector_column, encoding, limit, skip_invalid
            How to read the `queries`, as for `ingest`. By default they are read from the same
            columns as the store's source was, wherever they have those.
        reading
            The same, as a mapping.
        previous
            An earlier result, as a Parquet file or a table, to update by the rows that changed.
        previous_store
            The store that it was made from. By default, the one that it names.
        columns
            Columns of the source for the result to carry, with their own types: a list of names,
            or `"id,text"`. With `queries` they are the queries' columns.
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
        options = Options(method, error, seed, tables, bits, hamming, samples, groups, family)
        keywords = Reading(keys, tensor, key_column, vector_column, encoding, limit, skip_invalid)
        source = QuerySource.of(queries, None, keywords, reading)
        # The output may be `previous`, which it brings up to date.
        inputs = *self._inputs, *source.as_table, previous_store, MadeFrom(previous)
        destination = Destination(output, stream, checkpoint, inputs=inputs)
        if angle is None and cosine is None and radius is None:
            ranges = self._default_ranges(self._metric(metric), previous)
        else:
            ranges = Ranges.parse(self._metric(metric), angle, cosine, radius)
        request = self._request(ranges, options, destination, progress, exclude_self)
        request = request.with_top(top).with_columns("score", columns)
        request = request.with_labels(self._labels if queries is None else labels_of(queries))
        if by is None:
            return runs.score(request, source, previous, previous_store)
        if any(given is not None for given in (queries, previous, previous_store)):
            raise InputError("--by counts a table's own rows afresh: no --queries or --previous")
        return runs.score_by(request, checked_column("--by", by))

    @interruptible()
    def pairs(
        self,
        *,
        angle: Span | None = None,
        cosine: Span | None = None,
        radius: Span | None = None,
        metric: str | None = None,
        queries: object = None,
        keys: Iterable[object] | Location | None = None,
        tensor: str | None = None,
        key_column: str | None = None,
        vector_column: str | None = None,
        encoding: str | None = None,
        limit: int | None = None,
        skip_invalid: bool = False,
        reading: Mapping[str, Any] | None = None,
        recall: float = 0.95,
        max_pairs: int = 10**9,
        columns: str | Iterable[str] | None = None,
        output: Location | None = None,
        stream: bool = False,
        progress: bool | None = None,
        checkpoint: Location | None = None,
        method: str = "auto",
        seed: int = 0,
    ) -> pd.DataFrame:
        """Each pair in range once, with its true distance. Other parameters are as for `score`.

        Parameters
        ----------
        recall
            The least chance that a pair in range is found. No pair is ever from outside.
        max_pairs
            If more are predicted, the call is refused, with a range that would fit.
        method
            auto, scan or exact.

        Returns
        -------
        pandas.DataFrame
            `row`, `key`, `other_row`, `other_key` and `distance`, in the order of the rows. `row`
            is the earlier one, or with `queries` the query's. The audit is in `attrs["lshdask"]`.
            Each of `columns` comes twice: as NAME for `row`, and as other_NAME for `other_row`.

        Examples
        --------
        >>> import lshdask
        >>> with lshdask.ingest({"x": [1, 0], "xy": [1, 1], "y": [0, 1]}) as index:
        ...     index.pairs(angle=60)[["key", "other_key"]].values.tolist()
        [['x', 'xy'], ['xy', 'y']]
        """
        ranges = Ranges.parse(self._metric(metric), angle, cosine, radius)
        options = Options(method, seed=seed)
        keywords = Reading(keys, tensor, key_column, vector_column, encoding, limit, skip_invalid)
        source = QuerySource.of(queries, None, keywords, reading)
        inputs = *self._inputs, *source.as_table
        destination = Destination(output, stream, checkpoint, inputs=inputs)
        request = self._request(ranges, options, destination, progress)
        return runs.pairs(
            request.with_columns("pairs", columns), source, Listing(recall, max_pairs)
        )

    @interruptible()
    def knn(
        self,
        *,
        k: int = 15,
        metric: str | None = None,
        queries: object = None,
        keys: Iterable[object] | Location | None = None,
        tensor: str | None = None,
        key_column: str | None = None,
        vector_column: str | None = None,
        encoding: str | None = None,
        limit: int | None = None,
        skip_invalid: bool = False,
        reading: Mapping[str, Any] | None = None,
        recall: float = 0.95,
        columns: str | Iterable[str] | None = None,
        output: Location | None = None,
        stream: bool = False,
        progress: bool | None = None,
        checkpoint: Location | None = None,
        method: str = "auto",
        seed: int = 0,
    ) -> pd.DataFrame:
        """Every row's k nearest, and how isolated it is. Other parameters are as for `score`.

        Parameters
        ----------
        k
            How many neighbours each row gets. A row is never its own.
        recall
            The share of the true neighbours to find, on average over the rows.
        method
            auto, scan or exact. Hamming and Manhattan distances are always searched exactly.

        Returns
        -------
        pandas.DataFrame
            `row` and `key`; the rows of its `neighbors`, nearest first, and their true `distances`;
            the `distance` to the kth; its local outlier factor, `lof`; and its `in_degree`, the
            number of rows that have it as a neighbour. With `queries`, the last is replaced by the
            `percentile` of the query's `distance` among those of the store's own rows. The audit is
            in `attrs["lshdask"]`.

        Examples
        --------
        >>> import lshdask
        >>> with lshdask.ingest({"x": [1, 0], "xy": [1, 1], "-y": [0, -1]}) as index:
        ...     index.knn(k=1)["distance"].round().tolist()
        [45.0, 45.0, 90.0]
        """
        ranges = Ranges.everything(self._metric(metric))
        options = Options(method, seed=seed)
        keywords = Reading(keys, tensor, key_column, vector_column, encoding, limit, skip_invalid)
        source = QuerySource.of(queries, None, keywords, reading)
        inputs = *self._inputs, *source.as_table
        destination = Destination(output, stream, checkpoint, inputs=inputs)
        request = self._request(ranges, options, destination, progress).with_columns("knn", columns)
        request = request.with_labels(self._labels if queries is None else labels_of(queries))
        return runs.knn(request, source, whole("k", k), checked_recall(recall))

    @interruptible()
    def graph(
        self,
        *,
        k: int | None = None,
        include_self: bool = False,
        angle: Span | None = None,
        cosine: Span | None = None,
        radius: Span | None = None,
        metric: str | None = None,
        queries: object = None,
        keys: Iterable[object] | Location | None = None,
        tensor: str | None = None,
        key_column: str | None = None,
        vector_column: str | None = None,
        encoding: str | None = None,
        limit: int | None = None,
        skip_invalid: bool = False,
        reading: Mapping[str, Any] | None = None,
        recall: float = 0.95,
        max_pairs: int = 10**9,
        progress: bool | None = None,
        checkpoint: Location | None = None,
        method: str = "auto",
        seed: int = 0,
    ) -> "csr_matrix":
        """The distances of `pairs` or `knn`, as scikit-learn takes them when "precomputed".

        Parameters
        ----------
        k
            In place of a range, each row's k nearest other rows.
        include_self
            Also store each row's zero distance to itself, first in its line. scikit-learn's
            estimators skip a line's first entry, so they need it.

        Returns
        -------
        scipy.sparse.csr_matrix
            A line for each row of the source, or with `queries` for each query, nearest first.
            A distance of zero is stored. Angles are in degrees. For a range it is symmetric.

        Examples
        --------
        >>> import lshdask
        >>> with lshdask.ingest([[1, 0], [1, 1], [0, 1]]) as index:
        ...     index.graph(angle=60).toarray().round().tolist()
        [[0.0, 45.0, 0.0], [45.0, 0.0, 45.0], [0.0, 45.0, 0.0]]
        """
        if include_self and queries is not None:
            raise InputError("include_self is for the store's own rows, so it cannot take queries")
        if k is None:
            ranges = Ranges.parse(self._metric(metric), angle, cosine, radius)
        elif angle is None and cosine is None and radius is None:
            ranges = Ranges.everything(self._metric(metric))
        else:
            raise InputError("a graph is of the k nearest or of a range; give one, not both")
        options = Options(method, seed=seed)
        keywords = Reading(keys, tensor, key_column, vector_column, encoding, limit, skip_invalid)
        source = QuerySource.of(queries, None, keywords, reading)
        destination = Destination(checkpoint=checkpoint, inputs=(*self._inputs, *source.as_table))
        request = self._request(ranges, options, destination, progress)
        listing = Listing(recall, max_pairs)
        if k is None:
            return runs.graph(request, source, listing, include_self)
        return runs.knn_graph(request, source, whole("k", k), listing.recall, include_self)

    @interruptible()
    def dedupe(
        self,
        *,
        angle: float | None = None,
        cosine: float | None = None,
        radius: float | None = None,
        metric: str | None = None,
        prefer: str | None = None,
        against: object = None,
        reading: Mapping[str, Any] | None = None,
        preview: bool = False,
        recall: float = 0.95,
        max_pairs: int = 10**9,
        columns: str | Iterable[str] | None = None,
        table: Location | bool | None = None,
        output: Location | None = None,
        stream: bool = False,
        progress: bool | None = None,
        checkpoint: Location | None = None,
        method: str = "auto",
        seed: int = 0,
    ) -> pd.DataFrame:
        """Drop each row that has an earlier kept row in range. Other parameters are as for `pairs`.

        Parameters
        ----------
        prefer
            A column of the source. The rows are gone through from its highest value down, or with
            `"COLUMN:lowest"` from its lowest up. Ties go to the earlier row, and nulls last.
        against
            Another table, in any form that `ingest` takes. The rows in range of it are dropped too.
        reading
            How to read that table, where it differs from the source.
        preview
            Drop nothing, and return the `share` that each of a ladder of thresholds would drop,
            with an interval from `low` to `high`. It needs no range, but adds any that is given.
        recall
            The least chance that two rows in range meet. Identical rows always meet.
        table
            A .parquet, .csv or .tsv file for the kept rows, with all of the source's columns. With
            True, those rows are returned in place of the result.

        Returns
        -------
        pandas.DataFrame
            `row`, `key` and `keep` for each row, and for one that is dropped `kept_row`, `kept_key`
            and `distance`. A `group` is the number of a kept row, and its `group_size` counts that
            row and those dropped for it. A row that is dropped for the table `against` has
            `against_row` and `against_key` instead. The audit is in `attrs["lshdask"]`.
            A row that `skip_invalid` left out has no record, so select a frame's kept rows by
            position: `frame.iloc[result.loc[result["keep"], "row"]]`.

        Examples
        --------
        >>> import lshdask
        >>> with lshdask.ingest({"x": [1, 0], "xy": [1, 1], "y": [0, 1]}) as index:
        ...     index.dedupe(angle=60)["keep"].tolist()
        [True, False, True]
        """
        options = Options(method, seed=seed)
        other = replace(QuerySource.of(against, None, Reading(), reading), flag="against")
        inputs = *self._inputs, *other.as_table
        destination = Destination(output, stream, checkpoint, table or False, inputs)
        if preview and angle is None and cosine is None and radius is None:
            ranges = Ranges.everything(self._metric(metric))
        else:
            ranges = Ranges.parse(self._metric(metric), angle, cosine, radius)
        request = self._request(ranges, options, destination, progress)
        request = request.with_columns("dedupe", columns)
        if preview:
            if any(given is not None for given in (prefer, against, table)):
                raise InputError(
                    "--preview drops nothing, so takes no --prefer, --against or --table"
                )
            return previews.dedupe(request)
        request = request.with_labels(self._labels)
        return selections.dedupe(request, other, Listing(recall, max_pairs), prefer)

    @interruptible()
    def sample(
        self,
        *,
        n: int,
        scores: Location | pd.DataFrame | None = None,
        angle: float | None = None,
        cosine: float | None = None,
        radius: float | None = None,
        metric: str | None = None,
        columns: str | Iterable[str] | None = None,
        table: Location | bool | None = None,
        output: Location | None = None,
        stream: bool = False,
        progress: bool | None = None,
        checkpoint: Location | None = None,
        method: str = "auto",
        error: float | None = None,
        seed: int = 0,
    ) -> pd.DataFrame:
        """Draw exactly n rows, thinning out the dense regions. Other parameters are as for `score`.

        Parameters
        ----------
        n
            How many rows to keep. Each is drawn with the probability min(1, c / its count).
        scores
            An earlier result of `score` for these very rows, whose counts are used.
        table
            As for `dedupe`.

        Returns
        -------
        pandas.DataFrame
            `row`, `key`, `keep` and `probability` for each row. Weighted by 1 / `probability`, a
            sum over the kept rows is an unbiased estimate of that over all rows.

        Examples
        --------
        >>> import lshdask
        >>> with lshdask.ingest([[1, 0], [1, 0.1], [0, 1]]) as index:
        ...     index.sample(n=2, angle=30)["probability"].tolist()
        [0.5, 0.5, 1.0]
        """
        n = selections.checked_size(n, self.rows)
        options = Options(method, error, seed)
        inputs = *self._inputs, scores, MadeFrom(scores)
        destination = Destination(output, stream, checkpoint, table or False, inputs)
        if angle is not None or cosine is not None or radius is not None:
            ranges = Ranges.parse(self._metric(metric), angle, cosine, radius)
        elif scores is not None:
            ranges = Ranges.everything(self._metric(metric))
        else:
            ranges = self._default_ranges(self._metric(metric))
        request = self._request(ranges, options, destination, progress)
        request = request.with_columns("sample", columns).with_labels(self._labels)
        return selections.sample(request, n, scores)

    @interruptible()
    def count(
        self,
        queries: object = None,
        *,
        file: Location | None = None,
        keys: Iterable[object] | Location | None = None,
        tensor: str | None = None,
        key_column: str | None = None,
        vector_column: str | None = None,
        encoding: str | None = None,
        limit: int | None = None,
        skip_invalid: bool = False,
        reading: Mapping[str, Any] | None = None,
        angle: Range | None = None,
        cosine: Range | None = None,
        radius: Range | None = None,
        metric: str | None = None,
        exclude_self: bool = False,
        columns: str | Iterable[str] | None = None,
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
        ranges = Ranges.parse(self._metric(metric), angle, cosine, radius)
        options = Options(method, error, seed, tables, bits, hamming, samples, groups, family)
        keywords = Reading(keys, tensor, key_column, vector_column, encoding, limit, skip_invalid)
        source = QuerySource.of(queries, file, keywords, reading)
        destination = Destination(output, inputs=(*self._inputs, *source.as_lookup))
        request = self._request(ranges, options, destination, progress, exclude_self)
        return answers.count(request.with_columns("count", columns), self._lookup, source)

    @interruptible()
    def neighbors(
        self,
        queries: object = None,
        *,
        k: int | None = None,
        recall: float = 0.95,
        file: Location | None = None,
        keys: Iterable[object] | Location | None = None,
        tensor: str | None = None,
        key_column: str | None = None,
        vector_column: str | None = None,
        encoding: str | None = None,
        limit: int | None = None,
        skip_invalid: bool = False,
        reading: Mapping[str, Any] | None = None,
        angle: Range | None = None,
        cosine: Range | None = None,
        radius: Range | None = None,
        metric: str | None = None,
        exclude_self: bool = False,
        columns: str | Iterable[str] | None = None,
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
            The least chance that a row in range is found. None is from outside.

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
        k = None if k is None else whole("k", k)
        recall = checked_recall(recall)
        options = Options(method, error, seed, tables, bits, hamming, samples, groups, family)
        keywords = Reading(keys, tensor, key_column, vector_column, encoding, limit, skip_invalid)
        source = QuerySource.of(queries, file, keywords, reading)
        destination = Destination(output, inputs=(*self._inputs, *source.as_lookup))
        if k is not None and angle is None and cosine is None and radius is None:
            ranges = Ranges.everything(self._metric(metric))
            request = self._request(ranges, options, destination, progress, exclude_self)
            request = request.with_columns("neighbors", columns)
            return answers.nearest(request, self._lookup, source, k)
        ranges = Ranges.parse(self._metric(metric), angle, cosine, radius)
        request = self._request(ranges, options, destination, progress, exclude_self)
        request = request.with_columns("neighbors", columns)
        return answers.in_range(request, self._lookup, source, recall, k)

    @interruptible()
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
        ranges = self._profile_ranges(metric, distances)
        options = Options(method, error, seed, tables, bits, hamming, samples, groups, family)
        source = QuerySource.of(queries, file, Reading(), reading)
        destination = Destination(output, inputs=(*self._inputs, *source.as_lookup))
        request = self._request(ranges, options, destination, progress, exclude_self)
        return answers.profile(request, self._lookup, source)

    @interruptible()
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

        ranges = self._profile_ranges(metric, distances)
        options = Options(method, error, seed, tables, bits, hamming, samples, groups, family)
        source = QuerySource.of(queries, file, Reading(), reading)
        destination = Destination(output, inputs=(*self._inputs, *source.as_lookup))
        request = self._request(ranges, options, destination, progress, exclude_self)
        return plots.profile(answers.profile(request, self._lookup, source), ax)

    @interruptible()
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

    @interruptible()
    def suggest_radius(self, count: int = 50, *, metric: str | None = None) -> float:
        """`suggest_angle` for the other metrics.

        Examples
        --------
        >>> import lshdask
        >>> with lshdask.ingest([[0, 0], [3, 4], [6, 8]]) as index:
        ...     index.suggest_radius(2, metric="euclidean")
        5.0
        """
        return self._typical_distance(self._metric(metric), whole("count", count))

    def _metric(self, name: str | None) -> Metric:
        if not self._close.alive:
            raise LshdaskError("the index is closed; open it again")
        metric = metric_named(name or self.metric)
        if self._store.packed and metric.name != "hamming":
            raise InputError(f"the store holds packed bits, so its metric is hamming, not {name}")
        if metric.name == "hamming":
            check_holds_bits(self._store)
        is_named = name or self._store.attributes.get("metric_named")
        if metric.name == "angle" and not is_named:
            check_not_bytes(first_vectors(self._store))
        return metric

    def _request(
        self,
        ranges: Ranges,
        options: Options,
        destination: Destination,
        progress: bool | None,
        exclude_self: bool = False,
    ) -> Request:
        check_ranges(ranges, self._store.rounding)
        question = question_on(self._store, ranges, options)
        heading = ""
        if progress is not False:
            heading, self._heading = self._heading, ""
        driver = Driver(self._cluster, self._shards, Progress(progress, heading))
        run = Run(self._store, question, options, driver)
        seconds = self._ingest_seconds
        return Request(run, self._searcher, destination, exclude_self, seconds, self._source)

    def _typical_distance(self, metric: Metric, count: int) -> float:
        request = self._request(Ranges.everything(metric), Options(), Destination(), progress=False)
        return answers.typical_distance(request, count)

    def _default_ranges(
        self, metric: Metric, previous: Location | pd.DataFrame | None = None
    ) -> Ranges:
        """For a call that names none: those of an earlier result, or else a typical row's."""
        if previous is not None and (earlier := updates.ranges_of(previous, metric)):
            return earlier
        count = min(_TYPICAL_COUNT, max(self.rows // 2, 2))
        return Ranges(metric, ((0.0, self._typical_distance(metric, count)),), for_count=count)

    def _profile_ranges(
        self, name: str | None, distances: float | Iterable[float] | None
    ) -> Ranges:
        """By default, even steps up to 90°, or to the distance that holds half the rows."""
        metric = self._metric(name)
        if distances is None:
            most = 90 if metric.name == "angle" else self._typical_distance(metric, self.rows // 2)
            distances = np.linspace(0, most, _PROFILE_STEPS + 1)[1:]
        ends = np.ravel(distances).tolist()  # type: ignore[arg-type]
        if metric.name == "angle":
            return Ranges.parse(metric, angle=ends, cosine=None, radius=None)
        return Ranges.parse(metric, angle=None, cosine=None, radius=ends)
