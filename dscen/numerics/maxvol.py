"""Greedy maximum-volume row selection (approximate Fekete points)."""

import numpy as np
import scipy.linalg

from dscen.arrays import Floats, Integers


def maximum_volume_rows(features: Floats, count: int) -> Integers:
    """`count` rows in the order chosen, each the farthest from the span of those before it.

    `features` is (N, r) and of rank r ≥ count. These are the pivots of a column-pivoted QR
    factorisation of its transpose, and equally those of a pivoted Cholesky factorisation of the
    kernel matrix.
    """
    n_rows, rank = features.shape
    if count == n_rows:
        return np.arange(n_rows)
    # With many pivots on few rows, LAPACK's blocked Cholesky beats a sweep of the rows per pivot.
    if n_rows <= 3 * count:
        kernel = scipy.linalg.blas.dsyrk(1.0, features.T, trans=1)
        pivots = scipy.linalg.lapack.dpstrf(kernel, overwrite_a=True)[1]
        return pivots[:count].astype(np.int64) - 1
    distances = np.einsum("ij,ij->i", features, features)
    directions = np.empty((count, rank))
    chosen = np.empty(count, dtype=np.int64)
    for step in range(count):
        chosen[step] = distances.argmax()
        direction, earlier = features[chosen[step]], directions[:step]
        for _ in range(2):  # One Gram-Schmidt pass loses orthogonality on nearly dependent rows.
            direction = direction - (earlier @ direction) @ earlier
        directions[step] = direction / np.linalg.norm(direction)
        distances -= (features @ directions[step]) ** 2
        distances[chosen[step]] = -np.inf
    return chosen
