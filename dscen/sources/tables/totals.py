"""Rows that are no observations: totals, which are left out, and rows that lack their date.

A total is the sum of a whole block of rows: all since the previous total of its level, or since
the start. It must also be labelled as one, have a blank label, or match in three variables.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dscen.errors import DscenError
from dscen.numerics.arrays import Flags, Floats, Integers
from dscen.phrases import counted, excerpt
from dscen.sources.tables.ambiguities import is_weight_name, resolution, sums_to_whole
from dscen.sources.tables.cells import SUMMARY, TOTAL, as_text, is_real, is_text, matches
from dscen.sources.tables.columns import Dates
from dscen.sources.tables.options import TableOptions, flag
from dscen.sources.tables.source import Table

_MOST_COLUMNS = 32
"""Sums are compared in the first so many columns of numbers, whichever the user has chosen."""
_MOST_LABELS = 8
"""A table's dates are among this many of its first labels."""
_LEVELS = 4
_FIRST_ROWS, _LAST_ROWS, _FAR_END_ROWS = 2**12, 20, 5_000_000
_SURE_BLOCK = 4
"""Small counts are often the sum of fewer rows than this by chance."""
_MOST_ROUNDING, _PRECISION = 0.005, 1e-6
"""The shares of a total by which rounding, and single precision, may have changed it."""
_LISTED = 8


@dataclass(frozen=True)
class _Rows:
    """Consecutive rows, with what their labels say."""

    positions: Integers
    values: Floats
    named: Flags
    """Whether a label calls the row a total."""
    blank: Flags
    """Whether it lacks a label that most rows have."""
    odd: Flags
    """Whether it cannot be an ordinary row, as "Mean" among dates cannot."""

    @classmethod
    def joined(cls, several: Iterable["_Rows"]) -> "_Rows":
        arrays = zip(*(vars(rows).values() for rows in several), strict=True)
        return cls(*map(np.concatenate, arrays))

    def __getitem__(self, rows: slice) -> "_Rows":
        return _Rows(*(array[rows] for array in vars(self).values()))


class _Reader:
    """Reads the columns of a table that show its totals."""

    def __init__(self, table: Table):
        self.table, head = table, table.head
        labels = [name for name in table.columns if name in table.roles.labels]
        # Text says what a row is even if the user has chosen other labels.
        named = {*labels, *table.roles.numeric}
        labels += [c.name for c in head.schema if is_text(c.type) and c.name not in named]
        numbers = [c.name for c in head.schema if is_real(c.type) and c.name not in labels]
        self.numbers = numbers[:_MOST_COLUMNS]
        self.has_all_numbers = set(table.roles.numeric) <= set(self.numbers)
        start = head[:1000]
        texts = [name for name in labels if is_text(head[name].type)][:_MOST_LABELS]
        self._texts = {name: as_text(start[name]) for name in texts}
        self._usually_filled = [
            name for name in labels[:_MOST_LABELS] if _blank(start[name]).mean() < 0.5
        ]
        self._codes = [n for n, cells in self._texts.items() if matches(cells, r"\d").mean() > 0.9]
        found = {name: Dates.of(cells) for name, cells in self._texts.items()}
        self.date_label = next((name for name in found if found[name]), "")
        self.dates = found.get(self.date_label)
        self._columns = list(dict.fromkeys([*self.numbers, *texts, *self._usually_filled]))

    @cached_property
    def units(self) -> Floats:
        """The step to which each column of numbers is rounded."""
        return np.array([resolution(column) for column in self.values(self.table.head[:1000]).T])

    def rows(self, start: int, stop: int) -> Iterator[_Rows]:
        for batch in self.table.batches(self._columns, start, stop):
            positions = np.arange(start, start + len(batch))
            odd = np.isin(positions, self.table.summary_rows)
            named, blank = np.zeros_like(odd), odd.copy()
            for name in self._texts:
                cells = as_text(batch[name])
                if name == self.date_label and self.dates:
                    lacking = self.dates.lacking(cells)
                    named[lacking] |= matches(cells.filter(lacking), TOTAL)
                    odd |= lacking
                    continue
                named |= matches(cells, TOTAL)
                if name in self._codes:
                    odd |= matches(cells, f"(?i)^{SUMMARY}[.:]?$")
            for name in self._usually_filled:
                blank |= _blank(batch[name])
            yield _Rows(positions, self.values(batch), named, blank, odd)
            start += len(batch)

    def lacks_a_date(self) -> bool:
        """Search the dates. All those of a vast Parquet table would be a pass on one core."""
        n_rows, ends = self.table.n_rows, [(0, self.table.n_rows)]
        if self.table.stored_in is not None and n_rows > 2 * _FAR_END_ROWS:
            ends = [(0, _FAR_END_ROWS), (n_rows - _FAR_END_ROWS, n_rows)]
        return self.dates is not None and any(
            self.dates.lacking(as_text(batch[0])).any()
            for end in ends
            for batch in self.table.batches([self.date_label], *end)
        )

    def label_of(self, row: int) -> str:
        """Return the row's date, or else its first label that says anything."""
        names = [self.date_label] if self.dates else list(self._texts)
        cells = self.table.whole(names, row, row + 1).columns if names else []
        return next(filter(None, (as_text(cell)[0].as_py() for cell in cells)), "")

    def values(self, batch: pa.Table) -> Floats:
        values = np.empty((len(batch), len(self.numbers)), order="F")
        for place, name in enumerate(self.numbers):
            values[:, place] = self.column(batch, name)
        values[np.isinf(values)] = np.nan
        return values

    def column(self, batch: pa.Table, name: str) -> Floats:
        return self.table.missing.blanked(batch[name].cast(pa.float64(), safe=False).to_numpy())


