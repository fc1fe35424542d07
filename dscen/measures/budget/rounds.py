"""Spending a budget of valuations in four rounds, each guided by those before it.

1. A pass draws a pool of rows, with far ones favoured, and the first round values some of them.
2. Each later round fits proxies to all valuations so far, and values the rows about which they are
   least sure, where that matters to the figures.
3. After the second round, another pass runs the proxies over the whole panel, and draws a pool that
   holds most of its tails.
4. The later rounds each give an estimate without bias, and the result is a mean of those.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from dscen.engine import Runner, Together
from dscen.engine.passes.summaries import ColumnSpread, WantedRows, first_rows
from dscen.errors import DscenError
from dscen.measures.budget.aims import (
    Aims,
    Forecast,
    Proxies,
    TailImportance,
    remoteness,
    standardised,
)
from dscen.measures.budget.pool import Pool, PoolDraw
from dscen.measures.budget.valuations import Valuations
from dscen.numerics.arrays import Floats, Integers
from dscen.numerics.estimates import Estimate, Sample, inclusion_chances, systematic_draw
from dscen.numerics.proxy import fit_proxy
from dscen.numerics.rows import Rows, places_of
from dscen.numerics.scaling import Spread
from dscen.numerics.streams import Stream, priority_key
from dscen.numerics.threads import each_apart, single_threaded_blas

_SPENT_BY_ROUND = (0.2, 0.35, 0.55, 1.0)
_ROUNDS_BEFORE_PASS = 2
_POOL_ROWS = 2**16
_LEAST_SHARE = 0.1
"""A round whose estimate would count for less is left out, as its errors are the wildest."""


@dataclass(frozen=True)
class Outcome:
    """What the budget has bought."""

    pool: Pool
    samples: list[Sample]
    shares: Floats
    is_exact: bool
    """Whether every row of the panel has been valued. The one sample's pool then has the losses."""

    def estimate(self, columns: slice) -> Estimate:
        """Estimate the figures of the sum of these columns."""
        samples = [sample.of_lines(columns) for sample in self.samples]
        return Estimate(samples, self.shares, self.pool.rows.weights, self.pool.variances)


