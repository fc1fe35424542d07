"""The candidate rows that a scan gathers beside its sums.

A row's *importance* grows with how far out it lies, and decides its chance of being drawn.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dscen.engine import Block, Partial, Statistic, Sum, Together
from dscen.engine.panel import Panel
from dscen.engine.passes.summaries import BestRows, Draw, RandomRows, Scored, WantedRows
from dscen.numerics.arrays import Floats, Integers
from dscen.numerics.compiled import compiled_sum
from dscen.numerics.moments import Whitening
from dscen.numerics.moments.whitening import importance
from dscen.numerics.rows import Rows
from dscen.numerics.scaling import Spread

_CLIP = 30.0
"""The limit in standard deviations. In the first rows, a rare indicator may not vary at all."""


@dataclass(frozen=True)
class ClippedScaling:
    """Roughly standardised variables, which measure the rows of a panel too wide to whiten.

    They serve only to draw the pool, so a poor fit never calls for another pass.
    """

    centre: Floats
    inverse_scale: Floats
    common_deviation: float
    """The standard deviation of the sum of the standardised variables."""

    @classmethod
    def fit(cls, rows: Rows) -> "ClippedScaling":
        with np.errstate(all="ignore"):
            spread = Spread.of(rows.values.T.copy(), rows.weights / rows.weights.max())
            sums = np.nan_to_num(spread.scaling.standardise(rows.values)).sum(axis=1)
            deviations = np.clip(np.nan_to_num(spread.deviation), 1e-300, 1e300)
            return cls(spread.anchor, 1 / deviations, max(float(sums.std()), 1.0))

    def measure(self, rows: Floats) -> tuple[Floats, Floats]:
        """Return the rows' squared lengths and their importance."""
        rows = np.ascontiguousarray(rows).view()
        rows.flags.writeable = False  # One compiled version serves all callers.
        sizes = _sizes(rows, self.centre.copy(), self.inverse_scale.copy(), self.common_deviation)
        return sizes[0], importance(sizes, len(self.centre))

    @property
    def rank(self) -> int:
        return len(self.centre)


@dataclass(frozen=True)
class Importance:
    """Called on rows, it tells how much a scan's sample over-draws rows of those values."""

    coordinates: Whitening | ClippedScaling
    far_tails: bool = False

    def __call__(self, rows: Floats) -> Floats:
        lengths, usual = self.coordinates.measure(rows)
        return far_importance(lengths, usual, self.coordinates.rank) if self.far_tails else usual


def far_importance(lengths: Floats, usual: Floats, rank: int | Integers) -> Floats:
    """Turn the usual importance 1 + r + u² into 1 + r² + u⁴/3, which reaches much further out.

    Here r is a row's squared length over the rank, and u its part along the common direction.
    """
    with np.errstate(over="ignore", invalid="ignore"):
        radial = lengths / np.maximum(rank, 1)
        common = usual - radial
        common -= 1
        common *= common
        common /= 3
        radial *= radial
        radial += common
        radial += 1
    return radial


@compiled_sum
def _sizes(rows: Floats, centre: Floats, inverse_scale: Floats, common: float) -> Floats:
    """Return the rows' squared lengths, and their parts along the common direction."""
    sizes = np.empty((2, len(rows)))
    for i in range(len(rows)):
        length = along = 0.0
        for j in range(len(centre)):
            z = min(max((rows[i, j] - centre[j]) * inverse_scale[j], -_CLIP), _CLIP)
            length += z * z
            along += z
        sizes[0, i], sizes[1, i] = length, min(max(along / common, -_CLIP), _CLIP)
    return sizes


class Measured(NamedTuple):
    """A block with each row's squared length and importance."""

    block: Block
    lengths: Floats
    importance: Floats


class Pool(NamedTuple):
    """The rows that `CandidatePool` found among `n_rows` usable ones, with their own weights."""

    sample: Draw
    extremes: Rows
    first: Rows
    kept: Rows
    n_rows: int


@dataclass(frozen=True)
class CandidatePool(Statistic):
    """A random sample, the farthest rows, the first row, and the rows that the user wants kept.

    It takes `Measured` blocks, and finishes as a `Pool`.
    """

    n_variables: int
    n_random: int
    n_extreme: int
    key: int
    floor: float = 0.0
    """No row of this priority or less is drawn into the sample."""
    keep: tuple[int, ...] = ()
    keep_extremes: tuple[int, ...] = ()
    """The columns whose least and greatest rows are kept."""

    @cached_property
    def _lists(self) -> Together:
        width = self.n_variables
        best_row = BestRows(width, 1, distinct=False)
        parts: dict[str, Statistic] = {
            "sample": RandomRows(width, self.n_random, self.key, self.floor),
            "extremes": BestRows(width, self.n_extreme),
            "first": best_row,
            "kept": WantedRows(width, np.unique(np.array(self.keep, dtype=np.int64))),
            "count": _RowCount(),
        }
        for column in self.keep_extremes:
            parts[f"least{column}"] = parts[f"greatest{column}"] = best_row
        return Together(parts)

    def start(self) -> dict[str, Any]:
        return self._lists.start() | {"earliest": np.inf}

    def add(self, state: dict[str, Any], rows: Measured) -> dict[str, Any]:
        block = rows.block
        offers: dict[str, Scored | Block] = {
            "sample": Scored(block, rows.importance),
            "extremes": Scored(block, rows.lengths),
            "count": block,
        }
        position = block.start + (0 if block.offsets is None else int(block.offsets[0]))
        if position < state["earliest"]:
            state["earliest"] = position
            # A single score offers the block's first row alone.
            offers["first"] = Scored(block, np.array([-float(position)]))
        if self.keep:
            offers["kept"] = block
        for column in self.keep_extremes:
            offers[f"least{column}"] = Scored(block, -block.values[:, column])
            offers[f"greatest{column}"] = Scored(block, block.values[:, column])
        for name, offer in offers.items():
            state[name] = self._lists.parts[name].add(state[name], offer)
        return state

    def pack(self, state: dict[str, Any]) -> Partial:
        return self._lists.pack(state)

    def merge(self, left: Partial, right: Partial) -> Partial:
        return self._lists.merge(left, right)

    def finish(self, total: Partial) -> Pool:
        found = self._lists.finish(total)
        kept = found["kept"]
        for column in self.keep_extremes:
            kept = kept + found[f"least{column}"].rows + found[f"greatest{column}"].rows
        return Pool(
            sample=found["sample"],
            extremes=found["extremes"].rows,
            first=found["first"].rows,
            kept=kept[np.unique(kept.positions, return_index=True)[1]],
            n_rows=found["count"],
        )


@dataclass(frozen=True)
class _RowCount(Sum):
    def start(self) -> int:
        return 0

    def add(self, state: int, rows: Block) -> int:
        return state + len(rows.values)

    def pack(self, state: int) -> Partial:
        return {"rows": np.array([state])}

    def finish(self, total: Partial) -> int:
        return int(total["rows"][0])


def all_weigh_one(panel: Panel) -> bool:
    """Tell whether it is known, before they are read, that all rows are used and weigh 1."""
    return panel.missing == "error" and not panel.source.weighted
