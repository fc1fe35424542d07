"""Merging steps into segments: those of the whole series in `segments`, or those of a period."""

import heapq
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Never

import numpy as np

from dscen.engine import Block, Partial, Progress, Runner, Together
from dscen.engine.panel import Panel
from dscen.engine.passes.summaries import WantedRows
from dscen.engine.statistic import Listing
from dscen.errors import DscenError
from dscen.numerics.arrays import Floats, Integers
from dscen.numerics.compiled import compiled, inner_sum
from dscen.numerics.scaling import Spread
from dscen.numerics.streams import Stream
from dscen.numerics.tails.hinges import Hinges
from dscen.numerics.threads import single_threaded_blas
from dscen.periods import tuning
from dscen.periods.durations import series_scaling, spread_with_stresses, within_range
from dscen.periods.hinges import segment_hinges
from dscen.periods.options import (
    Options,
    as_series,
    read_segment_options,
    refuse_unknown,
    require_room_for_segments,
)
from dscen.periods.reference import SegmentMeans, mean_error, reference_of, step_shares
from dscen.periods.result import Periods, measured
from dscen.periods.timeline import Layout, Timeline, cut, require_row_for_each_step
from dscen.phrases import counted

# A segment is a row of sums over its steps, so merging two adds their rows. These columns come
# first, then the hinges' losses, and then any marginal prices.
_LENGTH, _HINGES, _LOSS_SQUARES, _PRICE_SQUARES, _FIRST_LOSS = range(5)


def segments(
    panel: Any,
    n_segments: int,
    *,
    stress: Any = None,
    seed: int = 0,
    progress: Callable[[Progress], None] | None = None,
    **unknown: Never,
) -> Periods:
    """Merge the steps of a whole time series into segments, which keep each series' mean.

    Segments are short where averaging would hide cost, and long elsewhere. The result is `Periods`
    with one period, so stores of any size can be followed through it. It needs 1.6 kB for each row.

    Args:
        panel, stress, seed, progress: As for `typical_periods`.
        n_segments: How many to return.

    Examples:
        >>> import dscen
        >>> found = dscen.segments([[1.0], [1.0], [1.0], [5.0], [2.0], [2.0]], 3, stress=[1])
        >>> found.durations, found.paths[0, :, 0]
        (array([[3, 1, 2]]), array([1., 5., 2.]))
    """
    refuse_unknown("segments", unknown)
    panel = as_series(panel)
    options = read_segment_options(panel, n_segments, stress, seed)
    with single_threaded_blas():
        return SeriesReduction(panel, options, progress).choose()


@dataclass(frozen=True)
class _Losses(Listing):
    """Lists each step's position, and its losses."""

    losses: Callable[[Floats], Floats]

    def entries(self, rows: Block) -> Partial:
        return {"positions": rows.positions(), "losses": self.losses(rows.values).astype("f4")}

    def finish(self, total: Partial) -> tuple[Integers, Floats]:
        order = np.argsort(total["positions"], kind="stable")
        return total["positions"][order], total["losses"][order]