def _blank(cells: pa.ChunkedArray) -> Flags:
    if is_text(cells.type):
        return np.asarray(pc.equal(as_text(cells), "").to_numpy(zero_copy_only=False))
    return np.asarray(cells.is_null(nan_is_null=True).to_numpy(), dtype=bool)


@dataclass
class _Sums:
    """Finds the totals among rows that go by in order, from a running sum for each level."""

    reader: _Reader
    least_block: int
    """The fewest rows whose sum a row of small counts without a label may be."""
    totals: list[int] = field(default_factory=list)
    is_sure: bool = False
    """Whether chance cannot explain the totals so far."""

    def __post_init__(self) -> None:
        self._sums = np.zeros((_LEVELS, len(self.reader.numbers)))
        self._counts = np.zeros(_LEVELS, dtype=np.int64)

    def found_in(self, batches: Iterable[_Rows]) -> list[int]:
        for rows in batches:
            start, length = 0, _FIRST_ROWS
            while start < len(rows.values):
                n_taken = self._take_up_to_total(rows[start : start + length])
                start, length = start + n_taken, min(2 * n_taken + 16, _FIRST_ROWS)
        return self.totals if self.is_sure else []

    def _take_up_to_total(self, rows: _Rows) -> int:
        """Add rows to the sums until one is a total. Return how many were dealt with."""
        before = np.zeros((len(rows.values) + 1, len(self.reader.numbers)), order="F")
        with np.errstate(all="ignore"):
            np.nancumsum(rows.values, axis=0, out=before[1:])
            # Levels that have equally many rows have the same sums, and the lowest stands for all.
            levels = np.unique(self._counts, return_index=True)[1]
            found = np.array([self._are_totals(rows, before[:-1], level) for level in levels])
            row = int(found.any(axis=0).argmax()) if found.any() else len(rows.values)
            self._sums += before[row]
        self._counts += row
        if row == len(rows.values):
            return row
        level = levels[found[:, row].argmax()]
        is_marked = rows.named[row] or rows.blank[row]
        self.is_sure |= bool(is_marked or self.totals or self._counts[level] >= _SURE_BLOCK)
        self.totals.append(int(rows.positions[row]))
        self._sums[: level + 1], self._counts[: level + 1] = 0, 0
        return row + 1

    def _are_totals(self, rows: _Rows, before: Floats, level: int) -> Flags:
        values, sizes = rows.values, np.abs(rows.values)
        gaps = np.abs(values - before - self._sums[level])
        n_near = (gaps <= (_MOST_ROUNDING + _PRECISION) * sizes).sum(axis=1)
        if (n_near < np.where(rows.named | rows.blank, 1, 3)).all():
            return np.zeros(len(values), dtype=bool)  # Most tables are spared the rest.
        counts, units = self._counts[level] + np.arange(len(values)), self.reader.units
        # Each term may have been rounded, and so may the total, but not beyond recognition.
        rounding = np.minimum(units * (counts[:, None] + 1) / 2, _MOST_ROUNDING * sizes)
        equal = gaps <= rounding + _PRECISION * sizes
        hits = (equal & (sizes > 0)).sum(axis=1)
        misses = (~equal & ~np.isnan(values)).sum(axis=1)
        # Figures of three digits seldom match by chance, so others in the row may be averages.
        fine = (equal & (sizes > 0) & (sizes >= 100 * units)).sum(axis=1)
        if_marked = ((hits > 0) & (hits >= misses)) | ((fine > 0) & (3 * fine >= misses))
        all_zero = equal.any(axis=1) & (misses == 0)
        if_plain = (hits >= 3) & (misses == 0) & (counts >= self.least_block)
        if_plain |= (fine >= 3) & (hits > misses)
        return np.asarray(
            (rows.named & (if_marked | all_zero) & (counts >= 1))
            | (((rows.blank & if_marked) | if_plain) & (counts >= 2))
        )


def _totals_in(reader: _Reader, batches: Iterable[_Rows]) -> list[int]:
    """Find the totals. Short blocks of small counts need a pattern of them at the start."""
    batches = iter(batches)
    first = next(batches)
    is_pattern = len(_Sums(reader, 2).found_in([first[: 4 * _SURE_BLOCK]])) >= 3
    return _Sums(reader, 2 if is_pattern else _SURE_BLOCK).found_in(chain([first], batches))


