"""Stage 3: the distributed OMP loop. Steps run on the pool; a sweep refills it if they stall."""

from dataclasses import dataclass, replace

import numpy as np

from dscen.engine import Runner
from dscen.numerics.moments import Kernel, MomentSums, n_monomials
from dscen.numerics.moments.accuracy import EXACT
from dscen.numerics.moments.cholesky import WHITENED_FLOOR, orthonormal_basis
from dscen.numerics.moments.kernel import Terms
from dscen.numerics.moments.monomials import moment_matrix
from dscen.numerics.rows import Rows
from dscen.numerics.solvers.pursuit import Pursuit
from dscen.numerics.streams import priority_key
from dscen.numerics.threads import sharing
from dscen.passes import Scan
from dscen.passes.sweep import signed_sweep

MOST_SWEEPS = 60
_PATIENCE = 3
_MANY_MEANS = 800
"""From here on, the pursuit is mostly large matrix products."""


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
    terms, whitening = replace(scan.terms, degree=degree), scan.terms.whitening
    sequence = scan.sequence
    if _needs_pool(scan, degree):
        pool = scan.pool if pool is None else pool
        sums = MomentSums(scan.whitening, degree)
        sums.add(pool.values, pool.weights / pool.weights.sum())
        sequence = sums.sequence
    matrix = moment_matrix(sequence, whitening.rank, degree) if degree else np.ones((1, 1))
    return Kernel(terms, orthonormal_basis(matrix, floor=WHITENED_FLOOR, overwrite=True))


def _needs_pool(scan: Scan, degree: int) -> bool:
    return len(scan.sequence) < n_monomials(scan.terms.whitening.rank, 2 * degree)


def pursue(runner: Runner, scan: Scan, kernel: Kernel, seed: int) -> Selection:
    """Match the means of the kernel's terms, reading the panel again only where the pool fails."""
    goal = _Goal(scan, kernel.terms)
    if scan.whole and (len(scan.pool) <= kernel.basis.rank or not len(scan.others)):
        return goal.every_row(kernel)  # No row can be spared.
    if len(goal.means) >= _MANY_MEANS:
        with sharing():
            found = goal.pursue(Pursuit(kernel, goal.means, frugal=True), scan.pool)
        if found.gap <= EXACT / 2:
            return found
    pursuit = Pursuit(kernel, goal.means)
    if not scan.whole:
        return _swept(runner, goal, pursuit, seed)
    found = goal.pursue(pursuit, scan.pool)
    is_last_resort = found.gap > EXACT and len(scan.pool) <= len(goal.means)
    return goal.every_row(kernel) if is_last_resort else found


def _swept(runner: Runner, goal: "_Goal", pursuit: Pursuit, seed: int) -> Selection:
    """Refill the pool with the rows that the residual favours, until that stops helping."""
    found = goal.pursue(pursuit, goal.scan.pool)
    idle, size = 0, max(256, 2 * len(goal.means))
    for sweep in range(1, MOST_SWEEPS + 1):
        if found.gap <= EXACT / 2 or idle == _PATIENCE:
            break
        before = pursuit.error
        new = signed_sweep(runner, pursuit, size, priority_key(seed, sweep))
        pool = (found.pool + new.weighing(new.weights / goal.scan.total_weight)).merged()
        wider = _wider_kernel(goal.scan, found.kernel, pool)
        pursuit = Pursuit(wider, goal.means, found.atoms) if wider else pursuit
        found = goal.pursue(pursuit, pool)
        idle = 0 if wider or pursuit.error <= 0.99 * before else idle + 1
    return found


def _wider_kernel(scan: Scan, kernel: Kernel, pool: Rows) -> Kernel | None:
    """New rows may span directions that a basis from the pool lacked."""
    if not _needs_pool(scan, kernel.terms.degree):
        return None
    wider = build_kernel(scan, kernel.terms.degree, pool)
    return wider if wider.basis.rank > kernel.basis.rank else None


class _Goal:
    """The means that atoms must have, so that with the kept rows they have the panel's."""

    def __init__(self, scan: Scan, terms: Terms):
        self.scan, self._degree = scan, terms.degree
        # Less the kept rows' shares, the means are those of the other rows: still within reach.
        self.means = scan.means_of(terms) - scan.kept.weights @ terms(scan.kept.values)

    def gap(self, atoms: Rows) -> float:
        return self.scan.gap(self._degree, self.scan.kept + atoms)

    def every_row(self, kernel: Kernel) -> Selection:
        return Selection(kernel, self.scan.others, self.scan.pool, self.gap(self.scan.others))

    def pursue(self, pursuit: Pursuit, pool: Rows) -> Selection:
        # Atoms beyond the rank would only chase rounding noise.
        full = pursuit.kernel.basis.rank + pursuit.kernel.terms.n_features
        atoms = pursuit.run(pool, lambda a: self.gap(a) <= EXACT / (4 if len(a) >= full else 100))
        return Selection(pursuit.kernel, atoms, pool, self.gap(atoms))
