"""The cheapest way to share many items among a few places that each take a fixed number."""

import numpy as np

from dscen.numerics.arrays import Floats, Integers
from dscen.numerics.compiled import compiled

_THINNING = 8


def whole_shares(shares: Floats, total: int) -> Integers:
    """Whole numbers with this sum, each within 1 of its share of it."""
    exact = shares / shares.sum() * total
    counts = np.floor(exact).astype(np.int64)
    counts[np.argsort(counts - exact, kind="stable")[: total - counts.sum()]] += 1
    return counts


def transport(costs: np.ndarray, counts: Integers) -> Integers:
    """Each item's place, for costs (items, places), so that place j gets `counts[j]` items."""
    return _solve(costs, counts)[0]


def _solve(costs: np.ndarray, counts: Integers) -> tuple[Integers, Floats]:
    """Also returns prices at which every item prefers its place."""
    prices = np.zeros(len(counts))
    if len(costs) > _THINNING**2 * len(counts):
        # The prices of a thinned problem leave few items to move, one by one.
        thinned = np.ascontiguousarray(costs[::_THINNING])
        prices = _solve(thinned, whole_shares(counts.astype(np.float64), len(thinned)))[1]
    return _move_surplus(costs, counts, prices), prices


@compiled
def _move_surplus(costs: np.ndarray, counts: Integers, prices: Floats) -> Integers:
    """Successive shortest paths, on the graph of the places. It updates the prices.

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
