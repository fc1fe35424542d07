"""Among the many sets that hold the same means, finding one that costs little.

`TailSearch` grows a set and then prunes it. Where the weights must be equal, `EqualSearch` swaps.
Both know their candidates only by their indices, so these may be rows or whole periods.
"""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy.linalg import lstsq

from dscen.numerics import steps
from dscen.numerics.arrays import Floats, Integers
from dscen.numerics.compiled import compiled
from dscen.numerics.moments.monomials import EXACT
from dscen.numerics.rows import Selection
from dscen.numerics.solvers.exchange import Exchange, Spanning
from dscen.numerics.solvers.simplex import held_weights
from dscen.numerics.tails import tuning
from dscen.numerics.tails.costs import Cost, Gram
from dscen.numerics.threads import sharing

MOST_SWAPPED = 600
"""So many atoms may leave in one round, while the others stay."""
_ROUND_RANGE = (12, 24)
"""A very large set starts with small errors, which swaps in a part of it take out."""
_MOST_BIASED = 5000
"""A larger set understates its tails too little for that to be worth the memory of measuring."""
_HEATS = np.geomspace(10, 0.1, 100)
"""The temperatures of the sweeps, in units of the cost for each atom."""
_MOST_COLD_SWEEPS = 50


@dataclass(frozen=True)
class HeldMeans:
    """The means that must stay exact."""

    vectors: Callable[[Integers], Floats]
    """Gives what is held of some candidates, in a well-conditioned basis that spans constants."""
    drift: Callable[[Selection], Floats]
    """Gives what a whole set lacks of the means, in that basis."""
    gap: Callable[[Selection], float]
    """Tells how far a whole set is from the means, on the scale of `EXACT`."""
    rank: int
    """So many atoms fix their own weights."""


def n_candidates(size: int) -> int:
    """Tell how many fresh candidates a round draws for a set of this size."""
    return int(np.clip(tuning.CANDIDATES_PER_ATOM * size, *tuning.CANDIDATE_RANGE))


def n_rounds(n_weighed: int) -> int:
    """Tell how many rounds are worth their work, if each weighs so many atoms and candidates."""
    return int(np.clip(tuning.WORK / max(n_weighed, 1) ** 3, 1, tuning.MOST_ROUNDS))


