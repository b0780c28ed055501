"""The Python API: `ingest` and `open` give an `Index`, whose methods are the commands.

Each function takes the keywords of its request, which is declared in the command's folder.
"""

import atexit
import html
import os
import time
import weakref
from contextlib import ExitStack, closing
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Any, Self

import pandas as pd

from lshdask.commands.compare import CompareRequest, comparing
from lshdask.commands.dedupe import DedupeRequest
from lshdask.commands.dedupe.dropping import dedupe
from lshdask.commands.dedupe.preview import preview
from lshdask.commands.default_range import TYPICAL_COUNT, typical_distance
from lshdask.commands.graph import GraphRequest, graph
from lshdask.commands.knn import KnnRequest
from lshdask.commands.knn.outliers import knn
from lshdask.commands.pairs import PairsRequest
from lshdask.commands.pairs.pairing import pairs
from lshdask.commands.query import (
    CountRequest,
    NeighborsRequest,
    PlotProfileRequest,
    ProfileRequest,
)
from lshdask.commands.query.answers import Searcher
from lshdask.commands.run import OpenStore, check_request, labels_of, scratch_beside
from lshdask.commands.sample import SampleRequest
from lshdask.commands.sample.drawing import sample
from lshdask.commands.score import ScoreRequest
from lshdask.commands.score.scoring import score
from lshdask.commands.topics import TopicsRequest
from lshdask.commands.topics.grouping import topics
from lshdask.errors import InputError, LshdaskError, redact, size_text, warn
from lshdask.files import Json, temporary_store
from lshdask.metrics import metric_named
from lshdask.options import (
    READING_OPTIONS,
    ClusterKeywords,
    Location,
    Measuring,
    ReadingKeywords,
    Request,
    Storing,
    method_takes,
    takes,
    whole,
)
from lshdask.progress import Progress, interruptible
from lshdask.readers.blocks import Reading
from lshdask.readers.reading import describe, is_location
from lshdask.results.outputs import check_apart, to_spare
from lshdask.results.result import Result, is_result
from lshdask.runtime.cluster import Cluster
from lshdask.runtime.ingesting import written
from lshdask.store.provenance import is_store, read_source
from lshdask.store.reader import Store, attributes_at, loan_of
from lshdask.store.source_table import SourceTable, check_columns

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from scipy.sparse import csr_matrix

_LARGE = 2**27  # bytes of a source, whose reading is worth overlapping with compiling
_FIRST_KEYS = 5


