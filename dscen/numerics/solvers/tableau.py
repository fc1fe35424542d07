"""A symmetric matrix under the sweep operator of stepwise regression."""

import numpy as np
from scipy.linalg import cho_solve, cholesky

from dscen.arrays import Floats, Integers
from dscen.numerics import dense

_DELAY, _LARGE = 64, 4000
"""A matrix of more rows than that comes from main memory, so twice as many updates wait."""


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
        return stored - self._left[: self._waiting, k] @ self._right[: self._waiting]

    def block(self, rows: Integers, columns: Integers) -> Floats:
        """The entries in these rows and in these columns, which ascend."""
        self._catch_up()

        def gather(some: Integers) -> Floats:
            below = self._matrix[some[:, None], columns]
            return np.where(columns <= some[:, None], below, self._matrix[columns[:, None], some].T)

        return dense.by_rows(gather, rows, len(columns))

    def sweep(self, k: int, *, back: bool = False) -> None:
        row, pivot, value, slot = self.row(k), self.diagonal[k], self.values[k], self._waiting
        multiples = row / pivot
        self.values -= value * multiples
        self.diagonal -= row * multiples
        self._left[slot], self._right[slot] = multiples, row
        self._left[: slot + 1, k] = self._right[: slot + 1, k] = 0.0
        sign = -1.0 if back else 1.0
        multiples *= sign
        self._matrix[k, :k], self._matrix[k:, k] = multiples[:k], multiples[k:]
        self._matrix[k, k] = self.diagonal[k] = -1.0 / pivot
        self.values[k] = sign * value / pivot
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

    def _catch_up(self) -> None:
        if self._waiting:
            left, right = self._left[: self._waiting], self._right[: self._waiting]
            dense.subtract_lower(self._matrix, left.T, right)
            self._waiting = 0
