"""Scenarios as UTF-8 CSV text: just the table, with every digit."""

import csv
import io
import re
from collections.abc import Sequence
from typing import Any

import pandas as pd

from dscen.errors import DscenError
from dscen.io import Location
from dscen.io.destination import Output
from dscen.results.label_text import guessed_labels, label_cells
from dscen.results.members import Members
from dscen.results.table import PROBABILITY, ROW, column_name, frame_of, members_of

# Text that already has the guarding apostrophe gets another, so that one can always be taken off.
_FORMULA = re.compile(r"'*(?:[\t\r\n]|\s*[=+\-@＝＋－＠])")
# Some spreadsheets also start a new cell at a semicolon or a tab.
_NEEDS_QUOTES = re.compile(r'[",;\t\r\n]')
_HEADER_BYTES = 2**23


def write(scenarios: Members, output: Output, metadata: Any) -> None:
    """Write the table, and its seal beside it. There is no room for the metadata."""
    columns = [[_text(str(name)), *_cells(column)] for name, column in frame_of(scenarios).items()]
    lines = (",".join(cells) + "\n" for cells in zip(*columns, strict=True))
    with output.csv_written("".join(lines).encode("utf-8", "backslashreplace")):
        pass


def read(source: Location, metadata: None) -> dict[str, Any]:
    """Read the members in the table."""
    header, records = _header(source), []
    if PROBABILITY in header:  # A panel named by mistake is refused, and not read first.
        text = io.StringIO((source.read() or b"").decode("utf-8-sig"), newline="")
        records = [record for record in csv.reader(text, strict=True) if record][1:]
    for number, record in enumerate(records, start=1):
        if len(record) != len(header):
            raise DscenError(
                f"Scenario {number} in {source} has {len(record)} cells, but the header has "
                f"{len(header)}. The file may be cut short: save it again."
            )
    members = members_of(pd.DataFrame(records, columns=header, dtype=object), str(source))
    labels = {name: _label(column.tolist()) for name, column in members["labels"].items()}
    return members | {"labels": pd.DataFrame(labels)}


def read_metadata(source: Location) -> None:
    """A CSV file holds nothing but the table."""


def has_layout(source: Location) -> bool:
    """Tell whether the table is laid out just as a result. A CSV file has no mark of its maker."""
    first = _header(source, length=64)[:1]  # Every CSV panel is asked, so little is read at first.
    if first not in ([ROW], [PROBABILITY]) or PROBABILITY not in _header(source)[:-1]:
        return False
    members = read(source, None)
    rows, weights = members["rows"], members["weights"]
    if rows is None:  # With uneven probabilities, this is likelier the user's own table.
        return bool(weights.min() == weights.max())
    return bool(rows.dtype.kind in "iu" and rows[0] >= 0 and (rows[1:] >= rows[:-1]).all())


def has_variables(target: Location, variables: Sequence[str] | None) -> bool:
    """Tell whether the header is that of scenarios, with these variables if they are known."""
    header = _header(target)
    found = header[header.index(PROBABILITY) + 1 :]
    return variables is None or found == list(map(column_name, variables))


def _header(source: Location, length: int = _HEADER_BYTES) -> list[str]:
    start = (source.read(length=length) or b"").decode("utf-8-sig", "replace")
    return [_unguarded(name) for name in next(csv.reader(io.StringIO(start, newline="")), [])]


def _cells(column: pd.Series) -> list[str]:
    cells = [cell or "" for cell in label_cells(column)]
    return cells if column.dtype.kind in "iuf" else [_text(cell) for cell in cells]


def _text(cell: str) -> str:
    guarded = f"'{cell}" if _FORMULA.match(cell) else cell
    return '"' + guarded.replace('"', '""') + '"' if _NEEDS_QUOTES.search(guarded) else guarded


def _unguarded(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell


def _label(cells: list[str]) -> pd.Series:
    texts = [_unguarded(cell) or None for cell in cells]
    column = guessed_labels(texts)
    was_guarded = any(cell.startswith("'") for cell in cells)
    return pd.Series(texts) if was_guarded and column.dtype.kind in "iuf" else column
