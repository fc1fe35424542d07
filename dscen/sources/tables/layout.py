"""Where a text's tables start and end, among titles, notes and totals."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import takewhile

from dscen.errors import DscenError
from dscen.phrases import counted, excerpt
from dscen.sources.tables.cells import MISSING, SUMMARY, counts_up, has_digit, is_number
from dscen.sources.tables.header import (
    may_name_columns,
    misfit_header,
    names_by_figures,
    split_header,
)
from dscen.sources.tables.options import TableOptions, flag
from dscen.sources.tables.outline import Body, Outline, Row, are_years, is_footer
from dscen.sources.times.grammar import is_date_in_digits

_SUMMARY = re.compile(f"{SUMMARY}[.:]?", re.IGNORECASE)
_FEW_ROWS = 12


@dataclass
class Layout:
    """One table of a text."""

    above: list[Row]
    header: list[Row]
    rows: list[Row]
    """Those of its rows that the outline has, the first and the last among them."""
    skipped: list[int] = field(default_factory=list)
    """The lines within it that are comments or repeat the header."""
    below: list[Row] = field(default_factory=list)
    summaries: list[Row] = field(default_factory=list)
    """The rows at its end that are labelled like "Total", among digits."""
    end: int | None = None
    """Its last line, where the user has said which that is."""
    header_may_be_data: bool = False

    @cached_property
    def body(self) -> Body:
        """The table's first rows, against which others are judged."""
        return Body.of(self.rows)

    def part(self, rows: list[Row]) -> "Layout":
        """Return the table that a stretch of these rows makes, under the same header."""
        skipped = [line for line in self.skipped if rows[0].line < line < rows[-1].line]
        end = self.end if rows[-1] is self.rows[-1] else None
        part = replace(self, rows=rows, skipped=skipped, summaries=[], end=end)
        part.body = self.body  # A short part would give a poorer idea of it.
        return part

    @property
    def first_line(self) -> int:
        return self.rows[0].line

    @property
    def last_line(self) -> int:
        return self.end or self.rows[-1].line

    @property
    def n_rows(self) -> int:
        return self.rows[-1].count - self.rows[0].count + 1 - len(self.skipped)

    @property
    def outlined(self) -> list[Row]:
        """All its lines that the outline has, except for those within it that are left out."""
        return self.above + self.header + self.rows + self.summaries + self.below

    @property
    def title(self) -> str:
        return " ".join(filter(None, self.above[-1].cells)) if self.above else ""

    def extend(self, rows: list[Row]) -> None:
        if len(self.rows) < _FEW_ROWS:
            vars(self).pop("body", None)  # It was judged on too few rows.
        self.rows += rows

    def notes(self) -> list[str]:
        """Say which lines were left out, and where the names come from."""
        notes = [
            f"Left out {counted(len(rows), 'line')} {side} the table, from {excerpt(rows[0].text)}."
            for side, rows in (("above", self.above), ("below", self.below))
            if rows
        ]
        if self.skipped:
            notes.append(
                f"Left out {counted(len(self.skipped), 'line')} of comments or repeated headers "
                f"within the table; the first is line {self.skipped[0]}."
            )
        if self.header and self.header[0].was_comment:
            notes.append(f"The names are from the comment on line {self.header[0].line}.")
        return notes

    def refuse_open_readings(self, name: str, options: TableOptions) -> None:
        """Refuse a line that may be data or not, unless an option has settled that."""
        if options.header_rows is None:
            self._refuse_open_header(name, options)
        above = self.above if options.skip_rows is None else []
        below = self.below if options.skip_footer is None else []
        for row in above + below if not options.counts_tables else []:
            fits = row.filled >= self.body.filled and self.body.could_hold(row)
            is_short = row.line == self.first_line - 1 and 1 < row.filled < self.body.filled
            if row.has_figure and (fits or (is_short and all(map(is_number, row.cells)))):
                top, bottom = (self.header or self.rows)[0].line, self.outlined[-1].line
                way = f"--skip-rows {top - 1} (skip_rows=)"
                if row in below:
                    way = f"--skip-footer {bottom - below[0].line + 1} (skip_footer=)"
                raise DscenError(
                    f"{_shown(row)} of {name} may be a note or a row of the table.\nIf it is a "
                    f"note, pass {way}. If it is data, write it like the other rows, beside them."
                )

    def _refuse_open_header(self, name: str, options: TableOptions) -> None:
        if not self.header and self.above:
            nearest = self.above[-1]
            prose = nearest.is_comment or nearest.dialect.separator == " " or nearest.has_figure
            if nearest.filled > 1 and not prose and not self.rows[0].after_blank:
                raise misfit_header(nearest, self.body, name)
        if self.header_may_be_data or (
            not self.header and may_name_columns(self.body.rows[0], self.body)
        ):
            count = max(1, len(self.header))
            raise DscenError(
                f"{_shown((self.header or self.body.rows[:1])[-1])} of {name} may name the columns "
                f"or be data.\nIf it names them, pass --header-rows {count} (header_rows=). If it "
                f"is data, pass --header-rows {count - 1}."
            )
        rows = self.body.rows
        is_open = not self.header and options.separator is None and self.body.width == 2
        if is_open and all(is_number(row.text.strip()) for row in rows):
            raise DscenError(
                f"Lines such as {excerpt(rows[0].text)} in {name} may hold two numbers or one.\n"
                f'For two, pass "{rows[0].dialect.separator}" to {flag("separator")}. For one, '
                f"pass its mark to {flag('decimal')} or {flag('thousands')}."
            )


