"""A store that is open on a cluster, and the checks that all questions to it share."""

import atexit
import html
import weakref
from collections.abc import Mapping
from contextlib import ExitStack
from typing import Any, Self

from lshdask.api import answers
from lshdask.api.answers import Request
from lshdask.api.queries import Lookup
from lshdask.core.errors import InputError, LshdaskError, printable, redact, size_text
from lshdask.core.metrics import Metric, metric_named
from lshdask.core.options import Options, Ranges
from lshdask.core.progress import Progress
from lshdask.engine.cluster import Cluster
from lshdask.engine.fanout import Shards
from lshdask.engine.queries import Queries
from lshdask.results.files import check_output
from lshdask.sources.blocks import Reading
from lshdask.sources.precision import check_ranges
from lshdask.store.reader import Store


class Opened:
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
        if (output := given.get("output")) is not None:
            check_output(output)
        heading, self._heading = self._heading, ""
        return Request(
            self._lookup,
            self._queries,
            answers.question_on(self._store, ranges, options),
            options,
            Reading(**given.get("reading") or {}, lone=True),
            given.get("exclude_self", False),
            output,
            Progress(given["progress"], heading),
            given.get("queries"),
            given.get("checkpoint"),
            given.get("stream", False),
            self._ingest,
        )
