"""What every kind of input offers to a panel."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, Self

import dask
import numpy as np
import pandas as pd
from dask.delayed import Delayed
from numpy.typing import NDArray

from dscen.engine.panel.facts import Facts, fingerprint
from dscen.engine.panel.keys import Encode, HeldKeys, LabelKeys
from dscen.io.stamps import Unverifiable
from dscen.numerics.arrays import Integers


def even_bounds(n_rows: int, step: int) -> Integers:
    """Return the bounds of blocks of `step` rows; the last may be shorter."""
    return np.append(np.arange(0, n_rows, step, dtype=np.int64), n_rows)


def wrapped(wrapper: Callable[..., Iterable[Any]], *arguments: Any) -> Iterable[Any] | Delayed:
    """Wrap the result of `Source.blocks` now, or in a task if Dask has yet to make them."""
    if not any(isinstance(argument, Delayed) for argument in arguments):
        return wrapper(*arguments)
    return dask.delayed(wrapper)(*(dask.delayed(item, traverse=False) for item in arguments))


def computed(blocks: Iterable[Any] | Delayed) -> Iterable[Any]:
    """Bring the result of `Source.blocks` into this process, if Dask has yet to make them."""
    return dask.delayed(list)(blocks).compute() if isinstance(blocks, Delayed) else blocks


@dataclass(frozen=True)
class Scattered:
    """A block of rows that are not neighbours: one block of a cube that is chunked several ways."""

    values: NDArray[Any]
    positions: Integers
    """The rows' positions, in ascending order."""


@dataclass(frozen=True)
class Keyed:
    """A block with the key of each row's group."""

    block: NDArray[Any] | Scattered
    keys: Integers


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Source(ABC):
    """Rows of numbers, cut into blocks that can be read independently.

    A reader states these fields once, to `super().__init__`. The cut depends on the input alone,
    never on the scheduler: results are reproducible only if sums are always taken in one order.
    """

    name: str
    """The source's name in messages. It never holds credentials."""
    variables: tuple[str, ...]
    bounds: Integers
    """Block i holds the row positions from `bounds[i]` up to `bounds[i + 1]`.

    A source that yields `Scattered` blocks has as many rows in each, but at other positions.
    """
    weighted: bool = False
    """Whether each block has one more column, the last, with the rows' weights."""
    label_names: tuple[str, ...] = ()
    column_names: tuple[str, ...] = ()
    """All the columns that can be fetched."""
    notes: tuple[str, ...] = ()
    """Sentences for the summary on how the input was read."""
    locations: tuple[str, ...] = ()
    """The paths or URLs that are read, which a result must never replace."""
    origins: Mapping[str, str] = field(default_factory=dict)
    """The array of a cube, or the column of a long table, that each column comes from."""
    left_out: Integers = field(default_factory=lambda: np.zeros(0, np.int64))
    """The positions of rows that are no observations, such as totals. Every pass skips them."""
    advice_on_gaps: str = ""
    """What else the user may do about missing values, beside leaving out their rows."""
    is_cube: bool = False
    """Whether the rows come from arrays, and not from a table."""
    block_bytes: float = math.inf
    """About how much is fetched for one block, with the columns that are not wanted, if known."""

    def described(self, **changes: Any) -> Self:
        """Return a source with the same blocks, but another name or other notes or labels."""
        other = copy.copy(self)
        vars(other).update(changes)
        return other

    def with_notes(self, *notes: str) -> Self:
        return self.described(notes=(*self.notes, *notes))

    @abstractmethod
    def blocks(self, first: int, last: int) -> Iterable[Any] | Delayed:
        """Return blocks `first` up to `last` as 2-D real arrays, with NaN for a missing value.

        The value goes into a Dask task, so it must pickle and hold no more than its own rows.
        Where it can, it reads one block at a time as it is iterated. A long block may come as
        several arrays, and a cube's as `Scattered`.
        """

    def read(self, first: int, last: int) -> Iterable[Any]:
        """Return the same as `blocks`, but in this process."""
        return computed(self.blocks(first, last))

    def labels(self, rows: Integers) -> pd.DataFrame:
        """Return the dates or coordinates of these rows, one column each, read for them alone."""
        return self.fetch(rows, self.label_names)

    def label_keys(self, name: str, encode: Encode) -> LabelKeys:
        """Return the keys of a column's cells. A source that is not in memory reads them lazily."""
        cells = self.fetch(np.arange(self.bounds[-1]), [name])[name]
        return HeldKeys(encode(cells), self.bounds)

    def encoded_times(self, rows: Integers, name: str) -> NDArray[Any] | None:
        """Return the stored numbers of a label such as "hours since 1850", undecoded."""
        return None

    @abstractmethod
    def fetch(self, rows: Integers, names: Sequence[str] | None) -> pd.DataFrame:
        """Return any of the input's columns at these rows, or all of them for `None`."""

    def facts(self) -> Facts:
        """Return what decides the values, as `panel.facts` describes, or raise `Unverifiable`."""
        raise Unverifiable(f"nothing tells whether {self.name} has changed")

    def fingerprint(self) -> str:
        return fingerprint(self.facts())

    @property
    def n_chunks(self) -> int:
        """The separate reads that one pass takes, at most."""
        return len(self.bounds) - 1

    def locate(self, row: int) -> str:
        """Say where a user finds this row."""
        return f"row {row}"

    def read_bytes(self) -> int:
        """Return the most memory that reading one block takes."""
        longest = int((self.bounds[1:] - self.bounds[:-1]).max(initial=0))
        width = len(self.variables) + (1 if self.weighted else 0)
        return 8 * longest * width


class Derived(Source):
    """The rows of another source, with a change to each block. `changes` name what else differs."""

    def __init__(self, source: Source, **changes: Any):
        same = {attribute.name: getattr(source, attribute.name) for attribute in fields(Source)}
        super().__init__(**same | changes)
        self._source = source

    def fetch(self, rows: Integers, names: Sequence[str] | None) -> pd.DataFrame:
        return self._source.fetch(rows, names)

    def label_keys(self, name: str, encode: Encode) -> LabelKeys:
        return self._source.label_keys(name, encode)

    def encoded_times(self, rows: Integers, name: str) -> NDArray[Any] | None:
        return self._source.encoded_times(rows, name)

    def locate(self, row: int) -> str:
        return self._source.locate(row)

    @property
    def n_chunks(self) -> int:
        return self._source.n_chunks

    def read_bytes(self) -> int:
        return self._source.read_bytes() + super().read_bytes()
