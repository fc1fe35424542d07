"""One table of one text or workbook: finding it, and reading its cells."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dscen.engine.panel.names import unique_names
from dscen.errors import DscenError
from dscen.phrases import counted, excerpt, listing
from dscen.sources.remarks import Remarks
from dscen.sources.tables.comments import chosen_part, with_comments_settled, without_details
from dscen.sources.tables.dialect import guess_dialect, refuse_json
from dscen.sources.tables.encoding import Decoder
from dscen.sources.tables.epw import as_weather_table
from dscen.sources.tables.files import Sheet
from dscen.sources.tables.layout import Layout, guess_layouts
from dscen.sources.tables.options import (
    TableOptions,
    flag,
    require_few_columns,
)
from dscen.sources.tables.outline import Outline, outline_of, without_flags
from dscen.sources.tables.records import Dialect, Records, cut_records

_LISTED_TABLES = 30


class Text:
    """A sheet after its first read."""

    def __init__(self, sheet: Sheet, name: str, options: TableOptions):
        self.name = f'"{sheet.title}" in {name}' if sheet.title else name
        self.line_word = "line" if sheet.settled is None else "row"
        self.options = replace(options, **(sheet.settled or {}))  # type: ignore[arg-type]
        self.remarks = Remarks()
        chunks = sheet.chunks()
        start = next(chunks, b"")
        refuse_json(start, self.name, sheet.url)
        self.sheet = sheet if options.counts_tables else as_weather_table(sheet, start, options)
        chunks = chain([start], chunks) if self.sheet is sheet else self.sheet.chunks()
        lines = Decoder(self.name, self.options.encoding, self.remarks).lines(chunks)
        head = next(lines, b"")
        self.dialect: Dialect = guess_dialect(head, self.options, self.name)
        self.outline: Outline = outline_of(self._cut(chain([head], lines)), self.dialect)
        by_number = options.counts_tables
        self.layouts = guess_layouts(self.outline, self.options) if by_number else self.settled()

    def settled(self) -> list[Layout]:
        """Return the tables that remain once comments, details and flag letters are known."""
        rows = with_comments_settled(without_flags(self.outline.rows), self.options.header_rows)
        layouts = guess_layouts(replace(self.outline, rows=rows), self.options)
        is_given = self.options.header_rows is not None and len(layouts) == 1
        return layouts if is_given else without_details(layouts)

    def records(self) -> Iterator[Records]:
        decoder = Decoder(self.name, self.options.encoding, Remarks())
        return self._cut(decoder.lines(self.sheet.chunks()))

    def _cut(self, lines: Iterator[bytes]) -> Iterator[Records]:
        count = 0
        for records in cut_records(lines, self.dialect, self.name, self.options.skip_rows or 0):
            if self.sheet.settled is not None:
                # A cell with a line break is still on one row of its sheet.
                first = 1 + (self.options.skip_rows or 0) + count
                records = Records(records.texts, first + np.arange(len(records)))
            count += len(records)
            yield records


@dataclass
class TextTable:
    text: Text
    layout: Layout
    remarks: Remarks

    def __post_init__(self) -> None:
        require_few_columns(self.layout.body.width, self.name)
        self.given_names = self.layout.names(self.name, self.text.options, self.remarks)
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
        first = list(self.layout.body.columns[0])
        counters = ([str(n + start) for n in range(len(first))] for start in (0, 1))
        is_counter = len(first) >= 5 and len(self.names) > 1 and first in counters
        return self.names[:1] if is_counter else []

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

    def read(
        self, records: Records, types: Mapping[int, pa.DataType], **conversion: object
    ) -> dict[int, pa.Array]:
        columns = records.read(self.text.dialect, len(self.names), types, **conversion)
        return {
            position: pc.utf8_trim_whitespace(cells) if cells.type == pa.string() else cells
            for position, cells in columns.items()
        }

    def cells(self, records: Records, positions: Sequence[int]) -> dict[int, pa.Array]:
        """Return these columns as trimmed text."""
        types = dict.fromkeys(positions, pa.string())
        try:
            return self.read(records, types, null_values=[])
        except pa.ArrowInvalid:
            return self.read(self._padded_to_width(records), types, null_values=[])

    def _padded_to_width(self, records: Records) -> Records:
        """Mend rows that differ only in empty cells beyond the last named column."""
        dialect, width = self.text.dialect, len(self.names)
        named = [count for count, name in enumerate(self.given_names, 1) if name]
        least = max([self.layout.body.filled, *named])
        texts = records.texts.to_pylist()
        for number, text in enumerate(texts):
            cells = dialect.split(text)
            if len(cells) < least or any(cells[width:]) or not dialect.is_closed(text):
                raise self._misfit(text, int(records.lines[number]), len(cells))
            if len(cells) > width:
                texts[number] = text.rsplit(dialect.delimiter, len(cells) - width)[0] + "\n"
            else:
                texts[number] = text[:-1] + dialect.delimiter * (width - len(cells)) + "\n"
        return Records(pa.array(texts, pa.string()), records.lines)

    def _misfit(self, text: str, line: int, n_cells: int) -> DscenError:
        place = f"Line {line} of {self.name}, {excerpt(text)},"
        if not self.text.dialect.is_closed(text):
            return DscenError(
                f"{place} opens a quote that it does not close.\nCorrect it, or if quotes are "
                f'plain text in this file, pass "none" to {flag("quote")}.'
            )
        advice = (
            f"Correct it, and put quotes around cells that hold the separator; or check "
            f"{flag('separator')} and {flag('skip_rows')}."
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


def find_table(sheets: Sequence[Sheet], name: str, options: TableOptions) -> TextTable:
    """Return the one table among these sheets, or the one that the options name."""
    wanted = options.table
    titles = [sheet.title for sheet in sheets if sheet.title]
    if isinstance(wanted, str) and wanted not in titles:
        raise DscenError(
            f'{name} has no sheet named "{wanted}"; its sheets are {listing(titles)}.\n'
            f"Give {flag('table')} one of those, or a table's number."
        )
    if isinstance(wanted, str):
        sheets, wanted = [sheet for sheet in sheets if sheet.title == wanted], None
    texts, found = _tables(sheets, name, options)
    if len(found) > 1 and wanted is None and not isinstance(options.table, str):
        # The list must give the numbers that the option takes.
        texts, found = _tables(sheets, name, replace(options, table=1))
    if not found:
        raise _no_table(texts, name)
    if wanted is not None and wanted > len(found) and str(wanted) in titles:
        found, wanted = [pair for pair in found if pair[0].sheet.title == str(wanted)], None
    is_settled = wanted <= len(found) if wanted else len(found) == 1
    if not is_settled:
        raise _choice(found, name, options)
    text, layout = found[(wanted or 1) - 1]
    remarks = Remarks()
    if len(found) > 1:
        remarks.notes.append(f"Read table {wanted} of {len(found)}: {_summary(text, layout)}.")
    remarks.extend(text.remarks)
    if text.options.counts_tables:
        _doubt_header(text, layout, remarks)
    layout = chosen_part(layout, text.outline.rows, options.part, text.name, remarks)
    return TextTable(text, layout, remarks)


def _tables(
    sheets: Sequence[Sheet], name: str, options: TableOptions
) -> tuple[list[Text], list[tuple[Text, Layout]]]:
    texts = [Text(sheet, name, options) for sheet in sheets]
    return texts, [(text, layout) for text in texts for layout in text.layouts]


def _doubt_header(text: Text, layout: Layout, remarks: Remarks) -> None:
    """Warn if a table that was chosen by number has a comment or a row of data as its header."""
    if not layout.header:
        return
    last = layout.header[-1]
    written = next(row for row in text.outline.rows if row.line == last.line)
    twin = next((each for each in text.settled() if each.last_line == layout.last_line), layout)
    is_renamed = [row.cells for row in twin.header] != [row.cells for row in layout.header]
    if twin.first_line <= last.line or (is_renamed and written.text.lstrip().startswith("#")):
        remarks.doubts.append(
            f"The names come from line {last.line}, {excerpt(last.text, 30)}, and may not be the "
            f"columns' own. Without a number in {flag('table')}, that line is read otherwise."
        )


def _no_table(texts: Sequence[Text], name: str) -> DscenError:
    rows = [row for text in texts for row in text.outline.rows]
    if not rows:
        return DscenError(f"{name} is empty, or all of it is skipped. Check how it was made.")
    if rows[0].text.lstrip().startswith(("<", "{", "[")):
        return DscenError(
            f"{name} starts with {excerpt(rows[0].text)}: it is HTML, XML or JSON, and no table.\n"
            "If it is a download, fetch the raw file and not its page; else export it as CSV."
        )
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
