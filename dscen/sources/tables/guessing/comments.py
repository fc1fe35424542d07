"""Which lines are comments, which of those name the columns, and which divide the rows."""

import re
from dataclasses import replace

from dscen.errors import DscenError
from dscen.phrases import counted, excerpt
from dscen.sources.remarks import Remarks
from dscen.sources.tables.cells import MISSING, is_number
from dscen.sources.tables.guessing.body import Body, is_prose
from dscen.sources.tables.guessing.header import ascends, is_like_data
from dscen.sources.tables.guessing.layout import Layout
from dscen.sources.tables.options import flag
from dscen.sources.tables.outline import Row

_UNIT = re.compile(
    r"[(\[].*|.*[%°^].*|[^/]{0,4}/[^/]{1,4}|deg.*|units?:?|-+|yr|mo|dy|hr|mn|min|sec|nmi|ft|pp[mb]"
    r"|[nµumckhMG]?(?:m|s|g|K|Pa|bar|W|Wh|J|V|Hz)[23]?"
)
_SENTENCE = re.compile(r"\s(?:the|is|are|was|were|=|from(?!\s+to\b))\s|:$")
_PHRASE = re.compile(r"\s(?:of|in|for|by|and|with|at|on|per)\s|^[^.]*[^\W\d]{4}\.$")
"""A name may be one, as "Price in EUR" is, but not where blanks separate the names."""
_LISTED_PARTS = 6


def with_comments_settled(rows: list[Row], header_rows: int | None) -> list[Row]:
    """Return the rows with each comment set aside, or without its "#" where it is the header."""
    plain = [row for row in rows if row.has_figure and not _has_hash(row)]
    if not plain or not any(map(_has_hash, rows)):
        return rows
    body = Body.after_first(plain)
    start = next(n for n, row in enumerate(rows) if _is_data(row, body) or row is plain[0])
    above, below = rows[:start], rows[start:]
    names = _names_among(above, body, header_rows)
    repeats = {row.text for row in above if _has_hash(row) and not _is_column(row, body)}
    labelled = any(_is_data(row, body) for row in rows if _has_hash(row))

    def settled(row: Row) -> Row:
        if row.line in names:
            return names[row.line]
        wordy = _has_hash(row) and not (labelled or row.has_figure or body.fits_without_words(row))
        is_comment = row.text in repeats or (wordy and not _is_column(row, body))
        return row.set_aside() if is_comment else row

    return list(map(settled, above + below))


def _is_commented_out(row: Row, body: Body) -> bool:
    """Tell whether the comment is a row of the table that somebody has switched off."""
    bare = _bare(row)
    return body.is_gap(bare) and any(map(is_number, bare.cells))


def _has_hash(row: Row) -> bool:
    return row.text.lstrip().startswith("#") and row.cells[0] not in MISSING


def _bare(row: Row) -> Row:
    tabs = "\t" if row.dialect.separator == " " else ""
    text = row.text.lstrip().lstrip("# " + tabs)
    if row.dialect.separator == "\t" and text.count("\t") and row.cells[0] == "#":
        text = text.removeprefix("\t")
    return replace(row, text=text or "\n", has_figure=False, was_comment=True)


def _is_data(row: Row, body: Body) -> bool:
    """Tell whether the row is data. A label may start with a "#", as a rank or a colour does."""
    return row.has_figure and body.fits_without_words(row)


def _is_column(row: Row, body: Body) -> bool:
    """Tell whether the line is a header whose first name is "#"."""
    if row.cells[0] != "#" or len(row.cells) != body.width or row.filled == 1:
        return False
    # Between blanks, it is a name only if it stands above the rows' numbers.
    counters = [tuple(map(str, range(start, start + len(body.columns[0])))) for start in (1, 2)]
    return row.dialect.separator != " " or body.columns[0] in counters


