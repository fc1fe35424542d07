"""Comments and details around a table: which name the columns, and which divide the rows."""

import re
from dataclasses import replace
from itertools import groupby, takewhile

from dscen.errors import DscenError
from dscen.phrases import counted, excerpt
from dscen.sources.tables.cells import MISSING, is_number
from dscen.sources.tables.header import without_hash
from dscen.sources.tables.layout import Layout
from dscen.sources.tables.options import flag
from dscen.sources.tables.outline import Body, Row
from dscen.sources.times.column_names import TIME_HEADING
from dscen.sources.times.grammar import is_date_in_digits

_LISTED_PARTS, _MOST_DETAILS = 6, 30


def with_comments_marked(rows: list[Row]) -> list[Row]:
    """Decide of each line that starts with "#" whether it is a comment.

    It may also be data, whose label is a rank or a colour, or a header whose first name is "#".
    """
    hashed = {row.line for row in rows if re.match(r"\s*#", row.text)}
    plain = [row for row in rows if row.has_figure and row.line not in hashed]
    if not plain or not hashed:
        return rows
    body = Body.after_first(plain)
    first = body.columns[0]
    counts_rows = first in (tuple(map(str, range(n, n + len(first)))) for n in (1, 2))

    def marked(row: Row) -> Row:
        # Between blanks, "#" is a name only if it stands above the rows' numbers.
        is_name = row.cells[0] == "#" and (row.dialect.separator != " " or counts_rows)
        if is_name and len(row.cells) == body.width and row.filled > 1:
            return replace(row, is_comment=False)
        is_data = row.cells[0] in MISSING or (body.fits_without_words(row) and not row.is_comment)
        return row if is_data else replace(row, has_figure=False, is_comment=True)

    return [marked(row) if row.line in hashed else row for row in rows]


def chosen_part(
    table: Layout, outlined: list[Row], part: int | None, name: str, notes: list[str]
) -> Layout:
    """Return the part that the user has chosen. There must be one if comments divide the rows."""
    skipped = set(table.skipped)
    comments = [row for row in outlined if row.line in skipped and row.text.lstrip()[0] in "#/"]
    in_order = sorted([*table.rows, *comments], key=lambda row: row.line)
    stretches = groupby(in_order, lambda row: row.line in skipped)
    parts = [table.part(list(rows)) for are_comments, rows in stretches if not are_comments]
    sizes = ", ".join(f"{each.n_rows:,}" for each in parts[:_LISTED_PARTS])
    sizes += ", ..." if len(parts) > _LISTED_PARTS else ""
    # Files that were joined repeat their heads, and somebody may have switched off a row.
    head = {row.text for row in outlined if row.line < table.first_line}
    dividing = [row for row in comments if row.text not in head and not _was_row(row, table.body)]
    if part is None and dividing and len(parts) > 1:
        raise DscenError(
            f"Comments such as line {dividing[0].line}, {excerpt(dividing[0].text, 30)}, "
            f"divide the rows of {name} into {len(parts):,} parts of {sizes} rows, "
            "as between a sampler's warm-up and its draws.\nTo read the last, pass --part "
            f"{len(parts)} (part=), or another's number. To read all, pass --part 0."
        )
    if not part:
        return table
    if part > len(parts):
        raise DscenError(
            f"Comments divide the rows of {name} into {counted(len(parts), 'part')}, of {sizes} "
            f"rows, so there is no part {part}.\nGive {flag('part')} a lower number."
        )
    chosen = parts[part - 1]
    notes.append(
        f"Read part {part} of {len(parts):,}: lines {chosen.first_line} to {chosen.last_line}."
    )
    return chosen


def _was_row(comment: Row, body: Body) -> bool:
    bare = without_hash(comment)
    return body.could_hold(bare) and any(map(is_number, bare.cells))


def without_details(tables: list[Layout]) -> list[Layout]:
    """Return only the main table if all the others describe it, and else all of them."""
    if not tables:
        return tables
    main = max(tables, key=lambda table: (not _is_keyed(table), table.n_rows * table.body.filled))
    details = [row for table in tables if table is not main for row in table.outlined]
    above = [row for row in [*details, *main.above, *main.header] if row.line < main.first_line]
    above.sort(key=lambda row: row.line)
    plain = (row for row in reversed(above) if not row.is_comment)
    block = list(takewhile(lambda row: len(row.cells) == main.body.width, plain))[::-1]
    if not all(table is main or _is_details(table, main, block) for table in tables):
        return tables
    header = main.header
    if any(row.has_figure and row not in header for row in block) or len(tables) > 1:
        # Among lines of metadata, the header names the dates, or else leaves their column blank.
        header = _header_among(block, header, main.body)
    above = [row for row in above if row not in header]
    below = main.below + [row for row in details if row.line > main.first_line]
    return [replace(main, above=above, header=header, below=below)]


def _header_among(block: list[Row], header: list[Row], body: Body) -> list[Row]:
    """Among lines of metadata, the header names the dates, or else leaves their column blank."""
    own = [row for row in header if not row.cells[0].endswith(":")]
    worded = [row for row in block if not row.has_figure and row.filled >= body.filled]
    if named := [row for row in worded if row.cells[0] and TIME_HEADING.fullmatch(row.cells[0])]:
        return own[own.index(named[-1]) :] if named[-1] in own else named[-1:]
    is_plain = len(own) == 1 and own[0] in worded
    starts_blank = bool(block) and block[0] in worded and not block[0].cells[0]
    return block[:1] if starts_blank and not is_plain else own or header


def _is_keyed(table: Layout) -> bool:
    n_keys = sum(row.cells[0].endswith(":") for row in table.rows)
    return table.n_rows <= _MOST_DETAILS and 2 * n_keys > len(table.rows)


def _is_details(table: Layout, main: Layout, block: list[Row]) -> bool:
    """`block` has the lines above the main table's figures that are as wide as those."""
    rows = table.rows
    if table.n_rows > _MOST_DETAILS or any(is_date_in_digits(row.cells[0]) for row in rows):
        return False
    is_ragged = 2 * sum(len(row.cells) == table.body.width for row in rows) <= len(rows)
    is_dated = all(map(is_date_in_digits, main.body.columns[0]))
    adjoins = rows[0] in block and not any(r.after_blank for r in block[block.index(rows[0]) + 1 :])
    heads_it = is_dated and adjoins and not any(map(main.body.starts_like, rows))
    return _is_keyed(table) or is_ragged or (heads_it and table.n_rows < main.n_rows)
