"""From a source's raw blocks to usable rows, with a tally of the flaws that may refuse a panel."""

from collections.abc import Iterable, Iterator
from dataclasses import asdict, dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from dscen.engine.panel import Panel
from dscen.engine.panel.outlying import Outlying, refuse_marks
from dscen.engine.panel.source import Keyed, Scattered
from dscen.errors import DscenError
from dscen.io.layout import rows_per_block
from dscen.numerics.arrays import Floats, Integers
from dscen.phrases import listing

RawBlock: TypeAlias = NDArray[Any] | Scattered | Keyed

_NOWHERE = np.iinfo(np.int64).max


@dataclass(frozen=True)
class Block:
    """At least one row; all are finite and have a positive weight."""

    values: Floats
    """(n, d), C-contiguous and read-only."""
    weights: Floats | None
    """`None` where every row weighs 1."""
    start: int
    offsets: Integers | None = None
    """Each row's distance from `start`, where rows were left out or are not neighbours."""
    groups: Integers | None = None
    """The key of each row's group, if the panel has groups."""

    def positions(self, chosen: Integers | None = None) -> Integers:
        """The positions in the source of the chosen rows, or of all."""
        if chosen is None and self.offsets is None:
            return np.arange(self.start, self.start + len(self.values), dtype=np.int64)
        chosen = np.arange(len(self.values)) if chosen is None else chosen
        offsets = chosen if self.offsets is None else self.offsets[chosen]
        return offsets.astype(np.int64) + self.start

    def subset(self, chosen: Integers) -> "Block":
        """Return the rows at these ascending places."""
        values = self.values.take(chosen, axis=0)
        values.flags.writeable = False
        weights = None if self.weights is None else self.weights[chosen]
        groups = None if self.groups is None else self.groups[chosen]
        return Block(values, weights, 0, self.positions(chosen), groups)


@dataclass
class Tally:
    """How many rows were used, and the count and first place of each kind of flaw."""

    used: int = 0
    missing: int = 0
    bad_weights: int = 0
    first_missing: list[int] = field(default_factory=lambda: [_NOWHERE, 0])
    """The row and the column."""
    first_bad_weight: int = _NOWHERE
    outlying: Outlying | None = field(default=None, compare=False)
    """`None` before the first row, and where a checkpoint does not have it for its rows."""

    @classmethod
    def from_plain(cls, saved: dict[str, Any]) -> "Tally":
        tally, state = cls(**saved), saved.get("outlying")
        return replace(tally, outlying=None if state is None else Outlying(np.array(state, float)))

    def to_plain(self) -> dict[str, Any]:
        """In the types of JSON."""
        state = self.outlying and self.outlying.state.tolist()
        return asdict(replace(self, outlying=None)) | {"outlying": state}

    def watch(self, values: Floats) -> bool:
        """Note the outlying values among these rows, and return whether all are finite."""
        self.outlying = self.outlying or Outlying.among(values.shape[1])
        return self.outlying.watch(values)

    def merge(self, other: "Tally") -> "Tally":
        return Tally(
            self.used + other.used,
            self.missing + other.missing,
            self.bad_weights + other.bad_weights,
            min(self.first_missing, other.first_missing),
            min(self.first_bad_weight, other.first_bad_weight),
            self.outlying and other.outlying and self.outlying.merge(other.outlying),
        )


def usable_blocks(
    arrays: Iterable[RawBlock], start: int, weighted: bool, left_out: Integers, tally: Tally
) -> Iterator[Block]:
    """Yield the usable rows of consecutive raw blocks, and count the others into `tally`."""
    for array in arrays:
        for raw in _slices(array, start):
            if len(left_out):
                raw = raw.subset(np.flatnonzero(~np.isin(raw.positions(), left_out)))
            block = _usable_rows(raw, weighted, tally)
            if len(block.values):
                yield block
            del raw, block
        start += n_rows_of(array)
        del array  # Or it would stay in memory while the next is read.


def n_rows_of(array: RawBlock) -> int:
    if isinstance(array, Keyed):
        return len(array.keys)
    return len(array.values if isinstance(array, Scattered) else array)


def slice_rows(n_columns: int) -> int:
    """A huge chunk goes on in slices this long, so that no later step makes a copy of its size."""
    return 2 * rows_per_block(n_columns)


