"""Carrying earlier scenarios over to a new panel, so that a small change in it stays small.

Each earlier row that the panel lacks hands its weight to its nearest neighbour there. These
*anchors* are given the new moments. The usual search then goes on from them, with a price on each
anchor's change of weight, so that the tails cannot drift away over many such steps.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dscen.extraction.matching.chooser import Choice, Chooser
from dscen.extraction.matching.costs import ScenarioCosts
from dscen.numerics.arrays import Flags, Floats, Integers
from dscen.numerics.rows import Selection, places_of
from dscen.numerics.scaling import Scaling
from dscen.numerics.streams import Stream
from dscen.numerics.tails import tuning
from dscen.numerics.tails.costs import AnchorCost, Cost, CostSum, Gram
from dscen.numerics.tails.search import largest_part
from dscen.numerics.threads import strips
from dscen.results.scenarios import Scenarios


def carry_over(costs: ScenarioCosts, choice: Choice, start: Scenarios) -> Choice:
    """Improve an exact choice towards `start`, whose rows can stay only as candidates."""
    chooser = costs.chooser
    size, rng = chooser.most_atoms(choice), Stream.CARRYING.generator(chooser.seed)
    if chooser.scan.fits_in(size + len(choice.kept)):
        return chooser.improve(choice, costs.usual)  # The panel itself is the answer.
    chances = costs.chances(choice)
    anchors, likeness = _anchors(chooser.scan.scaling, choice, start, chances > 0, size, rng)
    chances[anchors.indices] = np.inf
    improve = partial(Chooser.improve, evenness=costs.evenness, rng=rng)
    changes = AnchorCost.around(anchors, len(chances), 1.0)
    tilted = _tilted(chooser, choice, anchors) if 2 * len(anchors) > size else None
    choice = tilted or improve(chooser, choice, lambda _: changes, chances=chances)
    if not costs.has_aim(choice):
        return choice
    # A distant neighbour is an arbitrary row. Holding it in place would steady nothing, and the
    # set would fill with such rows, step by step.
    changes = AnchorCost.around(anchors, len(chances), tuning.STIFFNESS * likeness)

    def cost_of(choice: Choice) -> Cost:
        return _AnchoredCost.at(choice.kept + choice.atoms, costs.usual(choice), changes)

    # A large set is improved in parts, each while the others stay as they are.
    n_parts = max(1, size // largest_part(choice.kernel.basis.rank))
    for _ in range(n_parts):
        n_atoms = len(choice.atoms) // n_parts
        part, others = choice.atoms[:n_atoms], choice.atoms[n_atoms:]
        count = len(chooser.scan.kept) + n_atoms + (size - len(choice.atoms)) // n_parts
        of_part = chances.copy()
        of_part[others.indices] = 0.0
        found = improve(
            replace(chooser, count=count),
            replace(choice, kept=choice.kept + others, atoms=part),
            cost_of,
            chances=of_part,
        )
        choice = replace(choice, atoms=others + found.atoms)
    return choice


def _anchors(
    scaling: Scaling,
    choice: Choice,
    start: Scenarios,
    is_offered: Flags,
    size: int,
    rng: np.random.Generator,
) -> tuple[Selection, Floats]:
    """Find at most `size` candidates that stand for the earlier rows, with those rows' weights.

    Return also how like its earlier row each is: 1 for the row itself, and near 0 for a far one.
    """
    n_kept, candidates = len(choice.kept), choice.candidates.values
    order = rng.permutation(len(start))
    order = order[places_of(start.points[order], candidates[:n_kept]) < 0]
    places = places_of(start.points[order], candidates)
    # If the count has shrunk, the rows that the panel lacks are the first to go.
    staying = np.sort(np.argsort(places < 0, kind="stable")[:size])
    order, places = order[staying], places[staying]
    is_free = is_offered.copy()
    is_free[places[places >= 0]] = False
    free, lost = np.flatnonzero(is_free), start.points[order[places < 0]]
    if len(free):
        places[places < 0] = free[_nearest(*map(scaling.standardise, (lost, candidates[free])))]
    order, places = order[places >= 0], places[places >= 0]
    gaps = scaling.standardise(start.points[order]) - scaling.standardise(candidates[places])
    likeness = np.exp(-np.sum(gaps**2, axis=1) / tuning.NEIGHBOURHOOD**2)
    indices, firsts, which = np.unique(places, return_index=True, return_inverse=True)
    weights = np.bincount(which, start.weights[order])
    weights = weights * (1 - choice.kept.weights.sum()) / (weights.sum() or 1)
    likeness, as_drawn = np.bincount(which, likeness) / np.bincount(which), np.argsort(firsts)
    return Selection.of(indices, weights)[as_drawn], likeness[as_drawn]


def _nearest(points: Floats, among: Floats) -> Integers:
    squares, nearest = np.einsum("ij,ij->i", among, among), np.empty(len(points), np.int64)
    for part in strips(len(points), 64):
        nearest[part] = (squares - 2 * points[part] @ among.T).argmin(axis=1)
    return nearest


def _tilted(chooser: Chooser, choice: Choice, anchors: Selection) -> Choice | None:
    """Tilt the anchors to the held means, unless that would in effect drop one of them."""
    if choice.kernel.terms.n_features or len(anchors) < choice.kernel.basis.rank:
        return None
    tilted = chooser.tilted(replace(choice, atoms=anchors), np.ones(len(anchors)))
    if tilted is None or choice.degree == 0:
        return tilted
    return tilted if (tilted.atoms.weights > tuning.LEAST_TILT * anchors.weights).all() else None


@dataclass(frozen=True)
class _AnchoredCost(Cost):
    """The usual cost, and a price on the anchors' changes in proportion to the error so far."""

    usual: Cost
    changes: AnchorCost
    error: float

    @classmethod
    def at(cls, selection: Selection, usual: Cost, changes: AnchorCost) -> "_AnchoredCost":
        """Take the error from this set."""
        # With all rows but one fixed, a large set needs no matrix of all its pairs.
        is_free = np.arange(len(selection)) == selection.weights.argmax()
        weight = float(selection.weights.max())
        gram = usual.given(selection[~is_free], weight)(selection.indices[is_free])
        return cls(usual, changes, max(weight**2 * float(gram[0, 0]), tuning.LEAST_ERROR))

    def given(self, fixed: Selection, mass: float) -> Gram:
        changes = replace(self.changes, prices=self.error * self.changes.prices)
        return CostSum([self.usual, changes]).given(fixed, mass)

    def unbiased(self, selection: Selection) -> "_AnchoredCost":
        """Lower the price with the error, which is at its worst just after rows have left."""
        return self.at(selection, self.usual.unbiased(selection), self.changes)
