"""The statistics of some losses: their spread, tails, worst rows, curves and allocation."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dscen.engine import Block, Partial, Prepared, Statistic, Sum, Together
from dscen.engine.passes.profile import Sample, Tile, require_measurable
from dscen.engine.passes.summaries import ColumnSpread
from dscen.errors import DscenError
from dscen.measures.losses import Losses
from dscen.measures.narrowing import (
    MOST_BRACKETS,
    Measurement,
    QuantileSearch,
    changing_values,
    typical_widths,
)
from dscen.numerics.arrays import Floats, Integers
from dscen.numerics.brackets import Brackets
from dscen.numerics.risk import adding_up_to, keep_highest, weighted_quantile
from dscen.numerics.scaling import Spread

N_WORST = 10
_N_STEPS = 100
_MOST_LOSSES = 10_000


class Curves(NamedTuple):
    """Ascending thresholds and the probabilities above them, each of the shape (losses, steps)."""

    thresholds: Floats
    probabilities: Floats

    @classmethod
    def of_scenarios(cls, values: Floats, weights: Floats) -> "Curves":
        """Return the steps of (m, k) losses with these probabilities."""
        order = np.argsort(values.T)
        above = weights[order][:, :0:-1].cumsum(axis=1)[:, ::-1]
        return cls(np.sort(values.T), np.pad(above, ((0, 0), (0, 1))))


class TailCurve(NamedTuple):
    """One loss's chances of exceeding some ascending values, with their 95 % margins."""

    losses: Floats
    chances: Floats
    margins: Floats
    predicted: Floats | None = None
    valued: Floats | None = None
    """Under a budget: the proxy's predictions of some rows, and what those rows then lost."""

    @staticmethod
    def tails_around(levels: Floats) -> Floats:
        """Return chances that fall from nearly 1 to a tenth of the rarest level's."""
        return np.geomspace(
            0.999, 0.1 * np.min(1 - levels, where=levels < 1, initial=0.1), _N_STEPS
        )

    @classmethod
    def of(cls, values: Floats, weights: Floats, levels: Floats, is_sample: bool) -> "TailCurve":
        """Return the curve of weighted values, which are all rows or an equally likely sample."""
        losses = np.unique(weighted_quantile(values, weights, 1 - cls.tails_around(levels)))
        masses = np.bincount(np.searchsorted(losses, values), weights, len(losses) + 1)
        chances = np.cumsum(masses[::-1])[-2::-1] / weights.sum()
        margins = 1.96 * np.sqrt(np.abs(chances * (1 - chances)) / len(values))
        return cls(losses, chances, margins if is_sample else np.zeros(len(losses)))


@dataclass(frozen=True)
class Exceedance(Sum):
    """The upper half of each column's distribution. It takes blocks, and finishes as `Curves`."""

    thresholds: Floats

    @classmethod
    def of(cls, sample: Floats, greatest: Floats) -> "Exceedance":
        """Step through the sample's upper quantiles, and evenly from its median to the maximum."""
        tails = np.geomspace(0.5, 0.5 / sample.shape[1], _N_STEPS)
        likely = np.quantile(sample, 1 - tails, axis=1, method="inverted_cdf")
        even = np.linspace(likely[0], greatest, _N_STEPS)
        # The curve then shows an atom at the median, as where most losses are 0.
        below = np.nextafter(likely[0], -np.inf)
        return cls(np.sort(np.vstack([below, likely, even]).T))

    def start(self) -> Partial:
        return {"masses": np.zeros(np.add(self.thresholds.shape, (0, 1)))}

    def add(self, state: Partial, rows: Block) -> Partial:
        for masses, edges, values in zip(
            state["masses"], self.thresholds, rows.values.T, strict=True
        ):
            masses += np.bincount(np.searchsorted(edges, values), rows.weights, len(masses))
        return state

    def finish(self, total: Partial) -> Curves:
        above = np.cumsum(total["masses"][:, ::-1], axis=1)[:, ::-1]
        return Curves(self.thresholds, above[:, 1:] / above[:, :1])


@dataclass(frozen=True)
class Contributions(Sum):
    """It takes blocks whose values are the lines, and finishes with the shape (levels, lines).

    The rows at the quantile fill what those beyond it leave of the tail, each by the same share.
    """

    levels: Floats
    quantile_bounds: Floats
    """(levels, 2): the total's quantiles lie between these."""
    cvars: Floats
    """The total's, to which the contributions add up."""
    mass: float
    """The sum of the rows' weights."""

    def start(self) -> Partial:
        return {"masses": np.zeros((2, len(self.levels))), "sums": np.zeros((2, 1, 1))}

    def add(self, state: Partial, rows: Block) -> Partial:
        totals, (low, high) = rows.values.sum(axis=1), self.quantile_bounds.T[:, :, None]
        near = np.flatnonzero(totals >= low.min())
        weights = np.ones(len(near)) if rows.weights is None else rows.weights[near]
        is_beyond = totals[near] > high
        masses = np.array([is_beyond, (totals[near] >= low) & ~is_beyond]) * (weights / self.mass)
        return self.merge(state, {"masses": masses.sum(axis=2), "sums": masses @ rows.values[near]})

    def finish(self, total: Partial) -> Floats:
        (mass_beyond, mass_at), (sums_beyond, sums_at) = total["masses"][..., None], total["sums"]
        at_quantile, tails = sums_at / mass_at, 1 - self.levels[:, None]
        excess = (sums_beyond - mass_beyond * at_quantile) / np.where(tails > 0, tails, np.inf)
        return adding_up_to(self.cvars, at_quantile + excess)


