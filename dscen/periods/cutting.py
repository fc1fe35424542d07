"""Cutting a run of steps into segments, where averaging hides the least cost.

Costs are convex, so a segment's mean costs less than its steps do. With F the sum of the hinges of
a step, a segment's *price* is Σ F(step) − length · F(mean).
"""

import heapq
from dataclasses import dataclass

import numpy as np

from dscen.numerics.arrays import Floats, Integers
from dscen.numerics.compiled import compiled, inner_sum
from dscen.numerics.tails.hinges import Hinges
from dscen.periods import tuning

# A segment is a row of sums over its steps, so merging two adds their rows. These columns come
# first, then the hinges' losses, and then any marginal prices.
_LENGTH, _HINGES, _LOSS_SQUARES, _PRICE_SQUARES, _FIRST_LOSS = range(5)


@dataclass(frozen=True)
class Cutter:
    """Finds the cuts whose segments have the least price."""

    hinges: Hinges
    price_weight: float = 0.0
    """Multiplies the root of (the losses' squared spread) × (the marginal prices')."""

    def first_steps(self, losses: Floats, count: int, prices: Floats | None = None) -> Integers:
        """Return where each of `count` segments starts, among steps with these `hinges.losses`."""
        sums = self._sums(losses, prices)
        firsts = _merge_neighbours(sums, max(count, tuning.EXACT_PIECES), *self._terms())
        if len(firsts) == count:
            return firsts
        return firsts[_best_cuts(sums[firsts], count, *self._terms())]

    def weighing_prices(self, losses: Floats, prices: Floats, firsts: Integers) -> "Cutter":
        """Give marginal prices their set share of the price of the segments that start here."""
        sums = np.add.reduceat(self._sums(losses, prices), firsts)
        thresholds, scales, _ = self._terms()
        hidden, with_prices = (_total_price(sums, thresholds, scales, w) for w in (0.0, 1.0))
        if hidden <= 0 or with_prices <= hidden:
            return Cutter(self.hinges, 1.0)
        return Cutter(self.hinges, tuning.PRICE_SHARE * hidden / (with_prices - hidden))

    def _terms(self) -> tuple[Floats, Floats, float]:
        return np.array(self.hinges.thresholds), np.array(self.hinges.scales), self.price_weight

    def _sums(self, losses: Floats, prices: Floats | None) -> Floats:
        prices = np.empty((len(losses), 0)) if prices is None else prices
        sums = np.hstack([np.ones((len(losses), _FIRST_LOSS)), losses, prices])
        sums[:, _LOSS_SQUARES] = np.einsum("ij,ij->i", losses, losses)
        sums[:, _PRICE_SQUARES] = np.einsum("ij,ij->i", prices, prices)
        _fill_hinges(sums, *self._terms()[:2])
        return sums


@inner_sum
def _hinges_of_mean(segment: Floats, thresholds: Floats, scales: Floats) -> float:
    """Return length · F(mean)."""
    total, length = 0.0, segment[_LENGTH]
    losses = segment[_FIRST_LOSS:]
    for level in range(len(thresholds)):
        for k in range(thresholds.shape[1]):
            total += scales[level, k] * max(losses[k] - length * thresholds[level, k], 0.0)
    return total


@inner_sum
def _squared_spread(squares: float, sums: Floats, length: float) -> float:
    total = 0.0
    for k in range(len(sums)):
        total += sums[k] * sums[k]
    return max(squares - total / length, 0.0)


@inner_sum
def _price(segment: Floats, thresholds: Floats, scales: Floats, price_weight: float) -> float:
    length, first_price = segment[_LENGTH], _FIRST_LOSS + thresholds.shape[1]
    of_losses = _squared_spread(segment[_LOSS_SQUARES], segment[_FIRST_LOSS:first_price], length)
    of_prices = _squared_spread(segment[_PRICE_SQUARES], segment[first_price:], length)
    hidden = segment[_HINGES] - _hinges_of_mean(segment, thresholds, scales)
    # Between two thresholds the hinges hide nothing, so the spread itself breaks those ties.
    return hidden + 1e-7 * of_losses + price_weight * np.sqrt(of_losses * of_prices)


@inner_sum
def _add(left: Floats, right: Floats, total: Floats) -> None:
    for k in range(len(total)):
        total[k] = left[k] + right[k]


@compiled
def _fill_hinges(sums: Floats, thresholds: Floats, scales: Floats) -> None:
    for step in range(len(sums)):
        sums[step, _HINGES] = _hinges_of_mean(sums[step], thresholds, scales)


@compiled
def _total_price(sums: Floats, thresholds: Floats, scales: Floats, price_weight: float) -> float:
    total = 0.0
    for segment in range(len(sums)):
        total += _price(sums[segment], thresholds, scales, price_weight)
    return total


@compiled
def _merge_neighbours(
    sums: Floats, count: int, thresholds: Floats, scales: Floats, price_weight: float
) -> Integers:
    """Merge the neighbours that add least to the price, until `count` segments are left.

    It returns their first steps, whose rows of `sums` then hold the whole segments.
    """
    n_steps, merged = len(sums), np.empty(sums.shape[1])
    before, after = np.arange(-1, n_steps - 1), np.arange(1, n_steps + 1)
    prices, rises = np.zeros(n_steps), np.full(n_steps, np.inf)
    is_first = np.ones(n_steps, np.bool_)
    queue = [(np.inf, 0)]

    def offer(left: int) -> None:
        rises[left] = np.inf
        if after[left] < n_steps:
            _add(sums[left], sums[after[left]], merged)
            together = _price(merged, thresholds, scales, price_weight)
            rises[left] = together - prices[left] - prices[after[left]]
            heapq.heappush(queue, (rises[left], left))

    for step in range(n_steps if n_steps > count else 0):
        offer(step)
    n_left = n_steps
    while n_left > count:
        rise, left = heapq.heappop(queue)
        if not is_first[left] or rise != rises[left]:
            continue  # One of the two has grown since this offer.
        right = after[left]
        _add(sums[left], sums[right], sums[left])
        prices[left] += prices[right] + rise
        is_first[right], after[left] = False, after[right]
        n_left -= 1
        if after[left] < n_steps:
            before[after[left]] = left
        offer(left)
        if before[left] >= 0:
            offer(before[left])
    return np.nonzero(is_first)[0]


@compiled
def _best_cuts(
    sums: Floats, count: int, thresholds: Floats, scales: Floats, price_weight: float
) -> Integers:
    """Find the first pieces of the best `count` segments by dynamic programming."""
    n_pieces, merged = len(sums), np.empty(sums.shape[1])
    least = np.full((n_pieces + 1, count + 1), np.inf)
    last_first = np.zeros((n_pieces + 1, count + 1), np.int64)
    least[0, 0] = 0.0
    for first in range(n_pieces):
        merged[:] = 0.0
        for stop in range(first + 1, n_pieces + 1):
            _add(merged, sums[stop - 1], merged)
            price = _price(merged, thresholds, scales, price_weight)
            for used in range(count):
                if least[first, used] + price < least[stop, used + 1]:
                    least[stop, used + 1] = least[first, used] + price
                    last_first[stop, used + 1] = first
    firsts, stop = np.empty(count, np.int64), n_pieces
    for used in range(count, 0, -1):
        stop = firsts[used - 1] = last_first[stop, used]
    return firsts
