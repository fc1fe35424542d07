"""What scenarios are checked against: a panel's moments, quantiles and CVaRs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dscen.engine import Partial, Runner, Statistic, Sum, Together
from dscen.engine.passes.profile import Profile, Tile
from dscen.measures.losses.brackets import Brackets
from dscen.measures.losses.narrowing import (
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
from dscen.numerics.moments import n_monomials, vandermonde
from dscen.numerics.moments.monomials import halves

QUANTILE_LEVELS = (0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99)
_LOSS_BINS = 2**18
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

    def read(parts: Mapping[str, Statistic], stage: str = NARROWING_STAGE) -> dict[str, Any]:
        found = profile.read_tiles(runner, Together(parts), stage)
        if runner.tally.used != n_used:
            raise changing_values()
        return found

    searches = {
        "variables": _variable_search(profile),
        "losses": loss_search(profile, losses, np.array(tail_levels)),
    }
    parts: dict[str, Statistic] = {name: search.bins() for name, search in searches.items()}
    parts["products"] = Products(n_variables, order)
    parts["alongside"] = Together(alongside)
    first = read(parts, FIRST_STAGE)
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
