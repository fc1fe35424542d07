import numpy as np
import pytest
from scipy.optimize import nnls

from dscen.numerics.solvers.pursuit import Pursuit
from tests import oracles
from tests.numerics.planted import kernel_and_pool

X = np.random.default_rng(0).standard_normal((600, 3))
VALUES = oracles.monomials(X, 2)


def test_a_planted_measure_on_the_hull_is_recovered():
    # Two points on the line make a singular moment matrix of degree 2, so no other set has it.
    x = np.linspace(-2, 2, 41)[:, None]
    kernel, pool = kernel_and_pool(x, 4)
    target = [0.3, 0.7] @ oracles.monomials(x[[5, 33]], 4)
    atoms = Pursuit(kernel, target).run(pool, lambda _: False)
    heavy = atoms[atoms.weights > 1e-9]
    assert dict(zip(heavy.positions, heavy.weights, strict=True)) == pytest.approx(
        {5: 0.3, 33: 0.7}
    )


def test_a_poor_pool_ends_at_its_least_squares_optimum_and_a_refill_finishes():
    kernel, pool = kernel_and_pool(X, 2)
    pursuit, poor = Pursuit(kernel, VALUES.mean(axis=0)), X[:, 0] > 0
    pursuit.run(pool[poor], lambda _: False)
    orthonormal = np.linalg.qr(VALUES)[0] * np.sqrt(len(X))
    assert pursuit.error == pytest.approx(nnls(orthonormal[poor].T, orthonormal.mean(axis=0))[1])
    residual = VALUES @ pursuit.residual
    assert residual[poor].max() < 1e-9 < residual[~poor].max()
    atoms = pursuit.run(pool, lambda _: pursuit.error < 1e-13)
    assert len(atoms) <= 10
    assert atoms.weights @ VALUES[atoms.positions] == pytest.approx(VALUES.mean(axis=0), abs=1e-13)
