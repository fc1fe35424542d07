"""A workbook's sheets as text, so that titles, headers and notes are found as in any table."""

import datetime
import re
import tempfile
import weakref
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import IO, Any

from dscen.errors import DscenError, import_extra, silenced, warn
from dscen.phrases import counted
from dscen.sources.tables import files
from dscen.sources.tables.files import Sheet, TableFile
from dscen.sources.tables.options import MOST_COLUMNS, WORKBOOK_BYTES, TableOptions

_OLD_MAGIC = b"\xd0\xcf\x11\xe0"
# Control characters, which `_text` keeps out of the cells.
_CELL_END, _BREAK, _MIDNIGHT = "\x1f", "\x1e", "\x1d"
_UNCOMPUTED = re.compile(rb"(?:</f>|<f\b[^<>]*/>)(?:<v ?/>|<v></v>)?</c>")
_MOST_ROWS = 2**20
_OPTIONS = ("table", "na_values", "pivot", "decimal", "thousands")
_LAYOUT_OPTIONS = ("header_rows", "skip_rows", "skip_footer", "undated", "part")


def is_workbook(file: TableFile) -> bool:
    members = file.members()
    if "xl/workbook.bin" in members or {"mimetype", "content.xml"} <= members.keys():
        raise DscenError(f"dscen does not read the format of {file.name}. Save it as .xlsx or CSV.")
    return file.magic.startswith(_OLD_MAGIC) or "[Content_Types].xml" in members


def workbook_sheets(file: TableFile, options: TableOptions) -> list[Sheet]:
    """Return the workbook's visible sheets, or only the one that the options name."""
    options.refuse_all_but(_OPTIONS + _LAYOUT_OPTIONS, f"the workbook {file.name}")
    _require_small(sum(file.members().values()), file.name)
    read = _old_sheets if file.magic.startswith(_OLD_MAGIC) else _new_sheets
    sheets = []
    with _explained(file):
        for title, visible, rows in read(file):
            if title == options.table or (visible and not isinstance(options.table, str)):
                sheets.append(_Rendered(rows, file.name).sheet(title, options))
            elif isinstance(options.table, str):
                sheets.append(Sheet(lambda: iter(()), title))
    return sheets


def _require_small(size: int, name: str) -> None:
    if size > WORKBOOK_BYTES:
        raise DscenError(
            f"{name} unpacks to more than {WORKBOOK_BYTES >> 30} GiB, which is the limit "
            "for a workbook.\nSave the sheet as CSV, which has no such limit."
        )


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
                rows = _explaining_gaps(sheet, formulas[sheet.title], file.name)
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


def _explaining_gaps(values: Any, formulas: Any, name: str) -> Iterator[Sequence[Any]]:
    """Yield the rows, and warn at once of formulas without results, which may leave no table."""
    formulas.reset_dimensions()
    first, count = "", 0
    for row, written in zip(values.iter_rows(), formulas.iter_rows(), strict=True):
        for cell, formula in zip(row, written, strict=True):
            # A formula that gave an empty text is marked as text.
            if formula.data_type == "f" and cell.value is None and cell.data_type == "n":
                first, count = first or formula.coordinate, count + 1
        yield [cell.value for cell in row]
    if count:
        warn(
            f'The sheet "{values.title}" in {name} has {counted(count, "formula")} without a '
            f"stored result, from cell {first}; such cells are read as missing. Open the workbook "
            "in a spreadsheet program and save it, which computes them."
        )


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


class _Rendered:
    """A sheet's rows, kept until it is known which columns they use."""

    def __init__(self, rows: Iterable[Sequence[Any]], name: str):
        n_filled = 0
        self._file = tempfile.SpooledTemporaryFile(2**26)  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self._first, self._width = MOST_COLUMNS, 0
        self._has_fractions = self._has_times = False
        for number, row in enumerate(rows):
            if number == _MOST_ROWS:
                raise ValueError(f"a sheet has more than {_MOST_ROWS:,} rows")
            cells = list(map(self._text, row))
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                self._first = min(self._first, next(i for i, cell in enumerate(cells) if cell))
                self._width = max(self._width, len(cells))
                n_filled += 1
            self._file.write(_CELL_END.join(cells).replace("\n", _BREAK).encode() + b"\n")
            # Shared strings and far-off cells make a sheet larger than its unpacked file.
            _require_small(self._file.tell() + n_filled * self._width, name)

    def sheet(self, title: str, options: TableOptions) -> Sheet:
        settled = {"separator": ",", "quote": '"', "encoding": "utf-8"}
        if self._has_fractions:
            if options.decimal == "," or options.thousands == ".":
                raise DscenError(
                    f'The sheet "{title}" stores numbers as numbers, so --decimal and --thousands '
                    "do not apply to it. Leave them out."
                )
            settled["decimal"] = "."
        return Sheet(self._chunks, title, settled)

    def _chunks(self) -> Iterator[bytes]:
        self._file.seek(0)
        # Dates get a time of day only if some cell has one.
        midnight = " 00:00:00" if self._has_times else ""
        while lines := self._file.readlines(max(1, files.CHUNK_BYTES // (1 + self._width // 8))):
            text = "".join(self._padded(line.decode()) for line in lines)
            yield text.replace(_BREAK, "\n").replace(_MIDNIGHT, midnight).encode()

    def _padded(self, line: str) -> str:
        if line == "\n":
            return line
        cells = line[:-1].split(_CELL_END)
        return ",".join(cells[self._first :]) + "," * (self._width - len(cells)) + "\n"

    def _text(self, value: Any) -> str:
        if isinstance(value, float):
            self._has_fractions |= not value.is_integer()
            return repr(value).removesuffix(".0")
        if isinstance(value, datetime.datetime):
            if value.time() == datetime.time():
                return f"{value.date()}{_MIDNIGHT}"
            self._has_times = True
        text = "" if value is None else str(value).strip()
        if not text.isprintable():
            text = "\n".join(text.replace(_CELL_END, " ").splitlines())
        if "," in text or '"' in text or "\n" in text:
            return '"' + text.replace('"', '""') + '"'
        return text
