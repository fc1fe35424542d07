"""The paper's algorithm to the letter, and its baselines, which are for panels in memory."""

from dataclasses import replace

import numpy as np

from dscen.engine import Runner
from dscen.engine.panel import Panel
from dscen.engine.passes import Scan, ScanRequest, scan_panel
from dscen.engine.passes.sweep import classic_sweep
from dscen.errors import DscenError
from dscen.extraction.bases import build_kernel
from dscen.extraction.options import Method, Options, refuse_too_many_moments
from dscen.extraction.resources import Job
from dscen.extraction.result import from_points, from_rows
from dscen.numerics import baselines, steps
from dscen.numerics.arrays import Floats
from dscen.numerics.moments import Kernel, n_monomials, vandermonde
from dscen.numerics.moments.monomials import mismatch
from dscen.numerics.moments.whitening import raw_moments
from dscen.numerics.rows import Rows
from dscen.numerics.solvers.pursuit import ClassicPursuit
from dscen.numerics.solvers.simplex import simplex_weights
from dscen.results.scenarios import Scenarios

POOL_SIZE = 20_000
"""This many of the farthest rows, and as many random ones, which reach the inner clusters."""
_STEPS_PER_SWEEP = 256
_TIE = 1e-11
MOST_ROWS = 1_000_000
MOST_VALUES = 120_000_000
"""Rows times moments: 0.96 GB, and enough for the paper's largest case."""
_ROWS_AT_ONCE = 2048
MOST_GHTP_STEPS = 2000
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


def paper_weights(scan: Scan, points: Floats) -> Floats:
    """The optimum of the paper's simplex problem, which is set in raw monomials."""
    with np.errstate(over="ignore", invalid="ignore"):
        target = raw_moments(scan.whitening, scan.sequence, scan.order)
    design = vandermonde(points, 2 * scan.order)
    if not (np.isfinite(target).all() and np.isfinite(design).all()):
        raise DscenError(
            f"This method fits raw monomials of degree {2 * scan.order}, which overflow floating "
            'point here. Rescale the variables, or use the method "omp".'
        )
    return simplex_weights(design, target)


def scan_request(options: Options) -> ScanRequest:
    return ScanRequest(options.order, n_random=POOL_SIZE, n_extreme=POOL_SIZE)