def _slices(array: NDArray[Any] | Scattered | Keyed, start: int) -> Iterator[Block]:
    """Blocks that may yet hold flawed rows, any type of number, and their weights as a column."""
    keys = None
    if isinstance(array, Keyed):
        keys = array.keys
        array = array.block
    values = array.values if isinstance(array, Scattered) else array
    step = slice_rows(values.shape[1])
    for first in range(0, len(values), step):
        rows = slice(first, first + step)
        groups = None if keys is None else keys[rows]
        if isinstance(array, Scattered):
            yield Block(values[rows], None, 0, array.positions[rows], groups)
        else:
            yield Block(values[rows], None, start + first, None, groups)


def _usable_rows(raw: Block, weighted: bool, tally: Tally) -> Block:
    weights = np.array(raw.values[:, -1], dtype=np.float64) if weighted else None
    values = np.ascontiguousarray(raw.values[:, :-1] if weighted else raw.values, dtype=np.float64)
    # A weight of 0 is one way to set aside the rows that hold marks.
    watched = values if weights is None or weights.all() else values[weights != 0]
    is_finite = tally.watch(watched) and watched is values
    numbers = Block(values, weights, raw.start, raw.offsets, raw.groups)
    return _without_flaws(numbers, tally, is_finite=is_finite)


def _without_flaws(raw: Block, tally: Tally, *, is_finite: bool) -> Block:
    """Leave out and count the unusable rows. `is_finite` is whether the values are known to be."""
    values, weights, usable = raw.values, raw.weights, None
    if not is_finite and not (finite := np.isfinite(values)).all():
        usable = finite.all(axis=1)
        row = int(usable.argmin())
        tally.missing += int((~usable).sum())
        place = [int(raw.positions()[row]), int(finite[row].argmin())]
        tally.first_missing = min(tally.first_missing, place)
    if weights is not None:
        usable = np.ones(len(values), dtype=bool) if usable is None else usable
        bad = usable & ~(np.isfinite(weights) & (weights >= 0))
        if bad.any():
            tally.bad_weights += int(bad.sum())
            tally.first_bad_weight = min(tally.first_bad_weight, int(raw.positions()[bad][0]))
        usable = usable & ~bad & (weights > 0)
    offsets, groups = raw.offsets, raw.groups
    if usable is not None and not usable.all():
        offsets = np.flatnonzero(usable) if offsets is None else offsets[usable]
        values = values[usable]
        weights = None if weights is None else weights[usable]
        groups = None if groups is None else groups[usable]
    tally.used += len(values)
    values = values.view()
    values.flags.writeable = False
    return Block(values, weights, raw.start, offsets, groups)


def refuse_flaws(tally: Tally, panel: Panel) -> None:
    """Refuse a panel whose full read ended with this tally, if it cannot be used."""
    source, total = panel.source, panel.n_rows - len(panel.source.left_out)
    if tally.outlying and not panel.is_searched:
        refuse_marks(panel.variables, tally.outlying)
    if tally.missing and panel.missing == "error":
        row, column = tally.first_missing
        raise DscenError(
            f"{tally.missing:,} of {total:,} rows have missing or infinite values; the first "
            f'is {source.locate(row)}, column "{panel.variables[column]}".\n'
            'Pass --missing drop (missing="drop" to open_panel) to leave those rows out.\n'
            + _advice_on_gaps(tally, panel)
        )
    if tally.bad_weights:
        raise DscenError(
            f"{tally.bad_weights:,} of {total:,} row weights are negative, missing or "
            f"infinite; the first is that of {source.locate(tally.first_bad_weight)}.\n"
            "Give every row a finite weight of 0 or more; a weight of 0 leaves the row out."
        )
    if tally.used == 0 and tally.missing == total:
        raise DscenError(
            f"No rows are left: all {total:,} have missing or infinite values.\n"
            + _advice_on_gaps(tally, panel)
        )
    if tally.used == 0:
        raise DscenError("The row weights are all zero. Give at least one row some weight.")


def _advice_on_gaps(tally: Tally, panel: Panel) -> str:
    """Name the variables that have no value at all, and add what the source itself advises."""
    empty = [panel.variables[place] for place in tally.outlying.empty()] if tally.outlying else []
    advice = f"--variables (variables=) chooses other variables. {panel.source.advice_on_gaps}"
    if 0 < len(empty) < panel.n_variables:
        advice = (
            f"There is no value at all in {listing(empty)}. To leave out such variables, pass "
            "--missing drop-empty (missing=)."
        )
    return advice.strip()
