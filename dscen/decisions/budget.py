"""How `refine` spends a budget of valuations, and estimates the chosen decision's risk.

The rounds value one set of rows again and again, and their decisions adapt to it. So its figures
are too kind to the best of them, and a part of the budget is kept for rows that no round has seen.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dscen.decisions import tuning
from dscen.errors import DscenError
from dscen.measures.budget.aims import Aims, Forecast, standardised
from dscen.measures.budget.figures import MOST_VARIABLES
from dscen.measures.budget.pool import Pool
from dscen.numerics.arrays import Floats
from dscen.numerics.estimates import Estimate, Figure, Sample, inclusion_chances, systematic_draw
from dscen.numerics.proxy import fit_proxy
from dscen.numerics.rows import places_of
from dscen.numerics.scaling import Spread
from dscen.numerics.threads import single_threaded_blas


@dataclass(frozen=True)
class Spending:
    """The rounds run so many decisions, probes too, on so many rows. Then come the fresh rows."""

    n_rounds: int
    n_decisions: int
    n_rows: int | None
    """`None` if each round values the whole panel, so that its figures are exact."""
    n_fresh: int

    @classmethod
    def of(
        cls, budget: int, n_rows: int, count: int, most_rounds: int, has_gradient: bool
    ) -> "Spending":
        """Divide the budget, for a panel of `n_rows` and `count` scenarios, or refuse it."""
        fewest = max(tuning.FEWEST_PER_SCENARIO * count, tuning.FEWEST_VALUED)
        least_for_sample = 2 * fewest + tuning.FEWEST_FRESH
        least = min(2 * n_rows, least_for_sample)
        if budget < least:
            raise DscenError(
                f"A `budget` of {budget:,} is too small for two rounds with {count:,} scenarios. "
                f"The least that works is {least}."
            )
        if budget < least_for_sample:
            return cls(min(budget // n_rows, most_rounds), budget // n_rows, None, 0)
        n_fresh = min(int(tuning.FRESH_SHARE * budget), budget - 2 * fewest)
        n_fresh = max(n_fresh, tuning.FEWEST_FRESH)
        for_rounds = budget - n_fresh
        enough = max(tuning.ENOUGH_PER_SCENARIO * count, fewest)
        # A small budget is shared between more rounds and more rows, as both are then too few.
        n_rounds = min(max(for_rounds // enough, math.isqrt(for_rounds // fewest), 2), most_rounds)
        # Without gradients, more directions of change teach more than more rows do.
        n_decisions = n_rounds if has_gradient else n_rounds + tuning.BUDGET_PROBES * (n_rounds - 1)
        n_valued = max(min(for_rounds // n_decisions, tuning.MOST_VALUED), fewest)
        is_covered = n_rows <= max(budget // n_decisions, n_valued)
        if is_covered and n_rows <= tuning.MOST_LISTED_ROWS:
            return cls(n_rounds, budget // n_rows, None, 0)
        return cls(n_rounds, for_rounds // n_valued, n_valued, n_fresh)


def estimate_afresh(
    function: Callable[[Floats], Floats],
    known_rows: Floats,
    known_losses: Floats,
    pool: Pool,
    level: float | None,
    size: int,
    rng: np.random.Generator,
) -> Figure:
    """Estimate the risk of the function's first column, by valuing so many more of the pool's rows.

    The known losses teach a proxy, and the fresh rows correct it, so the estimate has no bias.
    """
    rows, known = (x.reshape(len(x), -1) for x in (pool.rows.values, known_rows))
    weights, places = pool.rows.weights, places_of(rows, known)
    with single_threaded_blas():
        predicted, errors = _forecast(rows, weights, known, known_losses)
    predicted[places >= 0] = known_losses[places[places >= 0]]
    masses, lines = np.where(places < 0, weights, 0.0), predicted[:, None]
    scores, order = masses * (errors + weights @ errors), np.argsort(predicted, kind="stable")
    if level is not None:
        forecast = Forecast(lines, lines, errors[:, None])
        aims = Aims.of(forecast, weights, np.array([level]))
        scores, order = aims.scores_and_order(forecast, masses)
    if masses.any():
        chances = inclusion_chances(scores, size)
        drawn = systematic_draw(chances, order, rng)
        valued, chances = function(pool.rows.values[drawn])[:, :1], chances[drawn]
    else:  # The rows repeat so much that all are known.
        drawn, valued, chances = order, lines[order], np.ones(len(order))
    sample = Sample(lines, lines[drawn], valued, weights[drawn] / chances, chances)
    return Estimate([sample], np.ones(1), weights, pool.variances).cvar(level or 0.0)


def _forecast(
    rows: Floats, weights: Floats, known: Floats, losses: Floats
) -> tuple[Floats, Floats]:
    """Predict the rows' losses from those of the known rows, and tell how far off each may be."""
    scaling = Spread.of(rows.T, weights).scaling
    rows, known = standardised(scaling, rows), standardised(scaling, known)
    if rows.shape[1] > MOST_VARIABLES:
        axes = np.linalg.svd(known, full_matrices=False).Vh[: tuning.PROXY_COMPONENTS].T
        axes /= (rows @ axes).std(axis=0).clip(min=1e-6)
        rows, known = rows @ axes, known @ axes
    proxy = fit_proxy(known, losses, (rows.T * weights) @ rows)
    predicted = proxy(rows)
    return predicted, proxy.typical_errors(rows, predicted)
