"""Scenarios as UTF-8 CSV text: just the table, with every digit."""

import csv
import io
import re
from collections.abc import Sequence
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from dscen.errors import DscenError
from dscen.io import Location
from dscen.io.destination import Output, has_detached_seal
from dscen.numerics.arrays import Floats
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
    frame = frame_of(scenarios)
    labels = frame.iloc[:, : list(frame).index(PROBABILITY)]
    numbers = map(_digits, [scenarios.weights, *scenarios.points.T])
    columns = [_cells(column) for _, column in labels.items()]
    columns.append(pc.binary_join_element_wise(*numbers, ",").to_pylist())
    header = [_text(str(name)) for name in frame]
    lines = (",".join(cells) + "\n" for cells in [header, *zip(*columns, strict=True)])
    with output.csv_written("".join(lines).encode("utf-8", "backslashreplace")):
        pass


def read(source: Location, metadata: None) -> dict[str, Any]:
    """Read the members in the table."""
    header = _header(source)
    if PROBABILITY not in header and PROBABILITY in re.split(r'[;\t"]', ";".join(header)):
        raise DscenError(
            f"{source} has semicolons or tabs between its cells, as some spreadsheets write them. "
            "Save it with commas between the cells and decimal points, or as Parquet."
        )
    # A panel named by mistake is refused, and not read first.
    frame = _table(source, header) if PROBABILITY in header else pd.DataFrame(columns=header)
    members = members_of(frame, str(source))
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


def _table(source: Location, header: list[str]) -> pd.DataFrame:
    """Read the cells below the header: labels as text, and numbers where a column has no other."""
    content, names = source.read() or b"", [str(place) for place in range(len(header))]
    # Other tools may leave out the last line's end, but dscen never does.
    if not content.endswith((b"\n", b"\r")) and has_detached_seal(source):
        raise DscenError(
            f"{source} ends within a line, so its last number may be cut short. Save the "
            "scenarios again, or if you have edited the file, end it with a line break."
        )
    texts = dict.fromkeys(names[: header.index(PROBABILITY)], pa.string())
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(content + b"\n"),
            pyarrow.csv.ReadOptions(
                use_threads=False,
                block_size=_HEADER_BYTES,
                column_names=names,
                skip_rows_after_names=1,
            ),
            pyarrow.csv.ParseOptions(newlines_in_values=True),
            pyarrow.csv.ConvertOptions(
                column_types=texts, null_values=[], true_values=[], false_values=[]
            ),
        )
    except pa.ArrowInvalid as error:
        raise DscenError(
            f"{source} cannot be read as a table ({error}). The file may be cut short, or not "
            "in UTF-8: save it again."
        ) from error
    frame = table.to_pandas().set_axis(header, axis=1)
    return frame[frame.ne("").any(axis=1)]  # Spreadsheets leave rows of empty cells.


def _digits(numbers: Floats) -> pa.Array:
    """Write the fewest digits that give each number back. Whole ones end in ".0", as floats."""
    texts = pa.array(numbers).cast(pa.string())
    is_whole = pc.utf8_is_decimal(pc.utf8_ltrim(texts, "-"))
    return pc.if_else(is_whole, pc.binary_join_element_wise(texts, "0", "."), texts)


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
