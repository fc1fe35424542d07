"""The statistics that many passes share: the spread, and rows that are picked in various ways."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dscen.engine import Block, Partial, Runner, Statistic, Together
from dscen.engine.panel import Panel
from dscen.numerics.arrays import Flags, Floats, Integers
from dscen.numerics.rows import Rows, content_hashes, draw_above, sorted_places_of
from dscen.numerics.scaling import Spread, by_columns

_SLICE_VALUES = 2**17
_FIRST_LOOK = 64
"""A task's first floor comes from so many rows for each wanted one, and spares listing them all."""
_COMMON_SHARE = 0.05 * (1 - 1e-12)
_SAFE_DEVIATIONS = 4
"""A sample hardly ever understates a share by more standard errors than these."""


class Each(Together):
    """Several statistics, each of which takes its own entry of a dict in place of the rows."""

    def add(self, state: dict[str, Any], rows: Mapping[str, Any]) -> dict[str, Any]:
        return {name: part.add(state[name], rows[name]) for name, part in self.parts.items()}


@dataclass(frozen=True)
class ColumnSpread(Statistic):
    """Each column's range, mean and standard deviation. It finishes as a `Spread`."""

    def start(self) -> Partial:
        return {}

    def add(self, state: Partial, rows: Block) -> Partial:
        weights = np.ones(len(rows.values)) if rows.weights is None else rows.weights
        # Rows are transposed a slice at a time, in the cache, unless they lie by column already.
        step = max(_SLICE_VALUES // rows.values.shape[1], 64)
        step = len(weights) if rows.values.flags.f_contiguous else step
        for first in range(0, len(weights), step):
            part = slice(first, first + step)
            with np.errstate(all="ignore"):
                spread = Spread.of(by_columns(rows.values[part]), weights[part])
            state = self.merge(state, {"spread": spread.to_array()})
        return state

    def merge(self, left: Partial, right: Partial) -> Partial:
        if not (left and right):
            return left or right
        with np.errstate(all="ignore"):
            return {"spread": self.finish(left).merged(self.finish(right)).to_array()}

    def finish(self, total: Partial) -> Spread:
        return Spread.from_array(total["spread"])


class Scored(NamedTuple):
    """A block with a number for each row: what `BestRows` and `RandomRows` take."""

    block: Block
    scores: Floats


class Ranked(NamedTuple):
    """Rows with their scores, the highest first."""

    rows: Rows
    scores: Floats


def first_floor(scores: Floats, size: int, floor: float) -> float:
    """Raise a floor to just below `size` different scores, which belong to as many rows."""
    top = np.unique(scores[: _FIRST_LOOK * size])
    top = top[top > floor]  # This also leaves out NaN.
    return float(np.nextafter(top[-size], -np.inf)) if 0 < size <= len(top) else floor


@dataclass
class _Shortlist:
    """The rows that may yet be among the best. Once it is full, few others pass its floor."""

    floor: float
    lists: list[Partial] = field(default_factory=list)
    count: int = 0


@dataclass(frozen=True)
class BestRows(Statistic):
    """The `size` rows of highest score above `floor`. Ties go to the lowest position.

    With `distinct`, a repeated row is listed once, so that it cannot crowd out the others. It
    takes `Scored` blocks, and finishes as `Ranked`.
    """

    n_variables: int
    size: int
    floor: float = -np.inf
    distinct: bool = True

    def start(self) -> _Shortlist:
        return _Shortlist(self.floor)

    def add(self, state: _Shortlist, rows: Scored) -> _Shortlist:
        if not state.count and len(rows.scores) > 2 * self.size:
            state.floor = first_floor(rows.scores, self.size, state.floor)
        chosen = (rows.scores > state.floor).nonzero()[0]
        return self.admit(state, rows.block, chosen, rows.scores[chosen])

    def admit(
        self, state: _Shortlist, block: Block, chosen: Integers, scores: Floats
    ) -> _Shortlist:
        """Add only the chosen rows of a block, which have these scores."""
        if len(chosen) > 2 * self.size:
            passing = scores > first_floor(scores, self.size, state.floor)
            chosen, scores = chosen[passing], scores[passing]
        if len(chosen):
            # The scores are copied, as they may be the start of an array as long as the block.
            state.lists.append(listed_rows(block, chosen) | {"scores": scores.copy()})
            state.count += len(chosen)
        if state.count > 2 * self.size:
            best = self.pack(state)
            state.lists, state.count = [best], len(best["scores"])
            if state.count == self.size:
                state.floor = best["scores"][-1]
        return state

    def pack(self, state: _Shortlist) -> Partial:
        return self._best(state.lists)

    def merge(self, left: Partial, right: Partial) -> Partial:
        return self._best([left, right])

    def finish(self, total: Partial) -> Ranked:
        return Ranked(rows_of(total), total["scores"])

    def _best(self, lists: list[Partial]) -> Partial:
        every = joined_lists(lists or [_no_rows(self.n_variables) | {"scores": np.empty(0)}])
        order = np.argsort(-every["scores"])
        descending = every["scores"][order]
        same = descending[1:] == descending[:-1]
        if same.any():
            order = self._with_ties_settled(every, order, same)
        best = order[: self.size]
        return {key: array.take(best, axis=0) for key, array in every.items()}

    def _with_ties_settled(self, every: Partial, order: Integers, same: Flags) -> Integers:
        """Order equal scores by position, and drop repeated rows, whose scores are equal too."""
        places = np.flatnonzero(np.append(same, False) | np.append(False, same))
        tied = order[places]
        tied = tied[np.lexsort((every["positions"][tied], -every["scores"][tied]))]
        order[places] = tied
        if not self.distinct:
            return order
        firsts = np.unique(content_hashes(every["values"][tied]), return_index=True)[1]
        return np.delete(order, np.delete(places, firsts))


class Draw(NamedTuple):
    """The rows of a priority sample with their own weights, and the priority that they beat."""

    rows: Rows
    threshold: float

    def weighted(self, importance: Floats | float) -> Rows:
        """Weigh the rows so that they estimate any sum without bias, given their importance."""
        return self.rows.weighing(np.maximum(self.rows.weights, self.threshold / importance))


@dataclass(frozen=True)
class RandomRows(Statistic):
    """A priority sample of up to `size` rows, drawn in proportion to weight times importance.

    It takes `Scored` blocks whose scores are the importance, and finishes as a `Draw`. Rows whose
    priority is not above `floor` are never drawn.
    """

    n_variables: int
    size: int
    key: int
    floor: float = 0.0

    @cached_property
    def _highest_priorities(self) -> BestRows:
        # The priority of one row more gives each of the others its chance of being drawn.
        return BestRows(self.n_variables, self.size + 1, self.floor, distinct=False)

    def start(self) -> _Shortlist:
        return _Shortlist(self.floor)

    def add(self, state: _Shortlist, rows: Scored) -> _Shortlist:
        block, importance = rows
        mass = importance if block.weights is None else importance * block.weights
        chosen, priorities = draw_above(state.floor, mass, block.start, block.offsets, self.key)
        return self._highest_priorities.admit(state, block, chosen, priorities)

    def pack(self, state: _Shortlist) -> Partial:
        return self._highest_priorities.pack(state)

    def merge(self, left: Partial, right: Partial) -> Partial:
        return self._highest_priorities.merge(left, right)

    def finish(self, total: Partial) -> Draw:
        priorities = total["scores"]
        threshold = priorities[self.size] if len(priorities) > self.size else self.floor
        return Draw(rows_of(total)[: self.size], float(threshold))


@dataclass(frozen=True)
class WantedRows(Statistic):
    """The usable rows at these ascending positions. It finishes as `Rows` in that order."""

    n_variables: int
    positions: Integers

    def start(self) -> list[Partial]:
        return [_no_rows(self.n_variables)]

    def add(self, state: list[Partial], rows: Block) -> list[Partial]:
        if not len(self.positions):
            return state
        present = rows.positions()
        places = np.searchsorted(present, self.positions).clip(max=len(present) - 1)
        places = places[present[places] == self.positions]
        if len(places):
            state.append(listed_rows(rows, places))
        return state

    def pack(self, state: list[Partial]) -> Partial:
        return joined_lists(state)

    def merge(self, left: Partial, right: Partial) -> Partial:
        return joined_lists([left, right])

    def finish(self, total: Partial) -> Rows:
        return rows_of(total)[np.argsort(total["positions"])]


def _no_rows(n_variables: int) -> Partial:
    return {
        "positions": np.empty(0, np.int64),
        "values": np.empty((0, n_variables)),
        "weights": np.empty(0),
    }


def listed_rows(block: Block, chosen: Integers) -> Partial:
    """Copy the chosen rows of a block into arrays that a checkpoint can hold."""
    return {
        "positions": block.positions(chosen),
        "values": block.values.take(chosen, axis=0),
        "weights": np.ones(len(chosen)) if block.weights is None else block.weights[chosen],
    }


def joined_lists(lists: list[Partial], keys: tuple[str, ...] = ()) -> Partial:
    """Put lists of rows one after another, with these of their arrays or else all."""
    return {key: np.concatenate([one[key] for one in lists]) for key in keys or lists[0]}


def rows_of(total: Partial) -> Rows:
    return Rows(total["positions"], total["values"], total["weights"])


@dataclass(frozen=True)
class _SpacedRows(Statistic):
    """Up to `size` rows, evenly spaced within each block. It finishes as `Rows`."""

    n_variables: int
    size: int
    per_block: int

    @property
    def _best(self) -> BestRows:
        return BestRows(self.n_variables, self.size, distinct=False)

    def inputs(self) -> dict[str, Any]:
        return asdict(self)

    def start(self) -> Partial:
        return self._best.fold([])

    def add(self, state: Partial, rows: Block) -> Partial:
        # Golden-ratio steps spread over the block, and cannot lock on to a daily period.
        steps = np.arange(self.per_block) * (math.sqrt(5) - 1) / 2 % 1
        chosen, rank = np.unique((steps * len(rows.values)).astype(int), return_index=True)
        listed = self._best.admit(self._best.start(), rows, chosen, -rank.astype(float))
        return self.merge(state, self._best.pack(listed))

    def merge(self, left: Partial, right: Partial) -> Partial:
        return self._best.merge(left, right)

    def finish(self, total: Partial) -> Rows:
        return self._best.finish(total).rows


def all_weigh_one(panel: Panel) -> bool:
    """Tell whether it is known, before they are read, that all rows are used and weigh 1."""
    return panel.missing == "error" and not (panel.source.weighted or len(panel.source.left_out))


def first_blocks(panel: Panel, wanted: int) -> list[int]:
    """Choose a few blocks from all over the panel, which hold at least so many rows."""
    enough = math.ceil(wanted * panel.n_blocks / panel.n_rows)
    count = min(panel.n_blocks, 128, max(3, min(panel.n_blocks // 16, 16), enough))
    return np.unique(np.linspace(0, panel.n_blocks - 1, count).round().astype(int)).tolist()


def first_rows(runner: Runner, wanted: int) -> Rows:
    """Take so many rows from all over the panel, as its first blocks mislead if it drifts."""
    panel = runner.panel
    blocks = first_blocks(panel, wanted)
    spaced = _SpacedRows(panel.n_variables, wanted, math.ceil(wanted / len(blocks)))
    rows: Rows = runner.read(spaced, "frame", blocks)
    if not len(rows):
        # Those blocks may hold no usable row. A whole pass finds some, or says why there are none.
        rows = runner.read(spaced, "frame")
    return rows


@dataclass(frozen=True)
class KnownRows(Statistic):
    """Each point's first row in the panel, with the weight of all rows that equal it.

    It finishes as the `Rows` of the points that occur, or as `None` if some rows were not searched.
    That happens where a saved pass lacks these arrays.
    """

    points: Floats

    @cached_property
    def _order(self) -> Integers:
        return np.lexsort(self.points.T[::-1])

    def start(self) -> Partial:
        nowhere = np.full(len(self.points), np.iinfo(np.int64).max)
        return {"positions": nowhere, "weights": np.zeros(len(self.points))}

    def add(self, state: Partial, rows: Block) -> Partial:
        places = sorted_places_of(rows.values, self.points[self._order])
        chosen = np.flatnonzero(places >= 0)
        places = self._order[places[chosen]]
        weights = None if rows.weights is None else rows.weights[chosen]
        state["weights"] += np.bincount(places, weights, len(self.points))
        np.minimum.at(state["positions"], places, rows.positions(chosen))
        return state

    def merge(self, left: Partial, right: Partial) -> Partial:
        if not (left and right):
            return {}
        positions = np.minimum(left["positions"], right["positions"])
        return {"positions": positions, "weights": left["weights"] + right["weights"]}

    def finish(self, total: Partial) -> Rows | None:
        if not total:
            return None
        rows = Rows(total["positions"], self.points, total["weights"])
        return rows[rows.weights > 0]


def is_common(shares: Floats, n_rows: int) -> Flags:
    """Tell which of these shares make a row *common*, as the year without a loss is.

    That takes 5 % of the probability. A row of a very short panel must also outweigh the others.
    """
    return (shares >= _COMMON_SHARE) & (shares > 1.5 / n_rows)


def may_be_common(drawn: Rows) -> Floats:
    """Return the values that these random rows repeat so often that they may be common.

    The rows' weights estimate probabilities.
    """
    _, firsts, which, copies = np.unique(
        content_hashes(drawn.values), return_index=True, return_inverse=True, return_counts=True
    )
    most = np.bincount(which, drawn.weights, len(firsts)) * (1 + _SAFE_DEVIATIONS / np.sqrt(copies))
    return drawn.values[firsts[(copies > 1) & (most >= _COMMON_SHARE)]]