def select_pivots(runner: Runner, options: Options, scan: Scan, kernel: Kernel) -> Rows:
    """Run ahead on the pool, then keep the steps up to the first that the panel overrules."""
    most = options.n_scenarios or kernel.basis.rank
    # At the start h is 1 everywhere, and the tie goes to the first row.
    block = next(Runner(runner.panel).blocks())
    first = Rows(block.positions()[:1], block.values[:1], np.ones(1))
    pursuit = ClassicPursuit(kernel, scan.target, first, tol=options.tol, most=most)
    pool = scan.pool
    if scan.whole and not pursuit.finished:
        pursuit.run_ahead(pool, most)
        return pursuit.pivots
    # Each sweep adds many rows to the pool where they are cheap to score.
    size = max(1, 24 * POOL_SIZE // max(runner.panel.n_variables, 12))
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


CLASSIC = Method(classic_scenarios, _classic_cost, lambda name: name in ("n_scenarios", "tol"))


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


def row_baseline(runner: Runner, options: Options) -> Scenarios:
    """Weigh the rows that "maxvol" or "ghtp" picks, given φ of all distinct rows."""
    scan = scan_panel(runner, ScanRequest(options.order, n_random=runner.panel.n_rows))
    rows = scan.sample[np.argsort(scan.sample.positions)]
    with runner.stage("basis"):
        kernel = build_kernel(scan, 2 * options.order)
        rank = min(kernel.basis.rank, len(rows))
        vectors = np.empty((len(rows), rank))
        for first in range(0, len(rows), _ROWS_AT_ONCE):
            steps.tell(first, len(rows), next_work=min(_ROWS_AT_ONCE, len(rows)) * rank**2)
            some = slice(first, first + _ROWS_AT_ONCE)
            vectors[some] = kernel(rows.values[some])[:, :rank]
    with runner.stage("selection"):
        most = min(rank, options.n_scenarios or rank)
        if options.method == "maxvol":
            atoms = rows[baselines.maximum_volume_rows(vectors, most)]
        else:
            mean = kernel.evaluate(scan.target)[:rank]
            atoms = rows[baselines.graded_pursuit(vectors, mean, n_steps=most, tol=options.tol)]
    del vectors, kernel
    with runner.stage("weights"):
        atoms = atoms.weighing(paper_weights(scan, atoms.values))
    return from_rows(runner, options, scan, atoms, rank=rank)


MAXVOL = Method(row_baseline, dense_cost, lambda name: name == "n_scenarios", refuse_long_panel)


def _ghtp_limits(panel: Panel, options: Options) -> None:
    refuse_long_panel(panel, options)
    count = n_monomials(panel.n_variables, 2 * options.order)
    n_steps = min(count, panel.n_rows, options.n_scenarios or count)
    if n_steps > MOST_GHTP_STEPS:
        raise DscenError(
            f'The method "ghtp" would take up to {n_steps:,} steps, one for each scenario, and its '
            f'limit is {MOST_GHTP_STEPS:,}.\nAsk for fewer with -n (n_scenarios=), or use "omp".'
        )


GHTP = Method(row_baseline, dense_cost, lambda name: name in ("n_scenarios", "tol"), _ghtp_limits)


def lasserre_scenarios(runner: Runner, options: Options) -> Scenarios:
    baselines.load_solver()
    scan = scan_panel(runner, ScanRequest(options.order))
    with runner.stage("basis"):
        rank = build_kernel(scan, 2 * options.order).basis.rank
    with runner.stage("selection"):
        measure = _flat_measure(scan, options)
    whitening, weights = scan.whitening, measure.weights / measure.weights.sum()
    points = whitening.anchor + (
        whitening.shift + measure.points @ whitening.factor[:, whitening.kept].T
    )
    points = points[:, np.argsort(whitening.columns)]
    ascending = np.lexsort(points.T[::-1])
    found = mismatch(
        scan.scaling.standardise(points), weights, scan.standard_moments, options.order
    )
    stats = {"rank": rank, "notes": [f"The moment matrix is flat at degree {measure.degree}."]}
    stats["total_weight"] = scan.total_weight
    return from_points(runner, options, points[ascending], weights[ascending], found, stats)


def _lasserre_limits(panel: Panel, options: Options) -> None:
    n_variables, order = panel.n_variables, options.order
    refuse_long_panel(panel, options)
    if not baselines.extension_degrees(n_variables, order):
        raise DscenError(
            f'With {n_variables} variables at order {order}, the method "lasserre" needs a moment '
            f"matrix of {n_monomials(n_variables, order + 1):,} rows or more, and its limit is "
            f"{baselines.LARGEST_MATRIX}: 10 variables at order 1, or 5 at order 2.\n"
            'Choose fewer variables or a lower order, or use the method "omp".'
        )


def _flat_measure(scan: Scan, options: Options) -> baselines.AtomicMeasure:
    n_variables = scan.whitening.rank
    if n_variables == 0:
        return baselines.AtomicMeasure(np.empty((1, 0)), np.ones(1), options.order)
    measure = baselines.atomic_measure(scan.target, n_variables, options.order, seed=options.seed)
    if measure is None:
        highest = baselines.extension_degrees(n_variables, options.order)[-1]
        raise DscenError(
            'The method "lasserre" found no flat extension of the moment matrix up to degree '
            f"{highest}, so it has no atoms to return.\n"
            'Try another seed, fewer variables or a lower order, or use the method "omp".'
        )
    return measure


LASSERRE = Method(lasserre_scenarios, dense_cost, limits=_lasserre_limits)
