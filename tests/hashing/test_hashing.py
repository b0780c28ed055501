import numpy as np
import pytest
from helpers import assert_rate, clustered, distances, for_metric, pair_at, prepared, question
from scipy.linalg import hadamard as hadamard_matrix
from scipy.stats import norm

from lshdask import InputError
from lshdask.cpu.simd import WIDTH
from lshdask.hashing import family_name, projections, separation
from lshdask.hashing.families import Hyperplanes, Parity
from lshdask.hashing.projections import BytePlanes
from lshdask.metrics import METRICS

PROJECTED = [(m, f) for m in ("angle", "euclidean") for f in projections.PROJECTIONS]


@pytest.mark.parametrize("centred", [False, True])
@pytest.mark.parametrize("metric, name", [*PROJECTED, ("hamming", None), ("manhattan", None)])
def test_flip_rates_match_the_formula_across_distances(metric, name, centred):
    vectors, most = for_metric(metric, 400)
    if metric in ("angle", "euclidean"):  # the fast projections need some room
        vectors = vectors @ np.linalg.qr(np.random.default_rng(0).normal(size=(200, 24)))[0].T
    rows, asked = prepared(vectors, metric), question(vectors, most, metric, family=name)
    apart = distances(vectors[:1], vectors, metric)[0]
    others = np.argsort(apart)[[1, 10, 40, 100, 200, 399]]
    flips = []
    for seed in range(400):
        family = asked.draw(32, rows, np.random.default_rng(seed), centred)
        bits = family.margins(rows.vectors[[0, *others]]) > 0
        flips.append((bits[1:] != bits[0]).T)
    factors = family.factors(rows.vectors)
    rdists = METRICS[metric].to_rdist(apart[others])
    assert_rate(
        np.vstack(flips), family.flip(separation(family, rdists, factors[0], factors[others]))
    )


@pytest.mark.parametrize("degrees", [10, 60, 90, 135])
def test_theorem_5_matches_simulation(degrees):
    query, row = pair_at(degrees) @ np.random.default_rng(1).standard_normal((16, 200_000))
    apart = np.array((1 - np.cos(np.radians(degrees))) / 2)
    assert Hyperplanes.flip(apart) == pytest.approx(degrees / 180)
    for low in (0, 0.5, 1, 2):
        these = (query > low) & (query < low + 0.5)
        expected = Hyperplanes.flip_given(query[these], apart)
        assert expected == pytest.approx(norm.cdf(-query[these] / np.tan(np.radians(degrees))))
        assert_rate(row[these] < 0, expected.mean())


@pytest.mark.parametrize("share", [0.05, 0.25, 0.6, 1.0])
def test_parity_equals_its_fourier_series(share):
    odd = np.arange(1, 4001, 2)
    series = 0.5 - 4 / np.pi**2 * (np.exp(-((odd * np.pi * share) ** 2) / 2) / odd**2).sum()
    margins = (np.arange(2000) + 0.5) / 4000
    assert Parity.flip(np.array(share**2)) == pytest.approx(series, abs=1e-6)
    assert Parity.flip_given(margins, np.array(share**2)).mean() == pytest.approx(series, abs=1e-5)


@pytest.mark.parametrize("size", [1, 2, 64, 256, 2048])
def test_hadamard_equals_plain_numpy(size):
    lines = np.random.default_rng(0).integers(-9, 9, (size, WIDTH)).astype(np.float32)
    expected = hadamard_matrix(size) @ lines
    projections.hadamard(lines)
    assert np.array_equal(lines, expected)


@pytest.mark.parametrize("dimensions", [1, 5, 100, 300])
@pytest.mark.parametrize("kind", [projections.ACHash, projections.DHHash])
def test_fast_projections_equal_plain_numpy(kind, dimensions):
    rng = np.random.default_rng(0)
    project, vectors = kind(dimensions, 70, rng), rng.standard_normal((37, dimensions), np.float32)
    spread = vectors * project.signs @ hadamard_matrix(project.size)[:dimensions]
    mixed = (spread[:, project.columns] * project.gains).sum(2)
    mixed = mixed @ hadamard_matrix(project.size) if project.twice else mixed
    assert project(vectors) == pytest.approx(mixed[:, project.outputs], abs=1e-3)


@pytest.mark.parametrize("metric, name", [("hamming", "dhhash"), ("angle", "bit-sampling")])
def test_a_family_must_suit_the_metric(metric, name):
    with pytest.raises(InputError, match="does not suit"):
        family_name(metric, name, 8)


def test_byte_planes_equal_plain_numpy():
    vectors, planes = (
        prepared(clustered(50, 100) + 1).vectors,
        np.random.default_rng(0).standard_normal((100, 64)),
    )
    centre = vectors.mean(0) / np.linalg.norm(vectors.mean(0))
    moved = vectors - np.outer(0.9 * vectors @ centre, centre)
    expected = moved[:, :100] @ planes / np.linalg.norm(moved, axis=1)[:, None]
    errors = BytePlanes(planes, centre, 0.9, np.random.default_rng(0))(vectors) - expected
    # A plane is rounded to a fifth of its deviation, which adds 0.2 / √12 = 0.058 to a margin.
    assert errors.std() < 0.065


def test_parity_margins_equal_plain_numpy():
    vectors = clustered(200)
    rows = prepared(vectors, "euclidean")
    family = question(vectors, 3, "euclidean").draw(64, rows, np.random.default_rng(0), False)
    positions = (vectors - family.mean[:24]) @ family.project.planes / family.width + family.offsets
    cell, within = np.divmod(positions, 1)
    expected = np.where(cell % 2, -1, 1) * np.minimum(within, 1 - within)
    assert family.margins(rows.vectors) == pytest.approx(expected, abs=1e-5)
