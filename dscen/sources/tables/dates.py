"""Telling whether a label holds dates, and which of its cells are none."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
import pyarrow as pa

from dscen.numerics.arrays import Flags
from dscen.sources.tables.cells import MISSING, SUMMARY, USUAL_MARKS, is_number, matches
from dscen.sources.tables.outline import Row
from dscen.sources.times.grammar import DATED, UNIX_TIME, YEAR, narrowed_to

_NUMERAL = r"^\d+(?:\.\d+)?$"
_SURELY_NO_DATE = r"^(?:-?\d{1,3}(?:[.,]\d+)?|\D*)$"
"""A small figure, or no digit at all. This compiles far sooner than the pattern of all dates."""
_DIGITS_ALIKE = bytes.maketrans(b"012345678", b"999999999")
_LEAST_SHARE, _MOST_MISSING = 0.7, 0.1
SEARCHED_COLUMNS = 8
"""A table's dates are among this many of its first labels."""
_END_ROWS = 60
_Key = TypeVar("_Key")


@dataclass(frozen=True)
class Dates:
    """The way in which a column tells the time."""

    pattern: str = DATED

    @classmethod
    def of(cls, cells: pa.Array, *, numerals: bool = True) -> "Dates | None":
        """Return `None` unless nearly all these cells are dates, but for a few at either end.

        `numerals` admits years and Unix times, which only a label can be trusted to hold.
        """
        if 2 * matches(cells, _SURELY_NO_DATE).sum() >= len(cells):
            return None
        if _are_mostly_dated(~cls().lacking(cells), cells):
            return cls()
        if numerals and _are_mostly_dated(matches(cells, f"^(?:{YEAR}|{UNIX_TIME})$"), cells):
            return cls(_NUMERAL)
        return None

    def lacking(self, cells: pa.Array) -> Flags:
        """Flag those of these trimmed cells that are no date."""
        if _have_one_shape(cells) and not self._lacking(cells[:1])[0]:
            return np.zeros(len(cells), dtype=bool)
        return self._lacking(cells)

    def _lacking(self, cells: pa.Array) -> Flags:
        lacking = ~matches(cells, narrowed_to(cells, self.pattern))
        if _stored(cells)[0].translate(None, b"0123456789-/.:+ TZ"):
            lacking |= matches(cells, rf"(?i)\b{SUMMARY}")
        return lacking


def _are_mostly_dated(dated: Flags, cells: pa.Array) -> bool:
    places = np.flatnonzero(dated)
    if len(places) < 2 or 2 * len(places) <= len(dated):
        return False
    inner = cells[places[0] : places[-1] + 1]
    # Where a date is written once for several rows, an empty cell is no sign of anything.
    missing = USUAL_MARKS.among(inner).sum()
    most_missing = max(1, _MOST_MISSING * len(inner))
    return len(places) >= _LEAST_SHARE * len(inner) and missing <= most_missing


def _stored(cells: pa.Array) -> tuple[bytes, Flags]:
    """Return the cells' bytes, and which cells are as long as the first."""
    offsets = np.frombuffer(cells.buffers()[1], np.int32)[cells.offset :][: len(cells) + 1]
    lengths = np.diff(offsets)
    return cells.buffers()[2][offsets[0] : offsets[-1]].to_pybytes(), lengths == lengths[:1]


def _have_one_shape(cells: pa.Array) -> bool:
    """Tell whether the cells differ in digits alone, which is much quicker than matching each."""
    text, alike = _stored(cells)
    if not text or not alike.all():
        return False
    shapes = text.translate(_DIGITS_ALIKE)
    return shapes == shapes[: len(text) // len(cells)] * len(cells)


def first_dates(columns: Mapping[_Key, pa.Array]) -> tuple[_Key, Dates] | None:
    """Return the first of these labels that holds dates, judged by a sample of its cells."""
    found = ((key, Dates.of(cells)) for key, cells in columns.items())
    return next(((key, dates) for key, dates in found if dates), None)


def undated_ends(rows: Sequence[Row], width: int) -> set[int]:
    """Return the lines of those among a table's first and last rows that surely have no date."""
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
    """Tell whether the cell is a number, and no quantile's name such as 25%."""
    return is_number(cell) and not cell.endswith("%")


def _is_gap(row: Row, position: int) -> bool:
    """Tell whether the row has another label before its missing date, and so may well be data."""
    return row.cells[position] in MISSING and row.cells[0] not in MISSING
