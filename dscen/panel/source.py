"""What every kind of input offers to a panel."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from typing import Any

import pandas as pd
from dask.delayed import Delayed
from numpy.typing import NDArray

from dscen.arrays import Integers

BLOCK_BYTES = 4 * 2**20
"""The size, as float64, of the blocks that dscen cuts where the input has none of its own."""


def rows_per_block(n_columns: int) -> int:
    """The largest power of two of rows that fits `BLOCK_BYTES`, and at least 256."""
    return max(256, 1 << (max(1, BLOCK_BYTES // (8 * max(1, n_columns))).bit_length() - 1))


class Source(ABC):
    """Rows of numbers, cut into blocks that can be read independently.

    The cut depends on the input alone, never on the scheduler: results are reproducible only if
    sums are always taken in the same order.
    """

    name: str
    """For messages. It never holds credentials."""
    variables: tuple[str, ...]
    bounds: Integers
    """Block i holds the row positions from `bounds[i]` up to `bounds[i + 1]`."""
    weighted: bool = False
    """Whether each block has one more column, the last, with the rows' weights."""
    label_names: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    """Sentences for the summary on how the input was read."""
    locations: tuple[str, ...] = ()
    """The paths or URLs that are read, which a result must never replace."""

    @abstractmethod
    def part(self, first: int, last: int) -> Iterable[NDArray[Any]] | Delayed:
        """Blocks `first` up to `last` as 2-D real arrays, with NaN for a missing value.

        The value goes into a Dask task, so it must pickle and hold no more than its own rows.
        Where it can, it reads one block at a time as it is iterated.
        """

    @abstractmethod
    def labels(self, rows: Integers) -> pd.DataFrame:
        """The dates or coordinates of these rows, one column each, read for them alone."""

    @abstractmethod
    def fetch(self, rows: Integers, names: Sequence[str] | None) -> pd.DataFrame:
        """Any of the input's columns or variables at these rows; all of them for `None`."""

    @abstractmethod
    def fingerprint(self) -> str:
        """A digest that changes when the data, or the way that it is read, does."""

    def locate(self, row: int) -> str:
        """Where a user finds this row."""
        return f"row {row}"

    def read_bytes(self) -> int:
        """The most memory that reading one block takes."""
        longest = int((self.bounds[1:] - self.bounds[:-1]).max(initial=0))
        return 8 * longest * (len(self.variables) + self.weighted)
