"""A first read of a text, which keeps the lines that show its structure, and how they compare."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import islice, pairwise

import numpy as np

from dscen.io import ordered_map
from dscen.numerics.arrays import Flags
from dscen.sources.tables.cells import (
    FLAG,
    MISSING,
    counts_up,
    figure_pattern,
    has_digit,
    is_number,
    matches,
)
from dscen.sources.tables.records import THREADS, Dialect, Records
from dscen.sources.times.grammar import is_date_in_digits

_ROWS_AFTER, _ROWS_BEFORE = 12, 5
"""How many rows are kept on either side of a line that is not a row of figures."""
_END_ROWS = 20
"""How many are kept at either end of a chunk, which may be an end of the table."""
_MOST_ROWS, _MOST_BYTES = 30_000, 2**25
_SAMPLE_BYTES = 2**19
_COMMENT_START = r'^\s*(?:#[\s#]|//\s|\{\s*".*\}\s*$)'
"""A line of JSON is a comment too."""
_COMMENT = re.compile(_COMMENT_START + r"|(?:[\s,;|+:]*+[-=_*`~]{3,}+)++[\s,;|+:]*+(?:csv\s*)?$")

_PROSE = re.compile(
    r".*:(?:\s|$)|[*©#(\[]|(?:\S+\s+){5}|(?:sources?|notes?|quelle|copyright)\b", re.IGNORECASE
)
_BODY_ROWS = 12
_END_LINE = re.compile(
    r"\W*(?:end|ende|eof|trailer)(?: (?:of|de[rs]) .*)?\W*|\(?\d+ (?:rows?|records?)\b.*", re.I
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
    is_comment: bool = False
    """Whether it is a comment or a ruled line."""
    was_comment: bool = False
    """Whether it is a header that has lost its "#"."""

    @cached_property
    def cells(self) -> list[str]:
        return self.dialect.split(self.text)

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
    marked = ordered_map(partial(_marked, dialect), chunks, THREADS)
    for number, (records, figure, blank) in enumerate(marked):
        # Where every other line is blank, blank lines say nothing of the structure.
        gaps = blank & (blank.sum() < max(20, 0.4 * len(records)))
        breaks = np.append(after_blank, gaps)
        after_blank = bool(breaks[-1])
        if blank.all():
            continue
        records, figure, breaks = records.where(~blank), figure[~blank], breaks[:-1][~blank]
        room = _MOST_ROWS - len(outline.rows) if kept_bytes < _MOST_BYTES else 0
        kept = _rows_to_keep(~figure | breaks, room)
        kept_records = records.where(kept)
        for at, text in zip(np.flatnonzero(kept), kept_records.texts.to_pylist(), strict=True):
            line, facts = int(records.lines[at]), (bool(figure[at]), bool(breaks[at]))
            is_comment = bool(_COMMENT.match(text))
            outline.rows.append(Row(text, line, count + int(at), *facts, dialect, is_comment))
        step = math.ceil(records.texts.nbytes * (number + 1) / _SAMPLE_BYTES)
        outline.sample.append(records.where(kept | (np.arange(len(records)) % step == 0)))
        count, kept_bytes = count + len(records), kept_bytes + kept_records.texts.nbytes
        outline.last_line = int(records.lines[-1])
    outline.rows = _with_comments_marked(_without_flags(outline.rows))
    return outline


def _marked(dialect: Dialect, records: Records) -> tuple[Records, Flags, Flags]:
    """Return the records, those that hold a figure, and those that are blank."""
    figure = matches(records.texts, figure_pattern(dialect.delimiter))
    may_be_comment = np.isin(records.first_bytes(), list(b"#/{ \t"))
    figure[may_be_comment] &= ~matches(records.texts.filter(may_be_comment), _COMMENT_START)
    blank = np.zeros(len(records), dtype=bool)
    blank[~figure] = records.where(~figure).blank(dialect)
    return records, figure, blank


def _rows_to_keep(irregular: Flags, room: int) -> Flags:
    """Flag the rows to keep. Those that find no room are taken as data, and checked when read."""
    kept = np.zeros(len(irregular), dtype=bool)
    near = np.flatnonzero(irregular)[:, None] + np.arange(-_ROWS_BEFORE, _ROWS_AFTER + 1)
    kept[near.clip(0, len(kept) - 1)] = True
    kept &= np.cumsum(kept) <= room
    kept[:_END_ROWS] = kept[-_END_ROWS:] = True
    return kept


def _without_flags(rows: list[Row]) -> list[Row]:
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
        if count and not row.is_comment and not is_header:
            has_figure = bool(re.search(figure_pattern(delimiter), text))
            row = replace(row, text=text, has_figure=has_figure)
        has_header = has_header or (row.filled > 1 and not row.is_comment)
        settled.append(row)
    return settled


@dataclass(frozen=True)
class Body:
    """Some first rows of a table, against which other rows are judged."""

    rows: Sequence[Row]

    @classmethod
    def of(cls, rows: Sequence[Row]) -> "Body":
        return cls(list(islice((row for row in rows if row.has_figure), _BODY_ROWS)) or rows[:1])

    @classmethod
    def after_first(cls, rows: Sequence[Row]) -> "Body":
        """Skip the first row, which may be a header, unless no other has figures."""
        return cls.of(rows[1:] if any(row.has_figure for row in rows[1:]) else rows)

    @cached_property
    def width(self) -> int:
        return Counter(len(row.cells) for row in self.rows).most_common(1)[0][0]

    @cached_property
    def columns(self) -> list[tuple[str, ...]]:
        return list(zip(*(r.cells for r in self.rows if len(r.cells) == self.width), strict=True))

    @cached_property
    def filled(self) -> int:
        return max(row.filled for row in self.rows if len(row.cells) == self.width)

    @cached_property
    def numeric(self) -> list[int]:
        """The positions of the columns of numbers."""
        return [
            position
            for position, cells in enumerate(self.columns)
            if (known := [cell for cell in cells if cell not in MISSING])
            and 2 * sum(map(is_number, known)) > len(known)
            and not (position == 0 and all(map(is_date_in_digits, known)))
        ]

    @cached_property
    def has_pattern(self) -> bool:
        """Whether the first column holds dates, numbers or codes, rather than free text."""
        known = [cell for cell in self.columns[0] if cell not in MISSING]
        return bool(known) and all(map(has_digit, known))

    def words_in(self, row: Row) -> list[str]:
        """Return the row's cells that are text where the table has numbers."""
        cells = [row.cells[position] for position in self.numeric if position < len(row.cells)]
        return [cell for cell in cells if cell not in MISSING and not is_number(cell)]

    def starts_like(self, row: Row) -> bool:
        """Tell whether the row's first cell could stand in the first column."""
        first = row.cells[0]
        if 0 in self.numeric:
            return first in MISSING or is_number(first)
        if self.has_pattern:
            shapes = set(map(_shape, self.columns[0]))
            return _shape(first) in shapes or is_date_in_digits(first) or is_number(first)
        return first in self.columns[0] or not is_prose(first)

    def fits_without_words(self, row: Row) -> bool:
        """Tell whether the row is as wide as the table, and has no word where that has numbers."""
        wordless = not self.words_in(row) if self.numeric else MISSING.issuperset(row.cells[1:])
        return len(row.cells) == self.width and wordless

    def could_hold(self, row: Row) -> bool:
        """Tell whether the line could be a row of this table, be its numbers missing or not.

        It must be as wide, start as the rows do, and have no word where they have numbers.
        """
        return self.fits_without_words(row) and self.starts_like(row)

    def is_title(self, row: Row) -> bool:
        lone = row.filled == 1 and self.filled > 1
        return lone or row.is_comment or (row.cells[0].endswith(":") and row.filled < self.filled)

    def could_be_named_by(self, row: Row) -> bool:
        if row.filled == 1 and self.filled == 2 and not row.is_comment:
            return len(row.cells) == 1 and self.has_row_names() and not is_prose(row.cells[0])
        fits = self.filled - 1 <= len(row.cells) and row.filled <= self.width
        return fits and not self.is_title(row)

    def holds_years(self) -> bool:
        return are_years(list(filter(is_number, self.rows[0].cells)))

    def has_row_names(self) -> bool:
        is_quoted = self.rows[0].text.startswith('"') and 0 not in self.numeric
        return is_quoted or counts_up(self.columns[0][:3])


