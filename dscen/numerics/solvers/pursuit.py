"""Orthogonal matching pursuit that respects the sign, on rows in memory.

With c the mean of φ and ρ what the atoms leave of it, the residual is the polynomial h = φ·ρ. Rows
with the largest positive h/‖φ‖ join, and an atom leaves when its weight would turn negative. The
panel's own weights are a non-negative solution, so this ends at ρ = 0 with independent atoms,
unless the pool runs out of rows with h > 0 first.
"""

from collections.abc import Callable

import numpy as np

from dscen.numerics import steps
from dscen.numerics.arrays import Floats, Integers
from dscen.numerics.moments import Kernel
from dscen.numerics.moments.kernel import Scorer
from dscen.numerics.rows import Rows
from dscen.numerics.solvers.active_set import ActiveSet
from dscen.numerics.solvers.simplex import RANK_TOLERANCE


class Pursuit:
    """Seeks rows whose weighted terms have the means `target`.

    A `frugal` pursuit takes nearly every row that it weighs, which halves the work on a large
    kernel.
    """

    def __init__(
        self, kernel: Kernel, target: Floats, start: Rows | None = None, *, frugal: bool = False
    ):
        self.kernel = kernel
        self._target = target
        self._fit = ActiveSet(kernel.evaluate(target), independence=RANK_TOLERANCE, frugal=frugal)
        self._frugal = frugal
        self._rank = kernel.basis.rank + kernel.terms.n_features
        self._pool = start
        if start is not None and len(start):
            self._fit.adopt(np.arange(len(start)), kernel(start.values), start.weights)

    @property
    def residual(self) -> Floats:
        """The coefficients of h."""
        return self.kernel.coefficients(self._fit.residual)

    @property
    def error(self) -> float:
        """‖ρ‖"""
        return float(np.linalg.norm(self._fit.residual))

    def run(self, pool: Rows, good_enough: Callable[[Rows], bool]) -> Rows:
        """Go on with these rows until the atoms are good enough or no row helps; return them."""
        if self._pool is not None:
            pool = self._pool[self._fit.ids] + pool
            self._fit.ids = np.arange(len(self._fit.ids))
        self._pool = pool
        score = Scorer(self.kernel.terms, pool.values)
        lengths = self.kernel.lengths(pool.values)
        n_means, most_atoms = len(self._target), 0
        while True:
            most_atoms = max(most_atoms, len(self._fit.ids))
            work = n_means * (2 * len(pool) + 4 * self._batch()[0] * self.kernel.basis.rank)
            steps.tell(most_atoms, max(self._rank, most_atoms) + 1, next_work=work)
            if self.error < 1e-5 and good_enough(self._atoms(pool)):
                break
            pull = score(self.residual) / lengths
            pull[self._fit.ids] = 0.0
            # The longer list is a second try: the best rows may all be near copies of the atoms.
            if not (self._offer(pool, pull, *self._batch()) or self._offer(pool, pull, 1024, 4)):
                break
        return self._atoms(pool)

    def _batch(self) -> tuple[int, int]:
        """How many rows to weigh next, and how many of them to take at most."""
        size = len(self._target)
        if not self._frugal:
            most = int(np.clip(size // 6, 8, 128))
            return 2 * most, most
        room = self._rank - len(self._fit.ids)
        count = min(size // 8, 256, max(room + room // 4, 48))
        return count, count

    def _offer(self, pool: Rows, pull: Floats, count: int, most: int) -> bool:
        best = _largest_positive(pull, count)
        return len(best) > 0 and self._fit.offer(best, self.kernel(pool.values[best]), most=most)

    def _atoms(self, pool: Rows) -> Rows:
        """The atoms, after a step of iterative refinement.

        The fit is accurate relative to each monomial's root mean square, which heavy tails make far
        larger than its mean size. The gap in the monomials themselves has no such blur.
        """
        atoms, weights = pool[self._fit.ids], self._fit.weights
        if len(atoms):
            terms, values = self.kernel.terms, atoms.values
            sums = terms.sums(values, weights) if self._frugal else weights @ terms(values)
            gap = self._target - sums
            weights = weights + self._fit.correction(self.kernel.evaluate(gap))
        return atoms.weighing(weights)[weights > 0]


def _largest_positive(values: Floats, count: int) -> Integers:
    positive = np.flatnonzero(values > 0)
    if len(positive) <= count:
        return positive
    return np.sort(positive[np.argpartition(values[positive], -count)[-count:]])


class ClassicPursuit:
    """The paper's pursuit, which takes the largest |h| whatever its sign, and can take steps back.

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

    def run_ahead(self, pool: Rows, n_steps: int) -> tuple[Floats, Floats]:
        """Take steps as if the pool were the panel; ties go to the lowest position.

        Returns each step's h as a column of coefficients, and its largest |h| on the pool.
        The last step takes no row if the pool has none left to give.
        """
        pool = pool[np.argsort(pool.positions, kind="stable")]
        score = Scorer(self._kernel.terms, pool.values)
        padded = np.zeros(len(self._kernel.basis.pivots))
        polynomials: list[Floats] = []
        peaks: list[float] = []
        while len(peaks) < n_steps and not self.finished:
            steps.tell(
                len(self.pivots), self._most, next_work=4 * len(padded) * (len(pool) + self._rank)
            )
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
