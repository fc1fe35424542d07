"""Finding the rows that lack a date, and telling the user of them."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeVar

import pyarrow as pa

from dscen.phrases import counted, excerpt
from dscen.readers.remarks import Remarks
from dscen.readers.tables.cells import MISSING, is_number
from dscen.readers.tables.guessing.dates import Dates
from dscen.readers.tables.options import TableOptions, flag
from dscen.readers.tables.outline import Row

SEARCHED_COLUMNS = 8
"""A table's dates are among this many of its first labels."""
_END_ROWS = 60
_Key = TypeVar("_Key")


def first_dates(columns: Mapping[_Key, pa.Array]) -> tuple[_Key, Dates] | None:
    """The first of these labels that holds dates, judged by a sample of its cells."""
    found = ((key, Dates.of(cells)) for key, cells in columns.items())
    return next(((key, dates) for key, dates in found if dates), None)


def undated_ends(rows: Sequence[Row], width: int) -> set[int]:
    """The lines of those among a table's first and last rows that surely have no date."""
    ends = [*rows[:_END_ROWS], *rows[_END_ROWS:][-_END_ROWS:]]
    ends = [row for row in ends if len(row.cells) == width]
    for position in range(min(width, SEARCHED_COLUMNS)):
        texts = [row.cells[position] for row in ends]
        cells = pa.array(texts, pa.string())
        dates = Dates.of(cells, numerals=False)
        # Which columns are variables is not yet known, and one may look like dates by chance.
        in_digits = 2 * sum(map(is_number, texts)) > len(texts)
        if dates and not (position and in_digits):
            return {
                row.line
                for row, text, lacks in zip(ends, texts, dates.lacking(cells), strict=True)
                if lacks and not (in_digits and _is_plain(text)) and not _is_gap(row, position)
            }
    return set()


def _is_plain(cell: str) -> bool:
    """A number, and no quantile's name such as 25%."""
    return is_number(cell) and not cell.endswith("%")


def _is_gap(row: Row, position: int) -> bool:
    """A row with another label before its missing date may well be data."""
    return row.cells[position] in MISSING and row.cells[0] not in MISSING


def remark_on_ends(rows: Sequence[Row], options: TableOptions, remarks: Remarks) -> None:
    if not rows:
        return
    first, *others = sorted(rows, key=lambda row: row.line)
    fact = f"Line {first.line}, {excerpt(first.text, 30)}, was left out, since it has no date"
    if others:
        lines = [str(row.line) for row in others]
        shown = lines if len(lines) <= 10 else [*lines[:8], "...", lines[-1]]
        fact += f"; so {'were lines' if len(lines) > 1 else 'was line'} {', '.join(shown)}"
    if options.undated:
        remarks.notes.append(f"{fact}.")
    else:
        remarks.doubts.append(f'{fact}. If that is data, pass "keep" to {flag("undated")}.')


@dataclass
class Undated:
    """Counts the rows without a date in one column."""

    column: str
    count: int = 0
    first: str = ""

    def add(self, cells: pa.Array, places: Iterable[int], locate: Callable[[int], str]) -> None:
        """Take such cells, and the numbers of their rows or lines."""
        if len(cells) and not self.count:
            self.first = f"{locate(int(next(iter(places))))} has {excerpt(cells[0].as_py())}"
        self.count += len(cells)

    def remark(self, remarks: Remarks, advice: str) -> None:
        if self.count:
            rows = "That row was" if self.count == 1 else f"{self.count:,} such rows were"
            remarks.doubts.append(
                f'Column "{self.column}" holds dates or times, but {self.first}. {rows} read as '
                f"data. {advice}"
            )

    def remark_on_dropped(self, remarks: Remarks) -> None:
        if self.count:
            remarks.notes.append(
                f'Left out {counted(self.count, "row")} without a date in "{self.column}": '
                f"{self.first}."
            )
