"""A panel whose rows reach each pass together with the keys of their groups."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from dask.delayed import Delayed

from dscen.engine.panel import Panel, Source
from dscen.engine.panel.facts import Facts
from dscen.engine.panel.keys import factorised, joint_keys, keys_of, refuse_too_many_groups
from dscen.engine.panel.names import as_name, require_known
from dscen.engine.panel.source import Derived, Keyed, wrapped
from dscen.errors import DscenError
from dscen.numerics.arrays import Integers
from dscen.phrases import listing
from dscen.sources.subsets import Changed, values_of, with_values
from dscen.sources.times.calendars import HOUR, MINUTE
from dscen.sources.times.dates import HEAD, CellReader, label_clock

_N_SAMPLES, _SAMPLE_ROWS = 4, 4096
_PARTS = ("year", "season", "quarter", "month", "day", "dayofyear", "dayofweek", "hour", "minute")
_SEASONS = np.array(["DJF", "MAM", "JJA", "SON"], dtype=object)
_PANDAS_NAMES = {"dayofyear": "day_of_year", "dayofweek": "day_of_week"}
_CFTIME_NAMES = {"dayofyear": "dayofyr", "dayofweek": "dayofwk"}


def label_names(by: Any) -> tuple[str, ...]:
    """Read the argument `by`, which is `None`, one name or several."""
    if by is None:
        return ()
    names = list(by) if isinstance(by, list | tuple) else [by]
    if not names or not all(isinstance(name, str | int) for name in names) or len(names) > 32:
        raise DscenError(
            '`by` must name a column, such as "product" or "date.month", or list a few. To group '
            "by values of your own, add them to the table as a column."
        )
    return tuple(dict.fromkeys(map(as_name, names)))


def with_groups(panel: Panel, by: Any, still_variables: Sequence[str] = ()) -> Panel:
    """Return the panel with its rows in groups, or as it is if `by` is `None`.

    The columns that `by` names cease to be variables, but for those in `still_variables`.
    """
    names = label_names(by)
    if not names or panel.by == names:
        return panel
    return replace(panel, source=GroupedSource(panel.source, names, still_variables), by=names)


def count_some_groups(panel: Panel) -> int:
    """Count the groups in a few samples of rows, from their labels alone. Too many are refused."""
    starts = np.linspace(0, max(panel.n_rows - _SAMPLE_ROWS, 0), _N_SAMPLES).astype(np.int64)
    rows = np.unique(starts[:, None] + np.arange(min(_SAMPLE_ROWS, panel.n_rows)))
    labels = panel.source.fetch(rows, panel.by)
    count = len(np.unique(joint_keys([keys_of(column) for _, column in labels.items()])))
    refuse_too_many_groups(count)
    return count


@dataclass(frozen=True)
class _TimePart:
    """Reads a part of a label's times, such as the month in "date.month", on its own clock."""

    part: str
    read: CellReader | None
    """`None` for a climate model's dates, which know their own parts."""

    @classmethod
    def of(cls, source: Source, label: str, part: str) -> "_TimePart":
        head = source.fetch(np.arange(min(HEAD, source.bounds[-1])), [label])[label]
        if (clock := label_clock(source, label, head, for_tasks=True)) is None:
            raise DscenError(
                f'--by (by=) names "{label}.{part}", but "{label}" holds no dates.\n'
                "Name a label of dates, or add a column with the groups."
            )
        return cls(part, clock.read_cells if clock.calendar is None else None)

    def __call__(self, cells: pd.Series) -> pd.Series:
        codes, distinct = factorised(cells)
        if not len(distinct):
            return pd.Series([None] * len(cells))
        parts = self._parts(pd.Series(distinct))
        return pd.Series(parts.array.take(codes, allow_fill=True))

    def _parts(self, times: pd.Series) -> pd.Series:
        if self.part not in ("season", "quarter"):
            return self._numbers(times, self.part)
        months = self._numbers(times, "month")
        if self.part == "quarter":
            return (months + 2) // 3
        seasons = _SEASONS[months.to_numpy(np.int64, na_value=0) % 12 // 3]
        return pd.Series(seasons).where(months.notna())

    def _numbers(self, times: pd.Series, part: str) -> pd.Series:
        if self.read is None:
            return pd.Series([getattr(time, _CFTIME_NAMES.get(part, part)) for time in times])
        base, within, _ = self.read(times)
        # The time of day is added apart, so that an hour 24 stays on the day that it is written on.
        dates = pd.DatetimeIndex(base.astype("M8[us]"))
        numbers = getattr(dates, _PANDAS_NAMES.get(part, part)).to_numpy(np.float64)
        if part == "hour":
            numbers = numbers + within // HOUR
        elif part == "minute":
            numbers = numbers + within % HOUR // MINUTE
        known = pd.Series(numbers).where(~np.isnan(within))
        return known.astype("Int64" if known.isna().any() else "int64")


@dataclass(frozen=True)
class _Grouper:
    """What one name in `by` stands for. Called on cells of its column, it returns their keys."""

    column: str
    part: _TimePart | None = None

    @classmethod
    def named(cls, name: str, source: Source) -> "_Grouper":
        known = list(dict.fromkeys([*source.label_names, *source.column_names]))
        column, _, part = name.rpartition(".")
        if name in known or column not in known:
            require_known([name], known, option="--by (by=)", owner=source.name)
            return cls(name)
        if part not in _PARTS:
            raise DscenError(
                f'--by (by=) names "{name}", but a time has no part "{part}".\n'
                f"Choose among: {listing(_PARTS)}."
            )
        return cls(column, _TimePart.of(source, column, part))

    def values(self, cells: pd.Series) -> pd.Series:
        return cells if self.part is None else self.part(cells)

    def __call__(self, cells: pd.Series) -> Integers:
        return keys_of(self.values(cells))


class GroupedSource(Derived):
    """Its blocks are `Keyed`. The columns that make the groups are labels, whatever they were."""

    def __init__(self, source: Source, by: tuple[str, ...], still_variables: Sequence[str]):
        self.by = by
        self._groupers = {name: _Grouper.named(name, source) for name in by}
        columns = [grouper.column for grouper in self._groupers.values()]
        taken = set(columns) - set(still_variables)
        variables = tuple(name for name in source.variables if name not in taken)
        self._taken = [place for place, name in enumerate(source.variables) if name in taken]
        if not variables:
            raise DscenError(
                f"--by (by=) takes every variable of {source.name}, so none is left to match."
            )
        labels = dict.fromkeys([*source.label_names, *columns, *by])
        super().__init__(
            source,
            variables=variables,
            label_names=tuple(name for name in labels if name not in variables),
            column_names=tuple(dict.fromkeys([*source.column_names, *by])),
        )
        self._in_blocks = [
            (source.variables.index(grouper.column), grouper)
            for grouper in self._groupers.values()
            if grouper.column in source.variables
        ]
        self._labels = [
            source.label_keys(grouper.column, grouper)
            for grouper in self._groupers.values()
            if grouper.column not in source.variables
        ]

    def blocks(self, first: int, last: int) -> Iterable[Keyed] | Delayed:
        blocks = self._source.blocks(first, last)
        keys = [label.blocks(first, last) for label in self._labels]
        return wrapped(Changed, partial(_keyed, self._in_blocks, self._taken), blocks, *keys)

    def read(self, first: int, last: int) -> Iterable[Any]:
        return (_without(self._taken, block) for block in self._source.read(first, last))

    def fetch(self, rows: Integers, names: Sequence[str] | None) -> pd.DataFrame:
        if names is None:
            return self._source.fetch(rows, None)
        groupers = {name: self._groupers.get(name, _Grouper(name)) for name in names}
        stored = self._source.fetch(rows, list(dict.fromkeys(g.column for g in groupers.values())))
        if all(grouper.part is None for grouper in groupers.values()):
            return stored
        return pd.DataFrame({name: g.values(stored[g.column]) for name, g in groupers.items()})

    def facts(self) -> Facts:
        keys = [labels.facts() for labels in self._labels]
        return {"kind": "groups", "of": self._source.facts(), "by": self.by, "keys": keys}


def _keyed(
    in_blocks: Sequence[tuple[int, _Grouper]],
    taken: Sequence[int],
    blocks: Iterator[Any],
    *labels: Iterator[Integers],
) -> Iterator[Keyed]:
    """`in_blocks` are the groupers that find their cells in the blocks, each with its column."""
    queues = list(map(_Queue, labels))
    for block in blocks:
        values = values_of(block)
        keys = [queue.take(len(values)) for queue in queues]
        for place, grouper in in_blocks:
            keys.append(grouper(pd.Series(values[:, place].astype(np.float64))))
        yield Keyed(_without(taken, block), joint_keys(keys))
        del block, values


class _Queue:
    """Hands out keys in other lengths than those in which they come."""

    def __init__(self, arrays: Iterator[Integers]):
        self._arrays = arrays
        self._held = np.empty(0, dtype=np.int64)

    def take(self, count: int) -> Integers:
        while len(self._held) < count:
            keys = next(self._arrays)
            self._held = np.concatenate([self._held, keys]) if len(self._held) else keys
        taken, self._held = self._held[:count], self._held[count:]
        return taken


def _without(columns: Sequence[int], block: Any) -> Any:
    """Take these columns out of a block."""
    return with_values(block, np.delete(values_of(block), columns, axis=1)) if columns else block
