"""Covariance scenarios: the fewest equally likely points with a given mean and covariance."""

import numpy as np

from dscen.numerics.arrays import Floats


def covariance_root(covariance: Floats) -> Floats:
    """R with RRᵀ = covariance and as many columns as its rank, whatever the variables' units."""
    scale = np.sqrt(np.diag(covariance))
    divisor = np.where(scale > 0, scale, 1.0)
    variances, axes = np.linalg.eigh(covariance / divisor / divisor[:, None])
    real = variances > 16 * np.finfo(float).eps * variances[-1]
    return (scale[:, None] * axes[:, real] * np.sqrt(variances[real]))[:, ::-1]


def covariance_deviations(root: Floats) -> Floats:
    """r + 1 equally likely points with mean 0 and covariance RRᵀ, for a (d, r) root R.

    The moment matrix has the root [[1, 0], [0, R]]. A Householder reflection turns its first row,
    e₁, into a constant one, which makes the root a Vandermonde matrix.
    """
    count = root.shape[1] + 1
    points = np.vstack([np.zeros(len(root)), root.T])
    if count == 1:  # The Householder vector is zero: there is nothing to reflect.
        return points
    vector = np.full(count, -1 / np.sqrt(count))
    vector[0] += 1
    points -= np.outer(2 * vector / (vector @ vector), vector @ points)
    return np.sqrt(count) * points
