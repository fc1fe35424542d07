"""Choosing many times more scenarios than the moments need.

So many weights can fit the tails by themselves, and it hardly matters which rows carry them. So the
rows are a random sample, tilted to the exact moments, whose weights then change a little.
"""

from dataclasses import replace

import numpy as np

from dscen.extraction.chooser import Choice, Chooser
from dscen.extraction.costs import ScenarioCosts
from dscen.numerics import steps
from dscen.numerics.arrays import Floats
from dscen.numerics.rows import Selection, priority_sample
from dscen.numerics.solvers.exchange import Exchange
from dscen.numerics.streams import Stream
from dscen.numerics.tails import tuning
from dscen.numerics.tails.costs import AnchorCost, Cost
from dscen.numerics.threads import sharing


def is_large(count: int, rank: int) -> bool:
    """Tell whether so many atoms are better drawn than searched for."""
    return count >= max(tuning.LARGE_COUNT, tuning.LARGE_COUNT_PER_MEAN * rank)


def part_size(rank: int) -> int:
    """Tell how many weights of such a sample change at once."""
    return max(tuning.LARGEST_PART, tuning.PART_PER_MEAN * rank)


def reweighed_sample(costs: ScenarioCosts, choice: Choice) -> Choice | None:
    """Replace the atoms by a sample, or return `None` where only a search will do."""
    chooser, terms = costs.chooser, choice.kernel.terms
    scan, size = choice.scan, chooser.most_atoms(choice)
    # Moments that are only priced are too many for weights alone, and features cannot be tilted.
    holds_just_moments = choice.degree == scan.terms.degree and not terms.n_features
    if not (holds_just_moments and is_large(size, choice.kernel.basis.rank)):
        return None
    if size >= len(scan.others) or scan.fits_in(size + len(scan.kept)):
        return None
    with sharing():
        drawn = _tilted(chooser, replace(choice, atoms=_sample(costs, choice, size)))
    if drawn is None:
        return None
    cost = costs.usual(drawn)
    with sharing():
        return _tilted(chooser, replace(drawn, atoms=_reweighed(cost, drawn))) or drawn


def _sample(costs: ScenarioCosts, choice: Choice, size: int) -> Selection:
    """Draw candidates in a random order, with weights that estimate any mean without bias."""
    rng = Stream.CANDIDATES.generator(costs.chooser.seed)
    rows = choice.others
    places, chances = priority_sample(
        costs.chances(choice)[rows.indices], 1 - rng.random(len(rows)), size
    )
    return rows[places].weighing(rows.weights[places] / chances)[rng.permutation(size)]


def _tilted(chooser: Chooser, choice: Choice) -> Choice | None:
    """Tilt the atoms to the exact moments. The likelier one was to be drawn, the less it moves."""
    importance = chooser.scan.importance(choice.candidates.values[choice.atoms.indices])
    tilted = chooser.tilted(choice, 1 / importance)
    return tilted and replace(tilted, atoms=tilted.atoms[tilted.atoms.weights > 0])


def _reweighed(cost: Cost, choice: Choice) -> Selection:
    """Lower the cost, part by part. Each part takes an even share of the error that is left."""
    atoms = choice.atoms
    n_parts = -(-len(atoms) // part_size(choice.kernel.basis.rank))
    parts = np.array_split(np.arange(len(atoms)), n_parts)
    weights = atoms.weights.copy()
    for number, part in enumerate(parts):
        steps.tell(number, n_parts, next_work=2 * len(part) ** 3)
        # The part is weighed as if all that are left were copies of it.
        n_left = n_parts - number
        copies = atoms[part].weighing(n_left * weights[part])
        fixed = choice.kept + atoms.weighing(weights) + copies.weighing(-copies.weights)
        weights[part] = _best_weights(cost, choice, fixed, copies) / n_left
    return atoms.weighing(weights)[weights > 0]


def _best_weights(cost: Cost, choice: Choice, fixed: Selection, atoms: Selection) -> Floats:
    """Minimise the cost and a price on the weights' changes, while the held means stay."""
    mass, own = float(atoms.weights.sum()), Selection.of(np.arange(len(atoms)), atoms.weights)
    gram = cost.given(fixed, mass)(atoms.indices)
    chance_error = max(float(atoms.weights**2 @ gram.diagonal()), tuning.LEAST_ERROR)
    anchors = AnchorCost.around(own, len(own), tuning.CHANGE_PRICE * chance_error)
    gram += anchors.given(own[:0], mass)(own.indices)
    held = choice.kernel(choice.candidates.values[atoms.indices])
    try:
        return Exchange(gram, tuning.RIDGE_RANGE[0], held, atoms.weights).weights
    except np.linalg.LinAlgError:  # Rounding left no curvature to steer by.
        return atoms.weights
