"""Greedy maximum-volume row selection (approximate Fekete points)."""

import numpy as np
import scipy.linalg

from dscen.engine import Runner
from dscen.extraction.baselines.in_memory import dense_cost, refuse_long_panel, row_baseline
from dscen.extraction.matching import Method, Options
from dscen.numerics import steps
from dscen.numerics.arrays import Floats, Integers
from dscen.results.scenarios import Scenarios


def maximum_volume_rows(vectors: Floats, count: int) -> Integers:
    """`count` rows in the order chosen, each the farthest from the span of those before it.

    `vectors` is (N, r) and of rank r ≥ count. These are the pivots of a column-pivoted QR
    factorisation of its transpose, and equally those of a pivoted Cholesky factorisation of the
    kernel matrix.
    """
    n_rows, rank = vectors.shape
    if count == n_rows:
        return np.arange(n_rows)
    # With many pivots on few rows, LAPACK's blocked Cholesky beats a sweep of the rows per pivot.
    if n_rows <= 3 * count:
        steps.tell(0, 1, next_work=n_rows * vectors.size)
        kernel = scipy.linalg.blas.dsyrk(1.0, vectors.T, trans=1)
        pivots = scipy.linalg.lapack.dpstrf(kernel, overwrite_a=True)[1]
        return pivots[:count].astype(np.int64) - 1
    distances = np.einsum("ij,ij->i", vectors, vectors)
    directions = np.empty((count, rank))
    chosen = np.empty(count, dtype=np.int64)
    for step in range(count):
        steps.tell(step, count, next_work=8 * vectors.size)
        chosen[step] = distances.argmax()
        direction, earlier = vectors[chosen[step]], directions[:step]
        for _ in range(2):  # One Gram-Schmidt pass loses orthogonality on nearly dependent rows.
            direction = direction - (earlier @ direction) @ earlier
        directions[step] = direction / np.linalg.norm(direction)
        distances -= (vectors @ directions[step]) ** 2
        distances[chosen[step]] = -np.inf
    return chosen


def maxvol_scenarios(runner: Runner, options: Options) -> Scenarios:
    def select(vectors: Floats, mean: Floats) -> Integers:
        return maximum_volume_rows(vectors, min(len(mean), options.n_scenarios or len(mean)))

    return row_baseline(runner, options, select)


METHOD = Method(maxvol_scenarios, dense_cost, {"n_scenarios"}, refuse_long_panel)