def require_few_losses(losses: Losses, n_levels: int) -> None:
    """Refuse more of the user's own losses, or levels for them, than one call measures."""
    n_losses = len(losses.columns.names)
    if n_losses > _MOST_LOSSES:
        raise DscenError(
            f"`loss` has {n_losses:,} losses, and the limit is {_MOST_LOSSES:,}. Measure them in "
            "several calls. Holdings have a row for each portfolio, and a column for each variable."
        )
    if n_losses * n_levels > MOST_BRACKETS:
        raise DscenError(
            f"{n_losses:,} losses at {n_levels:,} levels have {n_losses * n_levels:,} quantiles, "
            f"and the limit is {MOST_BRACKETS:,}. Pass fewer losses or `levels` in each call."
        )


@dataclass(frozen=True)
class LossFigures:
    """The figures of k losses, from every row."""

    spread: Spread
    quantiles: Floats
    cvars: Floats
    cvar_errors: Floats
    """These three have the shape (levels, k)."""
    quantile_bounds: Floats
    """It has a last axis of two beside those."""
    worst: tuple[Any, ...] = ()
    """The positions of each loss's worst rows, and their losses, with the shape (k, rows)."""


def loss_figures(losses: Losses, levels: Floats, sample: Sample) -> Measurement[LossFigures]:
    """Measure some losses at levels from 0 to 1. A sample of them suggests where to look."""
    count, exponent = len(losses.names), math.frexp(sample.mass)[1]
    is_inner = (levels > 0) & (levels < 1)
    inner_levels = levels[is_inner] if is_inner.any() else np.array([0.5])
    brackets = Brackets.around(sample.values, inner_levels, is_whole=sample.is_whole)
    unknown = np.full((2, count), np.inf)
    # Until the deviations are known, a little less than the sample's decide the number of bins.
    guess = 0.8 * Spread.of(sample.values, np.ones(sample.values.shape[1])).deviation
    widths = typical_widths(sample.values)
    search = QuantileSearch(brackets, unknown, np.fmin(widths, guess))

    def next_read(**more: Statistic) -> Statistic:
        bins = Prepared(partial(_as_one_tile, exponent), search.bins())
        return Prepared(losses.of_block, Together({"spread": ColumnSpread(), "bins": bins, **more}))

    first = yield next_read(worst=_WorstRows(count))
    spread, mean = first["spread"], first["spread"].scaling.mean
    require_measurable(spread)
    search.ranges, search.means = np.array([spread.least, spread.greatest]), mean
    search.widths = np.minimum(widths, spread.deviation)
    search.advance(first["bins"])
    while not search.is_settled:
        found = yield next_read()
        drift = np.abs(found["spread"].scaling.mean - mean)
        if np.any(drift > 1e-9 * (spread.deviation + np.abs(mean))):
            raise changing_values()
        search.advance(found["bins"])

    # The levels 0 and 1 need no search.
    quantiles = np.where(levels[:, None] == 0, spread.least, spread.greatest)
    cvars = np.where(levels[:, None] == 0, mean, spread.greatest)
    bounds, cvar_errors = np.stack([quantiles, quantiles], axis=2), np.zeros(cvars.shape)
    if is_inner.any():
        bounds[is_inner] = search.quantile_bounds.reshape(count, -1, 2).swapaxes(0, 1)
        cvar_errors[is_inner] = search.cvar_errors.reshape(count, -1).T
        quantiles[is_inner] = search.quantiles.reshape(count, -1).T
        # Rounding must not carry a CVaR out of the range.
        cvars[is_inner] = search.cvars.reshape(count, -1).T.clip(spread.least, spread.greatest)
    return LossFigures(spread, quantiles, cvars, cvar_errors, bounds, first["worst"])


def _as_one_tile(exponent: int, block: Block) -> Iterator[Tile]:
    yield Tile.of(block, exponent)


@dataclass(frozen=True)
class _WorstRows(Statistic):
    """The positions and values of each column's highest rows. Ties go to the lowest position."""

    n_columns: int

    def start(self) -> Partial:
        shape = self.n_columns, N_WORST
        return {"positions": np.zeros(shape, np.int64), "values": np.full(shape, -np.inf)}

    def add(self, state: Partial, rows: Block) -> Partial:
        keep_highest(rows.values.T, rows.positions(), state["values"], state["positions"])
        return state

    def merge(self, left: Partial, right: Partial) -> Partial:
        both = {key: np.hstack([left[key], right[key]]) for key in left}
        best = np.lexsort((both["positions"], -both["values"]))[:, :N_WORST]
        return {key: np.take_along_axis(array, best, axis=1) for key, array in both.items()}

    def finish(self, total: Partial) -> tuple[Integers, Floats]:
        is_filled = total["values"][0] > -np.inf
        return total["positions"][:, is_filled], total["values"][:, is_filled]
