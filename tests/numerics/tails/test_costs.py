import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dscen.numerics.rows import Selection
from dscen.numerics.scaling import Scaling
from dscen.numerics.tails.costs import (
    AnchorCost,
    CostSum,
    GramCost,
    HingeCost,
    MomentCost,
    VectorCost,
)
from dscen.numerics.tails.hinges import Hinges
from tests import oracles


@given(st.integers(1, 5), st.integers(1, 3), st.integers(0, 3), st.integers(0, 999))
def test_the_implicit_moment_cost_is_that_of_the_explicit_monomials(width, order, n_fixed, seed):
    rng = np.random.default_rng(seed)
    x, weights = rng.standard_normal((9, width)), rng.dirichlet(np.ones(9))
    scaling = Scaling(rng.standard_normal(width), np.zeros(width), rng.uniform(1, 2, width))
    aim = oracles.monomials(rng.standard_normal((30, width)), 2 * order).mean(axis=0)
    prices = rng.random(2 * order + 1)
    degrees = [len(factors) for factors in oracles.factor_lists(width, 2 * order)]
    gaps = weights @ oracles.monomials((x - scaling.anchor) / scaling.scale, 2 * order) - aim
    expected = prices[degrees] @ gaps**2 + np.sum((weights @ np.sin(x)) ** 2)
    fixed, free = Selection(np.arange(9), weights)[:n_fixed], weights[n_fixed:]
    cost = CostSum([MomentCost(x, scaling, aim, prices), VectorCost(lambda i: np.sin(x[i]))])
    gram = cost.given(fixed, free.sum())(np.arange(n_fixed, 9))
    assert free @ gram @ free == pytest.approx(expected)
    assert weights @ cost.products(np.arange(9))(weights) == pytest.approx(expected, rel=1e-4)


@given(st.integers(0, 5), st.integers(0, 999))
def test_known_inner_products_cost_what_their_vectors_do(n_fixed, seed):
    rng = np.random.default_rng(seed)
    vectors = rng.standard_normal((12, 4))
    chosen = Selection(rng.permutation(12)[:7], rng.dirichlet(np.ones(7)))
    fixed, free = chosen[:n_fixed], chosen[n_fixed:]
    expected = np.sum((chosen.weights @ vectors[chosen.indices]) ** 2)
    cost = GramCost(vectors @ vectors.T)
    gram = cost.given(fixed, free.weights.sum())(free.indices)
    assert free.weights @ gram @ free.weights == pytest.approx(expected)
    assert cost.of(chosen) == pytest.approx(expected)


@given(st.integers(0, 5), st.booleans(), st.integers(0, 999))
def test_hinges_cost_their_squared_errors_and_a_failed_loss_nothing(n_fixed, has_failed, seed):
    rng = np.random.default_rng(seed)
    losses, (thresholds, means, scales) = rng.standard_normal((12, 3)), rng.random((3, 2, 3))
    chosen = Selection(rng.permutation(12)[:7], rng.dirichlet(np.ones(7)))
    excess = np.maximum(losses[chosen.indices, None] - thresholds, 0)
    errors = (np.tensordot(chosen.weights, excess, 1) - means) * scales
    if has_failed:
        losses[::2, 0] = means[:, 0] = np.nan
        errors[:, 0] = 0
    cost = HingeCost(Hinges(np.asarray, np.array([0.1, 0.2]), thresholds, means, scales), losses)
    fixed, free = chosen[:n_fixed], chosen[n_fixed:]
    gram = cost.given(fixed, free.weights.sum())(free.indices)
    assert free.weights @ gram @ free.weights == pytest.approx(np.sum(errors**2))
    slopes = cost.products(chosen.indices)(chosen.weights)
    assert chosen.weights @ slopes == pytest.approx(np.sum(errors**2))


def test_very_long_vectors_keep_their_inner_products_nearly():
    vectors = 1 + np.random.default_rng(0).standard_normal((5, 9000))
    times = VectorCost(lambda i: vectors[i]).products(np.arange(5))
    assert times(np.eye(5)[0]) == pytest.approx(vectors @ vectors[0], rel=0.15)


def test_the_anchor_cost_is_the_mean_squared_relative_change():
    cost = AnchorCost.around(Selection.of([0, 1, 3], [0.5, 0.3, 0.2]), 5, price=6.0)
    weights = np.array([0.4, 0.35])
    gram = cost.given(Selection.of([0], 0.25), 0.75)(np.array([1, 4]))
    assert weights @ gram @ weights == pytest.approx(6 * np.mean([0.5**2, (1 / 3) ** 2, 1]))
