"""Values that read well as numbers, and yet may not be data."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

from dscen.arrays import Floats
from dscen.phrases import listing
from dscen.readers.remarks import Remarks
from dscen.readers.tables.guessing.evidence import COMPACT_DATE
from dscen.readers.tables.options import flag

_NINES = [float("9" * whole + "." + "9" * part) for whole in range(2, 10) for part in range(5)]
_FILLS = [1e20, 1e30, 1e36, 9.969209968386869e36, 32767.0, 32768.0, 8888.0, 7777.0]
_CANDIDATES = np.array([sign * value for value in _NINES + _FILLS for sign in (1, -1)])
# 99 and 99.9 are ordinary prices and percentages.
_CANDIDATES = _CANDIDATES[(_CANDIDATES < 0) | (_CANDIDATES > 100)]
with np.errstate(over="ignore"):
    _SENTINELS = np.union1d(_CANDIDATES, _CANDIDATES.astype(np.float32))
_GAP = 0.05
"""A sentinel lies at least this share of its size away from its column's other values."""


class OddValues:
    """Watches a table's variables go by, in order."""

    def __init__(self, names: Sequence[str]):
        self._names = list(names)
        self._sentinels: Counter[tuple[int, float]] = Counter()
        self._low = np.full(len(names), np.inf)
        self._high = np.full(len(names), -np.inf)
        self._sums = np.zeros(len(names))
        self._last = np.zeros(len(names))
        self._n_rows = 0
        self._first: Floats = np.empty((len(names), 0))

    def watch(self, columns: Floats) -> None:
        """Take the next rows, one variable on each line of `columns`."""
        low, high = np.fmin.reduce(columns, axis=1), np.fmax.reduce(columns, axis=1)
        for position in np.flatnonzero(np.isin(low, _SENTINELS) | np.isin(high, _SENTINELS)):
            column = columns[position]
            marked = np.isin(column, _SENTINELS)
            for value, count in zip(*np.unique(column[marked], return_counts=True), strict=True):
                self._sentinels[int(position), float(value)] += int(count)
            low[position] = np.fmin.reduce(column[~marked], initial=np.inf)
            high[position] = np.fmax.reduce(column[~marked], initial=-np.inf)
        self._low, self._high = np.fmin(self._low, low), np.fmax(self._high, high)
        with np.errstate(all="ignore"):
            self._sums += columns.sum(axis=1, where=~np.isnan(columns))
        self._last = columns[:, -1].copy()
        self._first = self._first if self._n_rows else columns[:, :100].copy()
        self._n_rows += columns.shape[1]

    def remark_on_sentinels(self, remarks: Remarks, where: str = "in") -> None:
        counts: Counter[str] = Counter()
        names: dict[str, None] = {}
        for (position, value), count in sorted(self._sentinels.items()):
            gap = _GAP * abs(value)
            if not self._low[position] - gap <= value <= self._high[position] + gap:
                short = str(np.float32(value)) if np.float32(value) == np.float64(value) else ""
                text = min(filter(None, [repr(value), short]), key=len).removesuffix(".0")
                counts[text] += count
                names[self._names[position]] = None
        if repeated := [text for text, count in counts.items() if count > 1]:
            times = " and ".join(f"{text} occurs {counts[text]:,} times" for text in repeated)
            remarks.doubts.append(
                f"The value {times} {where} {listing(names, 4)}, and was read as a number. If it "
                f"marks a missing value, pass --na-values {','.join(repeated)} (na_values=)."
            )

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
        """Dates that were stored as floats, or written as 192,607, show only in their values."""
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
                f"The values of {listing(names)} rise in equal steps, and were taken as data. If "
                f"they are times or count the rows, name the labels with {flag('index')}."
            )
