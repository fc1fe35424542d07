"""Among the many sets that hold the same means, finding one that costs little: grow, then prune."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.linalg import lstsq

from dscen.arrays import Floats
from dscen.numerics.moments import Kernel, vandermonde
from dscen.numerics.moments.accuracy import EXACT
from dscen.numerics.rows import Rows
from dscen.numerics.scaling import Scaling
from dscen.numerics.solvers.exchange import Exchange
from dscen.numerics.solvers.simplex import held_weights
from dscen.numerics.tails import tuning
from dscen.numerics.tails.hinges import Hinges


@dataclass(frozen=True)
class Cost:
    """The squared norm of the weighted sum of a vector per row: tail errors, and moment errors."""

    scaling: Scaling
    hinges: Hinges | None
    moments: Floats
    degree: int
    moment_weight: float
    """Zero where the moments are held exactly."""

    def __call__(self, rows: Rows) -> Floats:
        points = self.scaling.standardise(rows.values)
        parts = [self.hinges(points)] if self.hinges else []
        if self.moment_weight:
            scale = np.sqrt(self.moment_weight) / np.linalg.norm(self.moments)
            parts.append((vandermonde(points, self.degree) - self.moments) * scale)
        return parts[0] if len(parts) == 1 else np.hstack(parts)

    def total(self, rows: Rows) -> Floats:
        """The weighted sum of the rows' vectors."""
        parts = [rows[first : first + 1024] for first in range(0, max(len(rows), 1), 1024)]
        return np.sum([part.weights @ self(part) for part in parts], axis=0)

    def unbiased(self, rows: Rows) -> "Cost":
        if not self.hinges:
            return self
        points = self.scaling.standardise(rows.values)
        return replace(self, hinges=self.hinges.unbiased(points, rows.weights))


def n_candidates(size: int) -> int:
    return int(np.clip(tuning.CANDIDATES_PER_ATOM * size, *tuning.CANDIDATE_RANGE))