class Index:
    """Made by `lshdask.ingest` and `lshdask.open`. Close it, or use it in a `with` block.

    Attributes
    ----------
    rows, dimensions, shards : int
        The store's shape.
    metric : str
        The distance that is meant where a call names none.
    """

    def __init__(self, opened: OpenStore, owned: ExitStack) -> None:
        """Closing the index closes `owned`."""
        self._opened = opened
        self._store = opened.store
        self._searcher = Searcher(opened)
        owned.callback(opened.shards.release)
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
        return self._store.about.metric

    def close(self) -> None:
        """Free the workers' memory, and stop the cluster if this index started it."""
        self._close()
        atexit.unregister(self._close)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __len__(self) -> int:
        return self.rows

    def __contains__(self, key: object) -> bool:
        return self._searcher.lookup.has(key)

    def __repr__(self) -> str:
        shape = f"{self.rows:,} x {self.dimensions}"
        return f"<lshdask.Index: {shape}, {self.metric}, shards: {self.shards}>"

    def _repr_html_(self) -> str:
        store, warm = self._store, self._opened.shards.count_held()
        lines = {
            "Source": store.about.source,
            "Rows": f"{self.rows:,} of {self.dimensions:,} dimensions; metric: {self.metric}",
            "Shards": f"{self.shards:,} of up to {store.shard_rows:,} rows; {warm} warm",
            "Memory": f"{size_text(store.nbytes)} of vectors",
            "Cluster": redact(self._opened.cluster.describe()) if self._close.alive else "closed",
        }
        row = '<tr><th style="text-align:left">{}</th><td style="text-align:left">{}</td></tr>'
        body = "".join(row.format(name, html.escape(text)) for name, text in lines.items())
        return f"<strong>lshdask.Index</strong><table>{body}</table>"

    @method_takes(ScoreRequest)
    @interruptible()
    def score(self, request: ScoreRequest) -> pd.DataFrame:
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
        keys, tensor, key_column, vector_column, encoding, limit, skip_invalid, allow_missing_chunks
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
        return score(self._if_open(), request)

    @method_takes(PairsRequest)
    @interruptible()
    def pairs(self, request: PairsRequest) -> pd.DataFrame:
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
        return pairs(self._if_open(), request)

    @method_takes(KnnRequest)
    @interruptible()
    def knn(self, request: KnnRequest) -> pd.DataFrame:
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
        return knn(self._if_open(), request)

    @method_takes(GraphRequest)
    @interruptible()
    def graph(self, request: GraphRequest) -> "csr_matrix":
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
        return graph(self._if_open(), request)

    @method_takes(DedupeRequest)
    @interruptible()
    def dedupe(self, request: DedupeRequest) -> pd.DataFrame:
        """Drop each row that has an earlier kept row in range. Other parameters are as for `pairs`.

        Parameters
        ----------
        prefer
            A column of the source. The rows are gone through from its highest value down, or with
            `"COLUMN:lowest"` from its lowest up. Ties go to the earlier row, and nulls last.
        by
            A column of the source. A row is dropped only for one with the same value in it.
        against
            Another table, in any form that `ingest` takes. The rows in range of it are dropped too.
        reading
            How to read that table, where it differs from the source.
        preview
            Drop nothing, and return the `share` that each of a ladder of thresholds would drop,
            with an interval from `low` to `high`, and a pair that is just inside. It needs no
            range, but adds any that is given.
        recall
            The least chance that two rows in range meet. Identical rows always meet.
        table
            A .parquet, .jsonl, .csv or .tsv file for the kept rows, with all of the source's
            columns. With True, those rows are returned in place of the result.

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
        command = preview if request.preview else dedupe
        return command(self._if_open(), request)

    @method_takes(SampleRequest)
    @interruptible()
    def sample(self, request: SampleRequest) -> pd.DataFrame:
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
        return sample(self._if_open(), request)

    @method_takes(TopicsRequest)
    @interruptible()
    def topics(self, request: TopicsRequest) -> pd.DataFrame:
        """Give every row a topic. Other parameters are as for `knn`.

        Parameters
        ----------
        n
            About how many topics to find. By default their number follows from the data.
        queries
            Another table, whose rows get the topics of their nearest rows in the store. A row that
            is unlike the store gets none.
        columns
            As for `score`. Each topic is also described by the values that its rows share.

        Returns
        -------
        pandas.DataFrame
            `row`, `key`, `topic`, and the store's number of `topic_rows`. Topic 0 is the largest.
            The typical rows of each are in `attrs["lshdask"]["topics"]`.

        Examples
        --------
        >>> import lshdask, numpy as np
        >>> noise = np.random.default_rng(0).normal(0, 0.03, (90, 50))
        >>> with lshdask.ingest(np.eye(50)[[0] * 60 + [1] * 30] + noise) as index:
        ...     index.topics(n=2)["topic"].value_counts().tolist()
        [60, 30]
        """
        return topics(self._if_open(), request)

    @method_takes(CountRequest)
    @interruptible()
    def count(self, request: CountRequest) -> pd.DataFrame:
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
        self._if_open()
        return self._searcher.count(request)

    @method_takes(NeighborsRequest)
    @interruptible()
    def neighbors(self, request: NeighborsRequest) -> pd.DataFrame:
        """Each query's neighbours, with their true distances. Other parameters are as for `count`.

        Parameters
        ----------
        k
            With no range, exactly the k nearest; by default 10. With one, the first k in it.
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
        self._if_open()
        return self._searcher.neighbors(request)

    @method_takes(ProfileRequest)
    @interruptible()
    def profile(self, request: ProfileRequest) -> pd.DataFrame:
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
        self._if_open()
        return self._searcher.profile(request)

    @method_takes(PlotProfileRequest)
    @interruptible()
    def plot_profile(self, request: PlotProfileRequest) -> "Axes":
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
        from lshdask.report import plots  # Matplotlib is slow to import

        self._if_open()
        return plots.profile(self._searcher.profile(request), request.ax)

    def suggest_angle(self, count: int = TYPICAL_COUNT) -> float:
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
    def suggest_radius(self, count: int = TYPICAL_COUNT, *, metric: str | None = None) -> float:
        """`suggest_angle` for the other metrics.

        Examples
        --------
        >>> import lshdask
        >>> with lshdask.ingest([[0, 0], [3, 4], [6, 8]]) as index:
        ...     index.suggest_radius(2, metric="euclidean")
        5.0
        """
        run = self._if_open().run(Request(metric=metric, progress=False))
        return typical_distance(run, whole("count", count))

    def _if_open(self) -> OpenStore:
        if not self._close.alive:
            raise LshdaskError("the index is closed; open it again")
        return self._opened


