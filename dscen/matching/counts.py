"""What a count of scenarios can hold exactly."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import lapack

from dscen.engine import Runner
from dscen.matching.method import MOST_MOMENTS
from dscen.matching.selection import Selection, build_kernel, pursue
from dscen.numerics.moments import Kernel, n_monomials
from dscen.numerics.tails.costs import monomial_products
from dscen.passes import Scan

_FEW_MOMENTS = 1000
"""Up to this many, the pool's moment matrix takes no time to form."""


def degrees(order: int) -> list[int]:
    """Those up to which moments may be held, from all of them down to none."""
    return [*range(2 * order, 0, -2), 1, 0]


@dataclass(frozen=True)
class Reach:
    """The atoms that each degree takes, and the kernels of those that the count may reach."""

    ranks: dict[int, int]
    """Where no kernel was built, an upper bound."""
    kernels: list[Kernel]


def find_reach(scan: Scan, room: float, n_rows: int) -> Reach:
    """Factor moment matrices from the highest degree down, until `room` atoms are sure to do."""
    ranks, kernels, width = {}, [], len(scan.scaling.scale)
    for degree in degrees(scan.order):
        count = n_monomials(width, degree)
        if degree > 1 and count > MOST_MOMENTS:
            ranks[degree] = min(count, n_rows)
            continue
        bound = replace(scan.terms, degree=degree).n_monomials
        ranks[degree] = min(bound, len(scan.sample) if scan.whole else n_rows)
        if room < bound > _FEW_MOMENTS and _has_more_independent_rows(scan, degree, int(room)):
            continue
        kernel = build_kernel(scan, degree)
        ranks[degree] = kernel.basis.rank
        kernels += [kernel] * (kernel.basis.rank <= room)
        if bound <= room:
            break
    return Reach(ranks, kernels)


def _has_more_independent_rows(scan: Scan, degree: int, count: int) -> bool:
    """A proof that the rank exceeds `count`, from about that many rows of the pool."""
    size = min(len(scan.pool), count + count // 4 + 64)
    rows = scan.pool.values[np.linspace(0, len(scan.pool) - 1, size).astype(int)]
    gram = monomial_products(scan.terms.points(rows), np.ones(degree + 1))
    lengths = np.sqrt(np.diag(gram))
    return bool(lapack.dpstrf(gram / lengths / lengths[:, None], tol=1e-10)[2] > count)


def hold_most(runner: Runner, scan: Scan, reach: Reach, room: float, seed: int) -> Selection:
    """Match the moments up to the highest degree whose atoms fit the room."""
    for kernel in reach.kernels:
        selection = pursue(runner, scan, kernel, seed)
        # Independent atoms prove a rank that rounding, or the pool, hid from the factorisation.
        n_atoms = len(selection.atoms) - scan.terms.n_features
        reach.ranks[kernel.terms.degree] = max(selection.kernel.basis.rank, n_atoms)
        if n_atoms <= room:
            break
    return selection
