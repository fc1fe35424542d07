"""Stage 3: the distributed OMP loop. Steps run on the pool; a sweep refills it if they stall."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from dscen.numerics.accuracy import EXACT
from dscen.numerics.cholesky import WHITENED_FLOOR, orthonormal_basis
from dscen.numerics.kernel import Kernel
from dscen.numerics.monomials import moment_matrix, n_monomials
from dscen.numerics.pursuit import Pursuit
from dscen.numerics.rows import Rows, random_key
from dscen.numerics.tiles import MomentSums
from dscen.passes.runner import Runner
from dscen.passes.scan_result import Scan
from dscen.passes.sweep import signed_sweep

MOST_SWEEPS = 60
_PATIENCE = 3


@dataclass(frozen=True)
class Selection:
    """Atoms that, with the kept rows at their own shares, have the means that the kernel spans."""

    kernel: Kernel
    atoms: Rows
    pool: Rows
    gap: float
    """The worst error of those means, on the scale of `EXACT`."""


def build_kernel(scan: Scan, degree: int, pool: Rows | None = None) -> Kernel:
    """The kernel of the monomials up to `degree`: from the panel's M, or else from the pool's."""
    terms, frame = replace(scan.terms, degree=degree), scan.terms.frame
    sequence = scan.sequence
    if _needs_pool(scan, degree):
        pool = scan.pool if pool is None else pool
        sums = MomentSums(frame, degree)
        sums.add(pool.values, pool.weights / pool.weights.sum())
        sequence = sums.sequence
    matrix = moment_matrix(sequence, frame.rank, degree)
    return Kernel(terms, orthonormal_basis(matrix, floor=WHITENED_FLOOR))


def _needs_pool(scan: Scan, degree: int) -> bool:
    return len(scan.sequence) < n_monomials(scan.terms.frame.rank, 2 * degree)


def pursue(runner: Runner, scan: Scan, kernel: Kernel, seed: int) -> Selection:
    """Match the means of the kernel's terms, reading the panel again only where the pool fails."""
    degree, pool = kernel.terms.degree, scan.pool
    measure = gap_measure(scan, degree)

    def gap(atoms: Rows) -> float:
        return measure(scan.kept + atoms)

    # Less the kept rows' shares, the means are those of the other rows: still within reach.
    target = scan.means_of(kernel.terms) - scan.kept.weights @ kernel.terms(scan.kept.values)
    if scan.whole and (len(pool) <= kernel.basis.rank or not len(scan.others)):
        return Selection(kernel, scan.others, pool, gap(scan.others))  # No row can be spared.

    def good_enough(atoms: Rows) -> bool:
        # Atoms beyond the rank would only chase rounding noise.
        full = len(atoms) >= kernel.basis.rank + kernel.terms.n_features
        return gap(atoms) <= (EXACT / 4 if full else EXACT / 100)

    pursuit = Pursuit(kernel, target)
    atoms, idle = pursuit.run(pool, good_enough), 0
    for sweep in range(1, MOST_SWEEPS + 1):
        if gap(atoms) <= EXACT / 2 or scan.whole or idle == _PATIENCE:
            break
        before = pursuit.error
        size = max(256, 2 * len(target))
        found = signed_sweep(runner, pursuit, size, int(random_key(seed, sweep)))
        pool = (pool + found.weighing(found.weights / scan.total_weight)).merged()
        if _needs_pool(scan, degree):
            # The new rows may span directions that the pool's basis lacked.
            wider = build_kernel(scan, degree, pool)
            if wider.basis.rank > kernel.basis.rank:
                kernel, pursuit, before = wider, Pursuit(wider, target, atoms), np.inf
        atoms = pursuit.run(pool, good_enough)
        idle = idle + 1 if pursuit.error > 0.99 * before else 0
    if gap(atoms) > EXACT and scan.whole and len(pool) <= len(target):
        atoms = scan.others
    return Selection(kernel, atoms, pool, gap(atoms))


def gap_measure(scan: Scan, degree: int) -> Callable[[Rows], float]:
    """The worst error of a set's means up to this degree, on the scale of `EXACT`."""
    return scan.mean_gap if degree == 1 else lambda atoms: scan.mismatch(atoms).worst
