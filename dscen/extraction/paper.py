"""The paper's algorithm to the letter, and its two baselines that choose rows.

"maxvol" is greedy maximum-volume selection (approximate Fekete points). "ghtp" is the graded hard
thresholding pursuit of Bouchot, Foucart and Hitczenko. Both hold all rows in memory.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy.linalg

from dscen.engine import Runner
from dscen.engine.panel import Panel
from dscen.engine.passes import Scan, ScanRequest, scan_panel
from dscen.engine.passes.sweep import classic_sweep
from dscen.errors import DscenError
from dscen.extraction.bases import build_kernel
from dscen.extraction.options import Method, Options, refuse_too_many_moments
from dscen.extraction.resources import Job
from dscen.extraction.result import from_rows, paper_weights
from dscen.numerics import steps
from dscen.numerics.arrays import Floats, Integers
from dscen.numerics.moments import Kernel, n_monomials
from dscen.numerics.rows import Rows
from dscen.numerics.solvers.pursuit import ClassicPursuit
from dscen.results.scenarios import Scenarios

POOL_SIZE = 20_000
"""This many of the farthest rows, and as many random ones, which reach the inner clusters."""
_STEPS_PER_SWEEP = 256
_TIE = 1e-11
MOST_ROWS = 1_000_000
MOST_VALUES = 120_000_000
"""Rows times moments: 0.96 GB, and enough for the paper's largest case."""
_TILE_ROWS = 2048
MOST_STEPS = 2000
"""Each step solves a new least-squares problem, so the work grows as the steps' third power."""


def classic_scenarios(runner: Runner, options: Options) -> Scenarios:
    scan = scan_panel(runner, scan_request(options))
    with runner.stage("basis"):
        kernel = build_kernel(scan, 2 * options.order)
    with runner.stage("selection"):
        pivots = select_pivots(runner, options, scan, kernel)
    with runner.stage("weights"):
        atoms = pivots.weighing(paper_weights(scan, pivots.values))
    order = pivots.positions.tolist()
    return from_rows(runner, options, scan, atoms, rank=kernel.basis.rank, pivots=order)


def scan_request(options: Options) -> ScanRequest:
    return ScanRequest(options.order, n_random=POOL_SIZE, n_extreme=POOL_SIZE)


