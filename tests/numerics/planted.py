"""A kernel and a pool from plain arrays, for testing the solvers by themselves."""

import numpy as np

from dscen.numerics.moments import Kernel, Whitening
from dscen.numerics.moments.cholesky import orthonormal_basis
from dscen.numerics.moments.kernel import Terms
from dscen.numerics.rows import Rows
from tests import oracles


def kernel_and_pool(x, degree):
    values, width = oracles.monomials(x, degree), x.shape[1]
    terms = Terms(Whitening.diagonal(np.zeros(width), np.ones(width)), degree)
    kernel = Kernel(terms, orthonormal_basis(values.T @ values / len(x)))
    return kernel, Rows(np.arange(len(x)), x, np.full(len(x), 1 / len(x)))
