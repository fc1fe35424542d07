"""Among the many sets that hold the same means, finding one that costs little: grow, then prune."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy.linalg import lstsq

from dscen.arrays import Floats, Integers
from dscen.numerics.moments import Kernel
from dscen.numerics.moments.accuracy import EXACT
from dscen.numerics.rows import Rows
from dscen.numerics.solvers.exchange import Exchange
from dscen.numerics.solvers.simplex import held_weights
from dscen.numerics.solvers.spanning import Spanning
from dscen.numerics.tails import tuning
from dscen.numerics.tails.costs import Cost, Gram
from dscen.numerics.threads import sharing


@dataclass(frozen=True)
class Held:
    """The means that must stay exact."""

    vectors: Callable[[Floats], Floats]
    """Of rows' values: what is held, in a well-conditioned basis that spans the constant."""
    drift: Callable[[Rows], Floats]
    """What a whole set lacks of the means, in that basis."""
    gap: Callable[[Rows], float]
    """How far a whole set is from the means, on the scale of `EXACT`."""
    rank: int
    """So many atoms fix their own weights."""

    @classmethod
    def by_kernel(cls, kernel: Kernel, target: Floats, gap: Callable[[Rows], float]) -> "Held":
        def drift(rows: Rows) -> Floats:
            return kernel.evaluate(target - kernel.terms.sums(rows.values, rows.weights))

        return cls(kernel, drift, gap, kernel.basis.rank + kernel.terms.n_features)


def n_candidates(size: int) -> int:
    return int(np.clip(tuning.CANDIDATES_PER_ATOM * size, *tuning.CANDIDATE_RANGE))


def n_rounds(n_weighed: int) -> int:
    return int(np.clip(tuning.WORK / max(n_weighed, 1) ** 3, 1, tuning.MOST_ROUNDS))


