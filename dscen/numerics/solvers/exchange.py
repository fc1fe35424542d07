"""Choosing a few of some candidate atoms, to minimise a quadratic cost while equalities hold.

One tableau holds everything about the optimum on the current atoms:

- between two atoms, minus the projected inverse Hessian;
- between an atom and a candidate, the weight that the atom gives up per unit of the candidate's;
- between two candidates, the Hessian that remains;
- as values, each atom's optimal weight, and minus each candidate's gradient.

So the worth of every addition, removal and swap can be read off, and making one is a sweep.
"""

import numpy as np
from scipy.linalg import qr, solve_triangular

from dscen.numerics import dense
from dscen.numerics.arrays import Flags, Floats, Integers
from dscen.numerics.compiled import compiled
from dscen.numerics.solvers.simplex import RANK_TOLERANCE
from dscen.numerics.solvers.spanning import Spanning
from dscen.numerics.solvers.tableau import Tableau


class Exchange:
    """Minimises wᵀ(gram + ridge·I)w over w ≥ 0, and keeps `w @ held` as it is.

    The first `len(weights)` candidates start as the atoms, with these weights of 0 or more.
    """

    def __init__(self, gram: Floats, ridge: float, held: Floats, weights: Floats):
        count, size = len(gram), len(weights)
        self._order, rank, trades, self._usable = _trades(held, size)
        self._weights = np.append(weights, np.zeros(count - size))[self._order]
        self._active = np.arange(count) < size
        self._size, self._rank = size, rank
        # An atom that the equalities cannot spare has a diagonal of zero, but for rounding.
        self._least_slack = 1e-18 / ridge
        hessian = dense.submatrix(gram, self._order)
        hessian[np.diag_indices(count)] += ridge
        # The first `rank` atoms alone have no freedom: each other row displaces a mix of them.
        basic, other = slice(rank), slice(rank, None)
        origin = self._weights[basic] + trades @ self._weights[other]
        dense.subtract_product(hessian[basic, other], hessian[basic, basic], trades)
        dense.subtract_lower(hessian[other, other], hessian[other, basic], trades)
        dense.subtract_lower(hessian[other, other], trades.T, hessian[basic, other])
        values = np.append(origin, -origin @ hessian[basic, other])
        hessian[other, basic], hessian[basic, basic] = trades.T, 0.0
        self._tableau = Tableau(hessian, values)
        if size > rank:
            self._tableau.sweep_block(slice(rank, size))
        self._settle()

    @property
    def weights(self) -> Floats:
        """Of all candidates."""
        return self._weights[np.argsort(self._order)]

    def grow(self, size: int, least_gain: float) -> None:
        """Add the candidate that lowers the cost most, again and again, up to `size` atoms."""
        for _ in range(3 * (size - self._size)):
            values, diagonal = self._tableau.values, self._tableau.diagonal
            gains = _ratio(values**2, diagonal, self._inviting() & (diagonal > 0), 0.0)
            best = int(gains.argmax())
            if self._size >= size or gains[best] <= least_gain:
                return
            self._toggle(best)
            self._settle()

    def prune(self, size: int) -> None:
        """Remove the atom whose loss costs least, again and again, down to `size` atoms."""
        # The cheapest removal never makes a weight negative: an atom that reached zero on the way
        # would be cheaper still.
        while self._size > max(size, self._rank):
            slack = -self._tableau.diagonal
            spare = self._active & (slack > self._least_slack)
            if not spare.any():
                return
            self._toggle(int(_ratio(self._tableau.values**2, slack, spare, np.inf).argmin()))
            self._settle()

    def swap(self, size: int, rounds: int, least_gain: float) -> None:
        """Swap candidates for atoms while that pays. Each round prices all, and tries the best."""
        for _ in range(rounds):
            candidates, atoms = np.flatnonzero(self._inviting()), np.flatnonzero(self._active)
            gains = self._swap_gains(self._tableau.block(candidates, atoms), candidates, size)
            best = np.argsort(-gains, kind="stable")[: min(12, np.sum(gains > least_gain))]
            if not len(best):
                return
            for k in candidates[best]:
                row = self._tableau.row(k)[self._active][None]
                if self._swap_gains(row, np.array([k]), size)[0] > gains[best[-1]] / 2:
                    self._toggle(k)
                    self._settle()
                    self.prune(size)

    def _swap_gains(self, rows: Floats, candidates: Integers, size: int) -> Floats:
        values, diagonal, atoms = self._tableau.values, self._tableau.diagonal, self._active
        gains, state = np.zeros(len(candidates)), (values[atoms], diagonal[atoms])
        own = (values[candidates], diagonal[candidates])
        _swap_gains(np.ascontiguousarray(rows), *own, *state, self._size >= size, gains)
        return gains

    def _inviting(self) -> Flags:
        return self._usable & ~self._active & (self._tableau.values > 0)

    def _toggle(self, k: int) -> None:
        leaving = bool(self._active[k])
        self._tableau.sweep(k, back=leaving)
        self._active[k] = not leaving
        self._size += -1 if leaving else 1

    def _settle(self) -> None:
        """Move the weights to the optimum, dropping each atom that reaches zero on the way."""
        while True:
            optimum = self._tableau.values * self._active
            (falling,) = (np.maximum(optimum, self._tableau.diagonal) < 0).nonzero()
            if not len(falling) or self._size <= self._rank:
                self._weights = np.maximum(optimum, 0.0)
                return
            reach = self._weights[falling] / (self._weights[falling] - optimum[falling])
            self._weights = np.maximum(self._weights + reach.min() * (optimum - self._weights), 0.0)
            self._toggle(falling[reach.argmin()])


