"""Telling the notes at a table's end from its last rows, which may be faulty or cut short."""

import re

from dscen.readers.tables.cells import MISSING, is_date, is_number
from dscen.readers.tables.guessing.body import Body, has_digit, is_prose
from dscen.readers.tables.outline import Row

_END = re.compile(
    r"\W*(?:end|ende|eof|trailer)(?: (?:of|de[rs]) .*)?\W*|\(?\d+ (?:rows?|records?)\b.*", re.I
)


def is_footer(row: Row, body: Body) -> bool:
    return _is_note(row, body) or _is_end_line(row, body) or _is_footnote(row, body)


def _is_note(row: Row, body: Body) -> bool:
    """A note may hold a figure, as in "Exported:,2024-01-05"."""
    narrow = row.filled < body.filled or len(row.cells) != body.width
    return narrow and not body.starts_like(row) and is_prose(row.cells[0])


def _is_end_line(row: Row, body: Body) -> bool:
    """A row that was cut short starts as the others do. A line such as "C,END,43" does not."""
    if row.filled >= body.filled or (row.has_figure and len(row.cells) == body.width):
        return False
    has_count = any(
        is_number(cell) and not any(other in MISSING or has_digit(other) for other in column)
        for cell, column in list(zip(row.cells, body.columns, strict=False))[1:]
    )
    says_so = any(_END.fullmatch(cell) for cell in row.cells[:2]) and not is_date(row.cells[0])
    return says_so or (len(row.cells) < body.filled and has_count)


def _is_footnote(row: Row, body: Body) -> bool:
    """Sentences below the figures that they speak of, in a row that has no label."""
    words = body.words_in(row)
    if not words or any(map(is_number, row.cells)):
        return False
    if body.has_pattern and not row.cells[0]:
        return True
    is_labelled = row.cells[0] not in MISSING and 0 not in body.numeric and body.starts_like(row)
    return not is_labelled and all(len(word.split()) > 2 or is_prose(word) for word in words)
