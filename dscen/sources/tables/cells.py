"""How numbers and missing values are written, and the evidence of that in a column's cells."""

import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache, cached_property
from typing import Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dscen.numerics.arrays import Flags, Floats
from dscen.sources.times.grammar import DIGIT_DATE, UNIX_TIME, YEAR

_WORDS = ["na", "n/a", "n.a.", "nan", "-nan", "null", "none", "nil", "missing", "nd", "n/e", "k.a."]
_SIGNS = ["", "-", "--", "---", "–", "—", ".", "..", "...", "…", "?", ":"]
_PROGRAMS = ["NaN", "-NaN", "NaT", "<NA>", "\\N", "k.A.", "1.#QNAN", "-1.#IND", "#N/A N/A", "#NA"]
_ERRORS = ["#N/A", "#DIV/0!", "#VALUE!", "#NUM!", "#REF!", "#NAME?", "#NULL!", "#NV", "#WERT!"]
MISSING = frozenset(
    [spell(word) for word in _WORDS for spell in (str.lower, str.upper, str.title)]
    + _SIGNS
    + _PROGRAMS
    + _ERRORS
)

_TOTALS = (
    r"(?:grand |sub-?)?totals?|sum|(?:zwischen|gesamt)?summe|gesamt|insgesamt|totale|totaal|suma"
)
_TOTALS += "|somme|(?:gesamt)?ergebnis"
TOTAL = rf"(?i)\b(?:{_TOTALS})\b|^all$"
"""A label with such a word may be that of a total."""
SUMMARY = rf"(?:{_TOTALS}|mean|average|avg|median|mittelwert|durchschnitt|min|max|std|count)\b"

UNITS = "%$€£¥"
_BLANKS = "\u00a0\u202f\u2009"
_RESPELLINGS = [
    ("[−–]", "-"),
    (f"[{_BLANKS}]", " "),
    ("’", "'"),
    (r"^\((.*)\)$", r"-\1"),
    (r"^([-+]?)[$€£¥] *(.*)$", r"\1\2"),
    (f" ?[{UNITS}]$", ""),
    (r"^\((.*)\)$", r"-\1"),
    (r"^(.*\d)-$", r"-\1"),
    (r"(\d)[dD]([-+]\d+)$", r"\1e\2"),
]
FLAG = r"(?: +(?:[bcdefinprsuvz]{1,3}|[A-EPRU])| ?[(\[][a-zA-Z][)\]])"
"""After a figure, statistics offices note that it is provisional, estimated and so on."""
_PLAIN = re.compile(r"-?[0-9]+(?:[.,][0-9]+)?")
_FORMATTED = re.compile(r"[^0-9.,eE+-]|-$")
"""Only a cell with one of these needs respelling."""
_WORDY = re.compile(r"[abcghj-mo-suvwxz/:_;|\t\"]", re.IGNORECASE)
"""Letters and signs that no number has, be it 1e5, 1D+05 or Infinity."""

WHOLE = r"-?\d+(?:[.,]0)?|\d(?:\.\d+)?e\+1\d"
"""A whole number, as it is written or as a float becomes text."""
GROUPED = {mark: rf"[1-9]\d{{0,2}}(?:[{mark} '’{_BLANKS}]\d{{3}})+" for mark in ".,"}
"""A whole number with its digits in groups, where this mark is not the decimal one."""
_KINDS_OF_NUMBER = {
    "digits": r"^\d+$",
    "zeros": r"^0(?:\.0)?$",
    "zero_led": r"^0\d+$",
    "years": f"^{YEAR}$",
    "dates": f"^{DIGIT_DATE}$",
    "epochs": f"^{UNIX_TIME}$",
    "small": r"^\d\d?$",
    "whole": f"^(?:{WHOLE})$",
    "binary": r"^[01](?:\.0)?$",
    "tens": r"^-?\d{2,3}$",
}
_CURRENCY = "USD|EUR|GBP|JPY|CHF|CAD|AUD|NZD|CNY|HKD|SGD|INR|SEK|NOK|DKK|PLN|CZK|BRL|MXN|ZAR"
_QUANTITY = (
    rf"^(?:[<>~≈]|{_CURRENCY}) ?-?\d[\d.,]*$"
    r"|^-?\d[\d.,]*[.,]\d+[^\d\s.,]+$"
    r"|^(?:0|(?:-\d|[1-9]|\d+[.,])[\d.,]*) [^\d\s]+[23]?$"
)
"""A figure with a sign or currency in front, or a unit behind. "0042 Oslo" is a code and a name."""
_TIME = (
    r"(?i) (?:(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?|[ap]\.?m\.?|[qh]\d|uhr)$"
)
"""These words after a figure are no units."""
_FEW_WORDS = 3


