"""Which character separates the cells, and which one quotes them."""

import re
from collections import Counter
from dataclasses import replace

import pyarrow as pa

from dscen.tables import limits
from dscen.tables.cells import NumberStyle, is_number
from dscen.tables.options import TableOptions
from dscen.tables.records import NO_SEPARATOR, Dialect

_SEPARATORS = ("\t", ";", "|", ",", " ")
"""The less often a character stands inside a cell, the earlier it comes."""
_SAMPLE_LINES, _SAMPLE_BYTES = 300, 2**18


def guess_dialect(head: bytes, options: TableOptions, name: str) -> Dialect:
    """From the first lines of a text."""
    lines = _sample(head, options.skip_rows or 0)
    # Before any line is cut up, so that a line of millions of cells is refused at once.
    widest = max((line.count(mark) for line in lines for mark in _SEPARATORS[:-1]), default=0)
    limits.require_few_columns(widest // 3, name)
    quote = _guess_quote(lines) if options.quote is None else options.quote
    declared = re.match(rb'"?sep=([ -~\t])"?\s*\n', head)
    separator = options.separator or (declared and declared[1].decode())
    return _dialect(separator or _guess_separator(lines, quote, options), quote, lines)


def _sample(head: bytes, skipped: int) -> list[str]:
    """The first lines, and as many from further down in case those are all preamble."""
    lines = [line for line in head.split(b"\n")[skipped:] if line.strip()]
    lines = [line for line in lines if not line.startswith(b"# ")] or lines
    count = max(4, min(_SAMPLE_LINES, _SAMPLE_BYTES * len(lines) // max(1, len(head))) // 2)
    rest = lines[count :: max(1, len(lines) // count)]
    return [line.decode() + "\n" for line in lines[:count] + rest]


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
    tables = {}
    for separator in _SEPARATORS:
        if any(separator in line for line in lines):
            dialect = _dialect(separator, quote, lines)
            tidied = dialect.tidied(pa.array(lines, pa.string())).to_pylist()
            tables[separator] = [dialect.split(line) for line in tidied]
    fits = {separator: _Fit(rows) for separator, rows in tables.items()}
    best = max((fit.support for fit in fits.values()), default=0)
    good = [separator for separator, fit in fits.items() if fit.support >= max(1, 0.8 * best)]
    if _is_one_column(lines, quote, [fits[separator] for separator in good], options):
        return NO_SEPARATOR
    if not good:
        return next((separator for separator in fits if separator != " "), NO_SEPARATOR)
    if good[0] == "," and " " in good and fits[" "].is_clean and not fits[","].is_clean:
        return " "
    headed = [separator for separator in good if fits[separator].has_header and separator != " "]
    # "1,5;2,5" under "a, b;c, d" fits commas too, so a header breaks only a real tie.
    return headed[0] if headed and fits[good[0]].numbers < fits[headed[0]].numbers / 2 else good[0]


class _Fit:
    """How much the lines look like a table when they are cut at one separator."""

    def __init__(self, rows: list[list[str]]):
        numeric = [len(row) > 1 and any(map(is_number, row)) for row in rows]
        data = [row for row, is_data in zip(rows, numeric, strict=True) if is_data]
        widths = Counter(map(len, data))
        # Several tables may have several widths, but prose has a new one on each line.
        self.support = sum(n for n in widths.values() if n >= max(widths.values()) / 4)
        self.numbers = sum(sum(map(is_number, row)) for row in data)
        self.is_clean = all(" " not in cell for row in data for cell in row)
        above = rows[: numeric.index(True)] if data else []
        self.has_header = bool(above) and len(above[-1]) in widths
        self.counts_rows = len(data) > 2 and all(
            row[0] == str(number) for number, row in enumerate(data[:4], 1)
        )
        self.has_words_above = bool(above)


def _is_one_column(lines: list[str], quote: str, fits: list[_Fit], options: TableOptions) -> bool:
    """Whether each line is one number, even if that holds a comma or a space."""
    cells = pa.array([line.strip().strip(quote) for line in lines], pa.string())
    whole = int((NumberStyle(".").admits(cells) | NumberStyle(",").admits(cells)).sum())
    if whole == 0 or any(whole < fit.support for fit in fits):
        return False
    if not fits or options.decimal == "," or options.thousands:
        return True
    fit = fits[0]
    if whole > 1.2 * fit.support:
        return True
    return fit.has_words_above and not fit.has_header and not fit.counts_rows
