"""The paper's algorithm to the letter, in few passes."""

import numpy as np

from dscen.arrays import Floats
from dscen.errors import DscenError
from dscen.methods.assembly import from_rows
from dscen.methods.options import Options
from dscen.methods.selection import build_kernel
from dscen.numerics.classic_pursuit import ClassicPursuit
from dscen.numerics.frame import raw_moments
from dscen.numerics.kernel import Kernel
from dscen.numerics.monomials import vandermonde
from dscen.numerics.rows import Rows
from dscen.numerics.simplex import simplex_weights
from dscen.passes.runner import Runner
from dscen.passes.scan import ScanRequest, scan_panel
from dscen.passes.scan_result import Scan
from dscen.passes.sweep import classic_sweep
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


def paper_weights(scan: Scan, points: Floats) -> Floats:
    """The optimum of the paper's simplex problem, which is set in raw monomials."""
    with np.errstate(over="ignore", invalid="ignore"):
        target = raw_moments(scan.terms.frame, scan.sequence, scan.order)
    design = vandermonde(points, 2 * scan.order)
    if not (np.isfinite(target).all() and np.isfinite(design).all()):
        raise DscenError(
            f"This method fits raw monomials of degree {2 * scan.order}, which overflow floating "
            'point here. Rescale the variables, or use the method "omp".'
        )
    return simplex_weights(design, target)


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