def is_number(cell: str) -> bool:
    """Tell whether one cell is a number in any style."""
    if _PLAIN.fullmatch(cell):
        return True
    if _WORDY.search(cell):
        return False
    if _FORMATTED.search(cell):
        for pattern, replacement in _RESPELLINGS:
            cell = re.sub(pattern, replacement, cell)
    return any(re.match(_pattern(mark, None), cell, re.ASCII) for mark in ".,")


def has_digit(cell: str) -> bool:
    return any(map(str.isdigit, cell))


def counts_up(cells: Sequence[str], starts: Sequence[int] = (0, 1)) -> bool:
    """Tell whether the cells are consecutive whole numbers, from one of these starts."""
    return any(all(cell == str(n) for n, cell in enumerate(cells, start)) for start in starts)


def figure_pattern(separator: str) -> str:
    """Return a pattern for a line with a cell that is all number, date or time."""
    edge = re.escape(separator)
    inner = re.escape("".join(c for c in f".,'’{_BLANKS} /:TZ+-" if c != separator))
    figure = rf"[-+−–($€£¥]{{0,3}} ?[.,]?[0-9][0-9{inner}]*(?:[eEdD][-+]?[0-9]+)? ?[{UNITS})]*"
    return rf"""(?:^|{edge})[ "']*{figure}[ "']*(?:{edge}|\n)"""


@dataclass(frozen=True)
class NumberStyle:
    """How a column writes its numbers."""

    decimal: str | None = None
    """`None` while no cell has shown which mark it is. No cell may then have a point or comma."""
    thousands: str | None = None
    """`None` for any mark that is not the decimal one."""
    unit: str = ""

    def admits(self, bare: pa.Array) -> Flags:
        return matches(bare, _pattern(self.decimal, self.thousands))

    def parse(self, cells: pa.Array) -> tuple[Floats, Flags]:
        """Return the correctly rounded values of trimmed cells, and which cells are numbers."""
        bare = without_units(cells)
        valid = self.admits(bare)
        if self.unit:
            valid &= matches(cells, rf"{re.escape(self.unit)}|^0$")
        elif bare is not cells:
            valid &= ~matches(cells, f"[{UNITS}]")
        digits = bare.filter(valid)
        for mark in {".", ",", " ", "'", "+"} - {self.decimal}:
            if pc.any(pc.match_substring(digits, mark)).as_py():
                digits = pc.replace_substring(digits, mark, "")
        if self.decimal == ",":
            digits = pc.replace_substring(digits, ",", ".")
        values = np.full(len(cells), np.nan)
        values[valid] = digits.cast(pa.float64()).to_numpy()
        return values, valid


