"""Which rows above a table's figures are its header, and what they call the columns."""

import re
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise

import numpy as np

from dscen.engine.panel.names import unique_names
from dscen.errors import DscenError
from dscen.numerics.arrays import Floats
from dscen.phrases import excerpt, listing
from dscen.sources.tables.cells import MISSING, has_digit, is_number
from dscen.sources.tables.options import flag
from dscen.sources.tables.outline import Body, Row, are_years, is_prose
from dscen.sources.times.column_names import DATE_NAME

_UNNAMED = re.compile(r"Unnamed: \d+(?:_level_\d+)?")
_DECIMALS = re.compile(r"[.,](\d+)")
_DASHES = re.compile(r"(?i)(?:units?|einheit)?[:\s]*[-–—][-–—\s]*")
_UNIT = re.compile(
    r"[(\[].*|.*[%°^].*|[^/]{0,4}/[^/]{1,4}|deg.*|units?:?|-+|yr|mo|dy|hr|mn|min|sec|nmi|ft|pp[mb]"
    r"|[nµumckhMG]?(?:m|s|g|K|Pa|bar|W|Wh|J|V|Hz)[23]?"
)
_SENTENCE = re.compile(r"\s(?:the|is|are|was|were|=|from(?!\s+to\b))\s|:$")
_PHRASE = re.compile(r"\s(?:of|in|for|by|and|with|at|on|per)\s|^[^.]*[^\W\d]{4}\.$")
"""A name may be one, as "Price in EUR" is, but not where blanks separate the names."""
_UNLIKELY_ASCENT = 6
"""So many numbers rise by chance in one row of 720."""


def names_by_figures(row: Row, body: Body, *, strictly: bool) -> bool:
    """Tell whether a row that holds figures, such as years or maturities, is a header all the same.

    `strictly` asks for more than a word among numbers, which may be a fault in a row of data.
    """
    if len(row.cells) != body.width:
        return False
    figures = [row.cells[position] for position in body.numeric]
    if are_years(list(filter(is_number, row.cells))) and not body.holds_years():
        return True
    words = body.words_in(row)
    new_start = body.has_pattern and not has_digit(row.cells[0])
    if strictly:
        return (new_start and 0 not in body.numeric) or len(words) > 1
    if words or (new_start and (0 not in body.numeric or body.has_row_names())):
        return True
    figures = figures[1:] if row.cells[0] == "" and 0 in body.numeric else figures
    if not figures or not all(cell.isdecimal() and len(cell) < 10 for cell in figures):
        return False
    numbers = list(map(int, figures))
    below = [[cells[p] for p in body.numeric] for cells in zip(*body.columns, strict=True)]
    fractions = not any(all(cell.lstrip("-").isdecimal() for cell in cells) for cells in below)
    if numbers == list(range(len(numbers))):
        return fractions or row.cells[0] == "" or (len(numbers) > 2 and len(below) > 4)
    rising = len(numbers) > 2 and all(a < b for a, b in pairwise(numbers))
    return rising and fractions and len(below) > 4


def _numbers_in(row: Row, body: Body) -> Floats:
    with suppress(ValueError, IndexError):
        return np.array([float(row.cells[at].replace(",", ".")) for at in body.numeric])
    return np.full(len(body.numeric), np.nan)


def split_header(above: list[Row], body: Body) -> tuple[list[Row], list[Row]]:
    """Find the header among the rows above the figures, and the rows of gaps below it."""
    header, gaps = _plain_header(above, body)
    if all(map(_holds_units, header)):
        header = (
            _commented_header([row for row in above if row not in header + gaps], body) or header
        )
    if header and gaps and _DASHES.fullmatch(" ".join(gaps[0].cells)):
        # Dashes right below the names say that the columns have no units.
        header, gaps = [*header, gaps[0]], gaps[1:]
    return header, gaps


def _plain_header(above: list[Row], body: Body) -> tuple[list[Row], list[Row]]:
    rows = [row for row in above if not row.is_comment]
    end = len(rows)
    while end > 1 and (body.could_hold(rows[end - 1]) or _is_named_gap(rows[end - 1], body)):
        end -= 1
    if end > 1 and rows[end - 1].filled == 1 < body.filled and body.is_title(rows[end - 1]):
        # Below a header of several rows, pandas names the index on a row of its own.
        padded = len(rows[end - 1].cells) == body.width or rows[0].dialect.separator == " "
        named = padded and body.could_be_named_by(rows[end - 2])
        start = end - 2 if named else end - 1
    elif end > 1 and _names_labels(rows[end - 1], rows[end - 2], body):
        start = end - 2
    else:
        start = end - 1
    if not rows or not body.could_be_named_by(rows[start]):
        are_gaps = all(row.cells[0] in MISSING and body.could_hold(row) for row in rows)
        return [], rows if are_gaps else []
    if body.could_hold(rows[start]) and all(cell in MISSING for cell in rows[start].cells):
        return [], rows[start:]
    while (
        start
        and not rows[start].after_blank
        and _is_header_above(rows[start - 1], rows[start], body)
    ):
        start -= 1
    return rows[start:end], rows[end:]


