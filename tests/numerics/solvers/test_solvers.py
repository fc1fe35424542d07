import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import nnls

from dscen.numerics.solvers.active_set import ActiveSet
from dscen.numerics.solvers.exchange import Exchange
from dscen.numerics.solvers.simplex import admm, held_weights, simplex_weights
from tests import oracles

seeds = st.integers(0, 2**32 - 1)


@given(st.integers(1, 90), st.integers(1, 150), seeds)
def test_the_active_set_ends_at_scipys_non_negative_least_squares(width, count, seed):
    rng = np.random.default_rng(seed)
    atoms, target = rng.standard_normal((count, width)), rng.standard_normal(width)
    fit = ActiveSet(target, independence=1e-9)
    while fit.offer(np.arange(count), atoms, most=40):
        pass
    assert np.all(fit.weights > 0)
    found = np.linalg.norm(fit.weights @ atoms[fit.ids] - target)
    assert found == pytest.approx(nnls(atoms.T, target)[1], abs=1e-9)


@given(st.integers(1, 12), st.integers(1, 25), seeds)
def test_simplex_weights_reach_the_optimum_of_slsqp(width, count, seed):
    rng = np.random.default_rng(seed)
    design, target = rng.standard_normal((count, width)), rng.standard_normal(width) / 2
    weights = simplex_weights(design, target)
    assert weights.min() >= 0
    assert weights.sum() == pytest.approx(1, abs=1e-14)
    found = np.linalg.norm(weights @ design - target)
    assert found == pytest.approx(oracles.simplex_optimum(design, target), abs=1e-6)


def test_admm_alone_comes_close_to_a_planted_optimum():
    rng = np.random.default_rng(0)
    design, planted = rng.standard_normal((10, 30)), np.r_[0.5, 0.3, 0.2, np.zeros(7)]
    gaps = design - planted @ design
    found = admm(gaps @ gaps.T, np.ones((10, 1)), np.full(10, 0.1), iterations=2000)
    np.testing.assert_allclose(found, planted, atol=1e-4)


def _problem(seed, count, n_held):
    rng = np.random.default_rng(seed)
    vectors = rng.standard_normal((count, 6)) + 0.3
    held = np.column_stack([np.ones(count), rng.standard_normal((count, n_held - 1))])
    return vectors @ vectors.T, held, rng


def _best_on(support, hessian, held, levels):
    """The cost of the equality-constrained optimum on a support; infinite if it is not feasible."""
    part, zeros = held[support], np.zeros((held.shape[1],) * 2)
    system = np.block([[hessian[np.ix_(support, support)], part], [part.T, zeros]])
    weights = np.linalg.solve(system, np.r_[np.zeros(len(support)), levels])[: len(support)]
    return weights @ hessian[np.ix_(support, support)] @ weights if weights.min() >= 0 else np.inf


def _best_of(supports, hessian, held, levels):
    return min(_best_on(list(support), hessian, held, levels) for support in supports)


@given(seeds)
def test_growing_without_a_limit_reaches_the_best_of_all_supports(seed):
    gram, held, rng = _problem(seed, 8, 3)
    hessian, start = gram + 0.1 * np.eye(8), rng.dirichlet(np.ones(4))
    exchange = Exchange(gram.copy(), 0.1, held, start)
    exchange.grow(100, 1e-14)
    weights, levels = exchange.weights, start @ held[:4]
    supports = (s for k in range(3, 9) for s in itertools.combinations(range(8), k))
    np.testing.assert_allclose(weights @ held, levels, atol=1e-10)
    assert weights @ hessian @ weights == pytest.approx(_best_of(supports, hessian, held, levels))
    support = weights > 0
    nudged = 0.5 * weights + 0.5 * np.r_[start, np.zeros(4)]
    used = nudged > 0
    again = held_weights(hessian[np.ix_(used, used)], held[used], nudged[used])
    assert again @ hessian[np.ix_(used, used)] @ again <= nudged @ hessian @ nudged + 1e-12
    np.testing.assert_allclose(again @ held[used], levels, atol=1e-10)
    same = held_weights(hessian[np.ix_(support, support)], held[support], weights[support])
    np.testing.assert_allclose(same, weights[support], atol=1e-8)


@given(seeds)
def test_pruning_removes_the_atom_that_brute_force_would(seed):
    gram, held, _ = _problem(seed, 12, 2)
    hessian, start = gram + 5 * np.eye(12), np.full(12, 1 / 12)
    exchange = Exchange(gram.copy(), 5.0, held, start)
    support = np.flatnonzero(exchange.weights)
    exchange.prune(len(support) - 1)
    best = _best_of(itertools.combinations(support, len(support) - 1), hessian, held, start @ held)
    assert exchange.weights @ hessian @ exchange.weights == pytest.approx(best)


@given(seeds)
def test_after_swapping_no_single_swap_pays(seed):
    gram, held, rng = _problem(seed, 20, 3)
    hessian, start = gram + 0.1 * np.eye(20), rng.dirichlet(np.ones(5))
    exchange = Exchange(gram.copy(), 0.1, held, start)
    exchange.swap(5, 200, 1e-12)
    weights = exchange.weights
    atoms = set(np.flatnonzero(weights))
    assert len(atoms) <= 5
    neighbours = (atoms - {old} | {new} for old in atoms for new in set(range(20)) - atoms)
    best = _best_of(neighbours, hessian, held, start @ held[:5])
    assert weights @ hessian @ weights <= best + 1e-9