class SeriesReduction:
    """Reads the panel twice, and can then cut it again and again, at one read each."""

    def __init__(self, panel: Panel, options: Options, progress: Callable[[Progress], None] | None):
        self._runner = runner = Runner(panel, progress=progress)
        self._options = options
        require_room_for_segments(panel.n_rows)
        self._timeline = cut(runner, panel.n_rows)
        require_row_for_each_step(panel, self._timeline)
        runner.notes += _uneven_times(self._timeline)
        with runner.stage("survey"):
            self._spread, sample = self._survey()
        self._scaling = series_scaling(self._spread, panel.n_variables)
        self._hinges = segment_hinges(sample, self._scaling, options.stresses, options.seed)
        statistics = {
            "losses": _Losses(self._hinges.losses),
            "reference": reference_of(self._timeline, options.stresses, self._spread),
        }
        with runner.stage("targets"):
            found = runner.read(Together(statistics), "targets")
        (self._rows, self._losses), self._reference = found["losses"], found["reference"]

    def choose(self, prices: Floats | None = None) -> Periods:
        """Cut by the hinges, and also where these marginal prices of the panel's rows change."""
        runner, only = self._runner, np.zeros(1, np.int64)
        with runner.stage("selection"):
            layout = Layout(self._timeline, only, self._first_rows(prices)[None])
        with runner.stage("means"):
            paths, durations = runner.read(SegmentMeans.of(layout, only), "means")
        paths, weights, notes = within_range(paths, self._spread), np.ones(1), []
        if durations.size != self._options.n_segments:
            notes.append(f"The panel has only {counted(durations.size, 'usable row')}.")
        gap = mean_error(paths, step_shares(weights, durations), self._scaling)
        stats = {"notes": notes, "exact_guaranteed": True, "mean_error": gap, "reasons": [[]]}
        typical = (only, weights, paths, durations)
        return measured(runner, self._options, self._reference, layout, typical, stats)

    def _survey(self) -> tuple[Spread, Floats]:
        """Return the spread of the series and the stresses, and a sample of steps."""
        panel, rng = self._runner.panel, Stream.PERIOD_POOL.generator(self._options.seed)
        size = min(panel.n_rows, tuning.SAMPLE_STEPS)
        wanted = np.sort(rng.choice(panel.n_rows, size, replace=False))
        statistics = {
            "spread": spread_with_stresses(self._options.stresses),
            "sample": WantedRows(panel.n_variables, wanted),
        }
        found = self._runner.read(Together(statistics), "survey")
        if not len(found["sample"]):
            raise DscenError("Nearly every row has a missing value. Fill the gaps first.")
        return found["spread"], found["sample"].values

    def _first_rows(self, prices: Floats | None) -> Integers:
        assert self._options.n_segments is not None
        cutter, count = Cutter(self._hinges), min(self._options.n_segments, len(self._rows))
        firsts = cutter.first_steps(self._losses, count)
        if prices is not None:
            prices = prices[self._rows]
            cutter = cutter.weighing_prices(self._losses, prices, firsts)
            firsts = cutter.first_steps(self._losses, count, prices)
        # Dropped rows belong to the segment before them, or at the very start to the first.
        return np.append(0, self._rows[firsts[1:]])


def _uneven_times(timeline: Timeline) -> list[str]:
    """Note where the times skip, since a duration counts rows and not hours."""
    axis = timeline.axis
    if axis is None:
        return []
    instants = axis.walls if axis.offsets is None else axis.walls - axis.offsets
    rows = axis.breaks[1:][np.diff(instants) != np.diff(axis.breaks) * axis.step]
    if not len(rows):
        return []
    return [
        f"The times are not evenly spaced in {counted(len(rows), 'place')}, first before "
        f"{axis.labels(rows[:1])[0]}. Every row still counts as one step."
    ]


@dataclass(frozen=True)
class Cutter:
    """Finds the cuts at which averaging hides the least cost.

    Costs are convex, so a segment's mean costs less than its steps do. With F the sum of the hinges
    of a step, a segment's *price* is Σ F(step) − length · F(mean).
    """

    hinges: Hinges
    price_weight: float = 0.0
    """Multiplies the root of (the losses' squared spread) × (the marginal prices')."""

    def first_steps(self, losses: Floats, count: int, prices: Floats | None = None) -> Integers:
        """Return where each of `count` segments starts, among steps with these `hinges.losses`."""
        sums = self._sums(losses, prices)
        firsts = _merge_neighbours(sums, max(count, tuning.SHORT_SEGMENTS), *self._terms())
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
    """Join short segments into the best `count` by dynamic programming, and return the firsts."""
    n_short, merged = len(sums), np.empty(sums.shape[1])
    least = np.full((n_short + 1, count + 1), np.inf)
    last_first = np.zeros((n_short + 1, count + 1), np.int64)
    least[0, 0] = 0.0
    for first in range(n_short):
        merged[:] = 0.0
        for stop in range(first + 1, n_short + 1):
            _add(merged, sums[stop - 1], merged)
            price = _price(merged, thresholds, scales, price_weight)
            for used in range(count):
                if least[first, used] + price < least[stop, used + 1]:
                    least[stop, used + 1] = least[first, used] + price
                    last_first[stop, used + 1] = first
    firsts, stop = np.empty(count, np.int64), n_short
    for used in range(count, 0, -1):
        stop = firsts[used - 1] = last_first[stop, used]
    return firsts