@dataclass(frozen=True, kw_only=True)
class IngestRequest(Storing):
    source: object = field(kw_only=False)
    store: Location | None = field(default=None, kw_only=False)
    overwrite: bool = False
    scratch: Location | None = None
    copy: bool = True
    progress: bool | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.store is not None and not self.copy:
            raise InputError(
                "copy=False is for a temporary store; one that is kept needs its own copy"
            )


@takes(IngestRequest)
@interruptible()
def ingest(request: IngestRequest) -> Index:
    """Read vectors into a store, and open it.

    Parameters
    ----------
    source
        A file, a folder, a pattern, an fsspec URL, `hf://OWNER/MODEL` or another store; or an
        array, a frame, an Arrow table, a dict or gensim's KeyedVectors.
    store
        Where to write it: a path or an fsspec URL. Without one, the store is temporary, lies in
        the folder `scratch` if that is given, and is deleted when the index closes.
    copy
        If False, a temporary store reads the vectors in place where it can: from a local .npy file
        or an array of float32, on the embedded cluster. They must not change until it closes.
    keys
        A list, or a file with a key on each line. They replace the source's own.
    metric
        The index's default: angle, euclidean, hamming (stored packed) or manhattan. With none it
        is the angle, but for unsigned or packed bytes each question must then name its metric.
    center
        Measure angles after scaling each row to length 1, and subtracting the mean of those. The
        store records that mean, and all queries are centred on it.
    shard_size
        Rows in a shard. The default follows from the workers' memory.
    overwrite
        Replace an existing store, unless it is the source. Nothing else is ever replaced.
    limit, skip_invalid, allow_missing_chunks, tensor, key_column, vector_column, encoding
        How to read the source; see docs/inputs.md.
    client, scheduler, workers
        As for `open`.
    progress
        Whether to show progress. By default, only on a terminal or in a notebook.

    Examples
    --------
    >>> with ingest([[3, 4], [0, 1]], keys=["a", "b"]) as index:
    ...     index.rows, index.dimensions
    (2, 2)
    """
    source, store = request.source, request.store
    inputs = to_spare([source, request.keys])
    check_apart([request.scratch if store is None else store], inputs)
    metric = request.metric and metric_named(request.metric).name
    started = time.perf_counter()
    with ExitStack() as owned, Progress(request.progress) as shown:
        cluster = _cluster_for(request, owned)
        loan = None
        keeps_every_value = metric != "hamming" and not request.skip_invalid
        if not request.copy and cluster.embedded and keeps_every_value:
            loan = loan_of(source, request.workers is None, owned)
        if store is None:
            store = temporary_store(request.scratch, owned)
            if _is_large_file(source):  # a question is sure to follow
                cluster.compile_beside()
        writing = request.shard_size, request.overwrite, loan, _is_centred(request, metric)
        made = written(source, store, Reading.of(request), metric, cluster, shown, *writing)
        opened = OpenStore(made, cluster, time.perf_counter() - started, inputs, labels_of(source))
        return Index(opened, owned.pop_all())


def _is_centred(request: IngestRequest, metric: str | None) -> bool:
    """A copy of a centred store is centred too."""
    if metric in (None, "angle"):
        source: Any = request.source
        return request.center or (is_store(source) and bool(Store.open(source).mean))
    if request.center and metric == "hamming":
        raise InputError("bits have no mean to subtract, so the Hamming distance takes no --center")
    if request.center:
        warn(f"--center is left out, as subtracting a mean changes no {metric} distance")
    return False


def _cluster_for(request: ClusterKeywords, owned: ExitStack) -> Cluster:
    return owned.enter_context(closing(Cluster(request.client, request.scheduler, request.workers)))


def _is_large_file(source: object) -> bool:
    return is_location(source) and os.path.isfile(source) and os.path.getsize(source) > _LARGE


@dataclass(frozen=True, kw_only=True)
class OpenRequest(ClusterKeywords):
    store: Location = field(kw_only=False)


@takes(OpenRequest)
def open(request: OpenRequest) -> Index:
    """Open a store that `ingest` made.

    Parameters
    ----------
    store
        Its path or fsspec URL.
    client, scheduler, workers
        Work on this Dask client, on the scheduler at this address, or on so many local processes.
        With none of them the index takes the current Dask client, or else starts a cluster of
        threads in this process when it first needs one.

    Examples
    --------
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     ingest([[3, 4], [0, 1]], f"{folder}/vocab.zarr").close()
    ...     with open(f"{folder}/vocab.zarr") as index:
    ...         index.rows
    2
    """
    source, owned = SourceTable(Store.open(request.store)), ExitStack()
    return Index(OpenStore(source, _cluster_for(request, owned)), owned)


