"""A block's rows, turned variable by variable for the loops that run along them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dscen.arrays import Floats, Integers
from dscen.engine import Block
from dscen.numerics.scaling import Spread


@dataclass(frozen=True)
class Tile:
    """Some hundreds or thousands of rows, variable by variable."""

    values: Floats
    weights: Floats
    spread: Spread

    @cached_property
    def standardised(self) -> Floats:
        return self.spread.scaling.standardise(self.values.T).T


def only(columns: Integers, rows: Floats) -> Floats:
    """The rows' values in these columns, which ascend."""
    return rows if len(columns) == rows.shape[1] else rows.take(columns, axis=1)


def scaled_weights(block: Block, exponent: int) -> Floats:
    """The rows' weights over a power of two, which is exact, and keeps their sums in range."""
    if block.weights is None:
        return np.full(len(block.values), 2.0**-exponent)
    return np.ldexp(block.weights, -exponent)