@dataclass(frozen=True)
class MissingMarks:
    """The usual marks and the user's. Numbers match by value: -99.99 also means -99.990."""

    words: tuple[str, ...]
    numbers: tuple[float, ...]

    @classmethod
    def including(cls, given: Sequence[str | float] | Literal[False] | None) -> "MissingMarks":
        extra, numbers = list(map(str, given or ())), []
        for mark in extra:
            with suppress(ValueError):
                numbers.append(float(re.sub(r",(?!\d{3}$)", ".", mark)))
        return cls(tuple(sorted(MISSING.union(extra))), tuple(numbers))

    def own(self, name: str) -> "MissingMarks":
        """Return the usual marks and those that were given for this column alone, as in WVHT=99."""
        return self._by_name.get(name, USUAL_MARKS)

    def of(self, name: str) -> "MissingMarks":
        """Return all the marks that apply to this column."""
        if name not in self._by_name:
            return self
        own = self._by_name[name]
        return MissingMarks(tuple(sorted({*self.words, *own.words})), self.numbers + own.numbers)

    @cached_property
    def _by_name(self) -> dict[str, "MissingMarks"]:
        marks: dict[str, list[str]] = {}
        for word in self.words:
            for sign in re.finditer("=", word):
                marks.setdefault(word[: sign.start()], []).append(word[sign.end() :])
        return {name: self.including(given) for name, given in marks.items()}

    def among(self, cells: pa.Array) -> Flags:
        return _flags(pc.is_in(cells, pa.array(self.words)))

    def blanked(self, values: Floats) -> Floats:
        if not self.numbers:
            return values
        # A mark that once passed through single precision is still that mark.
        with np.errstate(over="ignore"):
            marks = np.append(self.numbers, np.array(self.numbers, dtype=np.float32))
        return np.where(np.isin(values, marks), np.nan, values)


USUAL_MARKS = MissingMarks.including(None)


def unflagged(cells: pa.Array) -> tuple[pa.Array, Flags]:
    """Drop the letters in "2.1 p" and ": c". Return the cells, and which had such letters."""
    pattern = rf"^([-+−]?[\d.,' ]*\d|:){FLAG}$"
    flagged = matches(cells, pattern)
    return pc.replace_substring_regex(cells, pattern, r"\1") if flagged.any() else cells, flagged


def without_units(cells: pa.Array) -> pa.Array:
    """Drop units, and put a plain sign in front: "($1,200)" becomes "-1,200"."""
    formatted = matches(cells, _FORMATTED.pattern)
    if not formatted.any():
        return cells
    bare = cells.filter(formatted)
    for pattern, replacement in _RESPELLINGS:
        bare = pc.replace_substring_regex(bare, pattern, replacement)
    return pc.replace_with_mask(cells, pa.array(formatted), bare)


def matches(cells: pa.Array, pattern: str) -> Flags:
    if len(cells) == 0:  # Arrow would still compile the pattern.
        return np.zeros(0, dtype=bool)
    return _flags(pc.match_substring_regex(cells, pattern))


def _flags(booleans: pa.Array) -> Flags:
    return np.array(booleans.to_numpy(zero_copy_only=False), dtype=bool)


@cache
def _pattern(decimal: str | None, thousands: str | None) -> str:
    allowed = " '" + {".": ",", ",": ".", None: ""}[decimal]
    marks = [re.escape(mark) for mark in allowed if thousands in (None, mark)]
    wholes = [r"\d+", *(rf"[1-9]\d{{0,2}}(?:{mark}\d{{3}})+" for mark in marks)]
    if "," in marks:
        wholes.append(r"[1-9]\d?(?:,\d\d)+,\d{3}")  # Lakhs and crores
    number = f"(?:{'|'.join(wholes)})"
    if decimal:
        number = rf"(?:{number}(?:[{decimal}]\d*)?|[{decimal}]\d+)"
    return rf"^[-+]?(?:{number}(?:[eE][-+]?\d+)?|(?i:inf|infinity))$"


