"""The first read of a check: each variable's spread, a sample, and the scenarios' own rows."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from dscen.arrays import Floats, Integers
from dscen.engine import Block, Partial, Runner
from dscen.errors import DscenError
from dscen.numerics.rows import Rows
from dscen.numerics.scaling import Spread
from dscen.passes import Ranking, Shortlist, all_weigh_one
from dscen.passes.tiles import only

_SAMPLE_ROWS, _MOST_SAMPLE_ROWS = 2**14, 2**18
_ROWS_PER_SAMPLED = 150
"""A larger sample gives narrower brackets, with fewer values to count into bins. That repays its
own cost from about so many rows of the panel for each of its own."""
_SAMPLE_VALUES = 2**21
_SLICE_VALUES = 2**17
NO_ROWS: Floats = np.empty(0)
# The sample only guides the search for quantiles, so it needs no seed.
_SAMPLE_KEY = 0x636865636B
_IMPORTANCE = 2.0**-54
"""So small that no row weight makes a priority overflow."""


@dataclass(frozen=True)
class Profile:
    """A first look at some of a panel's variables."""

    columns: Integers
    spread: Spread
    sample: Floats
    """(d, n) values of equally likely rows."""
    fetched: Rows
    """Those of the wanted rows that the panel has and uses, by ascending position."""

    @property
    def total_weight(self) -> float:
        """Of the rows in later reads, which are scaled exactly, by a power of two."""
        return math.frexp(self.spread.mass)[0]


def profile_panel(
    runner: Runner,
    columns: Integers,
    wanted: Integers | None = None,
    losses: Callable[[Iterable[Block]], Iterable[Block]] | None = None,
) -> Profile:
    """Read the panel once. With `losses`, the columns are theirs."""
    width, n_rows = len(columns), runner.panel.n_rows
    most = np.clip(n_rows // _ROWS_PER_SAMPLED, _SAMPLE_ROWS, _MOST_SAMPLE_ROWS)
    size = int(np.clip(_SAMPLE_VALUES // width, 1024, most))
    positions = np.unique(np.empty(0, dtype=np.int64) if wanted is None else wanted)
    # Twice as many as are needed pass this floor, and tasks return just those.
    floor = _IMPORTANCE * n_rows / (2 * size) if all_weigh_one(runner.panel) else -np.inf
    sample = Ranking("sample", width, size + 1, floor, distinct=False)
    fetched = Ranking("fetched", width, len(positions), distinct=False)
    found = runner.reduce(_ProfilePass(columns, positions, sample, fetched, losses))
    spread = Spread.from_array(found["spread"])
    with np.errstate(all="ignore"):
        measurable = np.isfinite([*(spread.greatest - spread.least), spread.mass]).all()
    if not measurable:
        raise DscenError(
            "The panel's ranges, or the sum of its row weights, exceed 1e308 and overflow. "
            "Rescale them; if such a value stands for a missing one, make it NaN."
        )
    drawn = sample.sample(found, lambda _: _IMPORTANCE)
    return Profile(columns, spread, equally_likely(drawn), fetched.rows(found))


def equally_likely(drawn: Rows) -> Floats:
    """The sample's rows, each repeated in proportion to the weight that it stands for."""
    drawn = drawn[np.argsort(drawn.positions)]
    scaled = drawn.weighing(drawn.weights / drawn.weights.max())
    return np.ascontiguousarray(scaled.resampled(len(drawn)).T)


@dataclass(frozen=True)
class _ProfilePass:
    columns: Integers
    wanted: Integers
    sample: Ranking
    fetched: Ranking
    """All score alike, and so come in the order of their positions."""
    losses: Callable[[Iterable[Block]], Iterable[Block]] | None
    name: str = "survey"

    def chunk(self, blocks: Iterable[Block]) -> Partial:
        sample, fetched, spread = Shortlist(self.sample), [], NO_ROWS
        for block in self.losses(blocks) if self.losses else blocks:
            block = replace(block, values=only(self.columns, block.values))
            sample.draw(block, np.full(len(block.values), _IMPORTANCE), _SAMPLE_KEY)
            positions = block.positions()
            places = np.searchsorted(positions, self.wanted).clip(max=len(positions) - 1)
            places = places[positions[places] == self.wanted]
            fetched.append(self.fetched.take(block, places, np.zeros(len(places))))
            spread = reduce(merge_spreads, spreads_of(block), spread)
        return sample.result() | self.fetched.combine(*fetched) | {"spread": spread}

    def combine(self, left: Partial, right: Partial) -> Partial:
        lists = self.sample.combine(left, right) | self.fetched.combine(left, right)
        return lists | {"spread": merge_spreads(left["spread"], right["spread"])}


def spreads_of(block: Block) -> Iterator[Floats]:
    weights = np.ones(len(block.values)) if block.weights is None else block.weights
    step = max(_SLICE_VALUES // block.values.shape[1], 64)
    for rows in (slice(first, first + step) for first in range(0, len(weights), step)):
        with np.errstate(all="ignore"):
            spread = Spread.of(block.values[rows].T.copy(), weights[rows])
        yield spread.to_array()


def merge_spreads(left: Floats, right: Floats) -> Floats:
    if not (left.size and right.size):
        return left if left.size else right
    with np.errstate(all="ignore"):
        return Spread.from_array(left).merged(Spread.from_array(right)).to_array()