def largest_part(n_held: int) -> int:
    return max(tuning.LARGEST_PART, n_held + n_held // 4)


@dataclass(frozen=True)
class TailSearch:
    """Trades atoms for rows of the pool, while the held means stay exact."""

    held: Held
    pool: Rows
    appeal: Floats
    """In proportion to this, the pool's rows are drawn as candidates."""
    rng: np.random.Generator
    evenness: float = 1.0
    """Scales the price of uneven weights."""
    rounds: Counter[str] = field(default_factory=Counter)
    """How many were "better", "no better", and "lost" to rounding."""

    def run(self, cost: Cost, kept: Rows, start: Rows, size: int) -> Rows:
        """At most `size` atoms to go with the kept rows, in place of the exact ones `start`.

        A large set is the mean of several exact parts, each making up for the errors before it.
        """
        n_parts = -(-size // largest_part(self.held.rank))
        n_parts = max(1, min(n_parts, size // len(start)))
        chosen = start[:0]
        for count in range(1, n_parts + 1):
            chosen = chosen.weighing(chosen.weights * (count - 1) / count)
            fresh = np.where(np.isin(self.pool.positions, chosen.positions), tuning.REUSE, 1.0)
            atoms, appeal = start.weighing(start.weights / count), self.appeal * fresh
            with sharing():
                chosen += self._part(cost, kept + chosen, atoms, size // n_parts, appeal)
        return chosen

    def notes(self) -> list[str]:
        if self.rounds["better"] or len(self.pool) <= self.held.rank:
            return []
        return [
            f"None of the {self.rounds.total()} rounds of the search for better tails improved on "
            f"the first set ({self.rounds['lost']} lost exactness). `dscen check` measures them."
        ]

    def _part(self, cost: Cost, fixed: Rows, atoms: Rows, size: int, appeal: Floats) -> Rows:
        count = n_candidates(size)
        fewest = 2 + size // count if size > 1.1 * len(atoms) else 1
        rounds = max(fewest, n_rounds(size + count))
        mass = float(atoms.weights.sum())
        gram = cost.beside(fixed, mass)
        for turn in range(rounds):
            if turn in (rounds // 4, rounds // 2) and turn:
                gram = cost.unbiased(fixed + atoms).beside(fixed, mass)
            chances = appeal / self.rng.random(len(appeal))
            chances[np.isin(self.pool.positions, atoms.positions)] = 0.0
            drawn = _largest(chances, min(count, int(np.count_nonzero(chances))))
            growth = tuning.EARLY_GROWTH if turn < 2 else tuning.GROWTH
            atoms = self._round(gram, fixed, atoms, self.pool[drawn], size, int(growth * size))
        return self._final_weights(gram, fixed, atoms)

    def _round(
        self, cost: Gram, fixed: Rows, atoms: Rows, drawn: Rows, size: int, peak: int
    ) -> Rows:
        candidates = atoms + drawn.weighing(0.0)
        gram, ridge = self._priced(cost, candidates)

        def value(weights: Floats) -> float:
            return float(weights @ gram @ weights + ridge * weights @ weights)

        before = value(candidates.weights)
        # Atoms that met the means a little early do not span them, and could be traded for no row.
        start = candidates.weights[: max(len(atoms), self.held.rank)]
        held = self.held.vectors(candidates.values)
        try:
            exchange = Exchange(gram, ridge, held, start)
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
        del exchange  # Its tableau and the next step's factors are both large.
        found = self._exact(fixed, candidates.weighing(weights), held, otherwise=atoms)
        self.rounds["lost" if found is atoms else "better"] += 1
        return found

    def _priced(self, cost: Gram, rows: Rows) -> tuple[Floats, float]:
        gram, ridge = _quadratic(cost, rows)
        return gram, max(self.evenness * ridge, tuning.RIDGE_RANGE[0])

    def _final_weights(self, cost: Gram, fixed: Rows, atoms: Rows) -> Rows:
        """Stage 4: solve afresh on the gathered atoms, as the tableau's updates drift."""
        if len(atoms) <= self.held.rank:  # The equalities alone fix the weights.
            return atoms
        gram, ridge = self._priced(cost, atoms)
        gram[np.diag_indices_from(gram)] += ridge
        held = self.held.vectors(atoms.values)
        weights = held_weights(gram, held, atoms.weights)
        return self._exact(fixed, atoms.weighing(weights), held, otherwise=atoms)

    def _exact(self, fixed: Rows, atoms: Rows, held: Floats, *, otherwise: Rows) -> Rows:
        """The atoms with drift taken out of their weights. A tail never costs exactness."""
        positive = atoms.weights > 0
        atoms = atoms[positive]
        if self.held.gap(fixed + atoms) > EXACT / 1000:
            drift = self.held.drift(fixed + atoms)
            change = _relative_change(held[positive], atoms.weights, drift)
            atoms = atoms.weighing(atoms.weights * (1 + change))
            atoms = atoms[atoms.weights > 0]
        return atoms if self.held.gap(fixed + atoms) <= EXACT / 4 else otherwise


def _largest(values: Floats, count: int) -> Integers:
    """The places of so many of the largest, from the top down."""
    places = np.argpartition(-values, count - 1)[:count] if count else np.arange(0)
    return places[np.argsort(-values[places])]


def _relative_change(held: Floats, weights: Floats, drift: Floats) -> Floats:
    """The least by which the weights, each relative to itself, must change to make up the drift."""
    if len(held) == len(drift):
        lengths = np.sqrt(np.einsum("ij,ij->i", held, held))
        if spanning := Spanning.among(held, lengths, len(held)):
            return spanning.mix(drift)[np.argsort(spanning.order)] / weights
    return lstsq(held.T * weights, drift, cond=1e-10, lapack_driver="gelsy")[0]


def _quadratic(cost: Gram, candidates: Rows) -> tuple[Floats, float]:
    """The cost as wᵀ·gram·w for weights of the same sum as these, and the price of Σw²."""
    gram, weights = cost(candidates.values), candidates.weights
    ridge = tuning.EVENNESS * (weights @ gram @ weights) / (weights @ weights)
    gram[np.diag_indices_from(gram)] *= 1 + 1e-12
    return gram, float(np.clip(ridge, *tuning.RIDGE_RANGE))