@dataclass(frozen=True)
class Evidence:
    """Counts of what one column's cells look like, under these keys:

    filled      cells that are no mark for a missing value
    numbers     those that are a number in some style
    . and ,     numbers whose decimal mark can only be this one
    ?. and ?,   numbers such as 1.115 and 1,115, whose mark may be either kind
    grouped.    numbers such as 2.021 or 2 021; and likewise with a comma
    formatted   numbers with anything beyond a sign, digits, one mark and an exponent
    quantities  text such as "12 kg" or "<0.5"
    flagged     text such as "2.1 p"
    totals      text such as "Subtotal"
    booleans    True and False, in any case
    and each unit's sign, and the keys of `_KINDS_OF_NUMBER`.
    """

    counts: Counter[str] = field(default_factory=Counter)
    words: frozenset[str] = frozenset()
    """A few of the cells that are text."""
    example: str = ""
    """A number whose mark may be either kind."""

    def __add__(self, other: "Evidence") -> "Evidence":
        words = frozenset(sorted(self.words | other.words)[:_FEW_WORDS])
        return Evidence(self.counts + other.counts, words, self.example or other.example)

    def __getitem__(self, key: str) -> int:
        return self.counts[key]

    def all_are(self, key: str) -> bool:
        """Tell whether all the filled cells are of this sort, but for the labels of totals."""
        return 0 < self[key] == self["filled"] - self["totals"]


def gather_evidence(columns: Sequence[pa.Array], missing: MissingMarks) -> list[Evidence]:
    """Return the evidence in equally long columns of trimmed text."""
    if not columns:
        return []
    # As one array: a call for each pattern and column is slow on a table of 500 columns.
    cells = pa.concat_arrays(columns)
    flags = {key: rows.reshape(len(columns), -1) for key, rows in _flag(cells, missing).items()}
    counts = {key: rows.sum(axis=1).tolist() for key, rows in flags.items()}
    found = []
    for position, column in enumerate(columns):
        count = Counter({key: sums[position] for key, sums in counts.items() if sums[position]})
        words, example = [], ""
        if count["filled"] > count["numbers"]:
            text = column.filter(flags["filled"][position] & ~flags["numbers"][position])
            words = pc.unique(text)[:_FEW_WORDS].to_pylist()
        if count["?."] or count["?,"]:
            example = column[int((flags["?."][position] | flags["?,"][position]).argmax())].as_py()
        found.append(Evidence(count, frozenset(words), example))
    return found


def _flag(cells: pa.Array, missing: MissingMarks) -> dict[str, Flags]:
    filled = ~missing.among(cells)
    bare = without_units(cells)
    point, comma = (NumberStyle(mark).admits(bare) & filled for mark in ".,")
    numbers = point | comma

    def among(chosen: Flags, pattern: str) -> Flags:
        found = np.zeros(len(cells), dtype=bool)
        found[chosen] = matches(cells.filter(chosen), pattern)
        return found

    quantities = among(filled & ~numbers, _QUANTITY)
    formatted = among(numbers, r"[^0-9.,eE+-]|-$|[.,].*[.,]")
    two_way = {mark: among(point & comma, re.escape(mark)) for mark in ".,"}
    return {
        "filled": filled,
        "numbers": numbers,
        ".": point & ~comma,
        ",": comma & ~point,
        **{f"?{mark}": two_way[mark] for mark in ".,"},
        **{f"grouped{m}": among(formatted | two_way[m], f"^{GROUPED[m]}$") for m in ".,"},
        "formatted": formatted,
        "booleans": among(filled & ~numbers, "(?i)^(?:true|false)$"),
        "totals": among(filled & ~numbers, TOTAL),
        "flagged": unflagged(cells)[1],
        "quantities": quantities & ~among(quantities, _TIME),
        **{unit: among(formatted, re.escape(unit)) for unit in UNITS},
        **{
            kind: among(point & comma if kind in ("years", "tens") else numbers, pattern)
            for kind, pattern in _KINDS_OF_NUMBER.items()
        },
    }


def is_real(kind: pa.DataType) -> bool:
    tests = (pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal, pa.types.is_boolean)
    return any(test(kind) for test in tests)


def is_text(kind: pa.DataType) -> bool:
    return bool(pa.types.is_string(kind) or pa.types.is_large_string(kind))


def as_text(column: pa.ChunkedArray) -> pa.Array:
    return pc.utf8_trim_whitespace(column.cast(pa.string()).fill_null("")).combine_chunks()
