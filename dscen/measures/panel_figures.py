"""What scenarios are checked against: a panel's moments, quantiles, CVaRs and features."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from dscen.engine import Block, Partial, Prepared, Runner, Statistic, Sum, Together
from dscen.engine.passes.profile import Profile, Tile
from dscen.engine.passes.summaries import ColumnSpread, KnownRows, may_be_common
from dscen.errors import DscenError
from dscen.measures.narrowing import (
    FIRST_STAGE,
    NARROWING_STAGE,
    Precision,
    QuantileSearch,
    Series,
    changing_values,
    narrow,
    typical_widths,
)
from dscen.numerics.arrays import Floats
from dscen.numerics.brackets import Brackets
from dscen.numerics.moments import n_monomials, vandermonde
from dscen.numerics.moments.kernel import feature_scale, fit_features
from dscen.numerics.moments.monomials import EXACT, halves, worst_gap
from dscen.numerics.rows import Rows
from dscen.numerics.scaling import Spread
from dscen.results.pairing import Pairing

QUANTILE_LEVELS = (0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99)
_LOSS_BINS = 3 * 2**17
"""With so many, one read settles nearly every VaR at two levels, and no later read projects."""


@dataclass(frozen=True)
class PanelFigures:
    """What `measure_panel` finds."""

    moments: Floats
    """The means of the monomials of the standardised variables."""
    quantiles: Floats
    """Each variable's quantiles at `QUANTILE_LEVELS`."""
    tail_levels: tuple[float, ...]
    cvars: Floats
    loss_quantiles: Floats
    """Both hold each loss's figures at the tail levels."""
    alongside: Mapping[str, Any]
    """The finished results of the statistics that shared the first read."""


def measure_panel(
    runner: Runner,
    profile: Profile,
    order: int,
    losses: Floats,
    tail_levels: Sequence[float],
    alongside: Mapping[str, Statistic],
) -> PanelFigures:
    """Read the panel until every quantile, and the tails of each of `losses @ z`, are settled.

    The levels lie strictly between 0 and 1. `alongside` has statistics of the profile's tiles.
    """
    n_variables, n_used = len(profile.sample), runner.tally.used

    def read(statistics: Mapping[str, Statistic], stage: str = NARROWING_STAGE) -> dict[str, Any]:
        found = profile.read_tiles(runner, Together(statistics), stage)
        if runner.tally.used != n_used:
            raise changing_values()
        return found

    searches = {
        "variables": _variable_search(profile),
        "losses": loss_search(profile, losses, np.array(tail_levels)),
    }
    statistics: dict[str, Statistic] = {name: search.bins() for name, search in searches.items()}
    statistics["products"] = Products(n_variables, order)
    statistics["alongside"] = Together(alongside)
    first = read(statistics, FIRST_STAGE)
    products = first["products"] / profile.total_weight
    if not _is_standardised(products, profile):
        raise changing_values()
    narrow(searches, first, profile.total_weight, read)
    return PanelFigures(
        moments=products[halves(n_variables, order)],
        quantiles=searches["variables"].quantiles.reshape(n_variables, -1),
        tail_levels=tuple(tail_levels),
        cvars=searches["losses"].cvars.reshape(len(losses), -1),
        loss_quantiles=searches["losses"].quantiles.reshape(len(losses), -1),
        alongside=first["alongside"],
    )


def _variable_search(profile: Profile) -> QuantileSearch:
    spread, sample = profile.spread, profile.sample
    return QuantileSearch(
        Series(budget=2**18, is_computed=False),
        Brackets.around(sample, np.array(QUANTILE_LEVELS), spread.least, spread.greatest),
        Precision(widths=typical_widths(spread, sample)),
    )


