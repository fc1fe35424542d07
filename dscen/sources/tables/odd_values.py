"""Values that read well as numbers, and yet may not be data."""

import re
from collections.abc import Sequence

import numpy as np

from dscen.numerics.arrays import Floats
from dscen.phrases import listing
from dscen.sources.remarks import Remarks
from dscen.sources.tables.options import flag
from dscen.sources.times.grammar import COMPACT_DATE

EQUAL_STEPS = "rise in equal steps"


class OddValues:
    """Watches a table's variables go by, in order."""

    def __init__(self, names: Sequence[str]):
        self._names = list(names)
        self._high = np.full(len(names), -np.inf)
        self._sums = np.zeros(len(names))
        self._last = np.zeros(len(names))
        self._n_rows = 0
        self._first: Floats = np.empty((len(names), 0))

    def watch(self, columns: Floats) -> None:
        """Take the next rows, one variable on each line of `columns`."""
        self._high = np.fmax(self._high, np.fmax.reduce(columns, axis=1))
        with np.errstate(all="ignore"):
            self._sums += columns.sum(axis=1, where=~np.isnan(columns))
        self._last = columns[:, -1].copy()
        if self._n_rows == 0:
            self._first = columns[:, :100].copy()
        self._n_rows += columns.shape[1]

    def remark_on_totals(self, remarks: Remarks) -> None:
        with np.errstate(all="ignore"):
            sums = np.isclose(self._last, self._sums - self._last, rtol=1e-6, atol=0)
        # In a single column of small whole numbers, that happens by chance.
        sums &= (self._last != 0) & ((len(sums) > 1) | (self._last >= self._high))
        if self._n_rows > 4 and 2 * sums.sum() > len(sums):
            remarks.doubts.append(
                "The last row is the sum of the others, and was read as data. If it is a total, "
                f"pass 1 to {flag('skip_footer')}."
            )

    def remark_on_dates(self, remarks: Remarks) -> None:
        """Warn of dates that were stored as floats or written as 192,607, as their values show."""
        values = self._first[0][~np.isnan(self._first[0])].tolist()
        if len(set(values)) > 2 and all(re.fullmatch(COMPACT_DATE, repr(v)) for v in values):
            remarks.doubts.append(
                f'The values of "{self._names[0]}", such as {values[0]:.0f}, look like dates, and '
                f"were taken as data. If they are dates, name the labels with {flag('index')}."
            )

    def remark_on_counters(self, remarks: Remarks) -> None:
        if self._first.shape[1] < 10:
            return
        with np.errstate(all="ignore"):
            steps = np.diff(self._first)
        even = (steps == steps[:, :1]).all(axis=1) & (steps[:, 0] >= 1)
        if names := [self._names[position] for position in np.flatnonzero(even)]:
            remarks.doubts.append(
                f"The values of {listing(names)} {EQUAL_STEPS}, and were taken as data. If "
                f"they are times or count the rows, name the labels with {flag('index')}."
            )
