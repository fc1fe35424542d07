"""Rows such as "NL,2.1 p,: c", which have figures and gaps though they seem to have words."""

import re
from dataclasses import replace

from dscen.readers.tables.cells import FLAG, figure_pattern
from dscen.readers.tables.guessing.body import has_digit
from dscen.readers.tables.outline import Row


def without_flags(rows: list[Row]) -> list[Row]:
    """The rows as the layout should see them."""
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
