import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dscen.numerics.rows import Rows, Selection
from dscen.numerics.scaling import Scaling
from dscen.numerics.tails.costs import HingeCost
from dscen.numerics.tails.hinges import Hinges
from dscen.numerics.tails.levels import TailSizes
from dscen.numerics.tails.portfolios import fit_hinges, most_hinges, tail_directions
from tests import oracles

POINTS = np.random.default_rng(0).standard_t(5, (4000, 3))
WEIGHTS = np.random.default_rng(1).dirichlet(np.full(4000, 5.0))
DIRECTIONS = tail_directions(3, np.array([[1.0, -2.0, 0.0]]), seed=0)


def fitted(points, directions):
    zeros = np.zeros(points.shape[1])
    sample = Rows(np.arange(len(points)), points, WEIGHTS)
    return fit_hinges(sample, Scaling(zeros, zeros, zeros + 1), directions, TailSizes())


@pytest.fixture(scope="module")
def hinges():
    return fitted(POINTS, DIRECTIONS)


@given(st.sampled_from([0.0, -np.inf]), st.integers(0, 999))
def test_vectors_their_means_and_sums_are_those_of_the_formula(floor, seed):
    rng = np.random.default_rng(seed)
    rows, weights = rng.standard_normal((7, 3)), rng.random(7)
    thresholds, means, scales = rng.standard_normal((3, 2, 3))
    hinges = Hinges(np.sin, np.array([0.5, 0.1]), thresholds, means, scales, floor)
    plain = np.maximum(np.sin(rows)[:, None] - thresholds, floor)
    expected = ((plain - means) * scales).reshape(7, 6)
    assert hinges.vectors(rows) == pytest.approx(expected)
    by_run = np.array([expected[:3].mean(axis=0), expected[3:].mean(axis=0)])
    assert hinges.mean_vectors(rows, np.array([0, 3, 7])) == pytest.approx(by_run)
    assert hinges.sums(np.sin(rows), weights) == pytest.approx(np.tensordot(weights, plain, 1))


def test_a_hinges_mean_gives_the_cvar(hinges):
    losses = POINTS @ DIRECTIONS.vectors.T
    for tail, threshold, mean in zip(hinges.tails, hinges.thresholds, hinges.means, strict=True):
        expected = oracles.cvar(losses, WEIGHTS, 1 - tail)
        # CVaR is the minimum over thresholds, and these are only near the quantiles.
        excess = (threshold + mean / tail) / expected - 1
        assert -1e-12 < excess.min() <= excess.max() < 0.01


def test_the_sample_itself_costs_nothing_and_a_shrunken_one_its_relative_error(hinges):
    assert np.abs(WEIGHTS @ hinges.vectors(POINTS)).max() < 1e-14
    assert np.linalg.norm(WEIGHTS @ hinges.vectors(0.99 * POINTS)) == pytest.approx(0.01, rel=0.05)


def test_a_small_set_raises_the_aims_and_the_whole_sample_hardly_does(hinges):
    def shortfall(weights):
        chosen = Selection(np.arange(len(weights)), weights)
        return HingeCost(hinges, POINTS, DIRECTIONS.families).unbiased(chosen).shortfall

    of_few, of_all = shortfall(np.full(30, 1 / 30)), shortfall(WEIGHTS)
    assert np.all(of_few >= -1e-15)
    assert np.linalg.norm(of_all * hinges.scales) < 1e-4
    assert np.linalg.norm(of_few * hinges.scales) > 1e-2


def test_both_sides_of_own_directions_carry_most_of_the_cost(hinges):
    directions = DIRECTIONS
    assert directions.vectors[-2:].tolist() == [[-1, 2, 0], [1, -2, 0]]
    assert directions.shares.sum() == pytest.approx(1)
    assert directions.shares[-2:].sum() > 0.5
    assert hinges.thresholds.size <= most_hinges(3, 1, TailSizes())


def test_a_direction_without_spread_is_ignored():
    points = np.column_stack([POINTS[:, 0], POINTS[:, 0]])
    flat = fitted(points, tail_directions(2, np.array([[1.0, -1.0]]), seed=0))
    assert not flat.scales[:, -2:].any()
    assert np.isfinite(flat.vectors(points)).all()