def loss_search(
    profile: Profile, losses: Floats, levels: Floats, budget: int = _LOSS_BINS
) -> QuantileSearch:
    """Begin the search for the tails of each of `losses @ z`, with about `budget` bins."""
    spread = profile.spread
    ends = spread.scaling.standardise(np.array([spread.least, spread.greatest])).T
    bound = 2 * np.abs(losses) @ np.abs(ends).max(axis=1)
    sample = spread.scaling.standardise(profile.sample.T).T
    # Only a few losses' samples are in memory at a time.
    samples = (row for some in np.array_split(losses, 20) for row in some @ sample)
    return QuantileSearch(
        Series(budget=budget, projections=losses),
        Brackets.around(samples, levels, -bound, bound),
        Precision(widths=np.full(len(losses), np.inf), means=np.zeros(len(losses))),
    )


def _is_standardised(products: Floats, profile: Profile) -> bool:
    """Tell whether the second read found the means and variances of the first."""
    linear = np.arange(1, len(profile.sample) + 1)
    gaps = [products[0, linear], products[linear, linear] - (profile.spread.deviation > 0)]
    return bool(np.abs(gaps).max() < 1e-6)


@dataclass(frozen=True)
class Products(Sum):
    """All products of two monomials of the standardised variables up to degree `order`."""

    n_variables: int
    order: int

    def start(self) -> Partial:
        size = n_monomials(self.n_variables, self.order)
        return {"products": np.zeros((size, size))}

    def add(self, state: Partial, rows: Tile) -> Partial:
        roots = np.sqrt(rows.weights)
        if self.order == 1:  # The monomials are at hand, and need no transposing.
            monomials = np.empty((self.n_variables + 1, len(roots)))
            monomials[0] = roots
            np.multiply(rows.standardised, roots, out=monomials[1:])
        else:
            monomials = vandermonde(rows.standardised.T, self.order).T
            monomials *= roots
        state["products"] += monomials @ monomials.T
        return state

    def finish(self, total: Partial) -> Floats:
        return total["products"]


@dataclass(frozen=True)
class FeatureComparison:
    """The features, and their values at the weighted scenarios."""

    function: Callable[[Floats], Floats]
    values: Floats
    weights: Floats

    @classmethod
    def of(cls, features: Callable[[Floats], Floats], pairing: Pairing) -> "FeatureComparison":
        """Try the user's function on the scenarios, before any row of the panel is read."""
        if not callable(features):
            raise DscenError("`features` must be a function from (n, d) rows to (n, k) values.")
        fitted = fit_features(features, pairing.points)
        plain = replace(fitted, centre=0 * fitted.centre, scale=np.ones_like(fitted.scale))
        return cls(plain, plain(pairing.points), pairing.scenarios.weights)

    def statistic(self) -> Statistic:
        """Make the statistic of tiles that finishes as the features' `Spread` on the panel."""
        return Prepared(partial(_features_of, self.function), ColumnSpread())

    def error(self, panel: Spread) -> float:
        """Return the largest error of a feature's mean, in its standard deviations."""
        mean = panel.scaling.mean
        # The spread of a feature that is constant but for rounding is no measure.
        scale = np.maximum(panel.deviation, 1e-9 * np.abs(mean))
        gaps = self.weights @ (self.values - mean)
        return float(np.max(np.abs(gaps) / np.where(scale > 0, scale, 1.0), initial=0.0))

    def is_exact(self, panel: Spread) -> bool:
        """Judge the means as an extraction does."""
        mean = panel.scaling.mean
        scaled = (self.values - mean) / feature_scale(mean, panel.deviation)
        return worst_gap(self.weights @ scaled, self.weights @ np.abs(scaled)) <= EXACT


def _features_of(function: Callable[[Floats], Floats], tile: Tile) -> Iterator[Block]:
    yield replace(tile.rows, values=function(tile.rows.values))


def common_rows(profile: Profile) -> Statistic | None:
    """Make the statistic of tiles that weighs the rows which the sample shows often, if any."""
    size = profile.sample.shape[1]
    points = may_be_common(Rows(np.arange(size), profile.sample.T, np.full(size, 1 / size)))
    return Prepared(_rows_of, KnownRows(points)) if len(points) else None


def _rows_of(tile: Tile) -> Iterator[Block]:
    yield tile.rows