def _shown(row: Row) -> str:
    return f"Line {row.line}, {excerpt(row.text, 30)},"


def guess_layouts(outline: Outline, options: TableOptions) -> list[Layout]:
    """Find every table of a text, from the top."""
    end = outline.last_line - (options.skip_footer or 0)
    rows = [row for row in outline.rows if row.line <= end]
    tables: list[Layout] = []
    for above, figures in _stretches(rows):
        if not figures:
            if tables:
                _close_table(tables[-1], above)
        elif not tables or not _continue_table(tables[-1], above, figures):
            if tables:
                above = _take_gaps(tables[-1], above)
            is_given = options.skip_rows is not None and not tables
            if table := _start_table(above, figures, options.header_rows, is_given):
                tables.append(table)
    tables = _without_small_tables(tables)
    for table in tables:
        if options.skip_footer is None or table is not tables[-1]:
            _drop_footers(table, keeps_all=options.undated == "keep")
        else:
            table.end, table.below = end, []
    return tables


def _stretches(rows: list[Row]) -> Iterator[tuple[list[Row], list[Row]]]:
    """Yield each unbroken stretch of rows with figures, with the other rows just above it."""
    above: list[Row] = []
    figures: list[Row] = []
    lone = False
    for row in rows:
        if len(figures) == 1 and _is_header_level(above, figures[0], row):
            above, figures = above + figures, []
        joins = bool(figures) and lone and _follows_on(figures[0], row)
        if figures and (row.after_blank or not row.has_figure) and not joins:
            yield above, figures
            above, figures = [], []
        if row.has_figure:
            lone = not figures
        if row.has_figure or joins:
            figures.append(row)
        else:
            above.append(row)
    yield above, figures


def _is_header_level(above: list[Row], row: Row, below: Row) -> bool:
    """Tell whether a row of figures, such as horizons, is one of several rows of a header."""
    width = len(row.cells)
    if below.has_figure or below.after_blank or len(below.cells) != width or row.filled < 3:
        return False
    if is_number(row.cells[0]) or is_date_in_digits(row.cells[0]):
        return False
    if below.filled == 1:
        names = [cell for cell in above[-1].cells if cell not in MISSING] if above else []
        return len(set(names)) < len(names) and len(above[-1].cells) == width
    return len(set(row.cells)) < width and not above and not MISSING.issuperset(below.cells[1:])


def _follows_on(first: Row, row: Row) -> bool:
    """Tell whether the row continues a stretch that has only one row of figures so far.

    One row of figures is too little to judge, so no gap below it ends its stretch.
    """
    if len(row.cells) != len(first.cells) or row.is_comment:
        return False
    numeric = Body([first]).numeric
    hollow = bool(numeric) and all(row.cells[position] in MISSING for position in numeric)
    return row.has_figure or (hollow and not row.after_blank)