def sweep_size(n_variables: int) -> int:
    """The rows that each sweep adds to the pool: many where they are cheap to score."""
    return max(1, 24 * POOL_SIZE // max(n_variables, 12))


def select_pivots(runner: Runner, options: Options, scan: Scan, kernel: Kernel) -> Rows:
    """Run ahead on the pool, then keep the steps up to the first that the panel overrules."""
    most = options.n_scenarios or kernel.basis.rank
    # At the start h is 1 everywhere, and the tie goes to the first row.
    pursuit = ClassicPursuit(kernel, scan.target, scan.first, tol=options.tol, most=most)
    pool = scan.pool
    if (scan.whole or len(scan.extremes) < POOL_SIZE) and not pursuit.finished:
        pursuit.run_ahead(pool, most)  # The pool has every distinct row.
        return pursuit.pivots
    size = sweep_size(runner.panel.n_variables)
    while not pursuit.finished:
        confirmed = len(pursuit.pivots)
        polynomials, peaks = pursuit.run_ahead(pool, _STEPS_PER_SWEEP)
        excess, winners, near = classic_sweep(runner, scan.terms, polynomials / peaks, size)
        taken = pursuit.pivots.values[confirmed:]
        same = np.zeros(len(peaks), dtype=bool)
        same[: len(taken)] = (winners.values[: len(taken)] == taken).all(axis=1)
        overruled = np.flatnonzero((excess > 1 + _TIE) & ~same)
        if len(overruled):
            pursuit.rewind(confirmed + overruled[0])
            pursuit.push(winners[overruled[:1]])
        elif len(taken) < len(peaks):
            break  # No row of the panel adds anything.
        pool = (pool + winners[excess > 0] + near).merged()
    return pursuit.pivots


def _classic_cost(job: Job, options: Options) -> Job:
    sweeps = 4 + job.n_moments // 40 if job.n_rows > POOL_SIZE else 0
    return replace(job, pool_rows=4 * POOL_SIZE, n_sweeps=sweeps)


CLASSIC = Method(classic_scenarios, _classic_cost, {"n_scenarios", "tol"})


def refuse_long_panel(panel: Panel, options: Options) -> None:
    refuse_too_many_moments(panel.n_variables, options.order)
    count = n_monomials(panel.n_variables, 2 * options.order)
    most = min(MOST_ROWS, MOST_VALUES // count)
    if panel.n_rows > most:
        raise DscenError(
            f'The panel has {panel.n_rows:,} rows, and the method "{options.method}" takes at most '
            f"{most:,} with {count:,} moments: it is a baseline for panels in memory.\n"
            'Use the method "omp", which takes any number of rows.'
        )


def dense_cost(job: Job, options: Options) -> Job:
    return replace(job, dense_rows=3 * job.n_rows)


def row_baseline(
    runner: Runner, options: Options, select: Callable[[Floats, Floats], Integers]
) -> Scenarios:
    """Weigh the rows that `select` picks, given φ of all distinct rows and the mean of φ."""
    scan = scan_panel(runner, ScanRequest(options.order, n_random=runner.panel.n_rows))
    rows = scan.sample[np.argsort(scan.sample.positions)]
    with runner.stage("basis"):
        kernel = build_kernel(scan, 2 * options.order)
        rank = min(kernel.basis.rank, len(rows))
        vectors = np.empty((len(rows), rank))
        for first in range(0, len(rows), _TILE_ROWS):
            steps.tell(first, len(rows), next_work=min(_TILE_ROWS, len(rows)) * rank**2)
            tile = slice(first, first + _TILE_ROWS)
            vectors[tile] = kernel(rows.values[tile])[:, :rank]
    with runner.stage("selection"):
        atoms = rows[select(vectors, kernel.evaluate(scan.target)[:rank])]
    del vectors, kernel
    with runner.stage("weights"):
        atoms = atoms.weighing(paper_weights(scan, atoms.values))
    return from_rows(runner, options, scan, atoms, rank=rank)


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


MAXVOL = Method(maxvol_scenarios, dense_cost, {"n_scenarios"}, refuse_long_panel)


def graded_pursuit(vectors: Floats, target: Floats, *, n_steps: int, tol: float) -> Integers:
    """At most `n_steps` rows of `vectors`, ascending, whose span comes close to `target`.

    Step n takes a gradient step, keeps the n largest coefficients and fits them by least squares,
    so it can drop a row that an earlier step took. It stops at a relative residual of `tol`.
    """
    # The unit step presumes rows of unit length. On raw monomials it overshoots by many powers of
    # ten, and the rows kept are just the longest ones.
    lengths = np.sqrt(np.einsum("ij,ij->i", vectors, vectors))
    support, coefficients, residual = np.empty(0, dtype=np.int64), np.empty(0), target
    for size in range(1, n_steps + 1):
        steps.tell(size - 1, n_steps, next_work=8 * vectors.size + size**2 * len(target))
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


def _ghtp_limits(panel: Panel, options: Options) -> None:
    refuse_long_panel(panel, options)
    count = n_monomials(panel.n_variables, 2 * options.order)
    n_steps = min(count, panel.n_rows, options.n_scenarios or count)
    if n_steps > MOST_STEPS:
        raise DscenError(
            f'The method "ghtp" would take up to {n_steps:,} steps, one for each scenario, and its '
            f'limit is {MOST_STEPS:,}.\nAsk for fewer with -n (n_scenarios=), or use "omp".'
        )


def ghtp_scenarios(runner: Runner, options: Options) -> Scenarios:
    def select(vectors: Floats, mean: Floats) -> Integers:
        n_steps = min(len(mean), options.n_scenarios or len(mean))
        return graded_pursuit(vectors, mean, n_steps=n_steps, tol=options.tol)

    return row_baseline(runner, options, select)


GHTP = Method(ghtp_scenarios, dense_cost, {"n_scenarios", "tol"}, _ghtp_limits)
