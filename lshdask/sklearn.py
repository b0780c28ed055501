"""Counterparts of scikit-learn's two transformers that make graphs of neighbours.

They need the `sklearn` extra. An estimator with `metric="precomputed"` takes their output:

>>> from sklearn.cluster import DBSCAN
>>> from sklearn.pipeline import make_pipeline
>>> graph = RadiusNeighborsTransformer(radius=20, metric="angle")
>>> clusters = DBSCAN(eps=20, min_samples=2, metric="precomputed")
>>> make_pipeline(graph, clusters).fit_predict([[9, 1], [9, 2], [0, 1]]).tolist()
[0, 0, -1]
"""

from typing import Any, Self

import numpy as np
from scipy.sparse import csr_matrix, issparse

from lshdask.errors import InputError, extra, listing
from lshdask.index import ingest
from lshdask.options import whole

extra("sklearn", "sklearn")

from sklearn import base  # noqa: E402
from sklearn.utils import validation  # noqa: E402

__all__ = ["KNeighborsTransformer", "RadiusNeighborsTransformer"]

_MODES = ("distance", "connectivity")
# The metric that is searched, for each that a transformer takes.
_SEARCHED = {
    "euclidean": "euclidean",
    "manhattan": "manhattan",
    "hamming": "hamming",
    "angle": "angle",
    "cosine": "angle",
}


class _GraphTransformer(
    base.ClassNamePrefixFeaturesOutMixin, base.TransformerMixin, base.BaseEstimator
):
    """A fitted one holds only its rows, so it can be pickled. Each transform starts from those."""

    mode: str
    metric: str
    method: str
    recall: float
    seed: int

    def fit(self, X: Any, y: object = None) -> Self:
        """Keep the rows [sample, feature] among which neighbours are to be found."""
        if self.mode not in _MODES:
            raise InputError(f"mode must be one of {listing(_MODES)}, not {self.mode!r}")
        if self.metric not in _SEARCHED:
            raise InputError(f"metric must be one of {listing(_SEARCHED)}, not {self.metric!r}")
        self._fitted_rows = self._checked(X, reset=True)
        self.n_samples_fit_ = self._n_features_out = self._fitted_rows.shape[0]
        return self

    def transform(self, X: Any) -> csr_matrix:
        """A sparse matrix [row of X, fitted row], with each line's nearest first."""
        validation.check_is_fitted(self)
        rows = self._checked(X, reset=False)
        is_fitted_table = _are_equal(rows, self._fitted_rows)
        asking = {"include_self": True} if is_fitted_table else {"queries": rows}
        search = {"method": self.method, "recall": self.recall, "seed": self.seed}
        options = {**asking, **search, **self._extent(is_fitted_table)}
        with ingest(self._fitted_rows, metric=_SEARCHED[self.metric], progress=False) as index:
            graph = index.graph(progress=False, **options)  # type: ignore[arg-type]
        return self._finished(graph)

    def _extent(self, is_fitted_table: bool) -> dict[str, float]:
        """The keyword of `Index.graph` that says which rows are neighbours."""
        raise NotImplementedError

    def _finished(self, graph: csr_matrix) -> csr_matrix:
        """With the values that scikit-learn means by the mode and the metric."""
        if self.mode == "connectivity":
            graph.data[:] = 1
        elif self.metric == "cosine":
            graph.data = 1 - np.cos(np.radians(graph.data))
        elif self.metric == "hamming":
            graph.data /= self.n_features_in_
        return graph

    def _checked(self, X: Any, reset: bool) -> np.ndarray | csr_matrix:
        rows = validation.validate_data(
            self, X, reset=reset, accept_sparse="csr", dtype=[np.float64, np.float32]
        )
        zero_rows = np.flatnonzero((rows != 0).sum(axis=1) == 0)
        if _SEARCHED[self.metric] == "angle" and len(zero_rows):
            raise InputError(f"row {zero_rows[0]} is a zero vector, which has no {self.metric}")
        if self.metric == "hamming":
            _check_bits(rows.data if issparse(rows) else rows)
        return rows

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


def _check_bits(values: np.ndarray) -> None:
    """scikit-learn compares whole features, where `ingest` would take bytes for packed bits."""
    if len(others := values[(values != 0) & (values != 1)]):
        raise InputError(
            f"the metric hamming takes features of 0 and 1, not {others[0]:g}; encode categories "
            f"with OneHotEncoder, unpack bits with numpy.unpackbits, or pass X > 0 for signs"
        )


def _are_equal(rows: np.ndarray | csr_matrix, others: np.ndarray | csr_matrix) -> bool:
    return rows.shape == others.shape and not (rows != others).sum()


class KNeighborsTransformer(_GraphTransformer):
    """The graph of each row's nearest fitted rows. A fitted row is its own nearest.

    Parameters
    ----------
    n_neighbors
        As in scikit-learn, a line has one entry more than this in the mode "distance".
    mode
        "distance", or "connectivity" for ones.
    metric
        euclidean, manhattan, cosine or hamming, as scikit-learn defines them; or angle, in degrees.
    method, recall, seed
        As for `Index.knn`.
    """

    def __init__(
        self,
        *,
        n_neighbors: int = 5,
        mode: str = "distance",
        metric: str = "euclidean",
        method: str = "auto",
        recall: float = 0.95,
        seed: int = 0,
    ) -> None:
        self.n_neighbors = n_neighbors
        self.mode = mode
        self.metric = metric
        self.method = method
        self.recall = recall
        self.seed = seed

    @property
    def _entries(self) -> int:
        """In each line of the graph."""
        neighbours = whole("n_neighbors", self.n_neighbors)
        return neighbours + 1 if self.mode == "distance" else neighbours

    def _extent(self, is_fitted_table: bool) -> dict[str, float]:
        if self._entries > self.n_samples_fit_:
            raise InputError(
                f"n_neighbors={self.n_neighbors} needs {self._entries} fitted rows in the mode "
                f"{self.mode!r}, but there are {self.n_samples_fit_}"
            )
        others = self._entries - 1 if is_fitted_table else self._entries
        return {"k": max(others, 1)}

    def _finished(self, graph: csr_matrix) -> csr_matrix:
        if self._entries == 1 and graph.nnz > graph.shape[0]:  # each row was to have only itself
            starts = graph.indptr[:-1]
            lines = graph.data[starts], graph.indices[starts], np.arange(len(starts) + 1)
            graph = csr_matrix(lines, graph.shape)
        return super()._finished(graph)


class RadiusNeighborsTransformer(_GraphTransformer):
    """The graph of the fitted rows within a distance of each row. A fitted row has itself.

    Parameters
    ----------
    radius
        In the units of the `metric`.
    mode, metric
        As for `KNeighborsTransformer`.
    method, recall, seed
        As for `Index.pairs`.
    """

    def __init__(
        self,
        *,
        radius: float = 1.0,
        mode: str = "distance",
        metric: str = "euclidean",
        method: str = "auto",
        recall: float = 0.95,
        seed: int = 0,
    ) -> None:
        self.radius = radius
        self.mode = mode
        self.metric = metric
        self.method = method
        self.recall = recall
        self.seed = seed

    def _extent(self, is_fitted_table: bool) -> dict[str, float]:
        if self.metric == "angle":
            return {"angle": self.radius}
        if self.metric == "cosine":
            return {"cosine": max(1 - self.radius, -1)}
        if self.metric == "hamming":
            bits = np.arange(1, self.n_features_in_ + 1)
            return {"radius": int(np.count_nonzero(bits / self.n_features_in_ <= self.radius))}
        return {"radius": self.radius}
