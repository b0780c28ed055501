"""From what a user asks about (keys, vectors, or a file of either) to queries."""

import difflib
import os
from collections.abc import Iterable, Mapping
from contextlib import suppress
from functools import cached_property
from numbers import Integral
from typing import Any, NamedTuple
from uuid import UUID

import numpy as np
import pandas as pd

from lshdask.commands.query import Asking
from lshdask.errors import InputError, quoted, some
from lshdask.files import locate
from lshdask.metrics import Metric, Rows
from lshdask.options import Location
from lshdask.readers import streams
from lshdask.readers.blocks import NoVectors, Reading
from lshdask.readers.checking import JUDGED_ROWS
from lshdask.readers.reading import given_keys, is_location
from lshdask.readers.streams import head_text
from lshdask.store.provenance import (
    check_dimensions,
    check_same_zero_point,
    read_source,
    reading_like,
)
from lshdask.store.reader import Store


class Resolved(NamedTuple):
    """What a user asked about. A zero vector has no angle, so it is not among the `queries`."""

    rows: np.ndarray  # for each thing asked about, its position in its source
    keys: np.ndarray
    queries: Rows
    usable: np.ndarray  # for each of the `queries`, which of those things it is
    asked: np.ndarray  # for each thing, its position in what was given; a key may have many rows
    read: str | None = None  # how a file of vectors was read


