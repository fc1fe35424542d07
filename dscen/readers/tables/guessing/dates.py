"""Rows without a date in a table of dates: totals, capacities, codes."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from dscen.arrays import Flags
from dscen.readers.tables.cells import MissingMarks, matches
from dscen.readers.tables.guessing.evidence import DIGIT_DATE, EPOCH, YEAR

SUMMARY = (
    r"(?:(?:grand |sub)?totals?|sum|summe|gesamt(?:summe|ergebnis)?|insgesamt|totale|totaal|suma"
    r"|somme|mean|average|avg|median|mittelwert|durchschnitt|min|max|std|count|ergebnis)\b"
)
_MONTH = (
    "(?:jan|ene|gen|f[eé][bv]|m[aä]r|mrz|mrt|a[pvb]r|ma[iygj]|mei|ju[nil]|giu|lug|aug|ao[uû]|ago"
    r"|se[pt]|o[cktu]t|nov|d[eéi][cz])[a-zà-ÿ]*\.?"
)
_STARTS = [
    r"\d{4}[-/.]\d\d?[-/.]\d\d?",
    r"\d\d?[-/.] ?\d\d?[-/.] ?\d\d(?:\d\d)?",
    r"\d\d?:\d\d",
    rf"{YEAR}(?:[-/:]|[- :]?[QMWH])\d\d?",
    rf"(?:\d\d?[-/]|Q\d[- /]?){YEAR}",
    rf"(?:\d{{1,4}}\.?[-/ ]?)?{_MONTH}[-/ ]?\d{{1,4}}",
    rf"{YEAR}[- ]?{_MONTH}",
]
_DATED = (
    rf"(?i)^(?:(?:[a-zà-ÿ]{{2,10}}\.?,? )??(?:{'|'.join(_STARTS)})(?:\D|$)|{DIGIT_DATE}(?:[T ]|$))"
)
_NUMERAL = r"^\d+(?:\.\d+)?$"
_DIGITS_ALIKE = bytes.maketrans(b"012345678", b"999999999")
_LEAST_SHARE, _MOST_MISSING = 0.7, 0.1


@dataclass(frozen=True)
class Dates:
    """The way in which a column tells the time."""

    pattern: str = _DATED

    @classmethod
    def of(cls, cells: pa.Array, *, numerals: bool = True) -> "Dates | None":
        """`None` unless nearly all these cells are dates, but for a few at either end.

        `numerals` admits years and Unix times, which only a label can be trusted to hold.
        """
        if _prevail(~cls().lacking(cells), cells):
            return cls()
        if numerals and _prevail(matches(cells, f"^(?:{YEAR}|{EPOCH})$"), cells):
            return cls(_NUMERAL)
        return None

    def lacking(self, cells: pa.Array) -> Flags:
        """Which of these trimmed cells are no date."""
        if _have_one_shape(cells) and not self._lacking(cells[:1])[0]:
            return np.zeros(len(cells), dtype=bool)
        return self._lacking(cells)

    def _lacking(self, cells: pa.Array) -> Flags:
        lacking = ~matches(cells, self.pattern)
        if _stored(cells)[0].translate(None, b"0123456789-/.:+ TZ"):
            lacking |= matches(cells, rf"(?i)\b{SUMMARY}")
        return lacking


def _prevail(dated: Flags, cells: pa.Array) -> bool:
    places = np.flatnonzero(dated)
    if len(places) < 2 or 2 * len(places) <= len(dated):
        return False
    inner = cells[places[0] : places[-1] + 1]
    # Where a date is written once for several rows, an empty cell is no sign of anything.
    missing = MissingMarks.including(None).among(inner).sum()
    return len(places) >= _LEAST_SHARE * len(inner) and missing <= max(
        1, _MOST_MISSING * len(inner)
    )


def _stored(cells: pa.Array) -> tuple[bytes, Flags]:
    """The cells' bytes, and which cells are as long as the first."""
    offsets = np.frombuffer(cells.buffers()[1], np.int32)[cells.offset :][: len(cells) + 1]
    lengths = np.diff(offsets)
    return cells.buffers()[2][offsets[0] : offsets[-1]].to_pybytes(), lengths == lengths[:1]


def _have_one_shape(cells: pa.Array) -> bool:
    """Whether they differ in their digits alone, which is much quicker to see than a match."""
    text, alike = _stored(cells)
    if not text or not alike.all():
        return False
    shapes = text.translate(_DIGITS_ALIKE)
    return shapes == shapes[: len(text) // len(cells)] * len(cells)
