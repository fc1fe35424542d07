"""The syntax of a text: its separator and its quote, unless it is JSON and no table."""

import json
import re
from collections import Counter
from dataclasses import replace

import pyarrow as pa

from dscen.errors import DscenError
from dscen.phrases import excerpt
from dscen.sources.tables.cells import MISSING, counts_up, has_digit, is_number
from dscen.sources.tables.options import MOST_COLUMNS, TableOptions, flag, require_few_columns
from dscen.sources.tables.records import NO_SEPARATOR, Dialect

_SEPARATORS = ("\t", ";", "|", ",", " ")
"""The less often a character stands inside a cell, the earlier it comes."""
_SEARCHED_LINES, _SAMPLE_LINES, _SAMPLE_BYTES = 5000, 300, 2**17
_MARKUP = re.compile(rb'\s*(?:\{\s*"|\[\s*(?:[\[{]|[-\d.]+\s*,)|<[!?]|<html)')
"""The start of JSON, HTML or XML, whose commas and numbers would pass for a table's."""


def guess_dialect(head: bytes, options: TableOptions, name: str) -> Dialect:
    """Guess the separator and the quote from the first lines of a text."""
    if _MARKUP.match(head) and not (options.skip_rows or _has_table_below(head)):
        raise DscenError(
            f"{name} starts with {excerpt(head[:200].decode(errors='ignore'))}: it is JSON, HTML "
            "or XML, and no table.\nIf it is a download, fetch the raw file and not its page. Open "
            "kerchunk references as reference://::URL. Else convert it, as with pandas.read_json, "
            f"or leave out the lines above a table with {flag('skip_rows')}."
        )
    lines = _without_preamble(_sample(head, options.skip_rows or 0))
    for line in lines:
        _refuse_too_many_cells(line, name)
    quote = _guess_quote(lines) if options.quote is None else options.quote
    declared = re.match(rb'"?sep=([ -~\t])"?\s*\n', head)
    separator = options.separator or (declared and declared[1].decode())
    return _dialect(separator or _guess_separator(lines, quote, options), quote, lines)


def _has_table_below(head: bytes) -> bool:
    """Tell whether the text starts with a whole JSON value, and goes on with something else."""
    text = head.decode().strip()
    try:
        rest = text[json.JSONDecoder().raw_decode(text)[1] :].lstrip()
    except (ValueError, RecursionError):
        return False
    return bool(rest) and rest[0] != text[0]


def _refuse_too_many_cells(line: str, name: str) -> None:
    """Refuse an overlong line before it is cut into cells, which is slow for millions of them."""
    if len(line) > MOST_COLUMNS:
        unquoted = "".join(line.split('"')[::2])
        counts = [unquoted.count(mark) for mark in _SEPARATORS[:-1]]
        require_few_columns(max(counts) or len(unquoted.split(None, MOST_COLUMNS)), name)


