"""The argument `start`: carrying earlier scenarios over, so that a small change stays small.

Each earlier row that the panel lacks hands its weight to its nearest neighbour there. These
*anchors* are given the new moments. The usual search then goes on from them, with a price on each
anchor's change of weight, so that the tails cannot drift away over many such steps.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from os import PathLike
from typing import Any, NamedTuple

import numpy as np

from dscen.engine import Runner
from dscen.engine.panel import Panel
from dscen.engine.panel.keys import group_name
from dscen.engine.passes.by_group import ByGroup
from dscen.engine.passes.scan_result import Group
from dscen.engine.passes.summaries import KnownRows
from dscen.errors import DscenError, warn
from dscen.extraction.chooser import Choice, Chooser
from dscen.extraction.costs import ScenarioCosts
from dscen.extraction.large_counts import polished_sample
from dscen.numerics.arrays import Flags, Floats, Integers
from dscen.numerics.rows import Rows, Selection, places_of
from dscen.numerics.scaling import Scaling
from dscen.numerics.streams import Stream
from dscen.numerics.tails import tuning
from dscen.numerics.tails.costs import AnchorCost, Cost, CostSum, Gram
from dscen.numerics.tails.search import largest_part
from dscen.numerics.threads import strips
from dscen.phrases import listing
from dscen.results.pairing import pair
from dscen.results.scenarios import Scenarios, load, split


class Earlier(NamedTuple):
    """Earlier scenarios, and those of their rows that the panel still has."""

    scenarios: Scenarios
    rows: Rows


def read_start(start: Any, panel: Panel) -> Scenarios:
    """Return the earlier scenarios' points and weights, with the variables in the panel's order."""
    if isinstance(start, str | PathLike):
        start = load(start)
    if not isinstance(start, Scenarios):
        raise DscenError(
            f"`start` must be earlier Scenarios, or their path; got {type(start).__name__}. "
            "Scenarios.from_pandas reads a table with a column `probability`."
        )
    pairing = pair(start, panel)
    if lacking := [name for name in panel.variables if name not in pairing.variables]:
        raise DscenError(
            f"`start` lacks the variables {listing(lacking)}, so its rows cannot be known by their "
            "values. Leave `start` out, or choose its variables with --variables (variables=)."
        )
    labels = start.labels
    if lacking := [name for name in panel.by if labels is None or name not in labels]:
        raise DscenError(
            f"`start` lacks the labels {listing(lacking)}, so the groups of its rows are not "
            "known. Start from scenarios that were extracted with the same `by`."
        )
    return Scenarios(
        points=pairing.points, weights=start.weights, variables=panel.variables, labels=labels
    )


def earlier_rows(
    runner: Runner, start: Scenarios | None, groups: Sequence[Group]
) -> dict[int, Earlier]:
    """Give each group that has earlier scenarios, by its key, those and their rows in the panel."""
    if start is None:
        return {}
    parts = split(start, runner.panel.by) if runner.panel.by else {None: start}
    # A CSV file may have changed the type of a group's value, but not its text.
    named = {group_name(value): part for value, part in parts.items()}
    own = {g.key: named[name] for g in groups if (name := group_name(g.value)) in named}
    found = {group.key: group.scan.pool for group in groups if group.scan.whole}
    if unread := {key: KnownRows(part.points) for key, part in own.items() if key not in found}:
        found |= runner.read(ByGroup(unread), "start")
    if found and np.all(places_of(start.points, Rows.joined(list(found.values())).values) < 0):
        warn(
            "The panel has no row of `start`, so each was replaced by its nearest one. Rows are "
            "known by their exact values: check that the file was not rounded."
        )
    return {key: Earlier(part, found[key]) for key, part in own.items()}


def carry_over(costs: ScenarioCosts, choice: Choice, earlier: Earlier) -> Choice:
    """Make the earlier rows candidates, and improve an exact choice towards them."""
    chooser, (start, rows) = costs.chooser, earlier
    rows = rows[places_of(rows.values, choice.candidates.values) < 0]
    choice = choice.with_candidates(rows.weighing(rows.weights / chooser.scan.total_weight))
    size, rng = chooser.most_atoms(choice), Stream.CARRYING.generator(chooser.seed)
    if choice.scan.fits_in(size + len(choice.kept)):
        return chooser.improve(choice, costs.usual)  # The panel itself is the answer.
    chances = costs.chances(choice)
    anchors, likeness = _anchors(chooser.scan.scaling, choice, start, chances > 0, size, rng)
    near = anchors[likeness >= np.exp(-1)]
    if costs.has_aim(choice) and (drawn := polished_sample(costs, choice, near)):
        return drawn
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
        count = len(choice.scan.kept) + n_atoms + (size - len(choice.atoms)) // n_parts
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
    if len(anchors) < choice.kernel.basis.rank + choice.kernel.terms.n_features:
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
