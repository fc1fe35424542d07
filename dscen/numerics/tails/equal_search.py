"""Among the sets of equally likely candidates, finding one that costs little, by swaps."""

from dataclasses import dataclass

import numpy as np

from dscen.numerics import steps
from dscen.numerics.arrays import Floats, Integers
from dscen.numerics.compiled import compiled
from dscen.numerics.rows import Selection
from dscen.numerics.tails.costs import Cost
from dscen.numerics.tails.search import n_candidates
from dscen.numerics.threads import sharing

LARGEST_PART = 600
"""So many atoms may leave in one round, while the others stay."""
_ROUND_RANGE = (12, 24)
"""A very large set starts with small errors, which swaps in a part of it take out."""
_MOST_BIASED = 5000
"""A larger set understates its tails too little for that to be worth the memory of measuring."""
_HEATS = np.geomspace(10, 0.1, 100)
"""The temperatures of the sweeps, in units of the cost for each atom."""
_MOST_COLD_SWEEPS = 50


def n_swap_rounds(size: int) -> int:
    """Tell how many rounds a set of this size gets."""
    return int(np.clip(3 * size // LARGEST_PART, *_ROUND_RANGE))


@dataclass(frozen=True)
class EqualSearch:
    """Swaps atoms for other candidates, one for one, so that the weights stay equal."""

    chances: Floats
    """Each round draws candidates in proportion to these."""
    rng: np.random.Generator

    def run(self, cost: Cost, kept: Selection, start: Selection) -> Selection:
        """Return as many distinct atoms as `start` has, with its weights, to go with the kept."""
        atoms, aimed = start[self.rng.permutation(len(start))], cost
        rounds, part = n_swap_rounds(len(start)), min(len(start), LARGEST_PART)
        n_weighed = part + n_candidates(part)
        with sharing():
            for turn in range(rounds):
                steps.tell(turn, rounds, next_work=n_weighed**3)
                if turn in (rounds // 4, rounds // 2) and len(atoms) <= _MOST_BIASED:
                    aimed = cost.unbiased(kept + atoms)
                leaving, staying = atoms[:LARGEST_PART], atoms[LARGEST_PART:]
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
