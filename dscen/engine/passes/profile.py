"""A first read that gives each column's spread and a sample, and the later reads that it guides.

The columns are some of a panel's variables, or anything computed from its rows, such as losses.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from dscen.engine import Block, Prepared, Runner, Statistic, Together
from dscen.engine.passes.summaries import (
    ColumnSpread,
    RandomRows,
    Scored,
    WantedRows,
    all_weigh_one,
)
from dscen.errors import DscenError
from dscen.numerics.arrays import Floats, Integers
from dscen.numerics.rows import Rows
from dscen.numerics.scaling import Scaling, Spread

_SAMPLE_ROWS, _MOST_SAMPLE_ROWS = 2**14, 2**18
_SAMPLE_FACTOR = 2
"""A sample takes time in proportion to its size, and the values that its brackets leave to be
counted into bins fall with the root of that. The sum is least near so many times rows^(2/3)."""
_SAMPLE_VALUES = 2**21
# The sample only guides the search for quantiles, so it needs no seed.
_SAMPLE_KEY = 0x636865636B
IMPORTANCE = 2.0**-54
"""Every row has this importance, which is so small that no row weight makes a priority overflow."""
_TILE_ROWS, _NARROW_TILE_ROWS, _NARROW_COLUMNS = 512, 1984, 32
"""Python's work for each tile, under the GIL, must stay small beside the loops'. These
take 64 rows at a time, and are slowed by a stride that is a large power of two."""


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
        return cls(rows, rows.values.T.copy(), weights, scaling)

    @cached_property
    def standardised(self) -> Floats:
        assert self.scaling is not None
        return self.scaling.standardise(self.values.T).T


@dataclass(frozen=True)
class Profile:
    """What the first read found of some columns."""

    prepare: Callable[[Block], Iterable[Block]]
    """It turns a block of the panel into blocks of the columns."""
    spread: Spread
    sample: Floats
    """The values of equally likely rows, with the shape (columns, rows)."""
    wanted: Rows
    """Those of the wanted rows that the panel has and uses, by ascending position."""

    @property
    def total_weight(self) -> float:
        """The sum of the weights of all tiles."""
        return math.frexp(self.spread.mass)[0]

    def read_tiles(self, runner: Runner, statistic: Statistic, name: str) -> Any:
        """Read the panel again, for a statistic that takes tiles of the columns."""
        return runner.read(self.of_tiles(statistic), name)

    def of_tiles(self, statistic: Statistic) -> Statistic:
        """Turn a statistic that takes tiles of the columns into one that takes blocks."""
        length = _TILE_ROWS if len(self.sample) > _NARROW_COLUMNS else _NARROW_TILE_ROWS
        tiles = partial(_tiles, length, math.frexp(self.spread.mass)[1], self.spread.scaling)
        return Prepared(self.prepare, Prepared(tiles, statistic))


def profile_panel(runner: Runner, columns: Integers, wanted: Integers | None = None) -> Profile:
    """Profile these ascending columns of the panel, and fetch the rows at the wanted positions."""
    return profile_columns(runner, partial(selected, columns), len(columns), wanted)


def profile_columns(
    runner: Runner,
    prepare: Callable[[Block], Iterable[Block]],
    width: int,
    wanted: Integers | None = None,
) -> Profile:
    """Read the panel once, to profile the `width` columns that `prepare` makes of its blocks."""
    n_rows = runner.panel.n_rows
    most = np.clip(round(_SAMPLE_FACTOR * n_rows ** (2 / 3)), _SAMPLE_ROWS, _MOST_SAMPLE_ROWS)
    size = int(np.clip(_SAMPLE_VALUES // width, 1024, most))
    positions = np.empty(0, dtype=np.int64) if wanted is None else np.unique(wanted)
    # Twice as many rows as are needed pass this floor, and tasks return just those.
    floor = IMPORTANCE * n_rows / (2 * size) if all_weigh_one(runner.panel) else -np.inf
    parts = {
        "spread": ColumnSpread(),
        "sample": Prepared(_equally_important, RandomRows(width, size, _SAMPLE_KEY, floor)),
        "wanted": WantedRows(width, positions),
    }
    found = runner.read(Prepared(prepare, Together(parts)), "survey")
    spread = found["spread"]
    with np.errstate(all="ignore"):
        measurable = np.isfinite([*(spread.greatest - spread.least), spread.mass]).all()
    if not measurable:
        raise DscenError(
            "The panel's ranges, or the sum of its row weights, exceed 1e308 and overflow. "
            "Rescale them; if such a value stands for a missing one, make it NaN."
        )
    sample = equally_likely(found["sample"].weighted(IMPORTANCE))
    return Profile(prepare, spread, sample, found["wanted"])


def equally_likely(drawn: Rows) -> Floats:
    """Repeat each of the sample's rows in proportion to the weight that it stands for."""
    drawn = drawn[np.argsort(drawn.positions)]
    scaled = drawn.weighing(drawn.weights / drawn.weights.max())
    return np.ascontiguousarray(scaled.resampled(len(drawn)).T)


def take_columns(columns: Integers, rows: Floats) -> Floats:
    """Return the rows' values in these ascending columns, without a copy if that is all of them."""
    return rows if len(columns) == rows.shape[1] else rows.take(columns, axis=1)


def split_block(block: Block, length: int) -> Iterator[Block]:
    """Cut a block into blocks of at most `length` rows."""
    for first in range(0, len(block.values), length):
        rows = slice(first, first + length)
        weights = None if block.weights is None else block.weights[rows]
        if block.offsets is None:
            yield Block(block.values[rows], weights, block.start + first)
        else:
            yield Block(block.values[rows], weights, block.start, block.offsets[rows])


def selected(columns: Integers, block: Block) -> Iterator[Block]:
    """Yield the block with only these ascending columns."""
    yield replace(block, values=take_columns(columns, block.values))


def _equally_important(block: Block) -> Iterator[Scored]:
    yield Scored(block, np.full(len(block.values), IMPORTANCE))


def _tiles(length: int, exponent: int, scaling: Scaling, block: Block) -> Iterator[Tile]:
    for rows in split_block(block, length):
        yield Tile.of(rows, exponent, scaling)