def largest_part(n_held: int) -> int:
    return max(tuning.LARGEST_PART, n_held + n_held // 4)


@dataclass(frozen=True)
class TailSearch:
    """Trades atoms for rows of the pool, while the means of the kernel's terms stay exact."""

    kernel: Kernel
    target: Floats
    gap: Callable[[Rows], float]
    """How far a whole set is from those means, on the scale of `EXACT`."""
    pool: Rows
    rng: np.random.Generator
    rounds: Counter[str] = field(default_factory=Counter)
    """How many were "better", "no better", and "lost" to rounding."""

    def run(self, cost: Cost, kept: Rows, start: Rows, size: int) -> Rows:
        """At most `size` atoms to go with the kept rows, in place of the exact ones `start`.

        A large set is the mean of several exact parts, each making up for the errors before it.
        """
        n_parts = -(-size // largest_part(len(self.target)))
        n_parts = max(1, min(n_parts, size // len(start)))
        # As likely as a row is in the panel, with far rows over-drawn.
        appeal = self.kernel.terms.whitening.row_importance(self.pool.values) * self.pool.weights
        chosen = start[:0]
        for count in range(1, n_parts + 1):
            chosen = chosen.weighing(chosen.weights * (count - 1) / count)
            fresh = np.where(np.isin(self.pool.positions, chosen.positions), tuning.REUSE, 1.0)
            atoms = start.weighing(start.weights / count)
            chosen += self._part(cost, kept + chosen, atoms, size // n_parts, appeal * fresh)
        return chosen

    def notes(self) -> list[str]:
        if self.rounds["better"] or len(self.pool) <= self.kernel.basis.rank:
            return []
        return [
            f"None of the {self.rounds.total()} rounds of the search for better tails improved on "
            f"the first set ({self.rounds['lost']} lost exactness). `dscen check` measures them."
        ]

    def _part(self, cost: Cost, fixed: Rows, atoms: Rows, size: int, appeal: Floats) -> Rows:
        count = n_candidates(size)
        fewest = 2 + size // count if size > 1.1 * len(atoms) else 1
        rounds = int(np.clip(tuning.WORK / (size + count) ** 3, fewest, tuning.MOST_ROUNDS))
        for turn in range(rounds):
            if turn in (rounds // 4, rounds // 2) and turn:
                cost = cost.unbiased(fixed + atoms)
            chances = appeal / self.rng.random(len(appeal))
            chances[np.isin(self.pool.positions, atoms.positions)] = 0.0
            drawn = np.argsort(-chances)[: min(count, np.count_nonzero(chances))]
            growth = tuning.EARLY_GROWTH if turn < 2 else tuning.GROWTH
            atoms = self._round(cost, fixed, atoms, self.pool[drawn], size, int(growth * size))
        return self._final_weights(cost, fixed, atoms)

    def _round(
        self, cost: Cost, fixed: Rows, atoms: Rows, drawn: Rows, size: int, peak: int
    ) -> Rows:
        candidates = atoms + drawn.weighing(0.0)
        gram, ridge = _quadratic(cost, fixed, candidates)

        def value(weights: Floats) -> float:
            return float(weights @ gram @ weights + ridge * weights @ weights)

        before = value(candidates.weights)
        try:
            exchange = Exchange(gram, ridge, self.kernel(candidates.values), atoms.weights)
        except np.linalg.LinAlgError:  # Rounding left no curvature to steer by.
            self.rounds["lost"] += 1
            return atoms
        exchange.grow(peak + 4, tuning.LEAST_ADDITION * before)
        exchange.prune(size)
        exchange.swap(size, tuning.SWAP_ROUNDS, tuning.LEAST_SWAP * value(exchange.weights))
        weights = exchange.weights
        if np.count_nonzero(weights) > size or not value(weights) < before:
            self.rounds["no better"] += 1
            return atoms
        found = self._exact(fixed, candidates.weighing(weights), otherwise=atoms)
        self.rounds["lost" if found is atoms else "better"] += 1
        return found

    def _final_weights(self, cost: Cost, fixed: Rows, atoms: Rows) -> Rows:
        """Stage 4: solve afresh on the gathered atoms, as the tableau's updates drift."""
        if len(atoms) <= self.kernel.basis.rank:  # The equalities alone fix the weights.
            return atoms
        gram, ridge = _quadratic(cost, fixed, atoms)
        gram[np.diag_indices_from(gram)] += ridge
        weights = held_weights(gram, self.kernel(atoms.values), atoms.weights)
        return self._exact(fixed, atoms.weighing(weights), otherwise=atoms)

    def _exact(self, fixed: Rows, atoms: Rows, *, otherwise: Rows) -> Rows:
        """The atoms with drift taken out of their weights. A tail never costs exactness."""
        atoms = atoms[atoms.weights > 0]
        if self.gap(fixed + atoms) > EXACT / 1000:
            both = fixed + atoms
            reached = both.weights @ self.kernel.terms(both.values)
            drift = self.kernel.evaluate(self.target - reached)
            pulls = self.kernel(atoms.values).T * atoms.weights
            change = lstsq(pulls, drift, cond=1e-10, lapack_driver="gelsy")[0]
            atoms = atoms.weighing(atoms.weights * (1 + change))
            atoms = atoms[atoms.weights > 0]
        return atoms if self.gap(fixed + atoms) <= EXACT / 4 else otherwise


def _quadratic(cost: Cost, fixed: Rows, candidates: Rows) -> tuple[Floats, float]:
    """The cost as wᵀ·gram·w for weights of the same sum as these, and the price of Σw²."""
    weights = candidates.weights
    vectors = cost(candidates)
    vectors += cost.total(fixed) / weights.sum()
    error = weights @ vectors
    gram = vectors @ vectors.T
    gram[np.diag_indices_from(gram)] *= 1 + 1e-12
    ridge = tuning.EVENNESS * (error @ error) / (weights @ weights)
    return gram, float(np.clip(ridge, *tuning.RIDGE_RANGE))
