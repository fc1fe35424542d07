"""The third pass: the map from every period to the typical one that stands for it.

It is a transport problem, since each typical period stands for a fixed count. `Seasons` can then
mend the map, so that a seasonal store fills and empties as it does in the panel.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dscen.engine import Partial, Runner
from dscen.engine.statistic import Listing
from dscen.numerics.arrays import Floats, Integers
from dscen.numerics.compiled import compiled
from dscen.numerics.scaling import Scaling
from dscen.numerics.tails.hinges import Hinges
from dscen.periods import tuning
from dscen.periods.batches import Batch, read_periods
from dscen.periods.survey import Survey
from dscen.periods.timeline import Timeline

_THINNING = 8


@dataclass(frozen=True)
class _Distances(Listing):
    """Lists the squared distance from each period to each typical one, over the steps it has."""

    scaling: Scaling
    stresses: Floats
    """(series, k), from standardised steps, and already weighed."""
    paths: Floats

    def entries(self, batch: Batch) -> Partial:
        distances = np.empty((len(batch.numbers), len(self.paths)), np.float32)
        distances[batch.regular] = _squared_distances(
            self._views(batch.paths(batch.regular)), self._typical
        )
        for i in np.flatnonzero(~batch.regular):
            rows = slice(*batch.bounds[i : i + 2])
            steps = batch.timeline.step_of(batch.positions[rows])
            views = self._views(batch.values[None, rows])
            distances[i] = _squared_distances(views, self._typical[:, steps])
        return {"positions": batch.numbers, "distances": distances}

    @cached_property
    def _typical(self) -> Floats:
        return self._views(self.paths)

    def _views(self, paths: Floats) -> Floats:
        points = self.scaling.standardise(paths)
        return np.concatenate([points / np.sqrt(paths.shape[2]), points @ self.stresses], axis=2)


def _squared_distances(some: Floats, others: Floats) -> Floats:
    def flat(views: Floats) -> Floats:
        # Stretching the mean makes its squared distance count so many times more.
        stretched = views + (np.sqrt(1 + tuning.MEAN_LIKENESS) - 1) * views.mean(1, keepdims=True)
        return stretched.reshape(-1, views.shape[1] * views.shape[2]) / np.sqrt(views.shape[1])

    left, right = flat(some), flat(others)
    return np.square(left).sum(axis=1)[:, None] + np.square(right).sum(axis=1) - 2 * left @ right.T


def assign(
    runner: Runner,
    survey: Survey,
    stresses: Floats,
    positions: Integers,
    paths: Floats,
    counts: Integers,
) -> Integers:
    """Minimise the sum of squared distances, using each typical period as often as its count."""
    timeline, width = survey.timeline, paths.shape[2]
    spreads = survey.spread.deviation[width:, None]
    units = stresses * survey.scaling.scale / np.where(spreads > 0, spreads, np.inf)
    weighed = units.T * np.sqrt(tuning.STRESS_LIKENESS / max(len(stresses), 1))
    found = read_periods(runner, timeline, _Distances(survey.scaling, weighed, paths), "map")
    # A period whose rows were all dropped is as near to one as to another.
    distances = np.zeros((len(timeline), len(paths)), np.float32)
    distances[found["positions"]] = found.pop("distances")
    assignment = np.empty(len(timeline), np.int64)
    assignment[positions] = np.arange(len(positions))
    others = np.setdiff1d(np.arange(len(timeline)), positions)
    if len(others):
        with runner.stage("map"):
            distances = distances[others]
            assignment[others] = transport(distances, counts - 1)
    return assignment


def whole_shares(shares: Floats, total: int) -> Integers:
    """Return whole numbers with this sum, each within 1 of its share of it."""
    exact = shares / shares.sum() * total
    counts = np.floor(exact).astype(np.int64)
    counts[np.argsort(counts - exact, kind="stable")[: total - counts.sum()]] += 1
    return counts


def transport(costs: np.ndarray, counts: Integers) -> Integers:
    """Give each item a place, at the least costs (items, places), so that j gets `counts[j]`."""
    return _solve(costs, counts)[0]


def _solve(costs: np.ndarray, counts: Integers) -> tuple[Integers, Floats]:
    """Return the places, and prices at which every item prefers its own."""
    prices = np.zeros(len(counts))
    if len(costs) > _THINNING**2 * len(counts):
        # The prices of a thinned problem leave few items to move, one by one.
        thinned = np.ascontiguousarray(costs[::_THINNING])
        prices = _solve(thinned, whole_shares(counts.astype(np.float64), len(thinned)))[1]
    return _move_surplus(costs, counts, prices), prices


@compiled
def _move_surplus(costs: np.ndarray, counts: Integers, prices: Floats) -> Integers:
    """Move items along successive shortest paths between the places, and update the prices.

    An edge from a to b is the item of a that loses least by moving to b.
    """
    n_items, n_places = costs.shape
    places, sizes = np.zeros(n_items, np.int64), np.zeros(n_places, np.int64)
    for i in range(n_items):
        for b in range(n_places):
            if costs[i, b] + prices[b] < costs[i, places[i]] + prices[places[i]]:
                places[i] = b
        sizes[places[i]] += 1
    firsts = np.zeros(n_places + 1, np.int64)
    for a in range(n_places):
        firsts[a + 1] = firsts[a] + max(sizes[a], counts[a]) + 1
        sizes[a] = 0
    members, seats = np.empty(firsts[-1], np.int64), np.empty(n_items, np.int64)
    losses, movers = np.full((n_places, n_places), np.inf), np.full((n_places, n_places), -1)

    def enter(i: int, a: int) -> None:
        places[i], seats[i] = a, firsts[a] + sizes[a]
        members[seats[i]] = i
        sizes[a] += 1
        for b in range(n_places):
            loss = np.float64(costs[i, b]) - costs[i, a]
            if loss < losses[a, b] and b != a:
                losses[a, b], movers[a, b] = loss, i

    def leave(i: int, a: int) -> None:
        sizes[a] -= 1
        last = members[firsts[a] + sizes[a]]
        members[seats[i]], seats[last] = last, seats[i]
        for b in range(n_places):
            if movers[a, b] == i:
                losses[a, b], movers[a, b] = np.inf, -1
                for seat in range(firsts[a], firsts[a] + sizes[a]):
                    loss = np.float64(costs[members[seat], b]) - costs[members[seat], a]
                    if loss < losses[a, b]:
                        losses[a, b], movers[a, b] = loss, members[seat]

    for i in range(n_items):
        enter(i, places[i])
    distances, before = np.empty(n_places), np.empty(n_places, np.int64)
    settled = np.empty(n_places, np.bool_)
    for source in range(n_places):
        while sizes[source] > counts[source]:
            distances[:], settled[:], a = np.inf, False, source
            distances[source] = 0.0
            while sizes[a] >= counts[a]:
                settled[a], nearest = True, -1
                for b in range(n_places):
                    if not settled[b]:
                        distance = distances[a] + losses[a, b] + prices[b] - prices[a]
                        if distance < distances[b]:
                            distances[b], before[b] = distance, a
                        if nearest < 0 or distances[b] < distances[nearest]:
                            nearest = b
                a = nearest
            for b in range(n_places):
                prices[b] += max(distances[a] - distances[b], 0.0)
            while a != source:
                mover = movers[before[a], a]
                leave(mover, before[a])
                enter(mover, a)
                a = before[a]
    return places


@dataclass(frozen=True)
class _Balances(Listing):
    """Lists each period's *balances*: mixes of its steps' mean hinges, such as its surplus."""

    hinges: Hinges
    mixes: Floats

    def of_paths(self, paths: Floats) -> Floats:
        return _mean_hinges(self.hinges, paths) @ self.mixes

    def entries(self, rows: Batch) -> Partial:
        balances = self.hinges.mean_vectors(rows.values, rows.bounds) @ self.mixes
        return {"numbers": rows.numbers, "balances": balances}


def _mean_hinges(hinges: Hinges, paths: Floats) -> Floats:
    bounds = np.array([0, paths.shape[1]])
    return np.vstack([hinges.mean_vectors(path, bounds) for path in paths])


class Seasons:
    """Reads the balances of all the panel's periods once, and then mends any map.

    The nearest typical period is less extreme than the season around it, so a plain map swings too
    little. Swapping the typical periods of two real ones keeps every count.
    """

    def __init__(self, runner: Runner, timeline: Timeline, hinges: Hinges, sample: Floats):
        levels = np.isin(hinges.tails, tuning.BALANCE_TAILS)
        plain = Hinges.at(hinges.losses, hinges.tails[levels], hinges.thresholds[levels])
        scales = hinges.scales[levels]
        plain = replace(plain, scales=np.sqrt(scales / scales.sum(axis=1, keepdims=True)))
        covariance = np.cov(_mean_hinges(plain, sample), rowvar=False, bias=True)
        mixes = np.linalg.eigh(covariance).eigenvectors[:, -tuning.N_BALANCES :]
        self._statistic = _Balances(plain, mixes)
        found = read_periods(runner, timeline, self._statistic, "seasons")
        self._balances = np.tile(found["balances"].mean(axis=0), (len(timeline), 1))
        self._balances[found["numbers"]] = found["balances"]

    def mended(self, assignment: Integers, positions: Integers, paths: Floats) -> Integers:
        """Mend the map onto the periods at these positions, whose steps have these values."""
        return swapped(assignment, positions, self._balances, self._statistic.of_paths(paths))


def swapped(assignment: Integers, fixed: Integers, own: Floats, typical: Floats) -> Integers:
    """Swap entries of the map, but for the fixed ones, while that lowers its cost.

    The cost is the squared error of the running sums of the balances, about its mean, and a price
    for each period's squared distance from its typical one.
    """
    assignment, total = assignment.copy(), len(assignment)
    is_free = ~np.isin(np.arange(total), fixed)
    gaps = typical[assignment] - own
    errors = (gaps - gaps.mean(axis=0)).cumsum(axis=0)
    mean_error = errors.mean(axis=0)
    for _ in range(tuning.SWAP_SWEEPS):
        for first in np.flatnonzero(is_free[:-1]).tolist():
            later = np.arange(first + 1, min(first + tuning.SWAP_REACH, total))
            # A swap shifts the errors from the first period up to the later one.
            shifts, lengths = typical[assignment[later]] - typical[assignment[first]], later - first
            slopes = (errors[later - 1] - mean_error).cumsum(axis=0)
            slopes += tuning.SWAP_LIKENESS * (own[later] - own[first])
            changes = 2 * (shifts * slopes).sum(axis=1)
            changes += np.square(shifts).sum(axis=1) * lengths * (1 - lengths / total)
            best = np.where(is_free[later], changes, np.inf).argmin()
            if is_free[later[best]] and changes[best] < 0:
                errors[first : later[best]] += shifts[best]
                mean_error += shifts[best] * lengths[best] / total
                assignment[[first, later[best]]] = assignment[[later[best], first]]
    return assignment
