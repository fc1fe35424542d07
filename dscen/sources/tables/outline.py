"""A first read of a text, which keeps only the lines that show its structure."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import chain, pairwise

import numpy as np

from dscen.numerics.arrays import Flags
from dscen.sources.tables.cells import FLAG, figure_pattern, has_digit, matches
from dscen.sources.tables.records import Dialect, Records
from dscen.sources.tables.threads import in_parallel

_ROWS_AFTER, _ROWS_BEFORE = 12, 5
"""How many rows are kept on either side of a line that is not a row of figures."""
_END_ROWS = 40
"""How many are kept at either end of the text, where rows of totals may stand."""
_MOST_ROWS, _MOST_BYTES = 30_000, 2**25
_SAMPLE_BYTES = 2**19
_REMARK = re.compile(
    r"\s*+(?:#(?:\s|$|#)|//\s)|(?:[\s,;|+:]*+[-=_*`~]{3,}+)++[\s,;|+:]*+(?:csv\s*)?$"
)


@dataclass(frozen=True)
class Row:
    """A record that is not blank."""

    text: str
    line: int
    count: int
    """How many such records come before it."""
    has_figure: bool
    after_blank: bool
    dialect: Dialect
    is_aside: bool = False
    """Whether it has been found to be a comment, and no header."""
    was_comment: bool = False
    """Whether it is a header that has lost its "#"."""

    def set_aside(self) -> "Row":
        return replace(self, has_figure=False, is_aside=True)

    @cached_property
    def cells(self) -> list[str]:
        return self.dialect.split(self.text)

    @cached_property
    def is_remark(self) -> bool:
        """Whether it is a comment or a ruled line."""
        return self.is_aside or bool(_REMARK.match(self.text))

    @property
    def is_commented(self) -> bool:
        return self.is_remark or self.was_comment or self.text.startswith("#")

    @property
    def filled(self) -> int:
        """The number of cells up to the last one that holds anything."""
        return next((i for i in range(len(self.cells), 0, -1) if self.cells[i - 1]), 0)


@dataclass
class Outline:
    """The text with its long regular stretches left out, and a sample spread over all of it."""

    rows: list[Row] = field(default_factory=list)
    sample: list[Records] = field(default_factory=list)
    last_line: int = 0


def outline_of(chunks: Iterable[Records], dialect: Dialect) -> Outline:
    outline = Outline()
    count, kept_bytes, after_blank = 0, 0, False
    marked = in_parallel(partial(_marked, dialect), chunks)
    for number, (chunk, following) in enumerate(pairwise(chain(marked, [None]))):
        assert chunk is not None
        records, figure, blank = chunk
        # Where every other line is blank, blank lines say nothing of the structure.
        gaps = blank & (blank.sum() < max(20, 0.4 * len(records)))
        breaks = np.append(after_blank, gaps)
        after_blank = bool(breaks[-1])
        if blank.all():
            continue
        records, figure, breaks = records.where(~blank), figure[~blank], breaks[:-1][~blank]
        room = _MOST_ROWS - len(outline.rows) if kept_bytes < _MOST_BYTES else 0
        kept = _rows_to_keep(~figure | breaks, room)
        if number == 0:
            kept[:_END_ROWS] = True
        if following is None:
            kept[-_END_ROWS:] = True
        kept_records = records.where(kept)
        for at, text in zip(np.flatnonzero(kept), kept_records.texts.to_pylist(), strict=True):
            line, facts = int(records.lines[at]), (bool(figure[at]), bool(breaks[at]))
            outline.rows.append(Row(text, line, count + int(at), *facts, dialect))
        step = math.ceil(records.texts.nbytes * (number + 1) / _SAMPLE_BYTES)
        outline.sample.append(records.where(kept | (np.arange(len(records)) % step == 0)))
        count, kept_bytes = count + len(records), kept_bytes + kept_records.texts.nbytes
        outline.last_line = int(records.lines[-1])
    return outline


def _marked(dialect: Dialect, records: Records) -> tuple[Records, Flags, Flags]:
    """Return the records, those that hold a figure, and those that are blank."""
    figure = matches(records.texts, figure_pattern(dialect.delimiter))
    suspect = np.isin(records.first_bytes(), list(b"#/ \t"))
    figure[suspect] &= ~matches(records.texts.filter(suspect), r"^\s*(?:#[\s#]|//\s)")
    blank = np.zeros(len(records), dtype=bool)
    blank[~figure] = records.where(~figure).blank(dialect)
    return records, figure, blank


def _rows_to_keep(irregular: Flags, room: int) -> Flags:
    """Flag the rows to keep. Those that find no room are taken as data, and checked when read."""
    kept = np.zeros(len(irregular), dtype=bool)
    near = np.flatnonzero(irregular)[:, None] + np.arange(-_ROWS_BEFORE, _ROWS_AFTER + 1)
    kept[near.clip(0, len(kept) - 1)] = True
    kept &= (np.cumsum(kept) <= room) | (np.arange(len(kept)) >= len(kept) - 50)
    kept[:_ROWS_AFTER] = kept[-_ROWS_BEFORE:] = True
    return kept


def without_flags(rows: list[Row]) -> list[Row]:
    """Drop the flag letters from rows such as "NL,2.1 p,: c", so that their figures show."""
    if not rows:
        return rows
    delimiter = rows[0].dialect.delimiter
    edge = re.escape(delimiter)
    figure = re.escape(".,".replace(delimiter, ""))
    flagged = re.compile(rf'(?<={edge})([ "]*(?:[-+−]?[\d{figure}]*\d|:)){FLAG}(?=[ "]*[{edge}\n])')
    settled, has_header = [], False
    for row in rows:
        text, count = flagged.subn(r"\1", row.text)
        # In a header, "2 d" and "5 d" are horizons.
        is_header = not has_header and not row.has_figure and not has_digit(row.cells[0])
        if count and not row.is_remark and not is_header:
            has_figure = bool(re.search(figure_pattern(delimiter), text))
            row = replace(row, text=text, has_figure=has_figure)
        has_header = has_header or (row.filled > 1 and not row.is_remark)
        settled.append(row)
    return settled
