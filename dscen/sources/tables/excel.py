"""A workbook's sheets as rows of cells, among which a table is found as in any text."""

import datetime
import re
import tempfile
import zipfile
from collections.abc import Container, Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import islice
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dscen.errors import DscenError, import_extra, silenced
from dscen.sources.tables import files
from dscen.sources.tables.cells import TOTAL
from dscen.sources.tables.files import TableFile
from dscen.sources.tables.options import MOST_COLUMNS, TableOptions, require_small_workbook
from dscen.sources.tables.records import Records

_OLD_MAGIC = b"\xd0\xcf\x11\xe0"
_MIDNIGHT = "\x1d"
"""This stands for the time of a date, until it is known whether any cell has another."""
_UNKNOWN = "\x1e"
"""This stands for the result of a formula that was never computed."""
_UNCOMPUTED = re.compile(rb"(?:</f>|<f\b[^<>]*/>)(?:<v ?/>|<v></v>)?</c>")
_MOST_ROWS, _ROWS_AT_ONCE = 2**20, 2**10
_CELLS_AT_ONCE = 2**19
_OPTIONS = ("table", "na_values", "pivot", "n_outcomes", "decimal", "thousands")
_LAYOUT_OPTIONS = ("header_rows", "skip_rows", "skip_footer", "undated", "part")


def is_workbook(file: TableFile) -> bool:
    members = file.members
    if "xl/workbook.bin" in members or {"mimetype", "content.xml"} <= members.keys():
        raise DscenError(f"dscen does not read the format of {file.name}. Save it as .xlsx or CSV.")
    return file.magic.startswith(_OLD_MAGIC) or "[Content_Types].xml" in members


