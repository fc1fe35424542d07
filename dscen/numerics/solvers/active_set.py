"""Non-negative least squares over atoms that arrive in batches.

This is Lawson and Hanson's method with a QR factor that is updated, not recomputed. Atoms join many
at a time, so that orthogonalising them is a matrix product.
"""

from functools import partial

import numpy as np
from scipy.linalg import qr, solve_triangular

from dscen.numerics import dense
from dscen.numerics.arrays import Floats, Integers
from dscen.numerics.compiled import compiled, inner, inner_sum
from dscen.numerics.threads import share, strips

_STRIP, _MOST_WAITING = 64, 32
_ORTHOGONAL = 1e-13


class ActiveSet:
    """The atoms with positive weight in the fit `weights @ atoms ≈ target`.

    An atom is refused if less than the share `independence` of it is new to the others.
    A `frugal` set projects atoms a second time only where a test shows that once was too little.
    """

    def __init__(self, target: Floats, *, independence: float, frugal: bool = False):
        self._frugal = frugal
        self._target = target
        self._independence = independence
        self.ids = np.empty(0, dtype=np.int64)
        self.residual = target.copy()
        self._lengths = np.empty(0)
        self._unit_weights = np.empty(0)
        # The atoms, scaled to length 1, are the columns of Qᵀ R.
        self._q = np.empty((0, len(target)))
        self._r = np.empty((0, 0))

    @property
    def weights(self) -> Floats:
        return self._unit_weights / self._lengths

    def offer(self, ids: Integers, atoms: Floats, *, most: int) -> bool:
        """Take up to `most` atoms that point along the residual; say whether the fit improved."""
        before = np.linalg.norm(self.residual)
        if not self._append(ids, atoms, None, most):
            return False
        self._descend()
        return bool(np.linalg.norm(self.residual) < before)

    def adopt(self, ids: Integers, atoms: Floats, weights: Floats) -> None:
        """Start from a guess, and keep the part of it that is independent and stays positive."""
        for first in range(0, len(ids), 128):
            part = slice(first, first + 128)
            self._append(ids[part], atoms[part], weights[part], 128)
        self._descend()

    def correction(self, gap: Floats) -> Floats:
        """The change of weights that best closes a gap in the target."""
        size = len(self.ids)
        step = solve_triangular(self._r[:size, :size], self._q[:size] @ gap, check_finite=False)
        return step / self._lengths

    def _append(self, ids: Integers, atoms: Floats, weights: Floats | None, most: int) -> int:
        size = len(self.ids)
        basis = self._q[:size]
        lengths = np.sqrt(np.einsum("ij,ij->i", atoms, atoms))
        fresh = atoms / lengths[:, None]
        known = dense.product(fresh, basis.T)
        dense.subtract_product(fresh, known, basis)
        gram = dense.inner_products(fresh)
        remaining = gram.diagonal().copy()
        least = np.maximum(self._independence**2, 1e-8 * remaining)
        factor = np.empty((min(most, len(self._target) - size, len(gram)), len(gram)))
        chosen, pull = np.empty(len(factor), dtype=np.int64), fresh @ self.residual
        chosen = chosen[: _pivot(gram, pull, weights is None, remaining, least, factor, chosen)]
        if not len(chosen):
            return 0
        end = size + len(chosen)
        self._reserve(end)
        self._r[size:end, :size] = 0.0
        self._r[:size, size:end] = known[chosen].T
        self._orthonormalise(fresh[chosen], size)
        start = np.zeros(len(chosen)) if weights is None else (weights * lengths)[chosen]
        self.ids = np.append(self.ids, ids[chosen])
        self._lengths = np.append(self._lengths, lengths[chosen])
        self._unit_weights = np.append(self._unit_weights, start)
        return len(chosen)

    def _orthonormalise(self, fresh: Floats, size: int) -> None:
        """Extend Q and R by atoms that have been projected once."""
        basis, new = self._q[:size], slice(size, size + len(fresh))
        first_q, first_r = qr(fresh.T, mode="economic", check_finite=False)
        if self._frugal and _leak(basis, first_q) < _ORTHOGONAL:
            self._q[new], self._r[new, new] = first_q.T, first_r
            return
        # Project twice: one Gram-Schmidt pass loses orthogonality once atoms are nearly dependent.
        overlap = dense.product(basis, first_q)
        dense.subtract_product(first_q, basis.T, overlap)
        second_r = np.linalg.cholesky(first_q.T @ first_q).T
        self._q[new] = solve_triangular(second_r, first_q.T, trans="T", check_finite=False)
        self._r[:size, new] += overlap @ first_r
        self._r[new, new] = second_r @ first_r

    def _reserve(self, count: int) -> None:
        if count > len(self._q):
            size, most = len(self.ids), len(self._target)
            capacity = most if self._frugal else min(most, max(512, 2 * count))
            q, r = np.empty((capacity, len(self._target))), np.empty((capacity, capacity))
            q[:size], r[:size, :size] = self._q[:size], self._r[:size, :size]
            self._q, self._r = q, r

    def _descend(self) -> None:
        """Move to the least-squares weights, dropping each atom that reaches zero on the way."""
        total = len(self.ids)
        projection, live = dense.product(self._q[:total], self._target), np.arange(total)
        turns, ranges = np.empty((_MOST_WAITING, total, 2)), np.empty((_MOST_WAITING, 2), np.int64)
        solution, column, n_dropped = np.zeros(total), projection.reshape(-1, 1), _MOST_WAITING
        while n_dropped == _MOST_WAITING:
            n_dropped = _drop(self._r, column, self._unit_weights, solution, live, turns, ranges)
            live = live[: len(live) - n_dropped]
            if n_dropped:
                rotate = partial(_rotate_strips, self._q, turns, ranges[:n_dropped])
                share(rotate, range(0, len(self._target), 8 * _STRIP))
        _close_gaps(self._r, live)
        self.ids, self._lengths = self.ids[live], self._lengths[live]
        self._unit_weights = solution[live]
        basis = self._q[: len(live)]
        self.residual = self._target - dense.product(basis.T, projection[: len(live)])
        self.residual -= dense.product(basis.T, dense.product(basis, self.residual))


