"""Which rows above a table's figures are its header, and what they call the columns."""

import re
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise

from dscen.engine.panel.names import unique_names
from dscen.errors import DscenError
from dscen.phrases import excerpt, listing
from dscen.sources.remarks import Remarks
from dscen.sources.tables.cells import MISSING, has_digit, is_number
from dscen.sources.tables.options import flag
from dscen.sources.tables.outline import Body, Row, are_years, is_prose
from dscen.sources.times.column_names import DATE_NAME
from dscen.sources.times.grammar import is_date_in_digits

_UNNAMED = re.compile(r"Unnamed: \d+(?:_level_\d+)?")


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


def ascends(row: Row, body: Body) -> bool:
    """Tell whether the row's numbers rise, as maturities or quantiles would."""
    with suppress(ValueError, IndexError):
        numbers = [float(row.cells[position].replace(",", ".")) for position in body.numeric]
        return len(numbers) > 2 and all(0 <= a < b for a, b in pairwise(numbers))
    return False


def _may_be_names(body: Body) -> bool:
    """Tell whether the first row alone ascends."""
    first, *others = (ascends(row, body) for row in body.rows)
    return first and 2 * sum(others) < len(others)


def is_like_data(row: Row, body: Body) -> bool:
    """Tell whether nothing about a row with figures suggests a header."""
    if not (row.has_figure and row.cells[0] and body.is_gap(row)):
        return False
    if is_date_in_digits(row.cells[0]):
        return True
    rows = [each for each in [row, *body.rows] if len(each.cells) == body.width]
    whole = [all(each.cells[at].isdecimal() for at in body.numeric) for each in rows]
    differs = whole[0] and not any(whole[1:])
    stands_out = differs or _may_be_names(Body([row, *body.rows]))
    return not (stands_out or names_by_figures(row, body, strictly=False))


def split_header(above: list[Row], body: Body) -> tuple[list[Row], list[Row]]:
    """Find the header among the rows above the figures, and the rows of gaps below it."""
    rows = [row for row in above if not row.is_remark]
    end = len(rows)
    while end > 1 and (body.is_gap(rows[end - 1]) or _is_named_gap(rows[end - 1], body)):
        end -= 1
    if end > 1 and rows[end - 1].filled == 1 < body.filled and body.is_title(rows[end - 1]):
        # Below a header of several rows, pandas names the index on a row of its own.
        padded = len(rows[end - 1].cells) == body.width or rows[0].dialect.separator == " "
        named = padded and body.could_be_named_by(rows[end - 2])
        start = end - 2 if named else end - 1
    else:
        start = end - 1
    if not rows or not body.could_be_named_by(rows[start]):
        if rows and all(row.cells[0] in MISSING and body.is_gap(row) for row in rows):
            return [], rows
        return _commented_header(above, body), []
    if body.is_gap(rows[start]) and all(cell in MISSING for cell in rows[start].cells):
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
    """Find a header that is written as a comment, as NumPy writes it."""
    if not above or above[-1].is_aside or not above[-1].text.lstrip().startswith("#"):
        return []
    last = above[-1]
    for row in (replace(last, text=last.text.lstrip("# \t")), last):
        if len(row.cells) == body.width and (row.cells[0] == "#" or not is_prose(row.cells[0])):
            return [row]
    return []


def column_names(header: list[Row], body: Body, name: str, remarks: Remarks) -> list[str]:
    """Return one name for each column; an empty one where the header has none."""
    if not header:
        remarks.notes.append("There is no header, so the columns are numbered from x0.")
        return [""] * body.width
    levels = [_aligned(header[0], body, name, remarks)]
    for row in header[1:]:
        names_index = row.filled == 1 and row is header[-1]
        spare = [""] * (body.width - 1)
        levels.append([row.cells[0], *spare] if names_index else _aligned(row, body, name, remarks))
    if len(levels) > 1:
        levels = _merged_levels(levels)
        remarks.notes.append(f"The header has {len(header)} rows, from line {header[0].line}.")
    names = ["/".join(dict.fromkeys(filter(None, parts))) for parts in zip(*levels, strict=True)]
    numbered = iter(unique_names(filter(None, names)))
    unique = [next(numbered) if given else "" for given in names]
    if renamed := [new for new, old in zip(unique, names, strict=True) if new != old]:
        remarks.notes.append(f"Repeated column names were numbered: {listing(renamed)}.")
    return unique


def doubt_headerless(body: Body, remarks: Remarks) -> None:
    first = body.rows[0]
    if _may_be_names(body):
        remarks.doubts.append(
            f"Line {first.line}, {excerpt(first.text, 30)}, was read as data. If it names the "
            f"columns, pass 1 to {flag('header_rows')}."
        )
    if body.width == 2 and all(is_number(row.text.strip()) for row in body.rows):
        remarks.doubts.append(
            f"Lines such as {excerpt(first.text)} were read as two numbers. If each is one, pass "
            f'"," to {flag("decimal")}.'
        )


def _aligned(row: Row, body: Body, name: str, remarks: Remarks) -> list[str]:
    cells = ["" if _UNNAMED.fullmatch(cell) else cell for cell in row.cells]
    if row.filled <= body.width and len(cells) >= body.filled:
        return (cells + [""] * body.width)[: body.width]
    if len(cells) != body.filled - 1 or DATE_NAME.fullmatch(cells[0]):
        raise misfit_header(row, body, name)
    one_short = "The header is one name short, so the first column was taken to label the rows."
    # Whole numbers at the end may be the decimals of a comma that was taken for a separator.
    whole = all(cell.isdecimal() for cell in body.columns[-1]) and row.dialect.separator == ","
    if body.has_row_names() or (0 not in body.numeric and not whole):
        remarks.notes.append(one_short)
    else:
        remarks.doubts.append(f"{one_short} If another name is lacking, add it to the header.")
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
    for position in range(2, len(level)):
        if last[position]:
            spread[position] = spread[position] or spread[position - 1]
    return spread


def _is_unit(cell: str) -> bool:
    return cell.startswith(("(", "["))
