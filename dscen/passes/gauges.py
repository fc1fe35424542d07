"""The later reads of a check, in which several gauges look at each tile of rows."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dscen.arrays import Floats, Integers
from dscen.numerics.brackets import Brackets, merge_bins
from dscen.numerics.monomials import n_monomials, vandermonde
from dscen.numerics.spread import Spread
from dscen.passes.blocks import Block
from dscen.passes.runner import Partial, Runner
from dscen.passes.survey import Survey

_TILE_ROWS = 512


@dataclass(frozen=True)
class Tile:
    """A few hundred rows, variable by variable."""

    values: Floats
    weights: Floats
    spread: Spread

    @cached_property
    def standardised(self) -> Floats:
        return self.spread.standardised(self.values)


class Gauge(ABC):
    """Something summed over the rows."""

    @abstractmethod
    def start(self) -> Floats:
        """The total of no rows."""

    @abstractmethod
    def add(self, total: Floats, tile: Tile) -> None: ...

    def merge(self, left: Floats, right: Floats) -> Floats:
        return left + right


@dataclass(frozen=True)
class ProductGauge(Gauge):
    """All products of two monomials of the standardised variables up to degree `order`."""

    n_variables: int
    order: int

    def start(self) -> Floats:
        return np.zeros((n_monomials(self.n_variables, self.order),) * 2)

    def add(self, total: Floats, tile: Tile) -> None:
        lower = vandermonde(tile.standardised.T, self.order)
        lower *= np.sqrt(tile.weights)[:, None]
        total += lower.T @ lower


@dataclass(frozen=True)
class BracketGauge(Gauge):
    """The bins of brackets on the variables, or on projections of the standardised ones."""

    brackets: Brackets
    budget: int
    projections: Floats | None = None

    def start(self) -> Floats:
        return self.brackets.empty_bins(self.budget)

    def add(self, total: Floats, tile: Tile) -> None:
        series = tile.values if self.projections is None else self.projections @ tile.standardised
        self.brackets.count(series, tile.weights, total)

    def merge(self, left: Floats, right: Floats) -> Floats:
        return merge_bins(left, right)


def total_weight(survey: Survey) -> float:
    """What the weights that gauges see add up to. They are scaled exactly, by a power of two."""
    return math.frexp(survey.spread.mass)[0]


def read_gauges(runner: Runner, survey: Survey, gauges: Mapping[str, Gauge], name: str) -> Partial:
    """Read the panel once, and return each gauge's total."""
    return runner.reduce(_Gauging(name, survey.columns, survey.spread, dict(gauges)))


@dataclass(frozen=True)
class _Gauging:
    name: str
    columns: Integers
    spread: Spread
    gauges: dict[str, Gauge]

    def chunk(self, blocks: Iterable[Block]) -> Partial:
        totals = {key: gauge.start() for key, gauge in self.gauges.items()}
        exponent = math.frexp(self.spread.mass)[1]
        for block in blocks:
            given = np.ones(len(block.values)) if block.weights is None else block.weights
            weights = np.ldexp(given, -exponent)
            for first in range(0, len(weights), _TILE_ROWS):
                rows = slice(first, first + _TILE_ROWS)
                values = np.ascontiguousarray(block.values[rows].T[self.columns])
                tile = Tile(values, weights[rows], self.spread)
                for key, gauge in self.gauges.items():
                    gauge.add(totals[key], tile)
        return totals

    def combine(self, left: Partial, right: Partial) -> Partial:
        return {key: gauge.merge(left[key], right[key]) for key, gauge in self.gauges.items()}
