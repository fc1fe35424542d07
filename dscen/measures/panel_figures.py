"""What scenarios are checked against: a panel's moments, quantiles, CVaRs and features."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from dask.utils import format_bytes

from dscen.engine import Block, Partial, Prepared, Statistic, Sum, Together
from dscen.engine.passes.profile import Profile, Tile
from dscen.engine.passes.summaries import ColumnSpread, KnownRows, may_be_common
from dscen.engine.schedulers import current_capacity, memory_here
from dscen.errors import DscenError
from dscen.measures.narrowing import (
    MOST_BINS,
    MOST_BRACKETS,
    Measurement,
    QuantileSearch,
    changing_values,
    together,
    typical_widths,
)
from dscen.numerics.arrays import Floats
from dscen.numerics.brackets import Brackets
from dscen.numerics.moments import n_monomials, vandermonde
from dscen.numerics.moments.kernel import feature_scale, fit_features
from dscen.numerics.moments.monomials import EXACT, halves, worst_gap
from dscen.numerics.rows import Rows
from dscen.numerics.scaling import Spread
from dscen.phrases import counted
from dscen.results.pairing import Pairing

QUANTILE_LEVELS = (0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99)
_FEW_BINS = 2**12
"""A CVaR needs far fewer bins than a VaR, and every group has bins of its own."""
_MOST_MONOMIALS = 8_000
"""This limit holds above order 1. Each task holds its square in numbers, half a gigabyte."""
_BRACKET_BYTES = 65 * 4 * 8
"""A bracket has at least so many bins, of four numbers each."""
_CLIENT_COPIES, _GROUP_COPIES, _TASK_COPIES = 4.5, 7, 2
"""So many copies of what a read sums up are in memory at once."""
_FITS_ANYWHERE = 2**29


def require_room_for_check(
    n_variables: int, order: int, n_directions: int, n_levels: int, n_groups: int = 0
) -> None:
    """Refuse too many moments or levels for any machine, for this one, or for every worker."""
    size = n_monomials(n_variables, order)
    if order > 1 and size > _MOST_MONOMIALS:
        raise DscenError(
            f"At order {order}, {n_variables:,} variables have too many moments to hold in memory. "
            "Check at a lower order (--order, order=)."
        )
    if n_directions * n_levels > MOST_BRACKETS:
        raise DscenError(
            f"A check takes at most {MOST_BRACKETS // n_directions:,} levels; got {n_levels:,}. "
            "Pass fewer (--levels, levels=). `evaluate` measures your own losses at many more."
        )
    summed = max(n_groups, 1) * (8 * size**2 + n_directions * n_levels * _BRACKET_BYTES)
    here = int(summed * (_GROUP_COPIES if n_groups else _CLIENT_COPIES))
    if here <= _FITS_ANYWHERE:
        return
    needs = {"this machine": (here, memory_here())}
    limits = [worker.memory for worker in current_capacity().workers or ()]
    if limits and all(limits):
        needs["a worker"] = (_TASK_COPIES * summed, max(limits))
    what, fewer = counted(n_variables, "variable"), "variables or levels"
    if n_groups:
        what, fewer = f"{counted(n_groups, 'group')} of {what}", f"groups, {fewer}"
    for place, (need, room) in needs.items():
        if need > room:
            raise DscenError(
                f"Checking {what} needs {format_bytes(need)} of memory, and {place} has "
                f"{format_bytes(room)} for it.\nCheck with fewer {fewer}, or use more memory. "
                "`evaluate` measures your own losses at any width."
            )


@dataclass(frozen=True)
class PanelFigures:
    """What `panel_figures` finds of a panel, or of one of its groups."""

    spread: Spread
    moments: Floats
    """The means of the monomials of the standardised variables."""
    losses: Floats
    """The portfolios' losses are these rows times the standardised variables."""
    cvars: Floats
    loss_quantiles: Floats
    """Both have the shape (losses, levels)."""
    alongside: Mapping[str, Any]
    """The figures of the measurements that shared the reads."""


def panel_figures(
    profile: Profile,
    order: int,
    directions: Floats,
    levels: Floats,
    alongside: Mapping[str, Measurement[Any]],
    *,
    with_quantiles: bool = True,
) -> Measurement[PanelFigures]:
    """Measure the moments, and the tails of portfolios of the standardised variables.

    The levels lie strictly between 0 and 1. `alongside` has measurements of the profile's tiles.
    Only `with_quantiles` are the portfolios' VaRs settled too.
    """
    spread, sample = profile.spread, profile.sample
    # A constant variable counts as 0, even where the scenarios give it another value.
    losses = -directions * (spread.deviation > 0)
    ends = spread.scaling.standardise(np.array([spread.least, spread.greatest])).T
    bound = 2 * np.abs(losses) @ np.abs(ends).max(axis=1)
    standardised = spread.scaling.standardise(sample.values.T).T
    tails = QuantileSearch(
        Brackets.around(standardised, levels, losses, is_whole=sample.is_whole),
        ranges=np.array([-bound, bound]),
        widths=np.full(len(losses), np.inf) if with_quantiles else None,
        means=np.zeros(len(losses)),
        projections=losses,
        budget=MOST_BINS if with_quantiles else _FEW_BINS,
    )
    own = {"tails": tails.settled(), "moments": _moments(profile, order), **alongside}
    found = yield from together(own, lambda asked: profile.of_tiles(Together(asked)))
    cvars, quantiles = (x.reshape(len(losses), -1) for x in (tails.cvars, tails.quantiles))
    return PanelFigures(spread, found["moments"], losses, cvars, quantiles, found)


def variable_quantiles(profile: Profile) -> Measurement[Floats]:
    """Measure each variable's quantiles at `QUANTILE_LEVELS`, from the profile's tiles."""
    spread, sample = profile.spread, profile.sample
    search = QuantileSearch(
        Brackets.around(sample.values, np.array(QUANTILE_LEVELS), is_whole=sample.is_whole),
        ranges=np.array([spread.least, spread.greatest]),
        widths=np.minimum(spread.deviation, typical_widths(sample.values)),
        is_computed=False,
        budget=2**18,
    )
    yield from search.settled()
    return search.quantiles.reshape(len(sample.values), -1)


def _moments(profile: Profile, order: int) -> Measurement[Floats]:
    width = len(profile.sample.values)
    products = (yield Products(width, order)) / profile.total_weight
    # This read must have found the means and variances of the first.
    linear = np.arange(1, width + 1)
    gaps = [products[0, linear], products[linear, linear] - (profile.spread.deviation > 0)]
    if not np.abs(gaps).max() < 1e-6:
        raise changing_values()
    return products[halves(width, order)]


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
    size = profile.sample.values.shape[1]
    points = may_be_common(Rows(np.arange(size), profile.sample.values.T, np.full(size, 1 / size)))
    return Prepared(_rows_of, KnownRows(points)) if len(points) else None


def _rows_of(tile: Tile) -> Iterator[Block]:
    yield tile.rows