def _names_among(above: list[Row], body: Body, count: int | None) -> dict[int, Row]:
    """Return the comments that are the header, by their lines."""
    rows = [row for row in above if re.search(r"\w", row.text) and not _is_gap(row, body)]
    lines: list[Row] = []
    for row in reversed(rows):
        if _has_hash(row) and not _is_column(row, body):
            if not _fits(bare := _bare(row), body):
                break
            lines.insert(0, bare)
        elif lines:
            # Below a plain header, a comment has the units, or says something else.
            is_aside = rows[-1].is_remark or _unit_share(lines[0]) >= 0.5
            if is_aside and (count or 1) == 1 and _fits(row, body):
                return {}
            break
        elif _unit_share(row) >= 0.5 or (count or 0) > 1:
            lines.append(row)
        else:
            break
    if count == 0 or not lines:
        return {}
    if count is not None and count > 1:
        return {row.line: row for row in lines[-count:]}
    *upper, last = lines
    if upper and _unit_share(last) >= 0.5 and _unit_share(upper[-1]) < _unit_share(last):
        return {upper[-1].line: upper[-1], last.line: last.set_aside()}
    return {} if is_prose(last.cells[0]) else {last.line: last}


def _is_gap(row: Row, body: Body) -> bool:
    return not _has_hash(row) and body.is_gap(row)


def _fits(row: Row, body: Body) -> bool:
    if len(row.cells) < body.filled or row.filled > body.width:
        return False
    if is_prose(row.cells[0]) and _unit_share(row) < 0.5:
        return False
    has_figure = any(map(is_number, row.cells))
    if is_like_data(replace(row, has_figure=has_figure), body) and not ascends(row, body):
        return False
    # Any sentence of the right length fits between blanks, or where it has a comma.
    separator, text = row.dialect.separator, row.text.rstrip()
    if separator == " ":
        return not (_SENTENCE.search(text) or _PHRASE.search(text))
    return not (f"{separator} " in text and _SENTENCE.search(text))


def _unit_share(row: Row) -> float:
    cells = [cell for cell in row.cells if cell]
    return sum(bool(_UNIT.fullmatch(cell)) for cell in cells) / max(1, len(cells))


def chosen_part(
    table: Layout, outlined: list[Row], part: int | None, name: str, remarks: Remarks
) -> Layout:
    """Return the whole table, unless the user has chosen a part of it."""
    skipped = set(table.skipped)
    comments = [row for row in outlined if row.line in skipped and row.text.lstrip()[0] in "#/"]
    parts = _cut_at(table, comments)
    sizes = [f"{each.n_rows:,}" for each in parts[:_LISTED_PARTS]]
    if len(parts) > _LISTED_PARTS:
        sizes.append("...")
    if part is None:
        # Files that were joined repeat their heads.
        head = {row.text for row in outlined if row.line < table.first_line}
        dividing = [row for row in comments if row.text not in head]
        dividing = [row for row in dividing if not _is_commented_out(row, table.body)]
        if dividing and len(parts) > 1:
            remarks.doubts.append(
                f"Comments such as line {dividing[0].line}, {excerpt(dividing[0].text, 30)}, "
                f"divide the rows into {len(parts):,} parts of {', '.join(sizes)} rows, and all "
                f"were read. To take one, pass its number, from 1, to {flag('part')}."
            )
        return table
    if part > len(parts):
        raise DscenError(
            f"Comments divide the rows of {name} into {counted(len(parts), 'part')}, of "
            f"{', '.join(sizes)} rows, so there is no part {part}.\nGive {flag('part')} a number "
            f"from 1 to {len(parts):,}."
        )
    chosen = parts[part - 1]
    remarks.notes.append(
        f"Read part {part} of {len(parts):,}: lines {chosen.first_line} to {chosen.last_line}."
    )
    return chosen


def _cut_at(table: Layout, comments: list[Row]) -> list[Layout]:
    lines, skipped = {row.line for row in comments}, set(table.skipped)
    rows = [row for row in table.rows if row.line not in skipped]
    by_line = {row.line: row for row in rows}
    runs: list[list[Row]] = [[]]
    for line in sorted({*by_line, *lines}):
        if line in by_line:
            runs[-1].append(by_line[line])
        else:
            runs.append([])
    return [table.part(run, is_last=run[-1] is rows[-1]) for run in runs if run]
