"""Stage 3: the distributed OMP loop. Steps run on the pool; a sweep refills it if they stall."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

from dscen.engine.passes import Scan
from dscen.extraction.bases import basis_needs_pool, build_kernel
from dscen.numerics.moments import Kernel
from dscen.numerics.moments.kernel import Terms
from dscen.numerics.moments.monomials import EXACT
from dscen.numerics.rows import Rows
from dscen.numerics.solvers.pursuit import Pursuit
from dscen.numerics.streams import priority_key
from dscen.numerics.threads import sharing

Sweep: TypeAlias = Callable[[Pursuit, int, int], Rows]
"""Reads the panel again. Given a pursuit, a number of rows and a random key, it returns rows on
which the pursuit's residual is positive, with the weights that they have in the panel."""

MOST_SWEEPS = 60
_MOST_IDLE_SWEEPS = 3
_MANY_MEANS = 800
"""From here on, the pursuit is mostly large matrix products."""


@dataclass(frozen=True)
class Match:
    """Atoms that, with the kept rows at their own shares, have the means that the kernel spans."""

    kernel: Kernel
    atoms: Rows
    pool: Rows
    gap: float
    """The worst error of those means, on the scale of `EXACT`."""


def match_means(scan: Scan, kernel: Kernel, seed: int, sweep: Sweep | None) -> Match:
    """Match the means of the kernel's terms, reading the panel again only where the pool fails."""
    target = _Target(scan, kernel.terms)
    is_needed_whole = scan.whole and (len(scan.pool) <= kernel.basis.rank or not len(scan.others))
    if is_needed_whole or not len(scan.pool):
        return target.every_row(kernel)  # No row can be spared.
    if kernel.basis.rank >= _MANY_MEANS:
        with sharing():
            found = target.pursue(Pursuit(kernel, target.means, frugal=True), scan.pool)
        if found.gap <= EXACT / 2:
            return found
    pursuit = Pursuit(kernel, target.means)
    found = target.pursue(pursuit, scan.pool)
    if scan.whole:
        is_last_resort = found.gap > EXACT and len(scan.pool) <= len(target.means)
        return target.every_row(kernel) if is_last_resort else found
    if sweep is None:
        return found
    return _with_sweeps(target, pursuit, found, seed, sweep)


def _with_sweeps(
    target: "_Target", pursuit: Pursuit, found: Match, seed: int, sweep: Sweep
) -> Match:
    """Refill the pool with the rows that the residual favours, until that stops helping."""
    n_idle, size = 0, max(256, 2 * len(target.means))
    for number in range(1, MOST_SWEEPS + 1):
        if found.gap <= EXACT / 2 or n_idle == _MOST_IDLE_SWEEPS:
            break
        before = pursuit.error
        new = sweep(pursuit, size, priority_key(seed, number))
        new = new[~target.scan.is_fixed(new.values)]
        pool = (found.pool + new.weighing(new.weights / target.scan.total_weight)).merged()
        wider = _wider_kernel(target.scan, found.kernel, pool)
        if wider:
            pursuit = Pursuit(wider, target.means, found.atoms)
        found = target.pursue(pursuit, pool)
        n_idle = 0 if wider or pursuit.error <= 0.99 * before else n_idle + 1
    return found


def _wider_kernel(scan: Scan, kernel: Kernel, pool: Rows) -> Kernel | None:
    """Build a new kernel if new rows span directions that a basis from the pool lacked."""
    if not basis_needs_pool(scan, kernel.terms.degree):
        return None
    wider = build_kernel(scan, kernel.terms.degree, pool, kernel.basis.rank)
    return wider if wider.basis.rank > kernel.basis.rank else None


class _Target:
    """The means that atoms must have, so that with the kept rows they have the panel's."""

    def __init__(self, scan: Scan, terms: Terms):
        self.scan, self._degree = scan, terms.degree
        # Less the kept rows' shares, the means are those of the other rows, which atoms can have.
        self.means = scan.means_of(terms) - scan.kept.weights @ terms(scan.kept.values)

    def gap(self, atoms: Rows) -> float:
        return self.scan.gap(self._degree, self.scan.kept + atoms)

    def every_row(self, kernel: Kernel) -> Match:
        return Match(kernel, self.scan.others, self.scan.pool, self.gap(self.scan.others))

    def pursue(self, pursuit: Pursuit, pool: Rows) -> Match:
        rank = pursuit.kernel.basis.rank + pursuit.kernel.terms.n_features

        def is_good_enough(atoms: Rows) -> bool:
            # Atoms beyond the rank would only chase rounding noise.
            return self.gap(atoms) <= EXACT / (4 if len(atoms) >= rank else 100)

        atoms = pursuit.run(pool, is_good_enough)
        return Match(pursuit.kernel, atoms, pool, self.gap(atoms))
