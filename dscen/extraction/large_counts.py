"""Choosing far more scenarios than the held means need.

So many weights can fit the tails by themselves, and no row has to be searched for. A sample with
rows to spare is polished and thinned in turn, so that the rows to which the polish gives little
weight are the ones to leave. At last it is tilted to the exact means.
"""

from dataclasses import replace

import numpy as np

from dscen.engine.passes import MOST_MOMENTS
from dscen.extraction.chooser import Choice
from dscen.extraction.costs import ScenarioCosts
from dscen.numerics import steps
from dscen.numerics.arrays import Floats, Integers
from dscen.numerics.moments.monomials import EXACT, n_monomials
from dscen.numerics.rows import Selection, systematic_sample
from dscen.numerics.streams import Stream
from dscen.numerics.tails import tuning
from dscen.numerics.threads import sharing, strips

_NO_ROWS = Selection.of([], 0.0)


def is_large(count: int, rank: int, width: int, order: int, *, holds_all: bool) -> bool:
    """Tell whether so many atoms are better drawn than searched for, given the held means' rank."""
    least = max(tuning.LARGEST_PART, tuning.ATOMS_PER_MEAN * rank)
    if holds_all:
        return count > least
    # Moments that a larger count would hold must come close, and a search brings them closer.
    is_out_of_reach = n_monomials(width, 2 * order) > MOST_MOMENTS
    return is_out_of_reach and count > max(least, tuning.ATOMS_PER_TERM * n_monomials(width, order))