def rows_to_leave_out(table: Table, options: TableOptions) -> Integers:
    """Find the table's totals, and refuse other rows that cannot be ordinary ones."""
    if options.undated == "keep":
        return np.zeros(0, np.int64)
    reader = _Reader(table)
    n_rows = table.n_rows - (options.skip_footer == 0)
    if not reader.numbers or not n_rows or not _may_have_totals(reader):
        return np.zeros(0, np.int64)
    odd: dict[int, bool] = {}

    def noting_odd(batches: Iterable[_Rows]) -> Iterator[_Rows]:
        for rows in batches:
            n_filled = np.sum(~np.isnan(rows.values[rows.odd]), axis=1)
            is_empty = (n_filled == 0) & reader.has_all_numbers
            odd.update(zip(rows.positions[rows.odd].tolist(), is_empty.tolist(), strict=True))
            yield rows

    batches = noting_odd(reader.rows(0, n_rows))
    first = next(batches)
    totals = set(_totals_in(reader, chain([first], batches)))
    if _stands_out(first[:1000], 0):
        above_blocks = _totals_in(reader, _backwards(reader, n_rows))
        totals.update(above_blocks if 0 in above_blocks else ())
    others = [row for row in odd if row not in totals]
    if options.undated is None and (unsettled := [row for row in others if not odd[row]]):
        raise _odd_row(reader, unsettled)
    if totals:
        what = "total that adds" if len(totals) == 1 else "totals that add"
        listed = _listed(table, sorted(totals))
        table.notes.insert(0, f"Left out {len(totals):,} {what} up other rows: {listed}.")
    if others:
        why = "without a date" if reader.dates else "labelled unlike the others"
        listed = _listed(table, others)
        table.notes.insert(0, f"Left out {counted(len(others), 'row')} {why}: {listed}.")
    return np.array(sorted([*totals, *others]), dtype=np.int64)


def _may_have_totals(reader: _Reader) -> bool:
    """Spare a long table the search if its first rows, its last and its dates show no sign."""
    table, n_first = reader.table, min(_FIRST_ROWS, len(reader.table.head))
    if table.n_rows <= n_first or len(table.summary_rows):
        return True
    (first,) = reader.rows(0, n_first)
    if first.odd.any() or _stands_out(first, 0) or _totals_in(reader, [first]):
        return True
    # The sum of a block that is longer than those first rows dwarfs each of them.
    largest = np.array([_largest(reader.column(table.head, name)) for name in reader.numbers])
    dwarfs = largest > 5 * _largest(first.values)
    last = _Rows.joined(reader.rows(max(0, table.n_rows - _LAST_ROWS), table.n_rows))
    if dwarfs.mean() > 0.5 or last.odd.any() or _stands_out(_Rows.joined([first, last]), -1):
        return True
    return reader.lacks_a_date()


def _largest(values: Floats) -> Floats:
    return np.asarray(
        np.fmax(np.fmax.reduce(values, initial=0), -np.fmin.reduce(values, initial=0))
    )


def _stands_out(rows: _Rows, row: int) -> bool:
    """Tell whether the first row (0) or the last (-1) is marked, or larger than all others."""
    if rows.named[row] or rows.blank[row]:
        return True
    others = rows.values[1:] if row == 0 else rows.values[:-1]
    return bool((np.abs(rows.values[row]) > 1.5 * _largest(others)).sum() >= 2)


def _backwards(reader: _Reader, n_rows: int) -> Iterator[_Rows]:
    """Yield the rows from the last to the first, for totals that stand above their blocks."""
    step = len(reader.table.head)
    for stop in range(n_rows, 0, -step):
        for rows in reversed(list(reader.rows(max(0, stop - step), stop))):
            yield rows[::-1]


def _listed(table: Table, rows: list[int]) -> str:
    more = f" and {len(rows) - _LISTED:,} more" if len(rows) > _LISTED else ""
    return ", ".join(map(table.locate, rows[:_LISTED])) + more


def _odd_row(reader: _Reader, rows: list[int]) -> DscenError:
    table, label = reader.table, reader.label_of(rows[0])
    place = table.locate(rows[0])
    (cells,) = table.whole(table.roles.variables, rows[0], rows[0] + 1).to_pylist()
    if is_weight_name(label) and sums_to_whole(np.array(list(cells.values()), np.float64)):
        return DscenError(
            f"In {table.name}, {place} holds probabilities, so each column seems to be a scenario, "
            "but dscen takes each row for one.\nTranspose the table, as with pandas.read_csv(path, "
            f"index_col=0).T, and pass {excerpt(label)} to {flag('row_weights')}."
        )
    fact = f"In {table.name}, {place} is labelled as a summary"
    if reader.dates:
        where = f'Column "{reader.date_label}" of {table.name}'
        fact = f"{where} holds dates or times, but {place} has {excerpt(label)}"
    count = f" There are {len(rows):,} such rows." if len(rows) > 1 else ""
    return DscenError(
        f"{fact}, and that row is not the sum of others.{count}\nTo leave such rows out, pass "
        f'--undated drop (undated="drop"); to read every row as data, pass --undated keep.'
    )