def _start_table(
    above: list[Row], figures: list[Row], count: int | None, is_given: bool
) -> Layout | None:
    """`count` is the user's number of header rows, and `is_given` whether the table starts here."""
    body, has_comments = Body.after_first(figures), any(row.is_comment for row in above)
    if is_given and count is not None and not has_comments:
        rows = above + figures
        return Layout([], rows[:count], rows[count:]) if rows[count:] else None
    header, gaps = split_header(above, body)
    while not header and len(figures) > 1 and _is_preamble(figures[0], body):
        above, figures = [*above, figures[0]], figures[1:]
    may_be_data = False
    if count is not None:
        first = figures[0]
        is_unlike = names_by_figures(first, body, strictly=False) or may_name_columns(first, body)
        if has_comments and not is_unlike:
            count = min(count, len(header))  # The user may have counted the comments.
        rows = (header + gaps + figures)[max(0, len(header) - count) :]
        header, rest = rows[:count], rows[count:]
    elif len(figures) > 1 and not gaps and _lacks_names(header, figures, body):
        header, rest = [*header, figures[0]], figures[1:]
        while len(rest) > 2 and _lacks_names(header, rest, Body.after_first(rest)):
            header, rest = [*header, rest[0]], rest[1:]
        may_be_data = 0 in body.numeric and not _surely_names(header[-1], body)
    else:
        # With one variable, "Albania,unknown" is more likely a faulty row than a row of units.
        lone = len(body.numeric) == 1 and len(header) > 1 and not body.is_title(header[-1])
        lone = lone and not re.fullmatch(r"[(\[].*|unit.*", header[-1].cells[0], re.IGNORECASE)
        lone = lone and all(header[-2].cells[1 : body.filled]) and bool(header[-1].cells[0])
        if lone and body.starts_like(header[-1]):
            header, gaps = header[:-1], [header[-1], *gaps]
        rest = gaps + figures
    # Among dates, a line such as "Scale:,1,1" is refused later. Among names, it would be a row.
    keyed = list(takewhile(lambda row: row.cells[0].endswith(":"), rest))
    has_names = 2 * sum(map(has_digit, body.columns[0])) < len(body.rows)
    if header and count is None and has_names and 2 * len(keyed) < len(rest):
        rest = rest[len(keyed) :]
    if not rest:
        return None
    top = (header or rest)[0].line
    comments = [row.line for row in above if row.is_comment and row.line > rest[0].line]
    titles = [row for row in above if row.line < top] + [row for row in keyed if row not in rest]
    return Layout(titles, header, rest, comments, header_may_be_data=may_be_data)


def _surely_names(row: Row, body: Body) -> bool:
    """Tell whether a row of figures has words or a gap first, or holds years or 0, 1, 2."""
    is_series = counts_up(row.cells[: row.filled]) or are_years(row.cells[: row.filled])
    return is_series or not is_number(row.cells[0]) or len(body.words_in(row)) > 1


def _lacks_names(header: list[Row], figures: list[Row], body: Body) -> bool:
    """Tell whether the first row with figures belongs to the header."""
    if header:
        names = header[-1].cells[1 : body.filled]
        if all(names) and len(set(names)) == len(names):
            return False
    return figures[0].has_figure and names_by_figures(figures[0], body, strictly=bool(header))


def _is_detail(row: Row, body: Body) -> bool:
    """Tell whether the row is a line such as "Latitude,52.5" or a date, and no data."""
    narrow = len(row.cells) < body.filled - 1 or (row.filled <= 2 and not body.starts_like(row))
    return narrow and body.filled > 2 and (row.filled == 1 or not is_number(row.cells[0]))


def _is_preamble(row: Row, body: Body) -> bool:
    """Tell whether a line above all rows is a detail, as a station's coordinates are."""
    is_short = 2 * len(row.cells) <= body.filled and body.filled > 3
    has_words = len(row.cells) < body.filled - 1 and bool(body.words_in(row))
    return is_short or has_words or _is_detail(row, body)