def _leak(basis: Floats, columns: Floats) -> float:
    """About how much of a typical one of these unit columns lies in the span of the basis."""
    mix = np.random.default_rng(0).standard_normal(columns.shape[1])
    return float(np.linalg.norm(dense.product(basis, columns @ mix)) / np.linalg.norm(mix))


@compiled
def _pivot(
    gram: Floats,
    pull: Floats,
    signed: bool,
    remaining: Floats,
    least: Floats,
    factor: Floats,
    chosen: Integers,
) -> int:
    """Choose atoms of a batch by pivoted Cholesky, and return how many.

    Each pivot is the atom that cuts the residual most or, unless `signed`, the most independent.
    """
    count = len(gram)
    first = 0.0
    for step in range(len(factor)):
        best, pivot = 0.0, -1
        for i in range(count):
            if remaining[i] > least[i]:
                gain = pull[i] / np.sqrt(remaining[i]) if signed else remaining[i]
                if gain > best:
                    best, pivot = gain, i
        first = best if best > first else first
        if pivot < 0 or (signed and best < 1e-8 * first):
            return step
        column, root = factor[step], np.sqrt(remaining[pivot])
        for i in range(count):
            column[i] = gram[pivot, i]
        for earlier in range(step):
            multiple = factor[earlier, pivot]
            for i in range(count):
                column[i] -= multiple * factor[earlier, i]
        along = pull[pivot] / root
        for i in range(count):
            column[i] /= root
            remaining[i] -= column[i] * column[i]
            pull[i] -= along * column[i]
        remaining[pivot] = 0.0
        chosen[step] = pivot
    return len(factor)


# These take places, since slices are slow to compile.
@inner_sum
def _dot(matrix: Floats, row: int, vector: Floats, first: int) -> float:
    total = 0.0
    for k in range(len(vector) - first):
        total += matrix[row, np.uint64(first + k)] * vector[np.uint64(first + k)]
    return total


@inner
def _rotate(matrix: Floats, row: int, first: int, last: int, cosine: float, sine: float) -> None:
    """Mix some columns of a row and of the next."""
    for k in range(last - first):
        column = np.uint64(first + k)
        above, below = matrix[row, column], matrix[row + 1, column]
        matrix[row, column] = cosine * above + sine * below
        matrix[row + 1, column] = cosine * below - sine * above


@compiled
def _drop(
    r: Floats,
    projection: Floats,
    weights: Floats,
    solution: Floats,
    live: Integers,
    turns: Floats,
    ranges: Integers,
) -> int:
    """Drop atoms until the solution is positive or `turns` is full; return how many. In place.

    A dropped atom's column stays in R, with weight zero. Its Givens rotations are left in `turns`,
    for the rows `ranges` of Q.
    """
    total, size = len(weights), len(live)
    # A plain 0 has a type of its own, for which Numba would compile anew.
    left_edge = total - total
    for waiting in range(len(turns)):
        for i in range(size - 1, -1, -1):
            a = live[i]
            solution[a] = (projection[i, 0] - _dot(r, i, solution, a + 1)) / r[i, a]
            if solution[a] <= 0.0 and weights[a] <= 0.0:
                break  # It leaves before any weight moves, whatever the rest of the solution is.
        step, blocked = 2.0, -1
        for i in range(size):
            a = live[i]
            if solution[a] <= 0.0:
                reach = weights[a] / (weights[a] - solution[a]) if weights[a] > 0.0 else 0.0
                if reach <= step:
                    step, blocked = reach, i
        if blocked < 0:
            return waiting
        for a in range(total):
            weights[a] += step * (solution[a] - weights[a])
        weights[live[blocked]] = solution[live[blocked]] = 0.0
        size -= 1
        for i in range(blocked, size):
            a = live[i] = live[i + 1]
            length = np.hypot(r[i, a], r[i + 1, a])
            cosine, sine = r[i, a] / length, r[i + 1, a] / length
            _rotate(r, i, a, total, cosine, sine)
            _rotate(projection, i, left_edge, projection.shape[1], cosine, sine)
            turns[waiting, i, 0], turns[waiting, i, 1] = cosine, sine
        ranges[waiting, 0], ranges[waiting, 1] = blocked, size
    return len(turns)


@compiled
def _rotate_strips(q: Floats, turns: Floats, ranges: Integers, start: int) -> None:
    """Apply all the rotations to eight strips of columns, each while it is in the cache."""
    for first in range(start, min(start + 8 * _STRIP, q.shape[1]), _STRIP):
        last = min(first + _STRIP, q.shape[1])
        for k in range(len(ranges)):
            for i in range(ranges[k, 0], ranges[k, 1]):
                _rotate(q, i, first, last, turns[k, i, 0], turns[k, i, 1])


def _close_gaps(r: Floats, live: Integers) -> None:
    """Move the columns of the atoms that remain to the front."""
    size = len(live)
    moved = int(np.count_nonzero(live == np.arange(size)))

    def close(rows: slice) -> None:
        first = max(rows.start, moved)
        r[rows, first:size] = r[rows].take(live[first:], axis=1)

    share(close, strips(size, 128) if moved < size else [])