class Rounds:
    """The rounds for one panel, loss and budget. Those that `valuations` holds are not repeated.

    BLAS is held to one thread for dscen's own work, but not while the user's function runs.
    """

    def __init__(
        self,
        runner: Runner,
        valuations: Valuations,
        levels: Floats,
        *,
        budget: int,
        seed: int,
        allocate: bool,
    ):
        self._runner, self._valuations, self._levels = runner, valuations, levels
        self._budget, self._seed, self._allocate = budget, seed, allocate
        self._pool_size = max(_POOL_ROWS, 4 * budget)
        self._fitted: dict[tuple[int, bool], Proxies] = {}
        self._forecasts: dict[int, Forecast] = {}
        """Both are keyed by the number of batches that they know."""

        self._pool, spread, present = self._first_pass()
        self._is_pool_final = self._pool.is_whole
        self._scaling = spread.scaling
        standard = standardised(self._scaling, self._pool.rows.values)
        with single_threaded_blas():
            self._covariance = (standard.T * self._pool.rows.weights) @ standard
        valuations.resume(spread, present, budget)

    def spend(self) -> Outcome:
        if len(self._pool.rows) <= self._budget:
            return self._value_whole_pool()
        for share in _SPENT_BY_ROUND:
            if (size := round(share * self._budget) - self._valuations.n_spent) > 0:
                self._follow_proxies_over_panel()
                self._valuations.add(*self._draw(size))
        self._follow_proxies_over_panel()

        sizes = np.array([len(batch.rows) for batch in self._valuations.batches])
        if len(sizes) < 2:
            raise DscenError(
                f"The checkpoint has spent {sizes[0]:,} valuations on a first round, which leaves "
                f"nothing of `budget`. Raise it to about {5 * sizes[0]:,}."
            )
        # A round's variance falls with its own rows, and with those that its proxies have seen.
        worths = sizes * (np.cumsum(sizes) - sizes) ** 1.5
        counted = np.flatnonzero(worths >= min(_LEAST_SHARE * worths.sum(), worths.max()))
        samples = [self._sample(number) for number in counted.tolist()]
        return Outcome(self._pool, samples, worths[counted] / worths[counted].sum(), False)

    @single_threaded_blas()
    def _first_pass(self) -> tuple[Pool, Spread, Rows]:
        """Return a pool, the panel's spread, and its rows at the positions that were saved."""
        runner = self._runner
        some = first_rows(runner, 4096)
        rough = Spread.of(some.values.T, some.weights / some.weights.max()).scaling
        draw = PoolDraw(partial(remoteness, rough), self._pool_size, priority_key(self._seed, 0))
        saved = np.sort(self._valuations.rows().positions)
        parts = {
            "draw": draw.statistic(runner),
            "spread": ColumnSpread(),
            "saved": WantedRows(runner.panel.n_variables, saved),
        }
        found = runner.read(Together(parts), "survey")
        return draw.pool(runner, found["draw"]), found["spread"], found["saved"]

    @single_threaded_blas()
    def _follow_proxies_over_panel(self) -> None:
        """Draw the pool anew, once the proxies know where the tails are."""
        if self._is_pool_final or len(self._valuations.batches) < _ROUNDS_BEFORE_PASS:
            return
        proxies = self._proxies(_ROUNDS_BEFORE_PASS, of_total=self._allocate)
        importance = TailImportance.of(proxies, self._pool.rows, self._levels)
        draw = PoolDraw(importance, self._pool_size, priority_key(self._seed, 1))
        self._pool = draw.pool(
            self._runner, self._runner.read(draw.statistic(self._runner), "proxy")
        )
        self._is_pool_final, self._forecasts = True, {}

    @single_threaded_blas()
    def _draw(self, size: int) -> tuple[Rows, Floats]:
        """Draw so many rows of the pool that have not been valued. Return their chances too."""
        number, rows = len(self._valuations.batches), self._pool.rows
        masses = np.where(self._places_among_valued(number) < 0, rows.weights, 0.0)
        if number == 0:
            far = remoteness(self._scaling, rows.values)
            scores, order = masses * far**2, np.argsort(far, kind="stable")
        else:
            forecast = self._forecast(number)
            aims = Aims.of(forecast, rows.weights, self._levels)
            scores, order = aims.scores_and_order(forecast, masses)
        chances = inclusion_chances(scores, size)
        drawn = systematic_draw(chances, order, Stream.VALUATIONS.generator(self._seed, number))
        batch = rows[drawn].weighing(rows.weights[drawn] / chances[drawn])
        return batch, chances[drawn] * self._pool.chances[drawn]

    def _value_whole_pool(self) -> Outcome:
        rows, chances = self._pool.rows, self._pool.chances
        unvalued = np.flatnonzero(self._places_among_valued(None) < 0)
        for part in np.array_split(unvalued, len(_SPENT_BY_ROUND)):
            self._valuations.add(rows[part], chances[part])
        losses = self._valuations.losses()[self._places_among_valued(None)]
        sample = Sample(losses, losses, losses, rows.weights, chances)
        # All of a sketch is still only a sample of its panel.
        is_exact = self._pool.is_whole and not self._pool.variances.any()
        return Outcome(self._pool, [sample], np.ones(1), is_exact)

    @single_threaded_blas()
    def _sample(self, number: int) -> Sample:
        """Return a batch beside the predictions of the proxies that were fitted before it."""
        batch = self._valuations.batches[number]
        pool, places = self._forecast(number).lines.copy(), self._places_among_valued(number)
        pool[places >= 0] = self._valuations.losses(number)[places[places >= 0]]
        predicted = self._proxies(number)(batch.rows.values).lines
        return Sample(pool, predicted, batch.losses, batch.rows.weights, batch.chances)

    def _places_among_valued(self, n_batches: int | None) -> Integers:
        return places_of(self._pool.rows.values, self._valuations.rows(n_batches).values)

    def _forecast(self, n_batches: int) -> Forecast:
        if n_batches not in self._forecasts:
            self._forecasts[n_batches] = self._proxies(n_batches)(self._pool.rows.values)
        return self._forecasts[n_batches]

    def _proxies(self, n_batches: int, of_total: bool = False) -> Proxies:
        """Fit a proxy to each column of the first batches, or only one to their total."""
        if (n_batches, of_total) not in self._fitted:
            rows = standardised(self._scaling, self._valuations.rows(n_batches).values)
            losses = self._valuations.losses(n_batches)
            columns = [losses.sum(axis=1)] if of_total else list(losses.T)
            each = each_apart(partial(fit_proxy, rows, covariance=self._covariance), columns)
            self._fitted[n_batches, of_total] = Proxies(self._scaling, list(each), self._allocate)
        return self._fitted[n_batches, of_total]
