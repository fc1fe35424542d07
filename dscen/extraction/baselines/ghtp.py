"""Graded hard thresholding pursuit (Bouchot, Foucart and Hitczenko)."""

import numpy as np
import scipy.linalg

from dscen.engine import Runner
from dscen.engine.panel import Panel
from dscen.errors import DscenError
from dscen.extraction.baselines.in_memory import dense_cost, refuse_long_panel, row_baseline
from dscen.extraction.matching import Method, Options
from dscen.numerics.arrays import Floats, Integers
from dscen.numerics.moments import n_monomials
from dscen.numerics.steps import tell
from dscen.results.scenarios import Scenarios

MOST_STEPS = 2000
"""Each step solves a new least-squares problem, so the work grows as the steps' third power."""


def graded_pursuit(vectors: Floats, target: Floats, *, steps: int, tol: float) -> Integers:
    """At most `steps` rows of `vectors`, ascending, whose span comes close to `target`.

    Step n takes a gradient step, keeps the n largest coefficients and fits them by least squares,
    so it can drop a row that an earlier step took. It stops at a relative residual of `tol`.
    """
    # The unit step presumes rows of unit length. On raw monomials it overshoots by many powers of
    # ten, and the rows kept are just the longest ones.
    lengths = np.sqrt(np.einsum("ij,ij->i", vectors, vectors))
    support, coefficients, residual = np.empty(0, dtype=np.int64), np.empty(0), target
    for size in range(1, steps + 1):
        tell(size - 1, steps, next_work=8 * vectors.size + size**2 * len(target))
        stepped = (vectors @ residual) / lengths
        stepped[support] += coefficients
        support = _largest(np.abs(stepped), size)
        atoms = vectors[support] / lengths[support, None]
        coefficients, residual = _least_squares(atoms, target)
        if np.linalg.norm(residual) <= tol * np.linalg.norm(target):
            break
    return support


def _largest(values: Floats, count: int) -> Integers:
    """The positions of the largest values, ascending. Ties go to the lowest position."""
    threshold = np.partition(values, -count)[-count]
    above = np.flatnonzero(values > threshold)
    return np.union1d(above, np.flatnonzero(values == threshold)[: count - len(above)])


def _least_squares(atoms: Floats, target: Floats) -> tuple[Floats, Floats]:
    """Coefficients and residual. An atom that the others span gets 0, and so is dropped next."""
    factor, pivots, rank, _ = scipy.linalg.lapack.dpstrf(atoms @ atoms.T, tol=1e-13)
    independent = pivots[:rank] - 1
    cholesky = np.asfortranarray(factor[:rank, :rank]), False
    coefficients, residual = np.zeros(len(atoms)), target
    for _ in range(2):  # The second round wins back the digits that normal equations lose.
        coefficients[independent] += scipy.linalg.cho_solve(
            cholesky, (atoms @ residual)[independent], check_finite=False
        )
        residual = target - coefficients @ atoms
    return coefficients, residual


def _limits(panel: Panel, options: Options) -> None:
    refuse_long_panel(panel, options)
    count = n_monomials(panel.n_variables, 2 * options.order)
    steps = min(count, panel.n_rows, options.n_scenarios or count)
    if steps > MOST_STEPS:
        raise DscenError(
            f'The method "ghtp" would take up to {steps:,} steps, one for each scenario, and its '
            f'limit is {MOST_STEPS:,}.\nAsk for fewer with -n (n_scenarios=), or use "omp".'
        )


def ghtp_scenarios(runner: Runner, options: Options) -> Scenarios:
    def select(vectors: Floats, mean: Floats) -> Integers:
        steps = min(len(mean), options.n_scenarios or len(mean))
        return graded_pursuit(vectors, mean, steps=steps, tol=options.tol)

    return row_baseline(runner, options, select)


METHOD = Method(ghtp_scenarios, dense_cost, {"n_scenarios", "tol"}, _limits)