def _with_comments_marked(rows: list[Row]) -> list[Row]:
    """Decide of each line that starts with "#" whether it is a comment.

    It may also be data, whose label is a rank or a colour, or a header whose first name is "#".
    """
    hashed = {row.line for row in rows if re.match(r"\s*#", row.text)}
    plain = [row for row in rows if row.has_figure and row.line not in hashed]
    if not plain or not hashed:
        return rows
    body = Body.after_first(plain)
    counts_rows = counts_up(body.columns[0], (1, 2))

    def marked(row: Row) -> Row:
        # Between blanks, "#" is a name only if it stands above the rows' numbers.
        is_name = row.cells[0] == "#" and (row.dialect.separator != " " or counts_rows)
        if is_name and len(row.cells) == body.width and row.filled > 1:
            return replace(row, is_comment=False)
        is_data = row.cells[0] in MISSING or (body.fits_without_words(row) and not row.is_comment)
        return row if is_data else replace(row, has_figure=False, is_comment=True)

    return [marked(row) if row.line in hashed else row for row in rows]


def is_prose(cell: str) -> bool:
    return bool(_PROSE.match(cell))


def _shape(cell: str) -> str:
    return re.sub(r"[^\W\d]+", "a", re.sub(r"\d+", "9", cell))


def are_years(cells: Sequence[str]) -> bool:
    if len(cells) < 2 or not all(re.fullmatch("(?:1[89]|2[01])[0-9]{2}", cell) for cell in cells):
        return False
    return {int(b) - int(a) for a, b in pairwise(cells)} in ({1}, {-1}, {5}, {10})


def is_footer(row: Row, body: Body) -> bool:
    """Tell a note at a table's end from its last rows, which may be faulty or cut short."""
    first, words = row.cells[0], body.words_in(row)
    if row.filled < body.filled or len(row.cells) != body.width:
        # It may hold a figure, as "Exported:,2024-01-05" and "C,END,43" do.
        is_end = any(map(_END_LINE.fullmatch, row.cells[:2])) and not is_date_in_digits(first)
        # A row that was cut short has no figure where the others have words, as "T,4" does.
        is_end |= len(row.cells) < body.filled and any(
            is_number(cell) and not any(other in MISSING or has_digit(other) for other in column)
            for cell, column in zip(row.cells[1:], body.columns[1:], strict=False)
        )
        is_row = row.has_figure and len(row.cells) == body.width
        if (is_end and not is_row) or (is_prose(first) and not body.starts_like(row)):
            return True
    # A footnote has no label, and words where the table has figures.
    is_unlabelled = not first or (0 in body.numeric and is_prose(first))
    return is_unlabelled and bool(words) and not any(map(is_number, row.cells))