def opened_for(source: Any, request: Request, **keywords: Any) -> Index:
    """For one request: the source as it is if it is a store, or else in a temporary one.

    The `keywords` are those of `Storing`. All that can be refused is, before the source is read.
    """
    storing, store = Storing(**keywords), Store.open(source) if is_store(source) else None
    is_reshaped = storing.given_reading() or storing.shard_size
    if store and not is_reshaped and (store.mean or not storing.center):
        return open(
            source, client=storing.client, scheduler=storing.scheduler, workers=storing.workers
        )
    metric = storing.metric or (store.about.metric if store else "angle")
    check_request(request, metric_named(metric), [source, storing.keys])
    if request.source_columns() and not store:
        check_columns(source, Reading.of(storing), [*dict.fromkeys(request.source_columns())])
    if metric != "angle":
        keywords["metric"] = metric
    scratch = scratch_beside(request)
    return ingest(source, scratch=scratch, copy=False, progress=request.progress, **keywords)


@takes(CompareRequest)
@interruptible()
def compare(request: CompareRequest) -> pd.DataFrame:
    """What changed between two tables. Other parameters are as for `ingest` and `Index.knn`.

    Parameters
    ----------
    before, after
        Each is a store, or a source in any form that `ingest` takes. They need no common keys.
    by_key
        Instead, set each common key's `k` nearest in one table against those in the other. The
        tables may then be of unlike dimensions.
    after_reading
        The keywords for reading apply to both tables. This has those that differ for `after`.
    center
        Centre both tables on the mean of `before`; or with `by_key`, each on its own.
    columns
        Columns that both tables have, by which the regions are described.

    Returns
    -------
    pandas.DataFrame
        For each region, its `topic`, its `change` (new, grew, shrank, gone or same), `rows_before`,
        `rows_after` and the keys of some `examples`. With `by_key`, each common `key` with its
        `overlap`, and its neighbours `before` and `after`, from the least overlap up.

    Examples
    --------
    >>> before = {"a": [1, 0], "b": [1, 0.1], "c": [0, 1]}
    >>> after = {"a": [1, 0], "b": [1, 0.1], "c": [1, -1]}
    >>> compare(before, after, by_key=True, k=1)[["key", "overlap"]].values.tolist()
    [['c', 0.0], ['a', 1.0], ['b', 1.0]]
    """
    names = (each.name for each in fields(Storing) if each.name not in READING_OPTIONS)
    storing = {name: getattr(request, name) for name in names}
    storing |= request.reading_of(is_store(request.before))
    with opened_for(request.before, request, **storing) as index:
        return comparing.compare(index._if_open(), request)


@dataclass(frozen=True, kw_only=True)
class InfoRequest(ReadingKeywords, Measuring):
    location: object = field(kw_only=False)


@takes(InfoRequest)
def info(request: InfoRequest) -> Json:
    """What a store or a result is and how it was made, or how `ingest` would read a source.

    Parameters
    ----------
    location
        A store, a Parquet result, or any source.
    keys, metric, limit, skip_invalid, allow_missing_chunks
        For a source, as for `ingest`.
    tensor, key_column, vector_column, encoding
        Likewise.

    Returns
    -------
    dict
        Its `kind`, and the fields that docs/formats.md lists.

    Examples
    --------
    >>> info({"cake": [0.9, 0.1], "pie": [0.8, 0.2]})["first_keys"]
    ['cake', 'pie']
    """
    location = request.location
    if is_location(location) and is_store(location):
        return {"kind": "store"} | _of_store(location)
    if is_location(location) and is_result(location):
        return {"kind": "result"} | Result(location).json
    metric = metric_named(request.metric or "angle")
    return {"kind": "source"} | _of_source(location, Reading.of(request), metric.name)


def _of_store(location: Location) -> Json:
    store, attributes = Store.open(location), attributes_at(location) or {}
    del attributes["checksums"]
    sizes = {"shards": store.shards, "bytes": store.nbytes, "zero_rows": len(store.zero_rows)}
    return attributes | sizes


def _of_source(source: Any, reading: Reading, metric: str) -> Json:
    """Read as far as it takes to know the number of rows."""
    rows, first = 0, list[str]()
    for block in read_source(source, reading, metric):
        rows, first = rows + len(block.keys), (first + block.keys[:_FIRST_KEYS])[:_FIRST_KEYS]
        origin, dimensions = block.origin, block.vectors.shape[1]
        if origin.rows and not reading.skip_invalid and reading.keys is None:
            rows = min(origin.rows, reading.limit or origin.rows)
            break
    return {
        "source": describe(source),
        "read": origin.in_words(rows, dimensions),
        "format": origin.format,
        "rows": rows,
        "dimensions": dimensions,
        "vector_columns": list(origin.vectors),
        "first_keys": first,
    }
