"""The stage before the vote, on data made to defeat it."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import (
    BOLD_VISITS,
    assert_rate,
    assert_unbiased,
    clustered,
    drawn_steps,
    interrupt,
    prepared,
    question,
    totals_over_seeds,
    true_counts,
)

import lshdask
from lshdask.methods.branches import Branches
from lshdask.methods.directions import direction_length, directions
from lshdask.methods.scan import floor, routing, tuning, visits
from lshdask.methods.scan.estimator import Scan
from lshdask.methods.scan.steps import SKIPPED, WEIGHTS
from lshdask.methods.scan.tile_survey import TileSurvey

ROWS, RNG = 4000, np.random.default_rng(0)
NOISE = RNG.standard_normal((ROWS, 8), np.float32)
TURNS = RNG.random((ROWS, 1)) * 2 * np.pi * np.arange(1, 5)
TOPICS = RNG.standard_normal((10, 8)).repeat(ROWS // 10, 0) + 0.5 * NOISE
SHAPES = {
    "no clusters": (NOISE, 40),
    "one huge cluster": (np.where(np.arange(ROWS)[:, None] % 10, 1 + 0.2 * NOISE, NOISE), 12),
    "across borders": (np.hstack([np.cos(TURNS), np.sin(TURNS)]), 25),  # a closed curve
    "sorted by topic": (TOPICS, 25),
    "half identical": (np.where(np.arange(ROWS)[:, None] % 2, NOISE[0], NOISE), 40),
}


def bold(scan):
    return replace(scan, planes=128, read=32, recall=0.9, visited=0.3, sampled=40, **BOLD_VISITS)


@pytest.fixture
def always_bold(monkeypatch):
    monkeypatch.setattr(tuning, "with_trial_cells", bold)
    monkeypatch.setattr(tuning, "tune", lambda scan, pilot, goal: scan)


@pytest.mark.parametrize("shape", SHAPES)
def test_counts_are_unbiased(shape):
    assert_unbiased(
        totals_over_seeds(*SHAPES[shape], shards=2, seeds=60, adjust=bold, method="scan")
    )


@pytest.mark.filterwarnings("ignore:ERROR TARGET")
@pytest.mark.parametrize("shape", SHAPES)
def test_scores_are_unbiased(ingest, always_bold, shape):
    vectors, angle = SHAPES[shape]
    index = ingest(vectors, shard_size=2048)
    truth = index.score(angle=angle, method="exact")["count"]
    runs = [index.score(angle=angle, method="scan", seed=seed)["count"] for seed in range(8)]
    assert_unbiased([(run / truth).mean() for run in runs])


def gated(scan):
    """Bold, with two branches that turn most queries away."""
    branches = Branches.trained(prepared(NOISE).vectors[:500], 2)
    return replace(bold(scan), question=replace(scan.question, branches=branches), entered=0.5)


@pytest.fixture
def small_branches(monkeypatch):
    monkeypatch.setattr("lshdask.methods.scan.layout._FEWEST_TILES", 1)


def test_counts_are_unbiased_behind_gates(small_branches):
    assert_unbiased(totals_over_seeds(NOISE, 40, seeds=60, adjust=gated, method="scan"))


@pytest.mark.parametrize("stage", ["_drawn", "_steps_at_gates"])
def test_a_probability_that_is_wrong_by_a_tenth_is_caught(monkeypatch, small_branches, stage):
    draw = getattr(routing, stage)

    def too_rarely(*args):
        return [np.where(RNG.random(s.shape) < 0.1, np.uint8(SKIPPED), s) for s in draw(*args)]

    monkeypatch.setattr(routing, stage, too_rarely)
    with pytest.raises(AssertionError):
        if stage == "_drawn":
            test_counts_are_unbiased("no clusters")
        else:
            test_counts_are_unbiased_behind_gates(small_branches)


def plain_features(cells, headings, radii):
    """Cosines and shortfalls, each [piece, query], for a range of 25° in 8 dimensions."""
    cosines = np.float64(cells.centroids[cells.owners]) @ headings.T / direction_length(16) ** 2
    chord = 2 * np.sin(np.radians(25 / 2))
    widest_at = np.maximum(np.sqrt(radii**2 - chord**2), cells.least_radii[:, None])
    cos_phi = (radii**2 + widest_at**2 - chord**2) / (2 * radii * widest_at)
    deviations = np.hypot(chord / radii / np.sqrt(8), floor._ROUNDING)
    return cosines, (cos_phi * cells.least_cosines[:, None] - cosines) / deviations


@pytest.mark.parametrize("curve", [(), (-5.0, 6.0, -0.2, 0.03)])
@pytest.mark.parametrize("variant", [bold, gated])
def test_tiles_are_visited_as_often_as_plain_numpy_says(curve, variant, small_branches):
    rows, scan = prepared(TOPICS), variant(Scan(question(TOPICS, 25), 1, 128, 32, 0.9))
    scan, pivots = replace(scan, visit_floor=0.85, curve=curve), rows.take(slice(None, None, 10))
    layout = scan.arrange(rows, np.random.default_rng([0, 4, 0]), pivots)
    table = scan.build(rows, np.random.default_rng([0, 2, 0, 0]), pivots, layout)
    sketched = scan._sketch(table, rows.take(np.arange(0, ROWS, 63)), None)

    rule, densities = scan.visit_rule, sketched.sketches.densities
    headings = directions(rows.vectors[::63], layout.origin)
    at_gates = [*plain_features(layout.gates, *headings)[1], np.full(64, -99)]
    wanted = []  # [tile, query]
    for cells, at_gate in zip(layout.branches, at_gates):
        mean_densities = (densities + cells.densities[:, None]) / 2
        features = np.broadcast_arrays(*plain_features(cells, *headings), mean_densities, at_gate)
        of_pieces = rule.probabilities(np.stack(features, -1))
        of_gate = rule.probabilities(np.stack(np.broadcast_arrays(1, -99, 0, at_gate), -1))
        wanted += [of_pieces[a:b].max(0) if b > a else of_gate for a, b in cells.spans]
    wanted = np.array(wanted)

    steps = np.array([drawn_steps(scan, table._replace(salt=n), sketched) for n in range(2000)])
    chances = 1 / WEIGHTS[steps.min(0)]
    assert len(np.unique(chances)) > 10
    # A step rounds by up to 9%, the floor's always upwards, and the codes by a few more.
    assert chances == pytest.approx(wanted, rel=0.3)
    assert np.mean(chances / wanted) == pytest.approx(1.03, abs=0.04)
    assert_rate(steps != SKIPPED, chances)

    # The pilot goes by one piece of each tile, so it may expect less but never more.
    skippable = np.concatenate([cells.skippable for cells in layout.branches])
    expected = rule.probabilities(visits.features(scan.question, layout, headings, densities))
    assert (expected <= 1.001 * wanted)[skippable].all()
    assert np.mean((expected / wanted)[skippable]) > 0.9


@pytest.mark.filterwarnings("ignore:ERROR TARGET")
def test_the_numbers_do_not_depend_on_who_holds_what(ingest, always_bold, monkeypatch, tmp_path):
    vectors = clustered(7000, 96)
    vectors[::7] = vectors[3::7]
    index, asked = ingest(vectors, tmp_path / "s", shard_size=2048), {"angle": 53, "method": "scan"}
    # A run as short as this one would otherwise give each thread a single shard at a time.
    monkeypatch.setattr("lshdask.runtime.cluster.Cluster.room", lambda _: 0.01)
    sizes, across = [], Scan.pairs_across
    monkeypatch.setattr(Scan, "pairs_across", lambda *a: sizes.append(len(a[1])) or across(*a))
    expected = index.score(**asked)
    assert max(sizes) > 1
    with lshdask.open(tmp_path / "s", workers=2) as apart:
        assert apart.score(**asked).equals(expected)

    done = interrupt(monkeypatch, lambda: index.score(**asked, checkpoint=tmp_path / "c"), after=3)
    resumed = index.score(**asked, checkpoint=tmp_path / "c")
    assert resumed.attrs["lshdask"]["batches_resumed"] == done >= 3
    assert resumed.equals(expected)


@pytest.fixture(scope="module")
def topics(client):
    rng = np.random.default_rng(1)
    sizes = rng.zipf(1.4, 4000).clip(max=1500)
    vectors = rng.standard_normal((4000, 64)).repeat(sizes, 0)[:100_000]
    vectors = np.float32(vectors + 0.75 * rng.standard_normal(vectors.shape))
    with lshdask.ingest(rng.permutation(vectors), client=client, shard_size=50_000) as index:
        yield index, index.count(np.arange(0, 100_000, 20), angle=50, method="exact")["count"]


def test_the_pilot_skips_most_tiles_and_meets_the_error(topics):
    index, truth = topics
    scored = index.score(angle=50)
    asked = index.count(np.arange(0, 100_000, 20), angle=50, method="scan")
    for table in (scored[::20].reset_index(), asked):
        assert table.attrs["lshdask"]["parameters"]["visited"] < 0.5
        errors = (table["count"] / truth - 1)[truth >= 10]
        assert errors.abs().mean() <= 0.05
        assert abs(errors.mean()) < 0.01
        inside = (table["low"] <= truth) & (truth <= table["high"])
        assert inside.groupby(np.digitize(truth, [2, 10, 100])).mean().min() >= 0.88
        # For normal errors, a 95% half-width is 1.96 / 0.8 = 2.5 times the mean error.
        half_widths = ((table["high"] - table["low"]) / 2 / truth)[truth >= 10]
        assert 2 < half_widths.mean() / errors.abs().mean() < 3.5


def test_neighbours_skip_tiles_and_meet_the_recall(topics):
    index, truth = topics
    found = index.neighbors(np.arange(0, 100_000, 20), angle=50, method="scan", recall=0.9)
    assert found.attrs["lshdask"]["parameters"]["visited"] < 0.8
    assert (found.groupby("query_row").size().to_numpy() / truth).mean() >= 0.9


def test_one_stray_pair_in_a_sparse_pilot_does_not_set_the_visits(ingest, monkeypatch):
    rng, sizes = np.random.default_rng(0), np.repeat([12, 2, 1], [250, 8000, 61_000])
    vectors = rng.standard_normal((60, 64))[rng.integers(60, size=len(sizes))]
    vectors = (vectors + rng.standard_normal(vectors.shape)).repeat(sizes, 0)
    vectors = rng.permutation(np.float32(vectors + 0.15 * rng.standard_normal(vectors.shape)))
    tune = tuning.tune

    def with_a_stray(scan, pilot, goal):
        survey = TileSurvey.joined(pilot.tiles)
        lone = np.flatnonzero(pilot.others.ravel()[survey.hits.owner] == 1)[0]
        survey.hits.features[lone] = np.median(survey.background, 0)
        return tune(scan, pilot._replace(tiles=[survey]), goal)

    monkeypatch.setattr(tuning, "tune", with_a_stray)
    made = ingest(vectors).count(vectors[:9], angle=20, method="scan").attrs["lshdask"]
    assert made["parameters"]["visited"] < 0.1


def test_the_pilot_leaves_cells_out_where_they_do_not_help(ingest):
    vectors = np.random.default_rng(0).standard_normal((80_000, 64), np.float32)
    made = ingest(vectors).count(vectors[:9], angle=63, method="scan").attrs["lshdask"]
    assert made["parameters"]["visited"] > 0.5


@pytest.mark.parametrize("method", ["exact", "scan"])
def test_identical_rows_are_worked_on_once(ingest, method):
    vectors = clustered(300)[np.random.default_rng(0).zipf(1.3, 3000) % 300]
    table = ingest(vectors, shard_size=700).score(angle=[55, (40, 60)], method=method)
    truth = np.column_stack([true_counts(vectors, span) for span in (55, (40, 60))]).ravel()
    assert table.attrs["lshdask"]["distinct"] == len(np.unique(vectors, axis=0))
    assert np.abs(table["count"] / truth - 1)[truth >= 10].mean() <= 0.05 * (method == "scan")
    assert table.attrs["lshdask"]["audit"]["met"]
