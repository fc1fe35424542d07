"""A first read that gives each column's spread and a sample, and the later reads that it guides."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from dscen.engine import Block, Partial, Prepared, Statistic, Together
from dscen.engine.panel import Panel
from dscen.engine.passes.summaries import (
    ColumnSpread,
    Draw,
    RandomRows,
    Scored,
    WantedRows,
    all_weigh_one,
)
from dscen.errors import DscenError
from dscen.numerics.arrays import Floats, Integers
from dscen.numerics.rows import Rows
from dscen.numerics.scaling import Scaling, Spread, by_columns

_SAMPLE_ROWS, _MOST_SAMPLE_ROWS = 2**14, 2**18
_SAMPLE_FACTOR = 2
"""A sample takes time in proportion to its size, and the values that its brackets leave to be
counted into bins fall with the root of that. The sum is least near so many times rows^(2/3)."""
_SAMPLE_VALUES = 2**21
# The sample only guides the search for quantiles, so it needs no seed.
_SAMPLE_KEY = 0x636865636B
IMPORTANCE = 2.0**-54
"""Every row has this importance, which is so small that no row weight makes a priority overflow."""
_TILE_ROWS, _TILE_VALUES = 512, 5 * 2**15
"""Python's work for each tile, under the GIL, must stay small beside the loops'."""


@dataclass(frozen=True)
class Tile:
    """Some rows, transposed for the loops that run along each column."""

    rows: Block
    values: Floats
    """The values, with the shape (columns, rows)."""
    weights: Floats
    """The rows' weights over a power of two, which is exact, and keeps their sums in range."""
    scaling: Scaling | None = None

    @classmethod
    def of(cls, rows: Block, exponent: int, scaling: Scaling | None = None) -> "Tile":
        """Transpose a block, and divide its weights by 2 to the power of `exponent`."""
        if rows.weights is None:
            weights = np.full(len(rows.values), 2.0**-exponent)
        else:
            weights = np.ldexp(rows.weights, -exponent)
        return cls(rows, by_columns(rows.values), weights, scaling)

    @cached_property
    def standardised(self) -> Floats:
        assert self.scaling is not None
        return self.scaling.standardise(self.values.T).T


class Sample(NamedTuple):
    """Equally likely rows, which suggest where a panel's quantiles lie."""

    values: Floats
    """They have the shape (columns, rows)."""
    mass: float
    """It is about the sum of the panel's row weights."""
    is_whole: bool = False
    """Whether it is the whole panel, whose rows all weigh the same."""

    @classmethod
    def of(cls, draw: Draw) -> "Sample":
        """Repeat each of the drawn rows in proportion to the weight that it stands for."""
        draw = draw._replace(rows=draw.rows[np.argsort(draw.rows.positions)])
        drawn = draw.weighted(IMPORTANCE)
        largest = float(drawn.weights.max())
        scaled = drawn.weighing(drawn.weights / largest)
        is_whole = np.all(draw.rows.weights == largest) and draw.threshold < IMPORTANCE * largest
        values = np.ascontiguousarray(scaled.resampled(len(drawn)).T)
        return cls(values, largest * float(scaled.weights.sum()), bool(is_whole))


@dataclass(frozen=True)
class Profile:
    """What the first read found of a panel's columns."""

    spread: Spread
    sample: Sample
    wanted: Rows
    """Those of the wanted rows that the panel has and uses, by ascending position."""

    @property
    def total_weight(self) -> float:
        """The sum of the weights of all tiles."""
        return math.frexp(self.spread.mass)[0]

    def of_tiles(self, statistic: Statistic) -> Statistic:
        """Turn a statistic that takes tiles of the columns into one that takes blocks."""
        exponent = math.frexp(self.spread.mass)[1]
        return Prepared(partial(_tiles, exponent, self.spread.scaling), statistic)


class _Profiling(Together):
    def finish(self, total: Partial) -> Profile:  # type: ignore[override]
        found = super().finish(total)
        require_measurable(found["spread"])
        return Profile(found["spread"], Sample.of(found["sample"]), found["wanted"])


def profiling(panel: Panel, width: int, wanted: Integers | None = None) -> Statistic:
    """Make the statistic that finishes as a `Profile`, with the rows at the wanted positions."""
    positions = np.empty(0, dtype=np.int64) if wanted is None else np.unique(wanted)
    sample, rows = sampling(panel, width), WantedRows(width, positions)
    return _Profiling({"spread": ColumnSpread(), "sample": sample, "wanted": rows})


def sampling(panel: Panel, width: int, most: int = _MOST_SAMPLE_ROWS) -> Statistic:
    """Make the statistic that draws about `most` rows or fewer, for `Sample.of`."""
    best = np.clip(round(_SAMPLE_FACTOR * panel.n_rows ** (2 / 3)), _SAMPLE_ROWS, _MOST_SAMPLE_ROWS)
    size = int(np.clip(min(most, _SAMPLE_VALUES // width), 1024, best))
    # A few more rows than are needed pass this floor, and tasks return just those.
    floor = IMPORTANCE * panel.n_rows / (1.2 * size) if all_weigh_one(panel) else -np.inf
    return Prepared(_equally_important, RandomRows(width, size, _SAMPLE_KEY, floor))


def require_measurable(spread: Spread) -> None:
    """Refuse values or weights whose differences or sums are not finite."""
    with np.errstate(all="ignore"):
        ranges = spread.greatest - spread.least
    if not np.isfinite([*ranges, *spread.shift, spread.mass]).all():
        raise DscenError(
            "The panel's ranges, or the sum of its row weights, exceed 1e308 and overflow. "
            "Rescale them; if such a value stands for a missing one, make it NaN."
        )


def split_block(block: Block, length: int) -> Iterator[Block]:
    """Cut a block into blocks of at most `length` rows."""
    for first in range(0, len(block.values), length):
        rows = slice(first, first + length)
        weights = None if block.weights is None else block.weights[rows]
        if block.offsets is None:
            yield Block(block.values[rows], weights, block.start + first)
        else:
            yield Block(block.values[rows], weights, block.start, block.offsets[rows])


def on_columns(columns: Integers, statistic: Statistic) -> Statistic:
    """Make a statistic see only these ascending columns of the panel."""
    return Prepared(partial(_selected, columns), statistic)


def _selected(columns: Integers, block: Block) -> Iterator[Block]:
    is_all = len(columns) == block.values.shape[1]
    yield block if is_all else replace(block, values=block.values.take(columns, axis=1))


def _equally_important(block: Block) -> Iterator[Scored]:
    yield Scored(block, np.full(len(block.values), IMPORTANCE))


def _tiles(exponent: int, scaling: Scaling, block: Block) -> Iterator[Tile]:
    length = max(_TILE_VALUES // block.values.shape[1] // _TILE_ROWS, 1) * _TILE_ROWS
    for rows in split_block(block, length):
        yield Tile.of(rows, exponent, scaling)
