"""Telling a block of details, such as a series' unit and source, from a table and its header."""

from dataclasses import replace

from dscen.sources.tables.cells import MISSING, is_number
from dscen.sources.tables.guessing.body import Body
from dscen.sources.tables.guessing.layout import Layout
from dscen.sources.tables.outline import Row
from dscen.sources.times.column_names import TIME_HEADING
from dscen.sources.times.grammar import is_date_in_digits

_MOST_DETAILS = 30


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
    for row in reversed([row for row in above if not row.is_remark]):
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
    is_plain = len(header) == 1 and _could_name(header[0], main.body)
    if block and _could_name(top := block[0], main.body):
        outranks = TIME_HEADING.fullmatch(top.cells[0]) and all(
            map(is_date_in_digits, main.body.columns[0])
        )
        if (outranks and not (is_plain and header[0].filled >= top.filled)) or (
            was_split and not own
        ):
            return [top]
    return own if was_split and own else header


def _could_name(row: Row, body: Body) -> bool:
    if len(row.cells) != body.width:
        return False
    names = [row.cells[position] for position in body.numeric]
    is_word = (
        not (name in MISSING or is_number(name) or is_date_in_digits(name)) for name in names
    )
    return all(is_word) and len(set(names)) == len(names)