class Lookup:
    def __init__(self, store: Store) -> None:
        self.store = store

    @cached_property
    def keys(self) -> np.ndarray:
        return self.store.keys()

    @cached_property
    def _index(self) -> pd.Index:
        return pd.Index(self.keys, dtype=object)

    @cached_property
    def _rows(self) -> tuple[pd.Index, np.ndarray, np.ndarray]:
        """The distinct keys, the rows in their order, and where each key's rows start."""
        codes, distinct = self._index.factorize()
        starts = np.concatenate([[0], np.cumsum(np.bincount(codes))])
        return distinct, np.argsort(codes, kind="stable"), starts

    def has(self, key: object) -> bool:
        is_key = isinstance(key, str | Integral | UUID) and not isinstance(key, bool)
        return is_key and str(key) in self._rows[0]

    def resolve(self, request: Asking, metric: Metric) -> Resolved:
        asked: Any = request.queries
        reading = Reading.of(request, lone=True)
        if request.file is not None or isinstance(asked, os.PathLike):
            return self._from_file(request.file or asked, metric, reading)
        if isinstance(asked, str | Integral | UUID):
            return self._of_keys([str(asked)], metric)
        if _may_be_keys(asked):
            if not hasattr(asked, "dtype"):
                asked = asked.to_pylist() if hasattr(asked, "to_pylist") else list(asked)
            if self._are_keys(asked, metric):
                return self._of_keys([str(item) for item in asked], metric)
        return self._of_vectors(asked, metric, reading)

    def _are_keys(self, items: Any, metric: Metric) -> bool:
        """Text is keys. So are integers, unless there are just as many as make a vector.

        Those are a vector only if they cannot well be keys, and are otherwise refused.
        """
        if not all(isinstance(i, str | Integral | UUID) and not isinstance(i, bool) for i in items):
            return False
        packed = metric.name == "hamming" and str(getattr(items, "dtype", "")).endswith("int8")
        sizes = (self.store.dimensions, self.store.dimensions / 8 if packed else None)
        if len(items) not in sizes or not all(isinstance(item, Integral) for item in items):
            return True
        if metric.name == "hamming" and len(items) > 2 and set(items) <= {0, 1}:
            return False
        is_key = self._rows[0].get_indexer(pd.Index(map(str, items), dtype=object)) >= 0
        # Among ids, some may be mistyped or out of date; but those would not be negative.
        if is_key.all() or (is_key.any() and min(items) >= 0):
            raise InputError(
                f"these {len(items)} integers could be {len(items)} keys or one vector; give keys "
                f"as text, as in [str(i) for i in ids], or a vector in a list, as in [vector]"
            )
        return False

    def _of_keys(self, wanted: list[str], metric: Metric) -> Resolved:
        distinct, order, starts = self._rows
        codes = distinct.get_indexer(pd.Index(wanted, dtype=object))
        if unknown := [key for key, code in zip(wanted, codes) if code < 0]:
            close = self._close_to(unknown[0])
            hint = (
                f"; close to {quoted(unknown[0])} are {some([*map(quoted, close)])}"
                if close
                else ""
            )
            raise InputError(f"unknown key {some([*map(quoted, unknown)])}{hint}")
        of_each_key = [order[starts[code] : starts[code + 1]] for code in codes]
        ids = np.concatenate([np.empty(0, np.int64), *of_each_key])
        usable = metric.prepare(self.store.take(ids), np.arange(len(ids)), self.store.dimensions)
        queries = usable._replace(ids=ids[usable.ids])
        asked = np.arange(len(wanted)).repeat(list(map(len, of_each_key)))
        return Resolved(self.store.source_rows(ids), self.keys[ids], queries, usable.ids, asked)

    def _close_to(self, key: str) -> list[str]:
        # Tokenizers mark the start of a word, which people leave out.
        bare = key.casefold().lstrip("▁Ġġ# ")
        alike = [
            k
            for k in self.keys
            if abs(len(k) - len(key)) < 4 and k.casefold().lstrip("▁Ġġ# ")[:1] == bare[:1]
        ]
        same = [k for k in alike if k.casefold().lstrip("▁Ġġ# ") == bare]
        return list(dict.fromkeys(same + difflib.get_close_matches(key, alike[:200_000], 5)))[:5]

    def _of_vectors(self, source: Any, metric: Metric, reading: Reading) -> Resolved:
        blocks = list(read_source(source, reading_like(self.store, reading), metric.name))
        vectors = np.concatenate([block.vectors for block in blocks])
        check_dimensions(vectors.shape[1], self.store)
        if metric.name == "angle":
            check_same_zero_point(vectors[:JUDGED_ROWS], self.store)
        skipped = [row for block in blocks for row in block.skipped]
        rows = np.delete(np.arange(len(vectors) + len(skipped)), skipped)
        names = [key for block in blocks for key in block.keys]
        vectors = self.store.as_read(vectors)
        usable = metric.prepare(vectors, np.arange(len(rows)), self.store.dimensions, foreign=True)
        # With no id of its own, a vector gets the same count whatever else is asked with it.
        queries = usable._replace(ids=np.zeros_like(usable.ids))
        origin = blocks[-1].origin
        has_choices = is_location(source) or origin.vectors
        read = origin.in_words(*vectors.shape) if has_choices else None
        return Resolved(rows, np.asarray(names, object), queries, usable.ids, rows, read)

    def _from_file(self, location: Location, metric: Metric, reading: Reading) -> Resolved:
        if not self._starts_with_key(location, reading):
            with suppress(NoVectors):
                return self._of_vectors(location, metric, reading)
        listed = given_keys(Reading(keys=location, encoding=reading.encoding))[0] or []
        return self._of_keys([key for key in listed if key], metric)

    def _starts_with_key(self, location: Location, reading: Reading) -> bool:
        """Keys such as "route 66" look like rows of vectors, so the store is asked first."""
        with (
            suppress(InputError, OSError, UnicodeError),
            streams.opened(*locate(location)) as stream,
        ):
            lines = head_text(stream.head, reading.encoding).strip("\n").split("\n")[:3]
            return bool(self._index.isin(lines[-2:-1] or lines).any())
        return False


def _may_be_keys(asked: Any) -> bool:
    """Whether it is a flat sequence, and not a mapping, a table, a model or a Dask collection."""
    if not isinstance(asked, Iterable) or isinstance(asked, Mapping):
        return False
    if any(hasattr(asked, name) for name in ("index_to_key", "schema", "dask")):
        return False
    return getattr(asked, "ndim", 1) == 1