def _is_named_gap(row: Row, body: Body) -> bool:
    """Tell whether a row just below a header is data without numbers, whatever its label says."""
    return not body.has_pattern and not row.after_blank and body.fits_without_words(row)


def _is_header_above(upper: Row, lower: Row, body: Body) -> bool:
    """Tell whether the upper row is more of the header, and no title with commas."""
    spaced = f"{upper.dialect.delimiter} "
    prose = spaced in upper.text and spaced not in lower.text
    prose |= upper.dialect.separator == " " and not all(map(_is_unit, lower.cells[1:]))
    same = len(upper.cells) == len(lower.cells) > 1
    return same and not prose and not body.is_title(upper)


def _commented_header(above: list[Row], body: Body) -> list[Row]:
    """Find the names in the last comment, as NumPy writes them, or above a comment of units."""
    worded = [row for row in above if re.search(r"\w", row.text)][-2:]
    lines = [without_hash(row) for row in worded if row.text.lstrip().startswith("#")]
    if len(lines) == 2 and _holds_units(lines[1]) and _are_names(lines[0], body):
        return lines[1:] if _holds_units(lines[0]) else lines[:1]
    is_last = bool(lines) and lines[-1].line == worded[-1].line
    return lines[-1:] if is_last and _are_names(lines[-1], body) else []


def without_hash(comment: Row) -> Row:
    text = re.sub(r"^\s*#[# ]*\t?", "", comment.text)
    return replace(comment, text=text or "\n", is_comment=False, was_comment=True)


def _are_names(row: Row, body: Body) -> bool:
    """Tell whether a comment has a name for each column, and is neither a row nor a sentence."""
    if len(row.cells) < body.filled or row.filled > body.width or is_prose(row.cells[0]):
        return False
    if any(map(is_number, row.cells)) and body.could_hold(row):
        return names_by_figures(row, body, strictly=False) or may_name_columns(row, body)
    # Any sentence of the right length fits between blanks, or where it has a comma.
    separator, text = row.dialect.separator, row.text.rstrip()
    if separator == " ":
        return not (_SENTENCE.search(text) or _PHRASE.search(text))
    return not (f"{separator} " in text and _SENTENCE.search(text))


def _holds_units(row: Row) -> bool:
    cells = [cell for cell in row.cells if cell]
    return 2 * sum(bool(_UNIT.fullmatch(cell)) for cell in cells) >= len(cells)


def column_names(header: list[Row], body: Body, name: str, notes: list[str]) -> list[str]:
    """Return one name for each column; an empty one where the header has none."""
    if not header:
        notes.append("There is no header, so the columns are numbered from x0.")
        return [""] * body.width
    levels = [_aligned(header[0], body, name)]
    for row in header[1:]:
        is_short = row is header[-1] and row.filled < body.filled
        if is_short and (row.filled == 1 or _names_labels(row, header[-2], body)):
            levels.append((row.cells + [""] * body.width)[: body.width])
        else:
            levels.append(_aligned(row, body, name))
    if len(header) > 1 and _names_labels(header[-1], header[-2], body):
        count = header[-1].filled
        own = levels[0][count:]
        # Where the first row tells the columns apart, those below it only describe them.
        upper = levels[:1] if all(own) and len(set(own)) == len(own) else levels[:-1]
        levels = [levels[-1], *([""] * count + level[count:] for level in upper)]
    elif len(levels) > 1:
        levels = _merged_levels(levels)
    if len(levels) > 1:
        notes.append(f"The header has {len(header)} rows, from line {header[0].line}.")
    names = ["/".join(dict.fromkeys(filter(None, cells))) for cells in zip(*levels, strict=True)]
    numbered = iter(unique_names(filter(None, names)))
    unique = [next(numbered) if given else "" for given in names]
    if renamed := [new for new, old in zip(unique, names, strict=True) if new != old]:
        notes.append(f"Repeated column names were numbered: {listing(renamed)}.")
    return unique


