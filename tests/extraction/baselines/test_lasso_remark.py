"""The paper's remark that ½‖Qᵀw − ỹ‖² + λ‖w‖₁ has a constant minimiser, so selects no rows."""

import numpy as np
import pytest

from dscen.stages import vandermonde

N = 300


@pytest.fixture(scope="module")
def problem():
    monomials = vandermonde(np.random.default_rng(0).standard_t(5, size=(N, 3)), 2)
    basis = np.linalg.inv(np.linalg.cholesky(monomials.T @ monomials / N)).T
    return monomials @ basis / np.sqrt(N), basis.T @ monomials.mean(axis=0) / np.sqrt(N), monomials


def constant(penalty):
    return np.full(N, max(0.0, 1 / N - penalty))


def optimality_gap(design, target, weights, penalty):
    """The distance of 0 from the subdifferential, relative to the penalty."""
    gradient = design @ (design.T @ weights - target)
    slack = np.where(weights == 0, penalty, 0.0)
    return np.max(np.abs(gradient + penalty * np.sign(weights)) - slack) / penalty


@pytest.mark.parametrize("penalty", np.array([0.01, 0.5, 0.99, 1.0, 3.0]) / N)
class TestFormWithQ:
    def test_the_constant_vector_is_optimal(self, problem, penalty):
        isometry, target, _ = problem
        assert optimality_gap(isometry, target, constant(penalty), penalty) < 1e-10
        assert optimality_gap(isometry, target, constant(penalty) + 0.01 / N, penalty) > 1e-3

    def test_proximal_gradient_from_zero_ends_there(self, problem, penalty):
        isometry, target, _ = problem
        weights, step = np.zeros(N), 0.3
        for _ in range(200):
            moved = weights - step * isometry @ (isometry.T @ weights - target)
            weights = np.sign(moved) * np.maximum(np.abs(moved) - step * penalty, 0)
        np.testing.assert_allclose(weights, constant(penalty), rtol=0, atol=1e-12 / N)


def test_the_remark_does_not_carry_over_to_the_form_with_v(problem):
    monomials, penalty = problem[2], 0.5 / N
    assert optimality_gap(monomials, monomials.mean(axis=0), constant(penalty), penalty) > 1
