"""Intervals must hold 95% of the true counts, and be no wider than that takes."""

import numpy as np
import pytest

from lshdask.search.intervals import Estimates, half_widths, normal_half_widths


def noisy(truth, rng, understated):
    """Normal errors of variance `truth`, whose stated variance is too small by a factor."""
    truth = np.float64(truth)[:, None]
    return Estimates(rng.normal(truth, np.sqrt(truth)), truth / understated), truth


@pytest.mark.parametrize("understated", [1 / 4, 1, 9])
def test_calibrated_intervals_are_as_wide_as_the_errors(understated):
    """With 2,000 scores a band, a 95th percentile has a standard error of 2%; this allows four."""
    rng = np.random.default_rng(0)
    pilot, known = noisy(np.repeat([50, 400, 3000], 2000), rng, understated)
    estimates, truth = noisy(np.repeat([50, 400, 3000], 5000), rng, understated)
    found = half_widths(estimates, pilot, known)
    ratios = (found / (1.96 * np.sqrt(truth))).reshape(3, -1).mean(1)
    assert ratios == pytest.approx(1, abs=0.08)
    assert (np.abs(estimates.count - truth) <= found).mean() == pytest.approx(0.95, abs=0.015)


def test_an_interval_allows_for_one_whole_neighbour_that_was_missed():
    known = np.repeat([[50.0], [400.0]], 200, axis=0)
    pilot = Estimates(known, known / 1000)
    estimates = Estimates(np.array([[12.2], [12.01]]), np.array([[0.2], [0.01]]))
    likely, unlikely = half_widths(estimates, pilot, known)[:, 0]
    assert likely == pytest.approx(1, abs=0.05)
    assert unlikely < 0.5


def test_exact_counts_have_no_width():
    counts = np.arange(100.0)[:, None]
    exact = Estimates(counts, 0 * counts)
    assert not half_widths(exact, exact, counts).any()


def test_intervals_with_no_pilot_are_normal_ones_with_a_typical_covariance():
    changes = Estimates(np.array([0.0, 100, -100]), np.array([4.0, 90, 90]))
    assert normal_half_widths(changes) == pytest.approx([3.92, 19.6, 19.6])