def _ratio(top: Floats, bottom: Floats, where: Flags, elsewhere: float) -> Floats:
    return np.where(where, top / np.where(where, bottom, 1.0), elsewhere)


def _trades(held: Floats, size: int) -> tuple[Integers, int, Floats, Flags]:
    """Put independent atoms first, and write each later row as a mix of them, where it is one."""
    lengths = np.sqrt(np.einsum("ij,ij->i", held, held))
    if spanning := Spanning.among(held, lengths, size):
        return spanning.order, held.shape[1], spanning.mixes(), np.ones(len(held), dtype=bool)
    unit = held / lengths[:, None]
    q, r, pivots = qr(unit[:size].T, mode="economic", pivoting=True, check_finite=False)
    rank = int(np.count_nonzero(np.abs(np.diag(r)) > RANK_TOLERANCE / 10))
    order = np.append(pivots, np.arange(size, len(held)))
    basis, others = q[:, :rank], unit[order[rank:]].T
    parts = basis.T @ others
    usable = order < size
    usable[rank:] |= np.linalg.norm(others - basis @ parts, axis=0) < RANK_TOLERANCE
    trades = solve_triangular(r[:rank, :rank], parts, check_finite=False)
    return order, rank, trades * lengths[order[rank:]] / lengths[order[:rank], None], usable


@compiled
def _swap_gains(
    rows: Floats,
    pulls: Floats,
    curvatures: Floats,
    weights: Floats,
    diagonal: Floats,
    full: bool,
    gains: Floats,
) -> None:
    """What each candidate gains, up to the first atom that it empties, or less a removal's cost.

    `rows` has the tableau's entries between the candidates and the atoms.
    """
    for i in range(len(rows)):
        pull, curvature = pulls[i], curvatures[i]
        if pull <= 0.0 or curvature <= 0.0:
            continue
        step = reach = pull / curvature
        loss = np.inf if full else 0.0
        for j in range(len(weights)):
            trade = rows[i, j]
            if trade * reach > weights[j] and trade > 0.0:
                reach = weights[j] / trade
            rest = weights[j] - trade * step
            left, slack = rest * rest * curvature, trade * trade - diagonal[j] * curvature
            if left < loss * slack:
                loss = left / slack
        gains[i] = reach * (2.0 * pull - reach * curvature) - (0.0 if reach < step else loss)
