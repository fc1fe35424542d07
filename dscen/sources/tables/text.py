"""One table of one text or workbook: finding it, and reading its cells."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain, groupby, takewhile

import numpy as np
import pyarrow as pa

from dscen.engine.panel.names import unique_names
from dscen.errors import DscenError
from dscen.phrases import counted, excerpt, listing
from dscen.sources.tables.cells import counts_up, is_number
from dscen.sources.tables.dialect import guess_dialect
from dscen.sources.tables.epw import as_weather_table
from dscen.sources.tables.excel import Worksheet
from dscen.sources.tables.files import Sheet
from dscen.sources.tables.header import column_names, without_hash
from dscen.sources.tables.layout import Layout, guess_layouts
from dscen.sources.tables.options import MOST_COLUMNS, TableOptions, flag, require_few_columns
from dscen.sources.tables.outline import Body, Row, outline_of
from dscen.sources.tables.records import SHEET_DIALECT, Records, cut_records, whole_lines
from dscen.sources.times.column_names import TIME_HEADING
from dscen.sources.times.grammar import is_date_in_digits

_LISTED_TABLES, _LISTED_PARTS, _MOST_DETAILS = 30, 6, 30


class Text:
    """A text or a workbook's sheet, after a first read that has found its tables."""

    def __init__(self, sheet: Sheet | Worksheet, name: str, options: TableOptions):
        self.sheet, self.options = sheet, options
        self.name = f'"{sheet.title}" in {name}' if sheet.title else name
        self.notes: list[str] = []
        if isinstance(sheet, Worksheet):
            self.line_word, self.dialect = "row", SHEET_DIALECT
            self.outline = outline_of(self.records(), self.dialect)
        else:
            self.line_word = "line"
            self.sheet = as_weather_table(sheet, options)
            lines = whole_lines(self.sheet.chunks(), options.encoding, self.name, self.notes)
            head = next(lines, b"")
            self.dialect = guess_dialect(head, options, self.name)
            self.outline = outline_of(self._cut(chain([head], lines)), self.dialect)
        self.blocks = guess_layouts(self.outline, options)
        """Every table, and every block of details with figures. A table's number counts these."""

    @property
    def tables(self) -> list[Layout]:
        is_given = self.options.header_rows is not None and len(self.blocks) == 1
        return self.blocks if is_given else _without_details(self.blocks)

    def number_options(self) -> TableOptions:
        """Return the options, with the decimal mark that a sheet's stored numbers are given."""
        if not (isinstance(self.sheet, Worksheet) and self.sheet.has_fractions):
            return self.options
        if self.options.decimal == "," or self.options.thousands == ".":
            raise DscenError(
                f"The sheet {self.name} stores numbers as numbers, so --decimal and --thousands "
                "do not apply to it. Leave them out."
            )
        return replace(self.options, decimal=".")

    def records(self) -> Iterator[Records]:
        if isinstance(self.sheet, Worksheet):
            return self.sheet.records(self.options.skip_rows or 0)
        return self._cut(whole_lines(self.sheet.chunks(), self.options.encoding, self.name, []))

    def _cut(self, lines: Iterator[bytes]) -> Iterator[Records]:
        return cut_records(lines, self.dialect, self.name, self.options.skip_rows or 0)


@dataclass
class TextTable:
    text: Text
    layout: Layout
    notes: list[str]

    def __post_init__(self) -> None:
        require_few_columns(self.layout.body.width, self.name)
        self.layout.refuse_open_readings(self.name, self.text.options)
        self.notes += self.layout.notes()
        self.given_names = column_names(self.layout.header, self.layout.body, self.name, self.notes)
        self.n_empty_lines = 0

    @property
    def name(self) -> str:
        return self.text.name

    @cached_property
    def names(self) -> list[str]:
        """The columns' names, with one made up for each column that has none."""
        made = [f"x{position}" for position in range(len(self.given_names))]
        made[0] = "index" if self.layout.header else made[0]
        spare = unique_names(made, taken=self.given_names)
        return [given or other for given, other in zip(self.given_names, spare, strict=True)]

    @property
    def row_names(self) -> list[str]:
        """The leading columns that are an unnamed index, as pandas and R write it."""
        if self.layout.header:
            return self.names[: next((n for n, name in enumerate(self.given_names) if name), 0)]
        first = self.layout.body.columns[0]
        return (
            self.names[:1] if len(first) >= 5 and len(self.names) > 1 and counts_up(first) else []
        )

    def sample(self) -> Records:
        return self._own(Records.joined(self.text.outline.sample))

    def records(self) -> Iterator[Records]:
        self.n_empty_lines = 0
        for records in self.text.records():
            if records.lines[0] > self.layout.last_line:
                return
            own = self._own(records)
            if len(own) and self.layout.n_rows > self.layout.last_line - self.layout.first_line:
                yield own  # As many rows as lines, so none is blank.
            elif len(own):
                blank = own.blank(self.text.dialect)
                self.n_empty_lines += int(blank.sum())
                if not blank.all():
                    yield own.where(~blank)

    def cells(self, records: Records, columns: Iterable[str]) -> dict[str, pa.Array]:
        """Return these columns as trimmed text."""
        dialect, types = self.text.dialect, dict.fromkeys(columns, pa.string())
        with suppress(pa.ArrowInvalid):
            return records.read(dialect, self.names, types, null_values=[])
        try:
            return self._padded_to_width(records).read(dialect, self.names, types, null_values=[])
        except pa.ArrowInvalid:
            raise DscenError(
                f"{self.name} opens a quote that it does not close.\nCorrect it, or if quotes are "
                f'plain text in this file, pass "none" to {flag("quote")}.'
            ) from None

    def _padded_to_width(self, records: Records) -> Records:
        """Mend rows that differ only in empty cells beyond the last named column."""
        dialect, width = self.text.dialect, len(self.names)
        named = [count for count, name in enumerate(self.given_names, 1) if name]
        least = max([self.layout.body.filled, *named])
        texts = records.texts.to_pylist()
        for number, text in enumerate(texts):
            cells = dialect.split(text)
            if len(cells) < least or any(cells[width:]):
                raise self._misfit(text, int(records.lines[number]), len(cells))
            if len(cells) > width:
                texts[number] = text.rsplit(dialect.delimiter, len(cells) - width)[0] + "\n"
            else:
                texts[number] = text[:-1] + dialect.delimiter * (width - len(cells)) + "\n"
        return Records(pa.array(texts, pa.string()), records.lines)

    def _misfit(self, text: str, line: int, n_cells: int) -> DscenError:
        place = f"Line {line} of {self.name}, {excerpt(text)},"
        advice = (
            f"Correct it, and put quotes around cells that hold the separator; or check "
            f"{flag('separator')}, {flag('quote')} and {flag('skip_rows')}."
        )
        if line == self.layout.last_line:
            advice = (
                "The file may be truncated: download or export it again. If the line is a note, "
                f"leave it out with {flag('skip_footer')}."
            )
        return DscenError(
            f"{place} has {counted(n_cells, 'cell')}, but the table has "
            f"{counted(len(self.names), 'column')}.\n{advice}"
        )

    def _own(self, records: Records) -> Records:
        lines, layout = records.lines, self.layout
        within = (lines >= layout.first_line) & (lines <= layout.last_line)
        return records.where(within & ~np.isin(lines, layout.skipped))