def may_name_columns(first: Row, body: Body) -> bool:
    """Tell whether a row's numbers rise, as maturities do, and are unlike the rows below it."""
    rows = [first, *(r for r in body.rows if r.line > first.line and len(r.cells) == body.width)]
    numbers = np.array([_numbers_in(row, body) for row in rows])
    rises = np.asarray((np.diff(numbers) > 0).all(axis=1) & (numbers >= 0).all(axis=1))
    if len(rows) < 3 or len(body.numeric) < 3 or not rises[0]:
        return False
    if len(body.numeric) >= _UNLIKELY_ASCENT and rises[1:].mean() < 0.5:
        return True
    decimals = [len("".join(_DECIMALS.findall(" ".join(row.cells)))) for row in rows]
    low, high = np.fmin.reduce(numbers[1:]), np.fmax.reduce(numbers[1:])
    gap, steps = np.maximum(low - numbers[0], numbers[0] - high), np.diff(numbers, axis=0)
    # A trend, too, puts the first row outside the range of the others.
    is_trend = (steps > 0).all(axis=0) & (gap <= steps[1:].max(axis=0))
    is_apart = (gap > (high - low) / 4) & ~is_trend
    return decimals[0] < 0.75 * min(decimals[1:]) or bool(is_apart.mean() > 0.5)


def _names_labels(row: Row, above: Row, body: Body) -> bool:
    """Tell whether a row names only the first few columns, which the row above leaves blank."""
    count = row.filled
    is_free = len(above.cells) >= body.filled and not any(above.cells[1:count])
    has_names = all(cell and not is_number(cell) for cell in row.cells[:count])
    return 1 < count < body.filled and has_names and is_free and all(above.cells[count : count + 1])


def is_one_name_short(header: list[Row], body: Body) -> bool:
    """Tell whether the header lacks a name, and nothing shows that it is that of the labels."""
    if not header or len(header[0].cells) >= body.filled or body.has_row_names():
        return False
    # Whole numbers at the end may be the decimals of a comma that was taken for a separator.
    whole = all(cell.isdecimal() for cell in body.columns[-1])
    return 0 in body.numeric or (whole and header[0].dialect.separator == ",")


def _aligned(row: Row, body: Body, name: str) -> list[str]:
    """Return the row's names in their columns. If it is one short, the first has none."""
    cells = ["" if _UNNAMED.fullmatch(cell) else cell for cell in row.cells]
    if row.filled <= body.width and len(cells) >= body.filled:
        return (cells + [""] * body.width)[: body.width]
    if len(cells) != body.filled - 1 or DATE_NAME.fullmatch(cells[0]):
        raise misfit_header(row, body, name)
    return ["", *cells] + [""] * (body.width - body.filled)


def misfit_header(row: Row, body: Body, name: str) -> DscenError:
    return DscenError(
        f"Line {row.line} of {name}, {excerpt(row.text)}, has {len(row.cells):,} cells, but the "
        f"rows below it have {body.width:,}.\nIf it is a title, pass 0 to {flag('header_rows')}. "
        f"If it is the header, check {flag('separator')}, and that no number holds that character."
    )


def _merged_levels(levels: list[list[str]]) -> list[list[str]]:
    """Return the rows of a header, such that joining each column's cells gives its name."""
    *upper, last = levels
    if last[0] and not any(last[1:]):
        return [last, *(["", *level[1:]] for level in _merged_levels(upper))] if upper else [last]
    if upper and all(cell in MISSING for cell in last):
        return _merged_levels(upper)
    named = [cell for cell in last[1:] if cell]
    sufficient = len(set(named)) == len(last) - 1 and not all(map(_is_unit, named))
    merged = []
    for level in upper:
        if all(level[1:]):
            merged.append(level)
        elif not sufficient:
            merged.append(_spread(level, last))
    return [*merged, ["" if cell == "-" and merged else cell for cell in last]]


def _spread(level: list[str], last: list[str]) -> list[str]:
    """Repeat a merged cell's text, which a spreadsheet writes into its first column alone."""
    spread = list(level)
    # The first cell names the row itself, unless the columns come in like sets from the start.
    first = 1 if last[0] and last[0] in last[1:] else 2
    for position in range(first, len(level)):
        if last[position]:
            spread[position] = spread[position] or spread[position - 1]
    return spread


def _is_unit(cell: str) -> bool:
    return cell.startswith(("(", "["))