def sample_sizes(count: int) -> list[int]:
    """List the rows that the sample has at each polish. Ever fewer leave, and at the end none."""
    n_polishes = int(np.clip(tuning.POLISHED_ROWS // count, *tuning.POLISH_RANGE))
    spare = tuning.SPARE_ROWS * np.linspace(1, 0, n_polishes - 1) ** 2
    return [*(count + int(n_rows) for n_rows in spare), count]


def polished_sample(
    costs: ScenarioCosts, choice: Choice, anchors: Selection = _NO_ROWS
) -> Choice | None:
    """Replace the exact atoms by a sample, or return `None` where only a search will do.

    Nearly all `anchors` are in that sample, near their weights.
    """
    scan, size = choice.scan, costs.chooser.most_atoms(choice)
    rank, width = choice.kernel.basis.rank + scan.terms.n_features, len(scan.scaling.scale)
    if not is_large(size, rank, width, scan.order, holds_all=choice.degree == 2 * scan.order):
        return None
    if scan.fits_in(size + len(scan.kept)) or not len(choice.atoms) or choice.gap > EXACT:
        return None
    sampler = _Sampler(costs, choice, size, is_anchored=len(anchors) > 0)
    # A sample may lack the rows that some mean needs, as of a rare event. An exact set has them.
    share = len(choice.atoms) / size
    exact = choice.atoms.weighing(choice.atoms.weights * share * tuning.EXACT_SET_SHARE)
    return sampler.exact_sample(anchors, _NO_ROWS) or sampler.exact_sample(anchors, exact)


class _Sampler:
    """Draws `size` atoms for a choice, and favours the rows that matter to the cost."""

    def __init__(self, costs: ScenarioCosts, choice: Choice, size: int, *, is_anchored: bool):
        self._chooser, self._choice, self._size = costs.chooser, choice, size
        self._rng = Stream.CANDIDATES.generator(costs.chooser.seed)
        self._cost = costs.usual(choice)
        self._stiffness = tuning.ANCHOR_STIFFNESS if is_anchored else 1.0
        self._price = tuning.CHANGE_PRICE * costs.evenness * self._stiffness
        others = choice.others
        self._others = others[_like_rows_together(choice, others.indices)]
        self._importance = _importance(costs, choice, size)

    def exact_sample(self, anchors: Selection, needed: Selection) -> Choice | None:
        """Draw, polish and tilt a sample that holds the `needed` rows, or return `None`."""
        choice, sizes = self._choice, sample_sizes(self._size)
        staying = self._staying(anchors, needed)
        places, weights = self._thinned(self._rest(staying), sizes[0] - len(staying))
        atoms = staying + self._others[places].weighing(weights)
        is_staying = np.arange(len(atoms)) < len(staying)
        # The likelier a row was to be drawn, the better its weight is known, and the less it moves.
        mobility = np.where(is_staying, 1.0, self._stiffness) / self._importance[atoms.indices]
        fixed = choice.kept + staying
        with sharing():
            gram = self._cost.products((choice.kept + atoms).indices)
            tilting = self._chooser.tilting(replace(choice, atoms=atoms), mobility)
            weights, drawn = (choice.kept + atoms).weights, atoms[~is_staying]
            for number, n_rows in enumerate(sizes):
                steps.tell(number, len(sizes), next_work=1e5 * n_rows)
                drawn = drawn.weighing(weights[len(fixed) :])
                places, raised = self._thinned(drawn, n_rows - len(staying))
                weights[len(fixed) :] = np.bincount(places, raised, len(drawn))
                weights = tilting.polished(weights, gram, self._price)
            atoms = atoms.weighing(weights[len(choice.kept) :])
            stray_mass = abs(atoms.weights.sum() / self._others.weights.sum() - 1)
            if not stray_mass < tuning.MOST_STRAY_MASS:
                return None
            is_left = atoms.weights > 0
            return self._chooser.tilted(replace(choice, atoms=atoms[is_left]), mobility[is_left])

    def _staying(self, anchors: Selection, needed: Selection) -> Selection:
        """List the rows that no thinning may take out, with their weights."""
        if not len(anchors):
            return needed
        # No anchor can stand in for a new row that lies so far out that any sample would hold it.
        places, weights = self._thinned(self._others, self._size)
        sure = self._others[places][weights == self._others.weights[places]]
        new = needed + sure
        new = new[~np.isin(new.indices, anchors.indices)]
        new = new[np.sort(np.unique(new.indices, return_index=True)[1])][: self._size]
        room = max(int((1 - tuning.RENEWED_SHARE) * self._size) - len(new), 0)
        masses = anchors.weights * self._importance[anchors.indices]
        anchors = anchors[np.argsort(-masses, kind="stable")[:room]]
        # The anchors get the same share of the remaining probability as of the remaining places.
        share = len(anchors) / max(self._size - len(new), 1)
        mass = share * (self._others.weights.sum() - new.weights.sum())
        return new + anchors.weighing(anchors.weights * mass / (anchors.weights.sum() or 1.0))

    def _rest(self, staying: Selection) -> Selection:
        """Share the probability that the staying rows leave among the others."""
        others = self._others
        weights = np.where(np.isin(others.indices, staying.indices), 0.0, others.weights)
        left = max(others.weights.sum() - staying.weights.sum(), 0.0)
        return others.weighing(weights * left / (weights.sum() or 1.0))

    def _thinned(self, rows: Selection, size: int) -> tuple[Integers, Floats]:
        """Return the places of so many rows, and weights that estimate any mean without bias."""
        masses = rows.weights * self._importance[rows.indices]
        places, chances = systematic_sample(masses, size, self._rng.random())
        return places, rows.weights[places] / chances


def _importance(costs: ScenarioCosts, choice: Choice, size: int) -> Floats:
    """Tell how much a sample of this size over-draws each candidate."""
    others, chances, values = choice.others, costs.chances(choice), choice.candidates.values
    power = float(np.interp(size, tuning.STEEP_COUNTS, tuning.STEEPNESS))
    if costs.options.loss:
        power = 1.0  # The chances already favour its tails.
    elif costs.options.has_far_tails:
        power = tuning.FAR_STEEPNESS
    ratios = chances / np.where(chances > 0, choice.candidates.weights, 1.0)
    for_cost = (ratios / ratios[others.indices].min()).clip(min=1.0) ** power
    # With heavy tails, some means rest on a few rows, without which no tilt comes near them.
    for_means = choice.kernel.lengths(values) ** 2
    usual, of_means = (others.weights @ each[others.indices] for each in (for_cost, for_means))
    return np.maximum(for_cost, tuning.LEVERAGE_SHARE * usual / of_means * for_means)


def _like_rows_together(choice: Choice, indices: Integers) -> Integers:
    """Order candidates by the variable in which each lies furthest out, and then by its value.

    Even steps along this order give each variable's tail its fair number of rows.
    """
    axes, values = np.empty(len(indices), np.int64), np.empty(len(indices))
    for some in strips(len(indices), 512):
        points = choice.scan.scaling.standardise(choice.candidates.values[indices[some]])
        axes[some] = np.abs(points).argmax(axis=1)
        values[some] = points[np.arange(len(points)), axes[some]]
    return np.lexsort((values, axes))
