"""Telling whether a label holds dates, and which of its cells are none."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dscen.numerics.arrays import Flags
from dscen.sources.tables.cells import SUMMARY, USUAL_MARKS, matches
from dscen.sources.times.grammar import DATED, UNIX_TIME, YEAR, narrowed_to

_NUMERAL = r"^\d+(?:\.\d+)?$"
_SURELY_NO_DATE = r"^(?:-?\d{1,3}(?:[.,]\d+)?|\D*)$"
"""A small figure, or no digit at all. This compiles far sooner than the pattern of all dates."""
_LEAST_SHARE, _MOST_MISSING = 0.7, 0.1
_MANY_DATES = 1000


@dataclass(frozen=True)
class Dates:
    """The way in which a column tells the time."""

    pattern: str = DATED

    @classmethod
    def of(cls, cells: pa.Array) -> "Dates | None":
        """Return `None` unless nearly all these cells are dates, but for a few at either end."""
        if 2 * matches(cells, _SURELY_NO_DATE).sum() >= len(cells):
            return None
        if _are_mostly_dated(~cls().lacking(cells), cells):
            return cls()
        if _are_mostly_dated(matches(cells, f"^(?:{YEAR}|{UNIX_TIME})$"), cells):
            return cls(_NUMERAL)
        return None

    def lacking(self, cells: pa.Array) -> Flags:
        """Flag those of these trimmed cells that are no date."""
        # Many dates have few shapes, and if 9999-99-99 is a date, so is any cell of that shape.
        if len(cells) > _MANY_DATES and not self._lacking(pc.unique(_in_nines(cells))).any():
            return np.zeros(len(cells), dtype=bool)
        return self._lacking(cells)

    def _lacking(self, cells: pa.Array) -> Flags:
        is_summary = matches(cells, rf"(?i)\b{SUMMARY}")
        return is_summary | ~matches(cells, narrowed_to(cells, self.pattern))


def _in_nines(cells: pa.Array) -> pa.Array:
    *others, text = cells.buffers()
    nines = text.to_pybytes().translate(bytes.maketrans(b"012345678", b"9" * 9))
    return pa.Array.from_buffers(
        cells.type, len(cells), [*others, pa.py_buffer(nines)], offset=cells.offset
    )


def _are_mostly_dated(dated: Flags, cells: pa.Array) -> bool:
    places = np.flatnonzero(dated)
    if len(places) < 2 or 2 * len(places) <= len(dated):
        return False
    inner = cells[places[0] : places[-1] + 1]
    # Where a date is written once for several rows, an empty cell is no sign of anything.
    missing = USUAL_MARKS.among(inner).sum()
    most_missing = max(1, _MOST_MISSING * len(inner))
    return len(places) >= _LEAST_SHARE * len(inner) and missing <= most_missing
