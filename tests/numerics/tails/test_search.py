import numpy as np
import pytest

from dscen.numerics.scaling import Scaling
from dscen.numerics.solvers.pursuit import Pursuit
from dscen.numerics.tails.costs import HingeCost
from dscen.numerics.tails.hinges import fit_hinges, tail_directions
from dscen.numerics.tails.search import Held, TailSearch
from tests import oracles
from tests.numerics.planted import kernel_and_pool

X = np.random.default_rng(0).standard_t(5, (3000, 3))
X = (X - X.mean(axis=0)) / X.std(axis=0)
MOMENTS = oracles.monomials(X, 2).mean(axis=0)
UNSCALED = Scaling(np.zeros(3), np.zeros(3), np.ones(3))


def gap(atoms):
    return np.abs(atoms.weights @ oracles.monomials(atoms.values, 2) - MOMENTS).max()


def search(size, gap=gap):
    kernel, pool = kernel_and_pool(X, 2)
    start = Pursuit(kernel, MOMENTS).run(pool, lambda _: False)
    hinges = fit_hinges(X, pool.weights, tail_directions(3, None, 0))
    searcher = TailSearch(
        Held.by_kernel(kernel, MOMENTS, gap), pool, pool.weights, np.random.default_rng(0)
    )
    return (
        start,
        searcher.run(HingeCost(UNSCALED, hinges), pool[:0], start, size),
        searcher,
    )


@pytest.mark.parametrize("size", [10, 40])
def test_the_search_cuts_the_tail_errors_and_holds_the_moments(size):
    start, found, searcher = search(size)
    assert len(found) <= size
    assert found.weights.min() > 0
    assert gap(found) < 1e-11
    before, after = (sum(oracles.tail_errors(X, a.values, a.weights)) for a in (start, found))
    assert after < before
    assert searcher.rounds["better"]
    assert searcher.notes() == []


def test_a_search_whose_rounds_all_lose_exactness_keeps_the_start_and_says_so():
    start, found, searcher = search(40, gap=lambda _: 1.0)
    assert np.array_equal(found.positions, start.positions)
    assert "None of the 12 rounds" in searcher.notes()[0]
    assert "12 lost exactness" in searcher.notes()[0]


def test_a_start_with_fewer_atoms_than_held_means_is_still_improved():
    x = np.vstack([X, -X])  # Any row and its opposite have the mean.
    kernel, pool = kernel_and_pool(x, 1)
    held = Held.by_kernel(kernel, np.eye(4)[0], lambda a: np.abs(a.weights @ a.values).max())
    cost = HingeCost(UNSCALED, fit_hinges(x, pool.weights, tail_directions(3, None, 0)))
    start = pool[np.array([0, len(X)])].weighing(0.5)
    found = TailSearch(held, pool, pool.weights, np.random.default_rng(0)).run(
        cost, pool[:0], start, 40
    )
    assert held.gap(found) < 1e-11
    assert max(oracles.tail_errors(x, found.values, found.weights)) < 0.05
