import numpy as np
import pytest

from dscen.numerics.tails.hinges import TAIL_SIZES, fit_hinges, most_hinges, tail_directions
from tests import oracles

POINTS = np.random.default_rng(0).standard_t(5, (4000, 3))
WEIGHTS = np.random.default_rng(1).dirichlet(np.full(4000, 5.0))


@pytest.fixture(scope="module")
def hinges():
    return fit_hinges(POINTS, WEIGHTS, tail_directions(3, np.array([[1.0, -2.0, 0.0]]), seed=0))


def test_a_hinges_mean_gives_the_cvar(hinges):
    losses = POINTS @ hinges.directions.vectors.T
    for tail, threshold, mean in zip(TAIL_SIZES, hinges.thresholds, hinges.means, strict=True):
        expected = oracles.cvar(losses, WEIGHTS, 1 - tail)
        # CVaR is the minimum over thresholds, and these are only near the quantiles.
        excess = (threshold + mean / tail) / expected - 1
        assert -1e-12 < excess.min() <= excess.max() < 0.01


def test_the_sample_itself_costs_nothing_and_a_shrunken_one_its_relative_error(hinges):
    assert np.abs(WEIGHTS @ hinges(POINTS)).max() < 1e-14
    assert np.linalg.norm(WEIGHTS @ hinges(0.99 * POINTS)) == pytest.approx(0.01, rel=0.05)


def test_a_small_set_raises_the_aims_and_the_whole_sample_hardly_does(hinges):
    def raised(points, weights):
        aims = hinges.unbiased(points, weights).aims
        return np.linalg.norm((aims - hinges.means) * hinges.scales)

    assert np.all(hinges.unbiased(POINTS[:30], np.full(30, 1 / 30)).aims >= hinges.means - 1e-15)
    assert raised(POINTS, WEIGHTS) < 1e-4 < 1e-2 < raised(POINTS[:30], np.full(30, 1 / 30))


def test_both_sides_of_own_directions_carry_most_of_the_cost(hinges):
    directions = hinges.directions
    assert directions.vectors[-2:].tolist() == [[-1, 2, 0], [1, -2, 0]]
    assert directions.shares.sum() == pytest.approx(1)
    assert directions.shares[-2:].sum() > 0.5
    assert hinges.thresholds.size <= most_hinges(3, 1)


def test_a_direction_without_spread_is_ignored():
    points = np.column_stack([POINTS[:, 0], POINTS[:, 0]])
    flat = fit_hinges(points, WEIGHTS, tail_directions(2, np.array([[1.0, -1.0]]), seed=0))
    assert not flat.scales[:, -2:].any()
    assert np.isfinite(flat(points)).all()
