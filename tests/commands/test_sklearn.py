"""The transformers beside scikit-learn's own."""

import pickle

import numpy as np
import pytest
from helpers import clustered
from scipy.sparse import csr_matrix
from sklearn import neighbors
from sklearn.base import clone
from sklearn.cluster import DBSCAN
from sklearn.manifold import Isomap
from sklearn.pipeline import make_pipeline

import lshdask.sklearn as ours
from lshdask import InputError

TRAIN, TEST = np.split(clustered(340, 8, spread=0.6).astype(np.float64), [300])
K = {"n_neighbors": 70}
RADIUS = {"radius": 6.0}

pytestmark = pytest.mark.usefixtures("client")


def both(settings, **more):
    name = "KNeighborsTransformer" if "n_neighbors" in settings else "RadiusNeighborsTransformer"
    return [getattr(home, name)(**settings, **more) for home in (ours, neighbors)]


@pytest.mark.parametrize(
    ("settings", "metric", "mode"),
    [
        ({"n_neighbors": 4}, "euclidean", "distance"),
        ({"n_neighbors": 4}, "cosine", "connectivity"),
        ({"n_neighbors": 1}, "manhattan", "connectivity"),
        ({"radius": 0.1}, "cosine", "distance"),
        ({"radius": 0.25}, "hamming", "distance"),
        ({"radius": 2.0}, "euclidean", "connectivity"),
    ],
)
def test_the_graphs_equal_scikit_learns(settings, metric, mode):
    train, test = (TRAIN > 0, TEST > 0) if metric == "hamming" else (TRAIN, TEST)
    mine, theirs = (each.fit(train) for each in both(settings, metric=metric, mode=mode))
    for rows in (train, test):
        got, expected = mine.transform(rows), theirs.transform(rows)
        assert np.array_equal(got.indptr, expected.indptr)
        assert np.allclose(got.toarray(), expected.toarray(), atol=1e-5)


@pytest.mark.parametrize("settings", [K, RADIUS])
def test_pipelines_give_what_scikit_learns_own_give(settings):
    def outcomes(transformer):
        outliers = neighbors.LocalOutlierFactor(10, metric="precomputed", novelty=True)
        clusters = DBSCAN(eps=1.3, metric="precomputed")
        extent = {"n_neighbors": 69} if settings is K else {"n_neighbors": None, "radius": 6.0}
        manifold = Isomap(metric="precomputed", eigen_solver="dense", **extent)
        return [
            make_pipeline(transformer, outliers).fit(TRAIN).score_samples(TEST),
            make_pipeline(transformer, clusters).fit_predict(TRAIN),
            np.abs(make_pipeline(transformer, manifold).fit_transform(TRAIN)),
        ]

    for got, expected in zip(*map(outcomes, both(settings))):
        assert len(np.unique(expected)) > 2
        assert np.allclose(got, expected, atol=1e-4)


def test_a_transformer_can_be_cloned_and_pickled():
    fitted = clone(ours.KNeighborsTransformer(n_neighbors=3, metric="angle")).fit(TRAIN)
    copy = pickle.loads(pickle.dumps(fitted))
    assert (copy.transform(TEST) != fitted.transform(TEST)).nnz == 0
    assert len(copy.get_feature_names_out()) == len(TRAIN)


@pytest.mark.parametrize(
    ("settings", "problem"),
    [
        ({"metric": "chebyshev"}, "metric must be one of"),
        ({"mode": "weights"}, "mode must be one of"),
        ({"metric": "cosine"}, "row 1 is a zero vector"),
        ({"n_neighbors": 3}, "needs 4 fitted rows"),
    ],
)
def test_bad_settings_are_named(settings, problem):
    with pytest.raises(InputError, match=problem):
        ours.KNeighborsTransformer(**settings).fit_transform([[1, 0], [0, 0], [0, 1]])


@pytest.mark.parametrize("categories", [3, 200])
def test_hamming_refuses_integer_codes(categories):
    codes = np.random.default_rng(0).integers(categories, size=(40, 8))
    with pytest.raises(InputError, match="features of 0 and 1"):
        ours.KNeighborsTransformer(metric="hamming").fit(codes)


@pytest.mark.parametrize("metric", ["cosine", "hamming"])
def test_sparse_rows_give_the_graph_of_dense_ones(metric):
    dense = np.random.default_rng(0).integers(2, size=(40, 24))
    transformer = ours.KNeighborsTransformer(metric=metric, method="exact")
    for rows in (dense, dense[:7]):
        expected = transformer.fit(dense).transform(rows)
        found = transformer.fit(csr_matrix(dense)).transform(csr_matrix(rows))
        assert np.array_equal(found.toarray(), expected.toarray())
