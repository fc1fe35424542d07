"""The spread, quantiles, CVaRs and worst rows of some losses, over a whole panel."""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dscen.engine import Block, Partial, Prepared, Runner, Statistic, Sum, Together
from dscen.engine.passes.profile import Profile, Tile
from dscen.engine.passes.summaries import BestRows, ColumnSpread, Scored
from dscen.measures.losses import Losses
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
from dscen.numerics.arrays import Floats, Integers
from dscen.numerics.brackets import Brackets
from dscen.numerics.risk import weighted_quantile
from dscen.numerics.scaling import Spread

N_WORST = 10
_N_STEPS = 100
_LOSS_SERIES = Series(budget=2**16)
_WORST_OF_ONE = BestRows(n_variables=0, size=N_WORST, distinct=False)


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
    """The upper half of each column's distribution. It takes tiles, and finishes as `Curves`."""

    thresholds: Floats

    @classmethod
    def of(cls, profile: Profile) -> "Exceedance":
        """Step through the sample's upper quantiles, and evenly from its median to the maximum."""
        tails = np.geomspace(0.5, 0.5 / profile.sample.shape[1], _N_STEPS)
        likely = np.quantile(profile.sample, 1 - tails, axis=1, method="inverted_cdf")
        even = np.linspace(likely[0], profile.spread.greatest, _N_STEPS)
        # The curve then shows an atom at the median, as where most losses are 0.
        below = np.nextafter(likely[0], -np.inf)
        return cls(np.sort(np.vstack([below, likely, even]).T))

    def start(self) -> Partial:
        return {"masses": np.zeros(np.add(self.thresholds.shape, (0, 1)))}

    def add(self, state: Partial, rows: Tile) -> Partial:
        for masses, edges, values in zip(
            state["masses"], self.thresholds, rows.values, strict=True
        ):
            masses += np.bincount(np.searchsorted(edges, values), rows.weights, len(masses))
        return state

    def finish(self, total: Partial) -> Curves:
        above = np.cumsum(total["masses"][:, ::-1], axis=1)[:, ::-1]
        return Curves(self.thresholds, above[:, 1:] / above[:, :1])


@dataclass(frozen=True)
class LossFigures:
    """What `measure_losses` finds of k losses."""

    spread: Spread
    quantiles: Floats
    cvars: Floats
    cvar_errors: Floats
    """These three have the shape (levels, k)."""
    quantile_bounds: Floats
    """It has a last axis of two beside those."""
    worst: list[tuple[Integers, Floats]]
    """For each loss, the positions of its worst rows and their losses."""
    alongside: Any
    """The finished result of the statistic that shared the first read, or `None`."""
    curves: Curves | None


def measure_losses(
    runner: Runner,
    losses: Losses,
    levels: Floats,
    sample: Floats,
    mass: float,
    alongside: Statistic | None = None,
    exceedance: Exceedance | None = None,
) -> LossFigures:
    """Read the panel until the losses' quantiles and CVaRs are settled, at levels from 0 to 1.

    `sample` has (k, n) equally likely losses, which suggest where to look, and `mass` is about the
    sum of the row weights. `alongside` is a statistic of the panel's blocks that shares the first
    read, as `exceedance` does.
    """
    count, exponent = len(sample), math.frexp(mass)[1]
    is_inner = (levels > 0) & (levels < 1)
    inner_levels = levels[is_inner] if is_inner.any() else np.array([0.5])
    # The losses' ranges are not known until the first read has ended.
    unknown = np.full(count, np.inf)
    brackets = Brackets.around(sample, inner_levels, -unknown, unknown)
    of_tiles = {"bins": _LOSS_SERIES.bins(brackets), "worst": _WorstRows(count)}
    if exceedance is not None:
        of_tiles["curves"] = exceedance
    statistics = {"losses": _of_losses(losses, exponent, of_tiles)}
    if alongside is not None:
        statistics["alongside"] = alongside
    first = runner.read(Together(statistics), FIRST_STAGE)
    spread, tiles = first["losses"]["spread"], first["losses"]["tiles"]
    mean = spread.scaling.mean

    def read_again(bins: Mapping[str, Statistic]) -> Mapping[str, Floats]:
        found = runner.read(_of_losses(losses, exponent, bins), NARROWING_STAGE)
        drift = np.abs(found["spread"].scaling.mean - mean)
        if np.any(drift > 1e-9 * (spread.deviation + np.abs(mean))):
            raise changing_values()
        return found["tiles"]

    series = brackets.series
    brackets = replace(brackets, floor=spread.least[series], ceiling=spread.greatest[series])
    search = QuantileSearch(_LOSS_SERIES, brackets, Precision(typical_widths(spread, sample), mean))
    narrow({"bins": search}, tiles, math.ldexp(spread.mass, -exponent), read_again)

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
    extras = first.get("alongside"), tiles.get("curves")
    return LossFigures(spread, quantiles, cvars, cvar_errors, bounds, tiles["worst"], *extras)


def _of_losses(losses: Losses, exponent: int, of_tiles: Mapping[str, Statistic]) -> Statistic:
    """Make the statistic of the losses' "spread", and of their "tiles" by name."""
    tiles = Prepared(partial(_as_one_tile, exponent), Together(of_tiles))
    return Prepared(losses.of_block, Together({"spread": ColumnSpread(), "tiles": tiles}))


def _as_one_tile(exponent: int, block: Block) -> Iterator[Tile]:
    yield Tile.of(block, exponent)


@dataclass(frozen=True)
class _WorstRows(Statistic):
    """The positions and values of each column's highest rows. It takes tiles."""

    n_columns: int

    def start(self) -> list[Any]:
        return [_WORST_OF_ONE.start() for _ in range(self.n_columns)]

    def add(self, state: list[Any], rows: Tile) -> list[Any]:
        without_values = replace(rows.rows, values=rows.rows.values[:, :0])
        return [
            _WORST_OF_ONE.add(worst, Scored(without_values, column))
            for worst, column in zip(state, rows.values, strict=True)
        ]

    def pack(self, state: list[Any]) -> Partial:
        return self._stacked(map(_WORST_OF_ONE.pack, state))

    def merge(self, left: Partial, right: Partial) -> Partial:
        return self._stacked(map(_WORST_OF_ONE.merge, self._columns(left), self._columns(right)))

    def finish(self, total: Partial) -> list[tuple[Integers, Floats]]:
        ranked = map(_WORST_OF_ONE.finish, self._columns(total))
        return [(rows.positions, scores) for rows, scores in ranked]

    def _stacked(self, columns: Iterable[Partial]) -> Partial:
        """Stack the columns' results, which are equally long since every value is finite."""
        every = list(columns)
        return {key: np.stack([column[key] for column in every]) for key in every[0]}

    def _columns(self, stacked: Partial) -> list[Partial]:
        return [{key: array[j] for key, array in stacked.items()} for j in range(self.n_columns)]
