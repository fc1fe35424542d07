"""Turning a chunk of records into typed columns, and checking the guesses against it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from dscen.errors import DscenError
from dscen.numerics.arrays import Floats
from dscen.phrases import excerpt
from dscen.sources.tables.cells import MissingMarks, NumberStyle, matches, unflagged
from dscen.sources.tables.guessing.columns import EMPTY, TEXT, Kind
from dscen.sources.tables.guessing.evidence import gather_evidence
from dscen.sources.tables.guessing.undated import Dates
from dscen.sources.tables.options import flag
from dscen.sources.tables.pieces import LINE
from dscen.sources.tables.records import Records
from dscen.sources.tables.text import TextTable

_PROBED_CELLS = 64
_MANY_COLUMNS = 1000


class WrongGuess(Exception):
    """The rows contradict what was guessed from a sample of them."""


@dataclass(frozen=True)
class Parser:
    """Parses the records of one table. Each mapping is keyed by a column's position."""

    table: TextTable
    styles: Mapping[int, NumberStyle]
    """The columns of numbers. The others stay text."""
    formatted: frozenset[int]
    """The columns of numbers that Arrow's reader could not convert by itself."""
    booleans: frozenset[int]
    """The columns of numbers that hold True and False."""
    unconfirmed: Mapping[int, Kind]
    """The columns whose guess more rows may overturn."""
    required: frozenset[int]
    """The columns that can only be numbers."""
    missing: MissingMarks
    dates: tuple[int, Dates] | None
    """The label that every row should have a date in."""
    flagged: dict[int, str] = field(default_factory=dict)
    """Gathers a cell from each column in which figures lose their flag letters."""

    def parse(self, records: Records) -> tuple[pa.Table, Records]:
        """Return the rows, and the labels of those among them that lack a date."""
        columns = self._read(records)
        undated = Records(pa.array([], pa.string()), records.lines[:0])
        if self.dates:
            label, dates = self.dates
            lacking = dates.lacking(columns[label])
            if lacking.any():
                undated = Records(columns[label], records.lines).where(lacking)
            if lacking.any() and self.table.text.options.undated == "drop":
                columns = {position: cells.filter(~lacking) for position, cells in columns.items()}
                records = records.where(~lacking)
        return self._typed(columns, records), undated

    def _typed(self, columns: dict[int, pa.Array], records: Records) -> pa.Table:
        for position, cells in columns.items():
            if position in self.styles:
                values = self._numbers(position, cells, records)
                columns[position] = pa.array(self._missing(position).blanked(values))
            elif position in self.unconfirmed and len(cells):
                self._confirm(cells, self.unconfirmed[position], self._missing(position))
        return pa.table([*columns.values(), records.lines], [*self.table.names, LINE])

    def _missing(self, position: int) -> MissingMarks:
        return self.missing.of(self.table.names[position])

    def _read(self, records: Records) -> dict[int, pa.Array]:
        marks = [style.decimal for style in self.styles.values()]
        decimal = "," if marks.count(",") > marks.count(".") else "."
        decimal = "." if decimal == self.table.text.dialect.delimiter else decimal
        types = dict.fromkeys(range(len(self.table.names)), pa.string())
        quick = {None: pa.int64(), decimal: pa.float64()}
        for position, style in self.styles.items():
            if position not in self.formatted and position not in self.booleans:
                types[position] = quick.get(style.decimal, pa.string())
        try:
            # Arrow builds a table of these for each column, which takes 50 kB with all of them.
            words = list(self.missing.words) if len(types) <= _MANY_COLUMNS else ["", "NA"]
            return self.table.read(records, types, null_values=words, decimal_point=decimal)
        except pa.ArrowInvalid:
            return self.table.cells(records, list(types))

    def _numbers(self, position: int, cells: pa.Array, records: Records) -> Floats:
        if cells.type != pa.string():
            return np.asarray(cells.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False))
        values, valid = self.styles[position].parse(cells)
        if position in self.booleans:
            true, false = (matches(cells, f"(?i)^{word}$") for word in ("true", "false"))
            values[true], values[false], valid = 1, 0, valid | true | false
        absent = self._missing(position).among(cells)
        stray = ~(valid | absent)
        if stray.any():
            figures, had_flags = unflagged(cells)
            if had_flags.any():
                example = cells.filter(had_flags)[0].as_py()
                self.flagged[position] = min(example, self.flagged.get(position, example))
                return self._numbers(position, figures, records)
            row = int(stray.argmax())
            is_number = gather_evidence([cells[row : row + 1]], self.missing)[0]["numbers"]
            if position in self.unconfirmed and (is_number or position not in self.required):
                raise WrongGuess
            raise self._stray(position, cells[row].as_py(), int(records.lines[row]), is_number)
        values[absent] = np.nan
        return values

    def _confirm(self, cells: pa.Array, kind: Kind, missing: MissingMarks) -> None:
        if kind == TEXT:
            probed = cells.take(np.arange(0, len(cells), math.ceil(len(cells) / _PROBED_CELLS)))
            seen = gather_evidence([probed], missing)[0]
            if 2 * seen["numbers"] > seen["filled"]:
                raise WrongGuess
        elif kind == EMPTY or kind.pattern:
            fitting = missing.among(cells) | matches(cells, f"^(?:{kind.pattern})$")
            if not fitting.all():
                raise WrongGuess

    def _stray(self, position: int, cell: str, line: int, is_number: int) -> DscenError:
        symptom = (
            f'Column "{self.table.names[position]}" of {self.table.name} holds numbers, but '
            f"{self.table.text.line_word} {line} has {excerpt(cell)}"
        )
        if is_number:
            style = self.styles[position]
            unit = f"the unit {style.unit}" if style.unit else "no unit"
            return DscenError(
                f'{symptom}, whereas the column has the decimal mark "{style.decimal or "."}" and '
                f"{unit}.\nWrite all its numbers in one way, or check {flag('decimal')} and "
                f"{flag('thousands')}."
            )
        top = self.table.layout.rows[0]
        if line == top.line and not top.has_figure:
            symptom += f" (if that is part of the header, count it in {flag('header_rows')})"
        return DscenError(
            f"{symptom}.\nCorrect it. If it marks a missing value, name it with "
            f"{flag('na_values')}; if the column labels the rows, name that with {flag('index')}."
        )
