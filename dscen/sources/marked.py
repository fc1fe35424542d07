"""The user's marks for a missing value, in any kind of source and for single variables."""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from dask.delayed import Delayed

from dscen.engine.panel import Source
from dscen.engine.panel.facts import Facts
from dscen.engine.panel.names import as_name, require_known
from dscen.engine.panel.source import Derived, wrapped
from dscen.errors import DscenError
from dscen.numerics.arrays import Integers
from dscen.phrases import excerpt
from dscen.sources.subsets import Changed, values_of, with_values
from dscen.sources.tables.cells import MissingMarks, is_number
from dscen.sources.tables.options import flag


def as_entries(na_values: Any) -> Any:
    """Turn a mapping into the form that the flag has: one NAME=MARK for each mark."""
    if not isinstance(na_values, Mapping):
        return na_values
    entries = []
    for name, marks in na_values.items():
        several = isinstance(marks, Iterable) and not isinstance(marks, str)
        given = marks if several else [marks]
        entries += [f"{as_name(name)}={str(mark).strip()}" for mark in given]
    return entries


def with_marks(
    source: Source, entries: Sequence[str] | None, named: Iterable[Any], weights: str | None
) -> Source:
    """Blank the user's marks for a missing value, as far as the source's reader has not.

    A table's reader has blanked words, and the marks for all columns; a cube's has blanked none.

    `named` are the names that the user has surely meant as such.
    """
    if not entries:
        return source
    missing, cube = MissingMarks.including(entries), source.is_cube
    columns = [*source.variables, weights] if weights else list(source.variables)
    owners = {name: {name, source.origins.get(name, name)} for name in columns}
    known = list(dict.fromkeys([*source.column_names, *source.origins.values()]))
    require_known(map(as_name, named), known, option="na_values", owner=source.name)
    for entry in entries:
        _validate(entry, known, source.name, cube)
    common = missing.numbers if cube else ()
    numbers = {
        name: tuple(sorted({*common, *(n for key in keys for n in missing.own(key).numbers)}))
        for name, keys in owners.items()
    }
    return _MarkedSource(source, columns, numbers) if any(numbers.values()) else source


def _validate(entry: str, known: Sequence[str], owner: str, cube: bool) -> None:
    name, _, mark = entry.rpartition("=")
    if not cube:
        # Otherwise all of it is one word that happens to hold the sign.
        if name and is_number(mark):
            require_known([name], known, option="na_values", owner=owner)
        return
    if name:
        require_known([name], known, option="na_values", owner=owner)
    if not MissingMarks.including([mark]).numbers:
        raise DscenError(
            f"{flag('na_values')} has {excerpt(entry)}, but {owner} holds only numbers. "
            "Give numbers, such as -9999."
        )


class _MarkedSource(Derived):
    def __init__(
        self, source: Source, columns: Sequence[str], numbers: Mapping[str, tuple[float, ...]]
    ):
        super().__init__(source)
        self._marks = {name: MissingMarks((), found) for name, found in numbers.items() if found}
        self._places: dict[MissingMarks, list[int]] = {}
        for place, name in enumerate(columns):
            if name in self._marks:
                self._places.setdefault(self._marks[name], []).append(place)

    def blocks(self, first: int, last: int) -> Iterable[Any] | Delayed:
        blank = partial(map, partial(_blanked, self._places))
        return wrapped(Changed, blank, self._source.blocks(first, last))

    def fetch(self, rows: Integers, names: Sequence[str] | None) -> pd.DataFrame:
        frame = self._source.fetch(rows, names)
        for name in self._marks.keys() & set(frame.columns):
            frame[name] = self._marks[name].blanked(frame[name].to_numpy(float, na_value=np.nan))
        return frame

    def facts(self) -> Facts:
        marks = [[marks.numbers, places] for marks, places in self._places.items()]
        return {"kind": "marks", "of": self._source.facts(), "marks": marks}


def _blanked(columns: Mapping[MissingMarks, list[int]], block: Any) -> Any:
    values = np.array(values_of(block), dtype=np.float64)
    for marks, places in columns.items():
        chosen = slice(None) if len(places) == values.shape[1] else places
        values[:, chosen] = marks.blanked(values[:, chosen])
    return with_values(block, values)
