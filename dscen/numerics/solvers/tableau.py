"""A symmetric matrix under the sweep operator of stepwise regression."""

import numpy as np
from scipy.linalg import blas, cho_factor, cho_solve

from dscen.arrays import Floats

_DELAY = 48


class Tableau:
    """Sweeping index k exchanges its unknown with its right-hand side, and is a rank-one update.

    Updates wait until enough have gathered for a matrix product. The `diagonal` and the `values`,
    which are the right-hand side, are always current.
    """

    def __init__(self, matrix: Floats, values: Floats):
        self._matrix = np.ascontiguousarray(matrix)
        self.values = values
        self.diagonal = matrix.diagonal().copy()
        self._left, self._right = np.empty((2, _DELAY, len(matrix)))
        self._waiting = 0

    def row(self, k: int) -> Floats:
        return self._matrix[k] - self._left[: self._waiting, k] @ self._right[: self._waiting]

    def current(self) -> Floats:
        """The whole matrix."""
        if self._waiting:
            left, right = self._left[: self._waiting], self._right[: self._waiting]
            blas.dgemm(-1.0, right.T, left.T, 1.0, self._matrix.T, trans_b=True, overwrite_c=True)
            self._waiting = 0
        return self._matrix

    def sweep(self, k: int, *, back: bool = False) -> None:
        row, pivot, value, slot = self.row(k), self.diagonal[k], self.values[k], self._waiting
        multiples = row / pivot
        self.values -= value * multiples
        self.diagonal -= row * multiples
        self._left[slot], self._right[slot] = multiples, row
        self._left[: slot + 1, k] = self._right[: slot + 1, k] = 0.0
        sign = -1.0 if back else 1.0
        self._matrix[k] = self._matrix[:, k] = sign * multiples
        self._matrix[k, k] = self.diagonal[k] = -1.0 / pivot
        self.values[k] = sign * value / pivot
        self._waiting += 1
        if self._waiting == _DELAY:
            self.current()

    def sweep_block(self, part: slice) -> None:
        """Sweep many indices at once."""
        matrix = self.current()
        factor = cho_factor(matrix[part, part], check_finite=False)
        solved = cho_solve(factor, matrix[part], check_finite=False)
        steps = cho_solve(factor, self.values[part], check_finite=False)
        self.values -= steps @ matrix[part]
        self.values[part] = steps
        matrix -= matrix[part].T @ solved
        matrix[part], matrix[:, part] = solved, solved.T
        matrix[part, part] = -cho_solve(factor, np.eye(len(steps)), check_finite=False)
        self.diagonal = matrix.diagonal().copy()
