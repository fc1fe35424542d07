"""The first read of a check: each variable's spread, a sample, and the scenarios' own rows."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from dscen.arrays import Floats, Integers
from dscen.errors import DscenError
from dscen.numerics.rows import Rows, priorities
from dscen.numerics.spread import Spread
from dscen.passes.blocks import Block
from dscen.passes.runner import Partial, Runner

_SAMPLE_ROWS = 2**14
_SAMPLE_VALUES = 2**21
_SLICE_VALUES = 2**17
# The sample only guides the search for quantiles, so it needs no seed.
_SAMPLE_KEY = np.uint64(0x636865636B)


@dataclass(frozen=True)
class Survey:
    """A first look at some of a panel's variables."""

    columns: Integers
    """Which variables of the panel these are."""
    spread: Spread
    sample: Floats
    """(d, n) values of equally likely rows."""
    fetched: Rows
    """Those of the wanted rows that the panel has and uses, by ascending position."""


def survey_panel(runner: Runner, columns: Integers, wanted: Integers | None = None) -> Survey:
    """Read the panel once."""
    size = int(np.clip(_SAMPLE_VALUES // len(columns), 1024, _SAMPLE_ROWS))
    positions = np.unique(np.empty(0, dtype=np.int64) if wanted is None else wanted)
    found = runner.reduce(_Surveying(columns, positions, size))
    spread = Spread.from_array(found["spread"])
    with np.errstate(all="ignore"):
        measurable = np.isfinite([*(spread.greatest - spread.least), spread.mass]).all()
    if not measurable:
        raise DscenError(
            "The panel's ranges, or the sum of its row weights, exceed 1e308 and overflow. "
            "Rescale them; if such a value stands for a missing one, make it NaN."
        )
    fetched = Rows(found["positions"], found["fetched"], np.ones(len(found["positions"])))
    # The blocks of a cube do not come in the order of their rows.
    fetched = fetched[np.argsort(fetched.positions)]
    return Survey(columns, spread, _equally_likely(found, size), fetched)


def _equally_likely(found: Partial, size: int) -> Floats:
    """The sample's rows, each repeated in proportion to the weight that it stands for."""
    weights = found["log_weights"]
    if len(weights) == size:
        weights = np.maximum(weights, found["priorities"].min())
    reached = np.cumsum(np.exp(weights - weights.max()))
    steps = (np.arange(len(reached)) + 0.5) * (reached[-1] / len(reached))
    return np.ascontiguousarray(found["sample"][np.searchsorted(reached, steps)].T)


@dataclass(frozen=True)
class _Surveying:
    columns: Integers
    wanted: Integers
    size: int
    name: str = "survey"

    def chunk(self, blocks: Iterable[Block]) -> Partial:
        total: Partial = {}
        for block in blocks:
            total = self.combine(total, self._of_block(block, self._bar(total)))
        return total

    def combine(self, left: Partial, right: Partial) -> Partial:
        if not left or not right:
            return left or right
        both = {key: np.concatenate([left[key], right[key]]) for key in left if key != "spread"}
        best = self._best(both["priorities"])
        both |= {key: both[key][best] for key in ("priorities", "log_weights", "sample")}
        with np.errstate(all="ignore"):
            spread = Spread.from_array(left["spread"]).merged(Spread.from_array(right["spread"]))
        return both | {"spread": spread.to_array()}

    def _bar(self, total: Partial) -> float:
        """The priority that a row must beat to enter the sample."""
        full = total and len(total["priorities"]) == self.size
        return float(total["priorities"].min()) if full else -np.inf

    def _best(self, scores: Floats) -> Integers:
        if len(scores) <= self.size:
            return np.arange(len(scores))
        return np.sort(np.argpartition(scores, -self.size)[-self.size :])

    def _of_block(self, block: Block, bar: float) -> Partial:
        positions, ones = block.positions(), np.ones(len(block.values))
        weights = ones if block.weights is None else block.weights
        # In logarithms, as importance weights may span the whole range of floating point.
        log_weights = np.log(weights)
        scores = np.log(priorities(ones, positions, _SAMPLE_KEY)) + log_weights
        drawn = np.flatnonzero(scores > bar)
        drawn = drawn[self._best(scores[drawn])]
        places = np.searchsorted(positions, self.wanted).clip(max=len(positions) - 1)
        places = places[positions[places] == self.wanted]
        return {
            "spread": self._spread(block.values, weights).to_array(),
            "priorities": scores[drawn],
            "log_weights": log_weights[drawn],
            "sample": block.values[np.ix_(drawn, self.columns)],
            "positions": positions[places],
            "fetched": block.values[np.ix_(places, self.columns)],
        }

    def _spread(self, values: Floats, weights: Floats) -> Spread:
        step = max(_SLICE_VALUES // len(self.columns), 64)
        with np.errstate(all="ignore"):
            total = Spread.of(values[:step].T[self.columns], weights[:step])
            for first in range(step, len(values), step):
                rows = slice(first, first + step)
                total = total.merged(Spread.of(values[rows].T[self.columns], weights[rows]))
        return total
