"""Non-negative least squares over atoms that arrive in batches.

This is Lawson and Hanson's method with a QR factor that is updated, not recomputed. Atoms join many
at a time, so that orthogonalising them is a matrix product.
"""

import numpy as np
from scipy.linalg import qr, solve_triangular

from dscen.arrays import Floats, Integers
from dscen.numerics.compiled import compiled, compiled_sum

_STRIP = 64


class ActiveSet:
    """The atoms with positive weight in the fit `weights @ atoms ≈ target`.

    An atom is refused if less than the share `independence` of it is new to the others.
    """

    def __init__(self, target: Floats, *, independence: float):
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
        known = fresh @ basis.T
        fresh -= known @ basis
        chosen = _choose(
            fresh @ fresh.T,
            fresh @ self.residual,
            weights is None,
            self._independence,
            min(most, len(self._target) - size),
        )
        if not len(chosen):
            return 0
        # Project twice: one Gram-Schmidt pass loses orthogonality once atoms are nearly dependent.
        first_q, first_r = qr(fresh[chosen].T, mode="economic", check_finite=False)
        overlap = basis @ first_q
        first_q -= basis.T @ overlap
        second_r = np.linalg.cholesky(first_q.T @ first_q).T
        end = size + len(chosen)
        self._reserve(end)
        self._q[size:end] = solve_triangular(second_r, first_q.T, trans="T", check_finite=False)
        self._r[:size, size:end] = known[chosen].T + overlap @ first_r
        self._r[size:end, :size] = 0.0
        self._r[size:end, size:end] = second_r @ first_r
        start = np.zeros(len(chosen)) if weights is None else (weights * lengths)[chosen]
        self.ids = np.append(self.ids, ids[chosen])
        self._lengths = np.append(self._lengths, lengths[chosen])
        self._unit_weights = np.append(self._unit_weights, start)
        return len(chosen)

    def _reserve(self, count: int) -> None:
        if count > len(self._q):
            size, capacity = len(self.ids), min(len(self._target), max(512, 2 * count))
            q, r = np.empty((capacity, len(self._target))), np.empty((capacity, capacity))
            q[:size], r[:size, :size] = self._q[:size], self._r[:size, :size]
            self._q, self._r = q, r

    def _descend(self) -> None:
        """Move to the least-squares weights, dropping each atom that reaches zero on the way."""
        projection = self._q[: len(self.ids)] @ self._target
        live = _drop_until_positive(self._q, self._r, projection, self._unit_weights)
        self.ids, self._lengths = self.ids[live], self._lengths[live]
        self._unit_weights = self._unit_weights[live]
        basis = self._q[: len(live)]
        self.residual = self._target - projection[: len(live)] @ basis
        self.residual -= (basis @ self.residual) @ basis


@compiled
def _choose(gram: Floats, pull: Floats, signed: bool, independence: float, most: int) -> Integers:
    """Pivoted Cholesky on a batch: each pivot is the atom that cuts the residual most.

    Unless `signed`, it is the most independent one.
    """
    count = len(gram)
    remaining = np.empty(count)
    least = np.empty(count)
    for i in range(count):
        remaining[i] = gram[i, i]
        least[i] = max(independence**2, 1e-8 * gram[i, i])
    factor = np.empty((min(most, count), count))
    chosen = np.empty(len(factor), dtype=np.int64)
    first = 0.0
    for step in range(len(factor)):
        best, pivot = 0.0, -1
        for i in range(count):
            if remaining[i] > least[i]:
                gain = pull[i] / np.sqrt(remaining[i]) if signed else remaining[i]
                if gain > best:
                    best, pivot = gain, i
        first = max(first, best)
        if pivot < 0 or (signed and best < 1e-8 * first):
            return chosen[:step]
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
    return chosen


@compiled_sum
def _dot(left: Floats, right: Floats) -> float:
    total = 0.0
    for i in range(len(left)):
        total += left[i] * right[i]
    return total


@compiled
def _rotate(upper: Floats, lower: Floats, cosine: float, sine: float) -> None:
    for i in range(len(upper)):
        above, below = upper[i], lower[i]
        upper[i] = cosine * above + sine * below
        lower[i] = cosine * below - sine * above


@compiled
def _drop_until_positive(q: Floats, r: Floats, projection: Floats, weights: Floats) -> Integers:
    """Update all four in place, and return the atoms that remain.

    A dropped atom's column stays in R, with weight zero, until the end. Its Givens rotations reach
    Q in bulk, strip by strip, while each strip is in the cache.
    """
    total = size = len(weights)
    live = np.arange(total)
    solution = np.zeros(total)
    turns = np.empty((32, total, 2))
    spans = np.empty((32, 2), dtype=np.int64)
    waiting = 0
    while True:
        for i in range(size - 1, -1, -1):
            a = live[i]
            solution[a] = (projection[i] - _dot(r[i, a + 1 : total], solution[a + 1 :])) / r[i, a]
        step, blocked = 2.0, -1
        for i in range(size):
            a = live[i]
            if solution[a] <= 0.0:
                reach = weights[a] / (weights[a] - solution[a]) if weights[a] > 0.0 else 0.0
                if reach <= step:
                    step, blocked = reach, i
        if blocked < 0 or waiting == len(turns):
            for first in range(0, q.shape[1], _STRIP):
                last = first + _STRIP
                for k in range(waiting):
                    for i in range(spans[k, 0], spans[k, 1]):
                        cosine, sine = turns[k, i, 0], turns[k, i, 1]
                        _rotate(q[i, first:last], q[i + 1, first:last], cosine, sine)
            waiting = 0
        if blocked < 0:
            break
        for a in range(total):
            weights[a] += step * (solution[a] - weights[a])
        weights[live[blocked]] = solution[live[blocked]] = 0.0
        size -= 1
        for i in range(blocked, size):
            a = live[i] = live[i + 1]
            length = np.hypot(r[i, a], r[i + 1, a])
            cosine, sine = r[i, a] / length, r[i + 1, a] / length
            _rotate(r[i, a:total], r[i + 1, a:total], cosine, sine)
            _rotate(projection[i : i + 1], projection[i + 1 : i + 2], cosine, sine)
            turns[waiting, i, 0], turns[waiting, i, 1] = cosine, sine
        spans[waiting, 0], spans[waiting, 1] = blocked, size
        waiting += 1
    moved = 0
    while moved < size and live[moved] == moved:
        moved += 1
    for i in range(size):
        weights[live[i]] = solution[live[i]]
        for j in range(max(i, moved), size):
            r[i, j] = r[i, np.uint64(live[j])]
    return live[:size]
