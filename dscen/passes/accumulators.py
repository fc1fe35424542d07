"""The later reads of a check, in which several accumulators look at each tile of rows."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from dscen.arrays import Floats, Integers
from dscen.engine import Block, Partial, Runner
from dscen.numerics.moments import n_monomials, vandermonde
from dscen.numerics.scaling import Spread
from dscen.passes.profile import Profile
from dscen.passes.tiles import Tile, only, scaled_weights

_TILE_ROWS, _NARROW_TILE_ROWS = 512, 1984
"""Python's work for each tile, under the GIL, must stay small beside the loops'. These
take 64 rows at a time, and are slowed by a stride that is a large power of two."""


class Accumulator(ABC):
    """Something summed over the rows."""

    @abstractmethod
    def start(self) -> Floats:
        """The total of no rows."""

    @abstractmethod
    def add(self, total: Floats, tile: Tile) -> None: ...

    def merge(self, left: Floats, right: Floats) -> Floats:
        return left + right


@dataclass(frozen=True)
class Products(Accumulator):
    """All products of two monomials of the standardised variables up to degree `order`."""

    n_variables: int
    order: int

    def start(self) -> Floats:
        return np.zeros((n_monomials(self.n_variables, self.order),) * 2)

    def add(self, total: Floats, tile: Tile) -> None:
        roots = np.sqrt(tile.weights)
        if self.order == 1:  # The monomials are at hand, and need no transposing.
            lower = np.empty((len(total), len(roots)))
            lower[0] = roots
            np.multiply(tile.standardised, roots, out=lower[1:])
        else:
            lower = vandermonde(tile.standardised.T, self.order).T
            lower *= roots
        total += lower @ lower.T


def accumulate(
    runner: Runner, profile: Profile, accumulators: Mapping[str, Accumulator], name: str
) -> Partial:
    """Read the panel once, and return each accumulator's total."""
    return runner.reduce(_Accumulation(name, profile.columns, profile.spread, dict(accumulators)))


@dataclass(frozen=True)
class _Accumulation:
    name: str
    columns: Integers
    spread: Spread
    accumulators: dict[str, Accumulator]

    def chunk(self, blocks: Iterable[Block]) -> Partial:
        totals = {key: accumulator.start() for key, accumulator in self.accumulators.items()}
        exponent = math.frexp(self.spread.mass)[1]
        step = _TILE_ROWS if len(self.columns) > 32 else _NARROW_TILE_ROWS
        for block in blocks:
            weights = scaled_weights(block, exponent)
            for first in range(0, len(weights), step):
                rows = slice(first, first + step)
                values = only(self.columns, block.values[rows]).T.copy()
                tile = Tile(values, weights[rows], self.spread)
                for key, accumulator in self.accumulators.items():
                    accumulator.add(totals[key], tile)
        return totals

    def combine(self, left: Partial, right: Partial) -> Partial:
        return {
            key: accumulator.merge(left[key], right[key])
            for key, accumulator in self.accumulators.items()
        }