def _sample(head: bytes, skipped: int) -> list[str]:
    """Return the first lines, and as many from further down in case those are all preamble."""
    *lines, rest = head.split(b"\n", skipped + _SEARCHED_LINES)
    size = len(head) - len(rest)
    lines = [line for line in lines[skipped:] if line.strip()]
    lines = [line for line in lines if not line.startswith(b"# ")] or lines
    count = max(4, min(_SAMPLE_LINES, _SAMPLE_BYTES * len(lines) // max(1, size)) // 2)
    later = lines[count :: max(1, len(lines) // count)]
    return [line.decode() + "\n" for line in lines[:count] + later]


def _without_preamble(lines: list[str]) -> list[str]:
    """Drop a block of comments at the top, but for its last line, which may be the header."""
    first = next((n for n, line in enumerate(lines[:3]) if line.startswith("#")), len(lines))
    end = next((n for n in range(first, len(lines)) if not lines[n].startswith("#")), None)
    is_above = end is not None and any(map(has_digit, lines[end:]))
    return lines[:first] + lines[end - 1 :] if end and is_above else lines


def _guess_quote(lines: list[str]) -> str:
    def uses(quote: str) -> int:
        cell = re.compile(rf"(?:^|[,;|\t ]){quote}[^{quote}]*{quote} *[,;|\t\n]")
        return sum(bool(cell.search(line)) for line in lines)

    singles = uses("'")
    in_header = bool(lines) and bool(re.fullmatch(r"(?:[,;|\t ]*'[^']*'){2,}\s*", lines[0]))
    return "'" if singles > uses('"') and (in_header or singles > len(lines) / 2) else '"'


def _dialect(separator: str, quote: str, lines: list[str]) -> Dialect:
    dialect = Dialect(separator, quote)
    edge = re.escape(separator)
    padding = re.compile(rf"(?:^|{edge}) +\0")
    padded = any(padding.search(re.sub(dialect.quoted, "\0", line)) for line in lines)
    return replace(dialect, padded=padded)


def _guess_separator(lines: list[str], quote: str, options: TableOptions) -> str:
    present = [mark for mark in _SEPARATORS if any(mark in line for line in lines)]
    fits = [_Fit(_dialect(mark, quote, lines), lines) for mark in present]
    if "\t" in present and fits[0].support and not fits[0].joins_numbers:
        fits = [fit for fit in fits if fit.separator != " "]
    best = max((fit.support for fit in fits), default=0)
    good = [fit for fit in fits if fit.support >= max(1, 0.8 * best)]
    if _is_one_column(lines, quote, good, options):
        return NO_SEPARATOR
    if not good:
        return next((mark for mark in present if mark != " "), NO_SEPARATOR)
    # Cutting "1,5;2,5" at its commas gives numbers too, but they cover less of the line.
    most = max(fit.covered for fit in good)
    headed = [fit for fit in good if fit.has_header]
    good = headed if len(headed) == 1 else [fit for fit in good if fit.covered >= most / 2]
    if [fit.separator for fit in good] == [",", " "] and good[1].covered > good[0].covered + 1.5:
        return " "
    return good[0].separator


class _Fit:
    """How much the lines look like a table when they are cut at one separator."""

    def __init__(self, dialect: Dialect, lines: list[str]):
        self.separator = dialect.separator
        rows = list(map(dialect.split, dialect.tidied(pa.array(lines, pa.string())).to_pylist()))
        numbers = [list(filter(is_number, row)) if len(row) > 1 else [] for row in rows]
        if self.separator == " ":
            numbers = [
                [] if _has_other_separator(line, dialect) else found
                for line, found in zip(lines, numbers, strict=True)
            ]
        data = [row for row, found in zip(rows, numbers, strict=True) if found]
        widths = Counter(map(len, data))
        # Several tables may have several widths, but prose has a new one on each line.
        self.support = sum(n for n in widths.values() if n >= max(widths.values()) / 4)
        if self.separator != " ":
            hollow = (row for row, found in zip(rows, numbers, strict=True) if not found)
            self.support += sum(len(row) in widths and row[-1] in MISSING for row in hollow)
        self.joins_numbers = any(map(_is_several_numbers, data[-1] if data else []))
        self.covered = sum(len(cell) for found in numbers for cell in found) / max(1, len(data))
        """The characters that numbers take up in a row."""
        above = rows[: rows.index(data[0])] if data else []
        self.has_words_above = bool(above)
        self.has_header = bool(above) and len(above[-1]) in widths
        self.counts_rows = len(data) > 2 and counts_up([row[0] for row in data[:4]], [1])


def _is_several_numbers(cell: str) -> bool:
    return " " in cell and not is_number(cell) and all(map(is_number, cell.split()))


def _has_other_separator(line: str, dialect: Dialect) -> bool:
    """Tell whether the line has a separator other than blanks.

    Blanks stand in dates and names, and so separate only where nothing else could.
    """
    words = re.sub(dialect.quoted, "", line).split()
    marked = (word for word in words if re.search("[,;|]", word))
    return any(word.endswith(",") or not is_number(word) for word in marked)


def _is_one_column(lines: list[str], quote: str, fits: list[_Fit], options: TableOptions) -> bool:
    """Tell whether each line is one number, even if that holds a comma or a space."""
    numbers = [line for line in lines if is_number(line.strip().strip(quote))]
    whole = len(numbers)
    if whole == 0 or any(whole < fit.support for fit in fits):
        return False
    if not fits or options.decimal == "," or options.thousands or whole > 1.2 * fits[0].support:
        return True
    if not any(fits[0].separator in line for line in numbers):
        return True
    if any(re.search(r",0[0-9]", line) for line in lines):
        return not fits[0].has_header
    return fits[0].has_words_above and not fits[0].has_header and not fits[0].counts_rows