def find_table(sheets: Sequence[Sheet | Worksheet], name: str, options: TableOptions) -> TextTable:
    """Return the one table among these sheets, or the one that the options name."""
    titles = [sheet.title for sheet in sheets if sheet.title]
    if isinstance(options.table, str):
        if options.table not in titles:
            raise DscenError(
                f'{name} has no sheet named "{options.table}"; its sheets are {listing(titles)}.\n'
                f"Give {flag('table')} one of those, or a table's number."
            )
        sheets = [sheet for sheet in sheets if sheet.title == options.table]
    # Lines that are skipped in the chosen sheet must not make another sheet's table vanish.
    unskipped = replace(options, skip_rows=None, skip_footer=None, header_rows=None)
    counting = unskipped if options.counts_tables and len(sheets) > 1 else options
    texts, notes = [Text(sheet, name, counting) for sheet in sheets], []
    blocks = [(text, layout) for text in texts for layout in text.blocks]
    if not blocks:
        raise _no_table(texts, name)
    if isinstance(options.table, int):
        found = blocks[options.table - 1 : options.table]
        # A sheet may be named by a number, such as a year.
        found = found or [pair for pair in blocks if pair[0].sheet.title == str(options.table)]
    else:
        found = [(text, layout) for text in texts for layout in text.tables]
    if len(found) != 1:
        raise _choice(blocks, name, options)
    ((text, layout),) = found
    if counting != options:
        text, first = Text(text.sheet, name, options), layout.first_line
        if not (lower := [block for block in text.blocks if block.last_line >= first]):
            raise _no_table([text], name)
        layout = lower[0]
    if options.counts_tables and len(blocks) > 1:
        notes.append(f"Read table {options.table} of {len(blocks)}: {_summary(text, layout)}.")
    layout = _chosen_part(layout, text.outline.rows, options.part, text.name, notes)
    return TextTable(text, layout, notes + text.notes)


def _no_table(texts: Sequence[Text], name: str) -> DscenError:
    for text in texts:
        if isinstance(text.sheet, Worksheet):
            text.sheet.refuse_uncomputed(text.name, 0, range(MOST_COLUMNS), last=None)
    rows = [row for text in texts for row in text.outline.rows]
    if not rows:
        return DscenError(f"{name} is empty, or all of it is skipped. Check how it was made.")
    return DscenError(
        f"{name} has no rows of numbers; it starts with {excerpt(rows[0].text)}.\n"
        f"Check that the export is complete. If it is, set {flag('separator')}."
    )


def _choice(found: Sequence[tuple[Text, Layout]], name: str, options: TableOptions) -> DscenError:
    lines = [f"  {n}: {_summary(*pair)}" for n, pair in enumerate(found[:_LISTED_TABLES], 1)]
    if len(found) > _LISTED_TABLES:
        lines.append("  ...")
    absent = f", so there is no table {options.table}" if isinstance(options.table, int) else ""
    return DscenError(
        f"{name} holds {counted(len(found), 'table')}{absent}:\n" + "\n".join(lines) + "\n"
        "Choose one with --table K (table=), counting from 1."
    )


def _summary(text: Text, layout: Layout) -> str:
    start = (layout.header or layout.rows)[0]
    title = excerpt(layout.title or start.text, 60)
    within = f' of "{text.sheet.title}"' if text.sheet.title else ""
    return (
        f"{title}, {counted(layout.n_rows, 'row')} and {counted(layout.body.filled, 'column')} "
        f"from {text.line_word} {start.line}{within}"
    )


def _chosen_part(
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


def _without_details(tables: list[Layout]) -> list[Layout]:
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
