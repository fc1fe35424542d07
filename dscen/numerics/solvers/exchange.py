"""Choosing a few of some candidate atoms, to minimise a quadratic cost while equalities hold.

One tableau holds everything about the optimum on the current atoms:

- between two atoms, minus the projected inverse Hessian;
- between an atom and a candidate, the weight that the atom gives up per unit of the candidate's;
- between two candidates, the Hessian that remains;
- as values, each atom's optimal weight, and minus each candidate's gradient.

So the worth of every addition, removal and swap can be read off, and making one is a sweep.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_solve, cholesky, lapack, qr, solve_triangular

from dscen.numerics import dense
from dscen.numerics.arrays import Flags, Floats, Integers
from dscen.numerics.compiled import compiled
from dscen.numerics.solvers.simplex import RANK_TOLERANCE

_DELAY, _LARGE = 64, 4000
"""A matrix of more rows than that comes from main memory, so twice as many updates wait."""
_LEAST_WIDTH = 200
_CLEARLY_INDEPENDENT = 1e-6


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
        hessian, atoms = gram.copy(), self._order[:size]  # The other candidates keep their places.
        hessian[:size] = gram[atoms]
        hessian[:, :size] = hessian.take(atoms, axis=1)
        hessian[np.diag_indices(count)] += ridge
        # The first `rank` atoms alone have no freedom: each other row displaces a mix of them.
        basic, other = slice(rank), slice(rank, None)
        origin = self._weights[basic] + trades @ self._weights[other]
        dense.subtract_product(hessian[basic, other], hessian[basic, basic], trades)
        dense.subtract_lower(
            hessian[other, other],
            np.hstack([hessian[other, basic], trades.T]),
            np.vstack([trades, hessian[basic, other]]),
        )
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
            best = _best_addition(*self._state(), self._usable, least_gain)
            if self._size >= size or best < 0:
                return
            self._toggle(best)
            self._settle()

    def prune(self, size: int) -> None:
        """Remove the atom whose loss costs least, again and again, down to `size` atoms."""
        # The cheapest removal never makes a weight negative: an atom that reached zero on the way
        # would be cheaper still.
        while self._size > max(size, self._rank):
            if (cheapest := _cheapest_removal(*self._state(), self._least_slack)) < 0:
                return
            self._toggle(cheapest)
            self._settle()

    def swap(self, size: int, rounds: int, least_gain: float) -> None:
        """Swap candidates for atoms while that pays. Each round prices all, and tries the best."""
        for _ in range(rounds):
            candidates, atoms = np.flatnonzero(self._inviting()), np.flatnonzero(self._active)
            gains = self._swap_gains(
                self._tableau.block(candidates, atoms), candidates, atoms, size
            )
            best = np.argsort(-gains, kind="stable")[: min(12, np.sum(gains > least_gain))]
            if not len(best):
                return
            for one in candidates[best, None]:
                row = self._tableau.row(one[0])[atoms][None]
                if self._swap_gains(row, one, atoms, size)[0] > gains[best[-1]] / 2:
                    self._toggle(one[0])
                    self._settle()
                    self.prune(size)
                    atoms = np.flatnonzero(self._active)

    def _swap_gains(self, rows: Floats, candidates: Integers, atoms: Integers, size: int) -> Floats:
        gains, (values, diagonal, _) = np.zeros(len(candidates)), self._state()
        _swap_gains(rows, candidates, atoms, values, diagonal, self._size >= size, gains)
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
        while (k := _move(*self._state(), self._weights, self._size > self._rank)) >= 0:
            self._toggle(k)

    def _state(self) -> tuple[Floats, Floats, Flags]:
        return self._tableau.values, self._tableau.diagonal, self._active


@compiled
def _best_addition(
    values: Floats, diagonal: Floats, active: Flags, usable: Flags, least_gain: float
) -> int:
    """Return the candidate that gains most, or −1 if none gains more than `least_gain`."""
    best, most = -1, least_gain
    for k in range(len(values)):
        gain = values[k] ** 2 / diagonal[k]
        if gain > most and values[k] > 0 and diagonal[k] > 0 and usable[k] and not active[k]:
            best, most = k, gain
    return best


@compiled
def _cheapest_removal(values: Floats, diagonal: Floats, active: Flags, least_slack: float) -> int:
    """Return the atom that is missed least, or −1 if the equalities can spare none."""
    cheapest, least = -1, np.inf
    for k in range(len(values)):
        if active[k] and -diagonal[k] > least_slack and values[k] ** 2 / -diagonal[k] < least:
            cheapest, least = k, values[k] ** 2 / -diagonal[k]
    return cheapest


@compiled
def _move(values: Floats, diagonal: Floats, active: Flags, weights: Floats, may_drop: bool) -> int:
    """Move the weights towards the optimum until an atom reaches zero. Return that one, or −1."""
    blocked, reach = -1, np.inf
    for k in range(len(values)):
        is_falling = may_drop and active[k] and values[k] < 0 and diagonal[k] < 0
        if is_falling and weights[k] / (weights[k] - values[k]) < reach:
            blocked, reach = k, weights[k] / (weights[k] - values[k])
    for k in range(len(values)):
        optimum = values[k] if active[k] else 0.0
        moved = optimum if blocked < 0 else weights[k] + reach * (optimum - weights[k])
        weights[k] = 0.0 if moved < 0 else moved
    return blocked


def _trades(held: Floats, size: int) -> tuple[Integers, int, Floats, Flags]:
    """Put independent atoms first, and write each later row as a mix of them, where it is one."""
    if spanning := Spanning.among(held, size):
        order, rank = spanning.order, held.shape[1]
        return order, rank, spanning.mixes(held[order[rank:]].T), np.ones(len(held), dtype=bool)
    lengths = np.sqrt(np.einsum("ij,ij->i", held, held))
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
    candidates: Integers,
    atoms: Integers,
    values: Floats,
    diagonal: Floats,
    full: bool,
    gains: Floats,
) -> None:
    """What each candidate gains, up to the first atom that it empties, or less a removal's cost.

    `rows` has the tableau's entries between the candidates and the atoms.
    """
    for i in range(len(rows)):
        pull, curvature = values[candidates[i]], diagonal[candidates[i]]
        if pull <= 0.0 or curvature <= 0.0:
            continue
        step = reach = pull / curvature
        loss = np.inf if full else 0.0
        for j in range(len(atoms)):
            atom = np.uint64(atoms[j])
            trade, weight = rows[i, j], values[atom]
            if trade * reach > weight and trade > 0.0:
                reach = weight / trade
            rest = weight - trade * step
            left, slack = rest * rest * curvature, trade * trade - diagonal[atom] * curvature
            if left < loss * slack:
                loss = left / slack
        gains[i] = reach * (2.0 * pull - reach * curvature) - (0.0 if reach < step else loss)


class Tableau:
    """Sweeping index k exchanges its unknown with its right-hand side, and is a rank-one update.

    Updates wait until enough have gathered for a matrix product. The `diagonal` and the `values`,
    which are the right-hand side, are always current. Only the lower triangle is kept up.
    """

    def __init__(self, matrix: Floats, values: Floats):
        self._matrix = np.ascontiguousarray(matrix)
        self.values = values
        self.diagonal = matrix.diagonal().copy()
        delay = _DELAY * (2 if len(matrix) > _LARGE else 1)
        self._left, self._right = np.empty((2, delay, len(matrix)))
        self._waiting = 0

    def row(self, k: int) -> Floats:
        stored = np.concatenate([self._matrix[k, :k], self._matrix[k:, k]])
        return stored - self._waiting_in_row(k)

    def block(self, rows: Integers, columns: Integers) -> Floats:
        """Return the entries in these rows and columns."""
        entries = np.empty((len(rows), len(columns)))
        _gather(self._matrix, rows, columns, entries)
        left, right = self._left[: self._waiting, rows], self._right[: self._waiting, columns]
        dense.subtract_product(entries, left.T, right)
        return entries

    def sweep(self, k: int, *, back: bool = False) -> None:
        updates, sign = (self._left, self._right, self._waiting), -1.0 if back else 1.0
        _sweep(self._matrix, self.values, self.diagonal, *updates, self._waiting_in_row(k), k, sign)
        self._waiting += 1
        if self._waiting == len(self._left):
            self._catch_up()

    def sweep_block(self, part: slice) -> None:
        """Sweep many indices at once."""
        self._catch_up()
        matrix = self._matrix
        rows = np.hstack([matrix[part, : part.stop], matrix[part.stop :, part].T])
        lower = cholesky(rows[:, part], lower=True, check_finite=False)
        steps = cho_solve((lower, True), self.values[part], check_finite=False)
        self.values -= steps @ rows
        self.values[part] = steps
        rows[:, part] = -np.eye(len(rows))  # Gives the block's own entries by the same solves.
        half = dense.solve(lower, rows, lower=True)
        dense.subtract_lower(matrix, half.T, half)
        solved = dense.solve(lower.T, half, lower=False)
        matrix[part], matrix[:, part] = solved, solved.T
        self.diagonal = matrix.diagonal().copy()

    def _waiting_in_row(self, k: int) -> Floats:
        return self._left[: self._waiting, k] @ self._right[: self._waiting]

    def _catch_up(self) -> None:
        if self._waiting:
            left, right = self._left[: self._waiting], self._right[: self._waiting]
            dense.subtract_lower(self._matrix, left.T, right)
            self._waiting = 0


@compiled
def _gather(lower: Floats, rows: Integers, columns: Integers, entries: Floats) -> None:
    for i in range(len(rows)):
        for j in range(len(columns)):
            entries[i, j] = lower[max(rows[i], columns[j]), min(rows[i], columns[j])]


@compiled
def _sweep(
    lower: Floats,
    values: Floats,
    diagonal: Floats,
    left: Floats,
    right: Floats,
    slot: int,
    waiting_in_row: Floats,
    k: int,
    sign: float,
) -> None:
    """Write row k anew. The update of the other rows waits at `slot` of `left` and `right`."""
    pivot, value = diagonal[k], values[k]
    for i in range(len(values)):
        row, column = max(i, k), min(i, k)
        entry = lower[row, column] - waiting_in_row[i]
        multiple = entry / pivot
        values[i] -= value * multiple
        diagonal[i] -= entry * multiple
        left[slot, i], right[slot, i] = multiple, entry
        lower[row, column] = sign * multiple
    for earlier in range(slot + 1):
        left[earlier, k] = right[earlier, k] = 0.0
    lower[k, k] = diagonal[k] = -1.0 / pivot
    values[k] = sign * value / pivot


@dataclass(frozen=True)
class Spanning:
    """Some rows that span all others. Divided by their lengths, they are L·U.

    Pivoted QR finds any rank, but on a large matrix it takes ten times as long.
    """

    order: Integers
    """All rows, with the spanning ones first."""
    lengths: Floats
    factors: Floats

    @classmethod
    def among(cls, rows: Floats, n_eligible: int) -> "Spanning | None":
        """From the first `n_eligible` rows. `None` if in doubt, or if they are too few to gain."""
        width, eligible, order = rows.shape[1], rows[:n_eligible], np.arange(len(rows))
        if not _LEAST_WIDTH <= width <= n_eligible:
            return None
        lengths = np.sqrt(np.einsum("ij,ij->i", eligible, eligible))
        unit = np.divide(eligible, lengths[:, None], order="F")
        factors, swaps, _ = lapack.dgetrf(unit, overwrite_a=True)
        if not np.abs(factors.diagonal()).min() > _CLEARLY_INDEPENDENT:
            return None
        for row, other in enumerate(swaps):
            order[row], order[other] = order[other], order[row]
        found = cls(order, lengths[order[:width], None], factors[:width])
        # Pivots can hide a dependence. A row that the others nearly give takes a huge multiple.
        multiples = found.mixes(np.random.default_rng(0).standard_normal((width, 4)))
        return found if np.abs(multiples * found.lengths).max() < 1 / _CLEARLY_INDEPENDENT else None

    def mixes(self, columns: Floats) -> Floats:
        """Find the multiples of the spanning rows that add up to each column, which is used up."""
        half = dense.solve(self.factors.T, columns, lower=True)
        return dense.solve(self.factors.T, half, lower=False, unit=True) / self.lengths