class Worksheet:
    """A sheet's cells as trimmed text, in Arrow arrays."""

    labels = ()

    def __init__(self, title: str, rows: Iterable[Sequence[Any]], name: str):
        self.title = title
        self.has_fractions = self._has_times = False
        self._first, self._width = MOST_COLUMNS, 0
        self._rows: list[pa.ListArray] = []
        self._uncomputed: list[Any] = []
        rows, n_rows, n_filled, size = iter(rows), 0, 0, 0
        while some := [self._cells(row) for row in islice(rows, _ROWS_AT_ONCE)]:
            self._rows.append(pa.array(some, pa.list_(pa.string())))
            n_rows, n_filled = n_rows + len(some), n_filled + sum(map(bool, some))
            if n_rows > _MOST_ROWS:
                raise ValueError(f"a sheet has more than {_MOST_ROWS:,} rows")
            # Shared strings and far-off cells make a sheet larger than its unpacked file.
            size += self._rows[-1].nbytes
            require_small_workbook(size + n_filled * self._width, name)

    def records(self, skipped: int) -> Iterator[Records]:
        """Yield the rows below the first `skipped`, each with all the columns that are used."""
        if not self._width:
            return
        rows, width = pa.chunked_array(self._rows), self._width - self._first
        # Dates get a time of day only if some cell has one.
        midnight = " 00:00:00" if self._has_times else ""
        step = max(1, _CELLS_AT_ONCE // width)
        for start in range(skipped, len(rows), step):
            some = rows[start : start + step].combine_chunks()
            padded = pc.list_slice(some, self._first, self._width, return_fixed_size_list=True)
            cells = pc.replace_substring(padded.flatten().fill_null(""), _MIDNIGHT, midnight)
            offsets = np.arange(0, len(cells) + 1, width, dtype=np.int32)
            yield Records.of_cells(pa.ListArray.from_arrays(offsets, cells), start + 1)

    def refuse_uncomputed(
        self, name: str, first: int, columns: Container[int], last: int | None
    ) -> None:
        """Refuse formulas without a stored result in these rows and columns, or just below."""
        for cell in self._uncomputed:
            is_within = first <= cell.row and (last is None or cell.row <= last + 1)
            if is_within and cell.column - 1 - self._first in columns:
                raise DscenError(
                    f"Cell {cell.coordinate} of {name} has a formula without a stored result.\n"
                    "Open the workbook in a spreadsheet program and save it, which computes it."
                )

    def _cells(self, row: Sequence[Any]) -> list[str]:
        cells = list(map(self._text, row))
        # The formulas of a total change no figure, since such a row is left out.
        if _UNKNOWN in cells and not any(re.search(TOTAL, cell) for cell in cells):
            self._uncomputed += [value for value in row if hasattr(value, "coordinate")]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            self._first = min(self._first, next(i for i, cell in enumerate(cells) if cell))
            self._width = max(self._width, len(cells))
        return [cell.replace(_UNKNOWN, "") for cell in cells] if _UNKNOWN in cells else cells

    def _text(self, value: Any) -> str:
        if isinstance(value, float):
            self.has_fractions |= not value.is_integer()
            return repr(value).removesuffix(".0")
        if isinstance(value, datetime.datetime):
            if value.time() == datetime.time():
                return f"{value.date()}{_MIDNIGHT}"
            self._has_times = True
        if hasattr(value, "coordinate"):
            return _UNKNOWN
        text = "" if value is None else str(value).strip()
        return text if text.isprintable() else "\n".join(text.splitlines())


def workbook_sheets(file: TableFile, options: TableOptions) -> list[Worksheet]:
    """Return the workbook's visible sheets, or the one that is named, beside the others' titles."""
    options.refuse_all_but(_OPTIONS + _LAYOUT_OPTIONS, f"the workbook {file.name}")
    require_small_workbook(sum(file.members.values()), file.name)
    read = _old_sheets if file.magic.startswith(_OLD_MAGIC) else _new_sheets
    sheets = []
    with _explained(file):
        for title, visible, rows in read(file):
            if title == options.table or (visible and not isinstance(options.table, str)):
                sheets.append(Worksheet(title, rows, file.name))
            elif isinstance(options.table, str):
                sheets.append(Worksheet(title, (), file.name))
    return sheets


@contextmanager
def _explained(file: TableFile) -> Iterator[None]:
    try:
        # They concern styles and extensions, and never the cells' values.
        with silenced(module="openpyxl"):
            yield
    except (DscenError, MemoryError):
        raise
    except Exception as error:
        # The libraries raise whatever their XML or record parsers meet.
        raise files.damaged(file.name, f"it is no readable workbook ({error})") from None


def _new_sheets(file: TableFile) -> Iterator[tuple[str, bool, Iterable[Sequence[Any]]]]:
    openpyxl = import_extra("openpyxl", extra="excel", purpose="An Excel workbook")
    with file.open() as stream:
        book = openpyxl.load_workbook(stream, read_only=True, data_only=True, keep_links=False)
        formulas = None
        if _may_lack_results(stream):
            formulas = openpyxl.load_workbook(stream, read_only=True, keep_links=False)
        for sheet in book.worksheets:
            # Some programs declare a wrong size, and the rows beyond it would be lost.
            sheet.reset_dimensions()
            rows = sheet.iter_rows(values_only=True)
            if formulas is not None:
                rows = _with_formulas(sheet, formulas[sheet.title])
            yield sheet.title, sheet.sheet_state == "visible", rows


def _may_lack_results(stream: IO[bytes]) -> bool:
    """Search quickly for formulas without a result, which spares most workbooks a second read."""
    with zipfile.ZipFile(stream) as archive:
        sheets = [name for name in archive.namelist() if name.startswith("xl/worksheets/")]
        for name in sheets:
            with archive.open(name) as member:
                if any(map(_UNCOMPUTED.search, files.read_chunks(member))):
                    return True
    return False


def _with_formulas(values: Any, formulas: Any) -> Iterator[Sequence[Any]]:
    """Yield the rows' values, with the cell itself for a formula without a result."""
    formulas.reset_dimensions()
    for row, written in zip(values.iter_rows(), formulas.iter_rows(), strict=True):
        # A formula that gave an empty text is marked as text.
        yield [
            formula
            if (formula.data_type, cell.data_type, cell.value) == ("f", "n", None)
            else cell.value
            for cell, formula in zip(row, written, strict=True)
        ]


def _old_sheets(file: TableFile) -> Iterator[tuple[str, bool, Iterable[Sequence[Any]]]]:
    xlrd = import_extra("xlrd", extra="excel", purpose="An .xls workbook")
    with file.open() as stream, tempfile.TemporaryFile("w") as log:
        book = xlrd.open_workbook(file_contents=stream.read(), logfile=log, ragged_rows=True)

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE:
            moment = xlrd.xldate_as_datetime(cell.value, book.datemode)
            return moment.time() if cell.value < 1 else moment
        if cell.ctype == xlrd.XL_CELL_BOOLEAN:
            return bool(cell.value)
        return None if cell.ctype == xlrd.XL_CELL_ERROR else cell.value

    for sheet in book.sheets():
        yield sheet.name, not sheet.visibility, (list(map(value, r)) for r in sheet.get_rows())
