"""The paper's algorithm to the letter, in few passes."""

from dataclasses import replace

import numpy as np

from dscen.engine import Runner
from dscen.engine.passes import Scan, ScanRequest, scan_panel
from dscen.engine.passes.sweep import classic_sweep
from dscen.extraction.matching import Job, Method, Options, build_kernel, from_rows
from dscen.extraction.matching.result import paper_weights
from dscen.numerics.moments import Kernel
from dscen.numerics.rows import Rows
from dscen.numerics.solvers.classic_pursuit import ClassicPursuit
from dscen.results.scenarios import Scenarios

POOL_SIZE = 20_000
"""This many of the farthest rows, and as many random ones, which reach the inner clusters."""
_STEPS_PER_SWEEP = 256
_TIE = 1e-11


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


def _cost(job: Job, options: Options) -> Job:
    sweeps = 4 + job.n_moments // 40 if job.n_rows > POOL_SIZE else 0
    return replace(job, pool_rows=4 * POOL_SIZE, n_sweeps=sweeps)


METHOD = Method(classic_scenarios, _cost, {"n_scenarios", "tol"})
