"""Carrying earlier scenarios over to a new panel, so that a small change in it stays small.

Each earlier row that the panel lacks hands its weight to its nearest neighbour there. These
*anchors* are tilted to the new moments. The usual search then goes on from them, with a price on
each anchor's change of weight, so that the tails cannot drift away over many such steps.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from dscen.arrays import Flags, Floats, Integers
from dscen.matching.chooser import Choice, Chooser
from dscen.matching.costs import ScenarioCosts
from dscen.numerics.moments.accuracy import EXACT
from dscen.numerics.rows import Selection, places_of
from dscen.numerics.scaling import Scaling
from dscen.numerics.solvers.tilting import tilt
from dscen.numerics.streams import Stream
from dscen.numerics.tails import tuning
from dscen.numerics.tails.costs import AnchorCost, Cost, CostSum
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
    anchors = _anchors(chooser.scan.scaling, choice, start, chances > 0, size, rng)
    chances[anchors.indices] = np.inf
    cost_of = partial(_anchored_cost, costs, anchors)
    improve = partial(Chooser.improve, cost_of=cost_of, evenness=costs.evenness, rng=rng)
    tilted = _tilted(chooser, choice, anchors) if 2 * len(anchors) > size else None
    choice = tilted or improve(chooser, choice, chances=chances)
    if not costs.has_aim(choice):
        return choice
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
) -> Selection:
    """Find at most `size` candidates that stand for the earlier rows, with those rows' weights."""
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
    places, weights = places[places >= 0], start.weights[order][places >= 0]
    indices, firsts, which = np.unique(places, return_index=True, return_inverse=True)
    weights = np.bincount(which, weights) * (1 - choice.kept.weights.sum()) / (weights.sum() or 1)
    return Selection.of(indices, weights)[np.argsort(firsts)]


def _nearest(points: Floats, among: Floats) -> Integers:
    squares, nearest = np.einsum("ij,ij->i", among, among), np.empty(len(points), np.int64)
    for part in strips(len(points), 64):
        nearest[part] = (squares - 2 * points[part] @ among.T).argmin(axis=1)
    return nearest


def _tilted(chooser: Chooser, choice: Choice, anchors: Selection) -> Choice | None:
    """Give the anchors the held means by the least change of their weights, if any does so."""
    scan, terms = chooser.scan, choice.kernel.terms
    if terms.n_features or len(anchors) < choice.kernel.basis.rank:
        return None
    if choice.degree > 0:
        rows = (choice.kept + anchors).rows_of(choice.candidates)
        is_anchor = np.arange(len(rows)) >= len(choice.kept)
        weights = tilt(
            terms, rows.values, rows.weights, is_anchor.astype(np.float64), scan.means_of(terms)
        )
        is_spared = (weights[is_anchor] > tuning.LEAST_TILT * anchors.weights).all()
        if not is_spared:
            return None
        anchors = anchors.weighing(weights[is_anchor])
    tilted = replace(choice, atoms=anchors)
    return tilted if scan.gap(choice.degree, tilted.rows) <= EXACT / 4 else None


def _anchored_cost(costs: ScenarioCosts, anchors: Selection, choice: Choice) -> Cost:
    """Add a price on the anchors' changes of weight, in proportion to the usual cost so far."""
    n_candidates = len(choice.candidates)
    if not costs.has_aim(choice):
        return AnchorCost.around(anchors, n_candidates, 1.0)
    usual, weights = costs.usual(choice), choice.atoms.weights
    error = weights @ usual.given(choice.kept, weights.sum())(choice.atoms.indices) @ weights
    price = tuning.STIFFNESS * max(float(error), tuning.LEAST_ERROR)
    return CostSum([usual, AnchorCost.around(anchors, n_candidates, price)])