def largest_part(n_held: int) -> int:
    """Tell how many atoms are chosen at once, beside so many held means."""
    return max(tuning.LARGEST_PART, n_held + n_held // 4)


@dataclass(frozen=True)
class TailSearch:
    """Trades atoms for other candidates, while the held means stay exact."""

    held: HeldMeans
    chances: Floats
    """Each round draws candidates in proportion to these."""
    rng: np.random.Generator
    evenness: float = 1.0
    """Scales the price of uneven weights."""
    most_rounds: int = tuning.MOST_ROUNDS
    ends_early: bool = True
    """Whether the search may end once its rounds gain little."""
    rounds: Counter[str] = field(default_factory=Counter)
    """How many were "better", "no better", and "lost" to rounding."""

    def run(self, cost: Cost, kept: Selection, start: Selection, size: int) -> Selection:
        """Return at most `size` atoms to go with the kept ones, in place of the exact set `start`.

        A large set is the mean of several exact parts, each making up for the errors before it.
        """
        if len(np.union1d(np.flatnonzero(self.chances), start.indices)) <= self.held.rank:
            return start  # The held means leave nothing to choose.
        n_parts = -(-size // largest_part(self.held.rank))
        n_parts = max(1, min(n_parts, size // len(start)))
        # No other row is like one so far out that most rounds draw it. Each part may need it.
        n_draws = self.chances * n_candidates(size // n_parts)
        is_replaceable = n_draws < tuning.SURE_DRAW * self.chances[np.isfinite(n_draws)].sum()
        chosen = start[:0]
        for count in range(1, n_parts + 1):
            chosen = chosen.weighing(chosen.weights * (count - 1) / count)
            chances = self.chances.copy()
            chances[chosen.indices[is_replaceable[chosen.indices]]] *= tuning.REUSE
            atoms = start.weighing(start.weights / count)
            with sharing(), steps.as_part(count - 1, n_parts):
                chosen += self._part(cost, kept + chosen, atoms, size // n_parts, chances)
        return chosen

    def notes(self) -> list[str]:
        """Say so if there was a choice, and no round has helped."""
        if self.rounds["better"] or np.count_nonzero(self.chances) <= self.held.rank:
            return []
        return [
            f"None of the {self.rounds.total()} rounds of the search for better tails improved on "
            f"the first set ({self.rounds['lost']} lost exactness). `dscen check` measures them."
        ]

    def _part(
        self, cost: Cost, fixed: Selection, atoms: Selection, size: int, chances: Floats
    ) -> Selection:
        count = n_candidates(size)
        fewest = 2 + size // count if size > 1.1 * len(atoms) else 1
        rounds = max(fewest, min(n_rounds(size + count), self.most_rounds))
        mass = float(atoms.weights.sum())
        gram = cost.given(fixed, mass)
        corrections = np.array([rounds // 4, rounds // 2])
        if self.ends_early:
            corrections = np.minimum(corrections, tuning.LAST_CORRECTIONS)
        gains: list[float] = []
        n_before = 0
        for turn in range(max(rounds, tuning.MOST_ROUNDS)):
            has_settled = any(gains) and sum(gains[-2:]) < tuning.LEAST_GAIN
            is_over = turn >= rounds or (
                self.ends_early and has_settled and turn >= tuning.FEWEST_ROUNDS
            )
            if is_over and not n_before < len(atoms) < tuning.FULL_SHARE * size:
                break
            n_before = len(atoms)
            if turn > 0 and turn in corrections:
                gram = cost.unbiased(fixed + atoms).given(fixed, mass)
            priorities = chances / self.rng.random(len(chances))
            priorities[atoms.indices] = 0.0
            drawn = _largest(priorities, min(count, int(np.count_nonzero(priorities))))
            growth = tuning.EARLY_GROWTH if turn < 2 else tuning.GROWTH
            with steps.as_part(min(turn, rounds - 1), rounds):
                atoms, gain = self._round(gram, fixed, atoms, drawn, size, int(growth * size))
            gains.append(gain)
        return self._final_weights(gram, fixed, atoms)

    def _round(
        self, cost: Gram, fixed: Selection, atoms: Selection, drawn: Integers, size: int, peak: int
    ) -> tuple[Selection, float]:
        """Grow the set to `peak` atoms, prune it to `size`, and swap.

        Return the better of the two sets, and the share of the cost that was gained.
        """
        candidates = atoms + Selection.of(drawn, 0.0)
        steps.tell(0, 4, next_work=2 * len(candidates) ** 3)
        gram, ridge = self._quadratic(cost, candidates)

        def value(weights: Floats) -> float:
            (used,) = weights.nonzero()
            return float(weights[used] @ gram[used] @ weights + ridge * weights @ weights)

        before = value(candidates.weights)
        # Atoms that met the means a little early do not span them, and could be traded for no row.
        start = candidates.weights[: max(len(atoms), self.held.rank)]
        held = self.held.vectors(candidates.indices)
        try:
            exchange = Exchange(gram, ridge, held, start)
        except np.linalg.LinAlgError:  # Rounding left no curvature to steer by.
            self.rounds["lost"] += 1
            return atoms, 0.0
        steps.tell(1, 4)
        exchange.grow(peak + 4, tuning.LEAST_ADDITION * before)
        steps.tell(2, 4)
        exchange.prune(size)
        steps.tell(3, 4)
        exchange.swap(size, tuning.SWAP_ROUNDS, tuning.LEAST_SWAP * value(exchange.weights))
        weights = exchange.weights
        after = value(weights)
        if np.count_nonzero(weights) > size or not after < before:
            self.rounds["no better"] += 1
            return atoms, 0.0
        del exchange  # Its tableau and the next step's factors are both large.
        found = self._exact(fixed, candidates.weighing(weights), held, otherwise=atoms)
        self.rounds["lost" if found is atoms else "better"] += 1
        return found, 0.0 if found is atoms else (before - after) / before

    def _quadratic(self, cost: Gram, candidates: Selection) -> tuple[Floats, float]:
        """Return the cost as a matrix, for weights of the same sum, and the price of Σw²."""
        gram, weights = cost(candidates.indices), candidates.weights
        ridge = float(tuning.UNEVENNESS_PRICE * (weights @ gram @ weights) / (weights @ weights))
        # Beside a common row the weights may all be tiny, and their price must still count.
        least, most = tuning.RIDGE_RANGE[0], tuning.RIDGE_RANGE[1] / weights.sum() ** 2
        ridge = self.evenness * float(np.clip(ridge, least, most))
        gram[np.diag_indices_from(gram)] *= 1 + 1e-12
        return gram, max(ridge, least)

    def _final_weights(self, cost: Gram, fixed: Selection, atoms: Selection) -> Selection:
        """Solve for the weights afresh by ADMM, as the tableau's updates drift."""
        if len(atoms) <= self.held.rank:  # The equalities alone fix the weights.
            return atoms
        gram, ridge = self._quadratic(cost, atoms)
        gram[np.diag_indices_from(gram)] += ridge
        held = self.held.vectors(atoms.indices)
        weights = held_weights(gram, held, atoms.weights)
        return self._exact(fixed, atoms.weighing(weights), held, otherwise=atoms)

    def _exact(
        self, fixed: Selection, atoms: Selection, held: Floats, *, otherwise: Selection
    ) -> Selection:
        """Take the drift out of the atoms' weights. A better tail never costs exactness."""
        positive = atoms.weights > 0
        atoms = atoms[positive]
        if self.held.gap(fixed + atoms) > EXACT / 1000:
            drift = self.held.drift(fixed + atoms)
            change = _relative_change(held[positive], atoms.weights, drift)
            atoms = atoms.weighing(atoms.weights * (1 + change))
            atoms = atoms[atoms.weights > 0]
        return atoms if self.held.gap(fixed + atoms) <= EXACT / 4 else otherwise


def _largest(values: Floats, count: int) -> Integers:
    """Return the places of so many of the largest values, from the top down."""
    places = np.argpartition(-values, count - 1)[:count] if count else np.arange(0)
    return places[np.argsort(-values[places])]


def _relative_change(held: Floats, weights: Floats, drift: Floats) -> Floats:
    """Find the least change of the weights, each relative to itself, that makes up the drift."""
    if len(held) == len(drift) and (spanning := Spanning.among(held, len(held))):
        return spanning.mixes(drift[:, None])[np.argsort(spanning.order), 0] / weights
    return lstsq(held.T * weights, drift, cond=1e-10, lapack_driver="gelsy")[0]


def n_swap_rounds(size: int) -> int:
    """Tell how many rounds a set of this size gets."""
    return int(np.clip(3 * size // MOST_SWAPPED, *_ROUND_RANGE))


@dataclass(frozen=True)
class EqualSearch:
    """Swaps atoms for other candidates, one for one, so that the weights stay equal."""

    chances: Floats
    """Each round draws candidates in proportion to these."""
    rng: np.random.Generator

    def run(self, cost: Cost, kept: Selection, start: Selection) -> Selection:
        """Return as many distinct atoms as `start` has, with its weights, to go with the kept."""
        atoms, aimed = start[self.rng.permutation(len(start))], cost
        rounds, part = n_swap_rounds(len(start)), min(len(start), MOST_SWAPPED)
        n_weighed = part + n_candidates(part)
        with sharing():
            for turn in range(rounds):
                steps.tell(turn, rounds, next_work=n_weighed**3)
                if turn in (rounds // 4, rounds // 2) and len(atoms) <= _MOST_BIASED:
                    aimed = cost.unbiased(kept + atoms)
                leaving, staying = atoms[:MOST_SWAPPED], atoms[MOST_SWAPPED:]
                atoms = staying + self._round(aimed, kept + staying, leaving)
        return atoms

    def _round(self, cost: Cost, fixed: Selection, atoms: Selection) -> Selection:
        priorities = self.chances / (1 - self.rng.random(len(self.chances)))
        priorities[(fixed + atoms).indices] = -1.0
        count = min(n_candidates(len(atoms)), len(priorities) - len(fixed) - len(atoms))
        candidates = np.append(atoms.indices, np.argpartition(-priorities, count - 1)[:count])
        gram = cost.given(fixed, float(atoms.weights.sum()))(candidates)
        return Selection(candidates[cheap_subset(gram, len(atoms), self.rng)], atoms.weights)


def cheap_subset(gram: Floats, size: int, rng: np.random.Generator) -> Integers:
    """Find `size` places whose block of `gram` has a small sum, and none above the first block's.

    Swaps that only gain cannot remove a far row on which the variance has come to rest. So the
    set is also annealed, and the better of the two results is taken.
    """
    subset = _Subset(np.ascontiguousarray(gram), np.arange(size))
    subset.descend()
    members, cost = subset.members.copy(), subset.cost()
    for heat in _HEATS * max(cost, 0.0) / size:
        # The least of the costs, each less a Gumbel number, is a draw from Boltzmann's law. Each
        # atom reads those numbers from its own offset, as fresh ones would take most of the time.
        subset.sweep(heat * rng.gumbel(size=2 * len(gram)), rng.integers(len(gram), size=size))
    subset.descend()
    return subset.members if subset.cost() < cost else members


class _Subset:
    """Some places of a Gram matrix, and what each place would add to the sum of their block."""

    def __init__(self, gram: Floats, members: Integers) -> None:
        self.gram, self.members = gram, members
        self.additions = gram.diagonal() + 2 * gram[members].sum(axis=0)

    def cost(self) -> float:
        return float((self.additions - self.gram.diagonal())[self.members].sum() / 2)

    def sweep(self, noise: Floats, offsets: Integers) -> int:
        return _sweep(self.gram, self.members, self.additions, noise, offsets)

    def descend(self) -> None:
        """Swap until no single swap gains."""
        for _ in range(_MOST_COLD_SWEEPS):
            if not self.sweep(np.zeros(len(self.gram)), np.zeros_like(self.members)):
                break


@compiled
def _sweep(
    gram: Floats, members: Integers, additions: Floats, noise: Floats, offsets: Integers
) -> int:
    """Give each member's place to the row that costs least, less its noise, and count the swaps."""
    is_free = np.ones(len(gram), np.bool_)
    for member in members:
        is_free[member] = False
    n_swaps = 0
    for place in range(len(members)):
        old, luck = members[place], noise[offsets[place] :]
        new, least = old, additions[old] - 2 * gram[old, old] - luck[old]
        for row in range(len(gram)):
            cost = additions[row] - 2 * gram[old, row] - luck[row]
            if cost < least and is_free[row]:
                new, least = row, cost
        if new != old:
            n_swaps += 1
            is_free[old], is_free[new], members[place] = True, False, new
            for row in range(len(gram)):
                additions[row] += 2 * (gram[new, row] - gram[old, row])
    return n_swaps
