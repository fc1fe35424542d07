"""The paper's orthogonal matching pursuit, which takes the largest |h| whatever its sign."""

import numpy as np

from dscen.numerics.arrays import Floats
from dscen.numerics.moments import Kernel
from dscen.numerics.moments.kernel import Scorer
from dscen.numerics.rows import Rows
from dscen.numerics.steps import tell


class ClassicPursuit:
    """The pivots so far, with the power to take some back.

    The paper's residual after k pivots is h = φ·ρ, where ρ is the mean of φ less its projection on
    the pivots' φ. Its relative norm over the panel is ‖ρ‖, so the N × k factor is never needed.
    """

    def __init__(self, kernel: Kernel, target: Floats, first: Rows, *, tol: float, most: int):
        self._kernel, self._tol = kernel, tol
        self._rank = kernel.basis.rank
        self._most = min(most, self._rank)
        self._mean = kernel.evaluate(target)[: self._rank]
        self._directions = np.empty((self._most, self._rank))
        self._residual = self._mean
        self.pivots = first[:0]
        self.push(first)

    @property
    def error(self) -> float:
        return float(np.linalg.norm(self._residual))

    @property
    def finished(self) -> bool:
        return len(self.pivots) >= self._most or self.error <= self._tol

    def push(self, row: Rows) -> None:
        """Make this one row the next pivot."""
        known = self._directions[: len(self.pivots)]
        direction = self._kernel(row.values)[0, : self._rank]
        # Project twice: one Gram-Schmidt pass loses orthogonality once atoms are nearly dependent.
        for _ in range(2):
            direction = direction - (known @ direction) @ known
        direction /= np.linalg.norm(direction)
        self._directions[len(self.pivots)] = direction
        self._residual = self._residual - (direction @ self._residual) * direction
        self.pivots += row

    def rewind(self, count: int) -> None:
        """Keep only the first pivots."""
        self.pivots, known = self.pivots[:count], self._directions[:count]
        self._residual = self._mean
        for _ in range(2):
            self._residual = self._residual - (known @ self._residual) @ known

    def run_ahead(self, pool: Rows, steps: int) -> tuple[Floats, Floats]:
        """Take steps as if the pool were the panel; ties go to the lowest position.

        Returns each step's h as a column of coefficients, and its largest |h| on the pool.
        The last step takes no row if the pool has none left to give.
        """
        pool = pool[np.argsort(pool.positions, kind="stable")]
        score = Scorer(self._kernel.terms, pool.values)
        padded = np.zeros(len(self._kernel.basis.pivots))
        polynomials: list[Floats] = []
        peaks: list[float] = []
        while len(peaks) < steps and not self.finished:
            tell(len(self.pivots), self._most, next_work=4 * len(padded) * (len(pool) + self._rank))
            padded[: self._rank] = self._residual
            polynomial = self._kernel.coefficients(padded)
            sizes = np.abs(score(polynomial))
            best = int(sizes.argmax())
            polynomials.append(polynomial)
            # Over the panel, h has the root mean square ‖ρ‖. Far below that, the pool is used up.
            peaks.append(max(sizes[best], 1e-6 * self.error))
            if peaks[-1] > sizes[best]:
                break
            self.push(pool[best : best + 1])
        return np.column_stack(polynomials), np.array(peaks)
