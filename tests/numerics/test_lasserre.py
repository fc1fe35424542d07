import numpy as np
import pytest

from dscen.numerics.baselines import atomic_measure
from dscen.numerics.moments.monomials import exponents

pytest.importorskip("clarabel")


def moments(points, weights, order):
    powers = exponents(points.shape[1], 2 * order)
    return np.array([weights @ np.prod(points**power, axis=1) for power in powers])


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    ("dim", "count", "order", "flat_degree"),
    [
        (1, 2, 2, 2),
        (1, 4, 4, 4),
        (2, 3, 2, 2),
        (2, 4, 2, 3),
        (2, 7, 3, 4),
        (3, 4, 2, 2),
        (3, 6, 2, 3),
    ],
)
def test_planted_atoms_are_recovered(dim, count, order, flat_degree, seed):
    rng = np.random.default_rng(seed)
    points, weights = rng.normal(size=(count, dim)), rng.dirichlet(np.full(count, 5.0))
    found = atomic_measure(moments(points, weights, order), dim, order)
    ours, theirs = np.argsort(found.points[:, 0]), np.argsort(points[:, 0])
    np.testing.assert_allclose(found.points[ours], points[theirs], rtol=0, atol=1e-7)
    np.testing.assert_allclose(found.weights[ours], weights[theirs], rtol=0, atol=1e-7)
    assert found.degree == flat_degree


def test_the_least_trace_gives_the_gauss_hermite_rule():
    found = atomic_measure(np.array([1.0, 0, 1, 0, 3]), 1, 2)
    order = np.argsort(found.points[:, 0])
    np.testing.assert_allclose(found.points[order, 0], [-(3**0.5), 0, 3**0.5], atol=1e-5)
    np.testing.assert_allclose(found.weights[order], [1 / 6, 2 / 3, 1 / 6], atol=1e-5)


@pytest.mark.parametrize(("dim", "order"), [(2, 1), (2, 2), (3, 1)])
def test_a_sample_gets_a_few_atoms_with_its_moments(dim, order):
    rows = np.random.default_rng(0).normal(size=(500, dim))
    sequence = moments(rows, np.full(500, 1 / 500), order)
    found = atomic_measure(sequence, dim, order)
    assert len(found.weights) <= len(sequence)
    assert found.weights.min() > 0
    np.testing.assert_allclose(moments(found.points, found.weights, order), sequence, atol=1e-11)


def test_moments_that_no_measure_has_give_no_atoms():
    # Positive semi-definite, but a variance of 0 leaves no room for a fourth moment of 2.
    assert atomic_measure(np.array([1.0, 1, 1, 1, 2]), 1, 2) is None
