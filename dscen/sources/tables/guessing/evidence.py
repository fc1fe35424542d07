"""Counts of what a column's cells look like. They add up over chunks and files."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dscen.numerics.arrays import Flags
from dscen.sources.tables.cells import (
    UNITS,
    MissingMarks,
    NumberStyle,
    matches,
    unflagged,
    without_units,
)
from dscen.sources.times.grammar import DIGIT_DATE, UNIX_TIME, YEAR

_KINDS_OF_NUMBER = {
    "digits": r"^\d+$",
    "zeros": "^0$",
    "zero_led": r"^0\d+$",
    "years": f"^{YEAR}$",
    "dates": f"^{DIGIT_DATE}$",
    "epochs": f"^{UNIX_TIME}$",
    "small": r"^\d\d?$",
    "tens": r"^-?\d{2,3}$",
}
_QUANTITY = (
    r"^(?:[<>~≈] ?-?|[A-Z]{3}(?: -?|-|-?\d[.,]?))\d[\d.,]*$"
    r"|^-?\d[\d.,]*[.,]\d+[^\d\s.,]+$"
    r"|^(?:0|(?:-\d|[1-9]|\d+[.,])[\d.,]*) [^\d\s]\S*$"
)
"""A figure with a sign or currency in front, or a unit behind. "0042 Oslo" is a code and a name."""
_FEW_WORDS = 3


@dataclass(frozen=True)
class Evidence:
    """Counts of what one column's cells look like, under these keys:

    filled      cells that are no mark for a missing value
    numbers     those that are a number in some style
    . and ,     numbers whose decimal mark can only be this one
    ?. and ?,   numbers such as 1.115 and 1,115, whose mark may be either kind
    formatted   numbers with anything beyond a sign, digits, one mark and an exponent
    quantities  text such as "12 kg" or "<0.5"
    flagged     text such as "2.1 p"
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
        return 0 < self[key] == self["filled"]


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

    formatted = among(numbers, r"[^0-9.,eE+-]|-$|[.,].*[.,]")
    return {
        "filled": filled,
        "numbers": numbers,
        ".": point & ~comma,
        ",": comma & ~point,
        "?.": among(point & comma, r"\."),
        "?,": among(point & comma, ","),
        "formatted": formatted,
        "booleans": among(filled & ~numbers, "(?i)^(?:true|false)$"),
        "flagged": unflagged(cells)[1],
        "quantities": among(filled & ~numbers, _QUANTITY),
        **{unit: among(formatted, re.escape(unit)) for unit in UNITS},
        **{
            kind: among(numbers if kind == "dates" else point & comma, pattern)
            for kind, pattern in _KINDS_OF_NUMBER.items()
        },
    }