def _continue_table(table: Layout, above: list[Row], figures: list[Row]) -> bool:
    """Add these rows to the table unless they start another. Reading them finds any fault."""
    names = [row.cells for row in table.header]
    apart = any(row.after_blank for row in [*above, figures[0]])
    skipped = [row for row in above if row.is_comment or (row.cells in names and not apart)]
    others = [row for row in above if row not in skipped]
    body = Body.after_first(figures)
    if len(table.rows) == 1 and not table.header:
        (lone,) = table.rows
        if _is_preamble(lone, body):
            return False
        if not others and body.words_in(lone) and len(lone.cells) == body.width:
            # It is a header with figures, above an empty line.
            table.header, table.rows = table.rows, []
            table.extend(figures)
            return True
    if not all(map(table.body.could_hold, others)):
        header, _ = split_header(others, body)
        if body.width != table.body.width or (header and _is_new(table, header[-1], body, apart)):
            return False
    is_unlike = body.width != table.body.width or names_by_figures(figures[0], body, strictly=True)
    if apart and len(figures) > 1 and is_unlike:
        return False
    if apart and len(figures) <= _FEW_ROWS and all(_is_detail(r, table.body) for r in figures):
        return False
    table.extend(others + figures)
    table.skipped += [row.line for row in skipped]
    return True


def _is_new(table: Layout, header: Row, body: Body, apart: bool) -> bool:
    """Tell whether a line of words within a table is the header of another, and no faulty row."""
    words = body.words_in(header)
    if not words or apart or body.has_pattern != table.body.has_pattern:
        return bool(words)
    like_the_first = not table.header or header.cells[0] == table.header[-1].cells[0]
    return len(set(words)) > 1 and (like_the_first or not table.body.starts_like(header))


def _take_gaps(table: Layout, rows: list[Row]) -> list[Row]:
    """Give the table the rows without numbers that end it, and return the others."""
    count = 0
    while count < len(rows) and not rows[count].after_blank and table.body.could_hold(rows[count]):
        count += 1
    table.extend(rows[:count])
    return rows[count:]


def _close_table(table: Layout, rows: list[Row]) -> None:
    """Tell the notes at the end of a text from its last rows, which may be faulty or cut short."""
    body = table.body
    last = 0
    for number, row in enumerate(rows, 1):
        patterned = body.has_pattern and body.could_hold(row)
        if (row.after_blank and not patterned) or row.is_comment:
            break
        lone_word = body.width == 1 and " " not in row.cells[0]
        if body.starts_like(row) or lone_word:
            last = number
        elif not body.fits_without_words(row):
            break
    table.extend(rows[:last])
    table.below = rows[last:]


def _without_small_tables(tables: list[Layout]) -> list[Layout]:
    """Treat a few lines of names and values around a real table as notes on it."""
    if len(tables) < 2:
        return tables
    main = max(tables, key=lambda table: table.n_rows * table.body.filled)
    kept: list[Layout] = []
    loose: list[Row] = []
    for table in tables:
        if table is not main and _describes(table, main):
            loose += table.outlined
        else:
            table.above = loose + table.above
            kept, loose = [*kept, table], []
    kept[-1].below += loose
    return kept


def _describes(table: Layout, main: Layout) -> bool:
    if not table.header and table.body.width == main.body.width and table.body.filled > 2:
        return False
    if table.n_rows == 1 and main.n_rows >= 5:
        return True
    keys = [row.cells[0] for row in table.rows if row.filled > 1 or is_number(row.cells[0])]
    pairs = table.body.filled <= 2 and not any(is_number(k) or is_date_in_digits(k) for k in keys)
    return pairs and table.n_rows <= (5 if table.header else 30)


def _drop_footers(table: Layout, *, keeps_all: bool) -> None:
    """Move the notes and the summaries off the table's end."""
    body, rows = table.body, table.rows
    is_dated = all(map(is_date_in_digits, body.columns[0][:-1])) and len(body.rows) > 2
    # The outline must have the row above, which then becomes the last.
    while len(rows) > 1 and rows[-1].count - rows[-2].count <= 1 + len(table.skipped):
        row = rows[-1]
        word = next((cell for cell in row.cells if cell not in MISSING), "")
        # Among names and tickers, "Max" or "Total" is one more of them, unless it adds them up.
        is_summary = _SUMMARY.fullmatch(word) and Body.of(rows[:-1]).has_pattern
        is_summary = is_summary and not any(word in earlier.cells for earlier in rows[-6:-1])
        is_summary = is_summary or (is_dated and row.cells[0].isalpha())
        if is_footer(row, body):
            table.below.insert(0, rows.pop())
        elif is_summary and row.has_figure and not keeps_all:
            table.summaries.insert(0, rows.pop())
        else:
            break
    table.skipped = [line for line in table.skipped if line < rows[-1].line]
