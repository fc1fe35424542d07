"""Comments and details around a table: which name the columns, and which divide the rows."""

import re
from dataclasses import replace

from dscen.errors import DscenError
from dscen.phrases import counted, excerpt
from dscen.sources.tables.cells import MISSING, is_number
from dscen.sources.tables.header import ascends, is_like_data
from dscen.sources.tables.layout import Layout
from dscen.sources.tables.options import flag
from dscen.sources.tables.outline import Body, Row, is_prose
from dscen.sources.times.column_names import TIME_HEADING
from dscen.sources.times.grammar import is_date_in_digits

_UNIT = re.compile(
    r"[(\[].*|.*[%°^].*|[^/]{0,4}/[^/]{1,4}|deg.*|units?:?|-+|yr|mo|dy|hr|mn|min|sec|nmi|ft|pp[mb]"
    r"|[nµumckhMG]?(?:m|s|g|K|Pa|bar|W|Wh|J|V|Hz)[23]?"
)
_SENTENCE = re.compile(r"\s(?:the|is|are|was|were|=|from(?!\s+to\b))\s|:$")
_PHRASE = re.compile(r"\s(?:of|in|for|by|and|with|at|on|per)\s|^[^.]*[^\W\d]{4}\.$")
"""A name may be one, as "Price in EUR" is, but not where blanks separate the names."""
_LISTED_PARTS = 6

_MOST_DETAILS = 30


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
    return body.could_hold(bare) and any(map(is_number, bare.cells))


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
            is_aside = rows[-1].is_comment or _unit_share(lines[0]) >= 0.5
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
    return not _has_hash(row) and body.could_hold(row)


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
    table: Layout, outlined: list[Row], part: int | None, name: str, notes: list[str]
) -> Layout:
    """Return the part that the user has chosen. There must be one if comments divide the rows."""
    skipped = set(table.skipped)
    comments = [row for row in outlined if row.line in skipped and row.text.lstrip()[0] in "#/"]
    parts = _cut_at(table, comments)
    sizes = [f"{each.n_rows:,}" for each in parts[:_LISTED_PARTS]]
    if len(parts) > _LISTED_PARTS:
        sizes.append("...")
    if not part:
        # Files that were joined repeat their heads.
        head = {row.text for row in outlined if row.line < table.first_line}
        dividing = [row for row in comments if row.text not in head]
        dividing = [row for row in dividing if not _is_commented_out(row, table.body)]
        if dividing and len(parts) > 1 and part is None:
            raise DscenError(
                f"Comments such as line {dividing[0].line}, {excerpt(dividing[0].text, 30)}, "
                f"divide the rows of {name} into {len(parts):,} parts of {', '.join(sizes)} rows, "
                "as between a sampler's warm-up and its draws.\nTo read the last, pass --part "
                f"{len(parts)} (part=), or another's number. To read all, pass --part 0."
            )
        return table
    if part > len(parts):
        raise DscenError(
            f"Comments divide the rows of {name} into {counted(len(parts), 'part')}, of "
            f"{', '.join(sizes)} rows, so there is no part {part}.\nGive {flag('part')} a number "
            f"from 1 to {len(parts):,}."
        )
    chosen = parts[part - 1]
    notes.append(
        f"Read part {part} of {len(parts):,}: lines {chosen.first_line} to {chosen.last_line}."
    )
    return chosen


def _cut_at(table: Layout, comments: list[Row]) -> list[Layout]:
    lines, skipped = {row.line for row in comments}, set(table.skipped)
    rows = [row for row in table.rows if row.line not in skipped]
    by_line = {row.line: row for row in rows}
    stretches: list[list[Row]] = [[]]
    for line in sorted({*by_line, *lines}):
        if line in by_line:
            stretches[-1].append(by_line[line])
        else:
            stretches.append([])
    return [
        table.part(stretch, is_last=stretch[-1] is rows[-1]) for stretch in stretches if stretch
    ]


def without_details(tables: list[Layout]) -> list[Layout]:
    """Return only the main table if all the others describe it, and else all of them."""
    if not tables:
        return tables
    main = max(tables, key=lambda table: (not _is_keyed(table), table.n_rows * table.body.filled))
    at = next(number for number, table in enumerate(tables) if table is main)
    before = [row for table in tables[:at] for row in table.outlined]
    after = [row for table in tables[at + 1 :] for row in table.outlined]
    above = sorted([*before, *main.above, *main.header], key=lambda row: row.line)
    block = _adjoining(above, main.body)
    start = max((number for number, row in enumerate(block) if row.after_blank), default=0)
    if not all(table is main or _is_details(table, main, block[start:]) for table in tables):
        return tables
    header = _header_among(block, main, was_split=bool(before))
    above = [row for row in above if row not in header]
    return [replace(main, above=above, header=header, below=main.below + after)]


def _adjoining(above: list[Row], body: Body) -> list[Row]:
    """Return the last rows above the figures that are as wide as those."""
    block: list[Row] = []
    for row in reversed([row for row in above if not row.is_comment]):
        if len(row.cells) != body.width:
            break
        block.insert(0, row)
    return block


def _is_keyed(table: Layout) -> bool:
    n_keys = sum(row.cells[0].endswith(":") for row in table.rows)
    return table.n_rows <= _MOST_DETAILS and 2 * n_keys > len(table.rows)


def _is_details(table: Layout, main: Layout, block: list[Row]) -> bool:
    rows = table.rows
    if table.n_rows > _MOST_DETAILS or any(is_date_in_digits(row.cells[0]) for row in rows):
        return False
    is_ragged = 2 * sum(len(row.cells) == table.body.width for row in rows) <= len(rows)
    is_dated = all(map(is_date_in_digits, main.body.columns[0]))
    heads_it = is_dated and rows[0] in block and not any(map(main.body.starts_like, rows))
    return _is_keyed(table) or is_ragged or (heads_it and table.n_rows < main.n_rows)


def _header_among(block: list[Row], main: Layout, was_split: bool) -> list[Row]:
    """Find the line of names among details: the first, or one that names the dates too."""
    header = main.header
    own = [row for row in header if not row.cells[0].endswith(":")]
    if not was_split and not any(row.has_figure and row not in header for row in block):
        return header
    if any(TIME_HEADING.fullmatch(row.cells[0]) for row in own):
        return header[header.index(own[0]) :]
    is_plain = len(header) == 1 and _names_all_numbers(header[0], main.body)
    if block and _names_all_numbers(top := block[0], main.body):
        outranks = TIME_HEADING.fullmatch(top.cells[0]) and all(
            map(is_date_in_digits, main.body.columns[0])
        )
        if (outranks and not (is_plain and header[0].filled >= top.filled)) or (
            was_split and not own
        ):
            return [top]
    return own if was_split and own else header


def _names_all_numbers(row: Row, body: Body) -> bool:
    if len(row.cells) != body.width:
        return False
    names = [row.cells[position] for position in body.numeric]
    is_word = (
        not (name in MISSING or is_number(name) or is_date_in_digits(name)) for name in names
    )
    return all(is_word) and len(set(names)) == len(names)
