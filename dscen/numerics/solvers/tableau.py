"""A symmetric matrix under the sweep operator of stepwise regression."""

import numpy as np
from scipy.linalg import cho_solve, cholesky

from dscen.numerics import dense
from dscen.numerics.arrays import Floats, Integers
from dscen.numerics.compiled import DeferredJit, compiled
from dscen.numerics.threads import share, strips

_DELAY, _LARGE = 64, 4000
"""A matrix of more rows than that comes from main memory, so twice as many updates wait."""
_GATHERED = 2**17
"""So many entries are worth a thread of their own."""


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
        self._catch_up()
        entries = np.empty((len(rows), len(columns)))
        parts = strips(len(rows), max(_GATHERED // max(len(columns), 1), 16))
        gather = _GATHER.for_values(entries.size)
        share(lambda part: gather(self._matrix, rows[part], columns, entries[part]), parts)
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
        dense.mirror(matrix)
        lower = cholesky(matrix[part, part], lower=True, check_finite=False)
        rows = matrix[part].copy()
        rows[:, part] = -np.eye(len(rows))  # Gives the block's own entries by the same solves.
        half = dense.solve(lower, rows, lower=True)
        steps = cho_solve((lower, True), self.values[part], check_finite=False)
        self.values -= steps @ matrix[part]
        self.values[part] = steps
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


def _gather_at_once(lower: Floats, rows: Integers, columns: Integers, entries: Floats) -> None:
    entries[:] = lower[np.maximum.outer(rows, columns), np.minimum.outer(rows, columns)]


_GATHER = DeferredJit(_gather, _gather_at_once)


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
