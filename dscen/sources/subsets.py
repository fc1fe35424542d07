"""Some of a source's variables or rows, and the searches for those that hold values."""

from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from dask.delayed import Delayed
from numpy.typing import NDArray

from dscen.engine import run_tasks
from dscen.engine.panel.facts import Facts
from dscen.engine.panel.keys import Encode, LabelKeys
from dscen.engine.panel.source import Derived, Scattered, Source, computed, wrapped
from dscen.engine.schedulers import is_inside_task
from dscen.engine.tasks import cut_tasks
from dscen.numerics.arrays import Flags, Integers


class Changed:
    """The blocks that `change` makes from iterators over those of `Source.blocks`. It pickles."""

    def __init__(self, change: Callable[..., Iterator[Any]], *sources: Iterable[Any]):
        self._change, self._sources = change, sources

    def __iter__(self) -> Iterator[Any]:
        # This is no generator, so that the first requests are sent now.
        return self._change(*map(iter, self._sources))


def values_of(block: Any) -> NDArray[Any]:
    return block.values if isinstance(block, Scattered) else block


def with_values(block: Any, values: NDArray[Any]) -> Any:
    """Return a block of the same rows that holds other values."""
    return replace(block, values=values) if isinstance(block, Scattered) else values


class SomeVariables(Derived):
    """The same rows with fewer variables. The others can still be fetched."""

    def __init__(self, source: Source, variables: Sequence[str]):
        super().__init__(source, variables=tuple(variables))
        places = {name: place for place, name in enumerate(source.variables)}
        self._columns = [places[name] for name in variables]
        if source.weighted:
            self._columns.append(len(source.variables))

    def blocks(self, first: int, last: int) -> Iterable[Any] | Delayed:
        narrowed = partial(map, partial(_with_columns, self._columns))
        return wrapped(Changed, narrowed, self._source.blocks(first, last))

    def facts(self) -> Facts:
        return {"kind": "columns", "of": self._source.facts(), "columns": self._columns}


class SomeRows(Derived):
    """Some rows of a source whose blocks are in row order. They are numbered anew, from 0."""

    def __init__(self, source: Source, rows: Integers):
        self.rows = rows
        """Their ascending positions in the other source."""
        # A block without any of the rows joins the one before it.
        starts = np.searchsorted(rows, source.bounds)
        filled = np.flatnonzero(np.diff(starts))
        self._blocks = np.append(filled, filled[-1] + 1)
        super().__init__(source, bounds=starts[self._blocks], left_out=rows[:0])

    def blocks(self, first: int, last: int) -> Iterable[Any] | Delayed:
        begin, end = self._blocks[[first, last]].tolist()
        wanted = self.rows[self.bounds[first] : self.bounds[last]] - self._source.bounds[begin]
        return wrapped(Changed, partial(_with_rows, wanted), self._source.blocks(begin, end))

    def fetch(self, rows: Integers, names: Sequence[str] | None) -> pd.DataFrame:
        return self._source.fetch(self.rows[rows], names)

    def label_keys(self, name: str, encode: Encode) -> LabelKeys:
        return Source.label_keys(self, name, encode)

    def encoded_times(self, rows: Integers, name: str) -> NDArray[Any] | None:
        return self._source.encoded_times(self.rows[rows], name)

    def locate(self, row: int) -> str:
        return self._source.locate(int(self.rows[row]))

    def facts(self) -> Facts:
        return {"kind": "rows", "of": self._source.facts(), "rows": self.rows}


def observations(source: Source) -> Source:
    """Return the source without the rows that it leaves out, to read it outside a pass."""
    if not len(source.left_out):
        return source
    return SomeRows(source, np.delete(np.arange(source.bounds[-1]), source.left_out))


def rows_in_input(source: Source) -> Integers | None:
    """Return each row's position in what was opened, or `None` if no row was taken out."""
    below = rows_in_input(source._source) if isinstance(source, Derived) else None
    if not isinstance(source, SomeRows):
        return below
    return source.rows if below is None else below[source.rows]


def variables_with_values(source: Source) -> list[str]:
    """List the variables that have a value somewhere. The search ends once all have shown one."""
    seen = np.zeros(len(source.variables), bool)
    with closing(_searched(source, _columns_with_values)) as results:
        for has_value in results:
            seen |= has_value
            if seen.all():
                break
    return [name for name, has_value in zip(source.variables, seen, strict=True) if has_value]


def complete_rows(source: Source, block: int | None = None) -> Integers | None:
    """Return the positions of the complete rows in one block, or in all; `None` if scattered."""
    if block is None:
        flags = list(_searched(source, _rows_without_gaps))
    else:
        flags = [_rows_without_gaps(len(source.variables), source.read(block, block + 1))]
    if any(some is None for some in flags):
        return None
    return source.bounds[block or 0] + np.flatnonzero(np.concatenate(flags))


def _searched(source: Source, search: Callable[[int, Any], Any]) -> Generator[Any, None, None]:
    """Search the first block here, since it often settles the matter, and the others in tasks."""
    width = len(source.variables)
    yield search(width, source.read(0, 1))
    tasks = (task[1:] if task.start == 0 else task for task in cut_tasks(source))
    blocks = (source.blocks(task.start, task.stop) for task in tasks if task)
    if is_inside_task():
        yield from (search(width, computed(some)) for some in blocks)
        return
    yield from run_tasks(partial(search, width), blocks)


def _columns_with_values(width: int, blocks: Iterable[Any]) -> Flags:
    return np.any([np.isfinite(values_of(b)[:, :width]).any(axis=0) for b in blocks], axis=0)


def _rows_without_gaps(width: int, blocks: Iterable[Any]) -> Flags | None:
    flags = []
    for block in blocks:
        if isinstance(block, Scattered):
            return None
        flags.append(np.isfinite(block[:, :width]).all(axis=1))
    return np.concatenate(flags)


def _with_columns(columns: Sequence[int], block: Any) -> Any:
    return with_values(block, values_of(block)[:, columns])


def _with_rows(wanted: Integers, blocks: Iterator[Any]) -> Iterator[Any]:
    """Keep just these rows, which are counted from the first block's first."""
    start = 0
    for block in blocks:
        first, last = np.searchsorted(wanted, [start, start + len(block)])
        if first < last:
            yield block[wanted[first:last] - start]
        start += len(block)
