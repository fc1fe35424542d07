"""Reading text tables as one: guess from a sample, parse, and guess again if that was wrong."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pyarrow as pa

from dscen.errors import DscenError
from dscen.io import ordered_map
from dscen.numerics.arrays import Floats
from dscen.phrases import counted, excerpt, listing
from dscen.sources.roles import Request
from dscen.sources.tables.ambiguities import is_weight_name, unnamed_weights
from dscen.sources.tables.cells import (
    Evidence,
    MissingMarks,
    NumberStyle,
    gather_evidence,
    matches,
    unflagged,
)
from dscen.sources.tables.chunks import LINE, Spool
from dscen.sources.tables.columns import (
    EMPTY,
    IDS,
    NUMBERS,
    ROW_NAMES,
    TEXT,
    Kind,
    NumberStyles,
    guess_kinds,
    notes_on_kinds,
    roles_of,
    with_some_variable,
)
from dscen.sources.tables.excel import Worksheet
from dscen.sources.tables.header import is_one_name_short
from dscen.sources.tables.options import TableOptions, flag, require_same_columns
from dscen.sources.tables.outline import Row
from dscen.sources.tables.records import THREADS, Records
from dscen.sources.tables.source import Table
from dscen.sources.tables.text import TextTable

_WATCHER: ContextVar[Callable[[int, int], None] | None] = ContextVar("watcher", default=None)

_MANY_COLUMNS = 1000


def read_text(
    tables: Sequence[TextTable], name: str, request: Request, options: TableOptions
) -> Table:
    missing = MissingMarks.including(options.na_values)
    files = [_File(table, missing) for table in tables]
    guess = _Guess(files, name, request)
    if not guess.needs_all_rows():
        with suppress(WrongGuess):
            return guess.read()
    for file in files:
        file.examine_all_rows(list(guess.unconfirmed(file)))
    return _Guess(files, name, request).read()


class WrongGuess(Exception):
    """The rows contradict what was guessed from a sample of them."""


@dataclass(frozen=True)
class Parser:
    """Parses the records of one table. Each mapping is keyed by a column's position."""

    table: TextTable
    styles: Mapping[int, NumberStyle]
    """The columns of numbers. The others stay text."""
    evidence: Sequence[Evidence]
    unconfirmed: Mapping[int, Kind]
    """The columns whose guess more rows may overturn."""
    required: Collection[str]
    """The names of the columns that can only be numbers."""
    missing: MissingMarks
    flagged: dict[int, str] = field(default_factory=dict)
    """Gathers a cell from each column in which figures lose their flag letters."""

    def parse(self, records: Records) -> pa.Table:
        columns = self._read(records)
        for position, cells in columns.items():
            if position in self.styles:
                values = self._numbers(position, cells, records)
                columns[position] = pa.array(self._missing(position).blanked(values))
            elif not self.unconfirmed.get(position, TEXT).admits(cells, self._missing(position)):
                raise WrongGuess
        return pa.table([*columns.values(), records.lines], [*self.table.names, LINE])

    def parse_summaries(self, rows: Sequence[Row]) -> pa.Table:
        """Parse rows such as "Total". They may be short, and a word among numbers is a gap."""
        columns = []
        for position in range(len(self.table.names)):
            cells = pa.array(
                ["".join(row.cells[position : position + 1]) for row in rows], "string"
            )
            style = self.styles.get(position)
            columns.append(style.parse(cells)[0] if style else cells)
        lines = np.array([row.line for row in rows], dtype=np.int64)
        return pa.table([*columns, lines], [*self.table.names, LINE])

    def _missing(self, position: int) -> MissingMarks:
        return self.missing.of(self.table.names[position])

    def _read(self, records: Records) -> dict[int, pa.Array]:
        marks = [style.decimal for style in self.styles.values()]
        decimal = "," if marks.count(",") > marks.count(".") else "."
        decimal = "." if decimal == self.table.text.dialect.delimiter else decimal
        types = dict.fromkeys(range(len(self.table.names)), pa.string())
        quick = {None: pa.int64(), decimal: pa.float64()}
        for position, style in self.styles.items():
            # Arrow's reader cannot convert the others by itself.
            if not (self.evidence[position]["formatted"] or self.evidence[position]["booleans"]):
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
        # Among numbers, a lone True is a stray word.
        if self.evidence[position]["booleans"] > self.evidence[position]["numbers"]:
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
            is_required = self.table.names[position] in self.required
            if position in self.unconfirmed and (is_number or not is_required):
                raise WrongGuess
            raise self._stray(position, cells[row].as_py(), int(records.lines[row]), is_number)
        values[absent] = np.nan
        return values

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
        return DscenError(
            f"{symptom}.\nCorrect it. If it marks a missing value, name it with "
            f"{flag('na_values')}; if the column labels the rows, name that with {flag('index')}; "
            f"if the line is part of the header, count it in {flag('header_rows')}."
        )


def _mixes_flags(seen: Evidence) -> bool:
    """Tell whether some of the column's figures have flag letters.

    Where every figure has a letter, as in "12 s", that is more likely a unit; and "12 b" a code.
    """
    is_mixed = 0 < seen["flagged"] == seen["filled"] - seen["numbers"] < seen["filled"]
    return is_mixed and (seen["flagged"] <= seen["numbers"] or seen["digits"] < seen["numbers"])


class _File:
    """A table, and what is known of its columns."""

    def __init__(self, table: TextTable, missing: MissingMarks):
        self.table, self.missing = table, missing
        sample = table.sample()
        self.is_known = len(sample) >= table.layout.n_rows
        """Whether no more rows can change the guesses."""
        self._has_flags = False
        self.evidence = self._evidence_in(range(len(table.names)), sample)
        if any(map(_mixes_flags, self.evidence.values())):
            self._has_flags = True
            self.evidence = self._evidence_in(range(len(table.names)), sample)

    def columns(self, shared: Collection[str]) -> list[str]:
        """List the columns, but for empty ones that have no name or are not `shared`."""
        names = zip(self.table.names, self.table.given_names, strict=True)
        return [n for n, given in names if (given and n in shared) or self.evidence[n]["filled"]]

    def examine_all_rows(self, positions: Sequence[int]) -> None:
        totals = {self.table.names[position]: Evidence() for position in positions}
        examine = partial(self._evidence_in, positions)
        for seen in ordered_map(examine, self.table.records() if positions else (), THREADS):
            totals = {name: total + seen[name] for name, total in totals.items()}
        self.evidence |= totals
        self.is_known = True

    def _evidence_in(self, positions: Sequence[int], records: Records) -> dict[str, Evidence]:
        cells = self.table.cells(records, positions)
        if self._has_flags:
            cells = {position: unflagged(column)[0] for position, column in cells.items()}
        columns = {self.table.names[position]: cells[position] for position in positions}
        evidence = gather_evidence(list(columns.values()), self.missing)
        found = dict(zip(columns, evidence, strict=True))
        for name, column in columns.items():
            if (own := self.missing.of(name)) is not self.missing:
                found[name] = gather_evidence([column], own)[0]
        return found


class _Guess:
    """The roles and number styles that follow from the files' evidence so far."""

    def __init__(self, files: Sequence[_File], name: str, request: Request):
        shared = set.intersection(*(set(file.table.names) for file in files))
        shared.update(n for file in files for n, seen in file.evidence.items() if seen["filled"])
        require_same_columns([(file.table.name, file.columns(shared)) for file in files])
        self._files, self._name, self._request = files, name, request
        self._evidence = {
            column: sum((file.evidence[column] for file in files), Evidence())
            for column in files[0].columns(shared)
        }
        self._kinds = self._guess_kinds()
        self._roles = roles_of(self._kinds, request, name)
        # Other columns of numbers are kept for `fetch`, and a word in them is no fault.
        self._numeric = set(self._roles.numeric) | {
            column
            for column, seen in self._evidence.items()
            if self._kinds[column] == NUMBERS and seen.all_are("numbers")
        }.difference(self._roles.labels)
        overall = sum((self._evidence[column] for column in self._numeric), Evidence())
        self._styles = {file: self._styles_of(file, overall) for file in files}

    def needs_all_rows(self) -> bool:
        """Tell whether only rows beyond the sample could show what a mark in numbers means."""
        return any(styles.two_way() and not file.is_known for file, styles in self._styles.items())

    def unconfirmed(self, file: _File) -> dict[int, Kind]:
        """Return the columns of which a sample may give a wrong idea, by position."""
        if file.is_known:
            return {}
        settled = {*(self._request.index or ()), self._request.names}
        for column in self._roles.numeric:
            if file.evidence[column]["."] or file.evidence[column][","]:
                settled.add(column)
        return {
            position: self._kinds.get(column, EMPTY)
            for position, column in enumerate(file.table.names)
            if column not in settled
        }

    def read(self) -> Table:
        spool, notes = Spool(), []
        summary_rows: list[int] = []
        columns, several = list(self._kinds), len(self._files) > 1
        done, total = 0, sum(file.table.layout.n_rows for file in self._files)
        for file in self._files:
            table, parser = file.table, self._parser(file)
            self._refuse_open_readings(file)
            place = f"{table.text.line_word} {{}}" + (f" of {table.name}" if several else "")
            for parsed, is_summary in _parsed(table, parser):
                spool.add(parsed.select([*columns, LINE]), place)
                summary_rows += range(done, done + len(parsed)) if is_summary else []
                done += len(parsed)
                _report_rows(min(done, total), total)
            prefix = f"{table.name}: " if several else ""
            notes += [prefix + note for note in self._notes_on(file, parser)]
        notes += notes_on_kinds(self._kinds, self._evidence, self._request, self._name)
        pa.default_memory_pool().release_unused()
        facts = (self._name, spool.chunks, columns, self._roles, notes)
        return Table(*facts, keep_alive=spool, summary_rows=summary_rows)

    def _refuse_open_readings(self, file: _File) -> None:
        table, request = file.table, self._request
        if isinstance(sheet := table.text.sheet, Worksheet):
            # A column of nothing but such formulas is empty, and would be left out.
            wanted = (
                request.numeric if request.variables else set(table.names) - {*self._roles.labels}
            )
            columns = [place for place, name in enumerate(table.names) if name in wanted]
            top = (table.layout.header or table.layout.rows)[0].line
            sheet.refuse_uncomputed(table.name, top, columns, table.layout.last_line)
        self._styles[file].refuse_two_way(table.name)
        if request.variables is not None:
            return
        header, first = table.layout.header, table.names[0]
        is_chain = (
            bool(header)
            and (header[0].was_comment or header[0].text[0] == "#")
            and is_weight_name(first)
        )
        if is_chain and request.weights is None and first in self._roles.variables:
            raise unnamed_weights(first, table.name, "comes first, as in a sampler's chain")
        if request.index is None and is_one_name_short(header, table.layout.body):
            raise DscenError(
                f"The header of {table.name} is one name short.\nIf the first column labels the "
                f"rows, pass --index {first} (index=). If not, add the name that is lacking."
            )

    def _guess_kinds(self) -> dict[str, Kind]:
        leading = next((column for column, seen in self._evidence.items() if seen["filled"]), None)
        kinds = guess_kinds(self._evidence, leading)
        table = self._files[0].table
        known = dict.fromkeys(table.row_names, ROW_NAMES) | dict.fromkeys(
            table.text.sheet.labels, IDS
        )
        kinds |= {
            name: Kind(kind.name) for name, kind in known.items() if kinds.get(name) == NUMBERS
        }
        return with_some_variable(kinds)

    def _styles_of(self, file: _File, overall: Evidence) -> NumberStyles:
        own = {column: seen for column, seen in file.evidence.items() if column in self._numeric}
        separator, options = file.table.text.dialect.separator, file.table.text.number_options()
        return NumberStyles(own, overall, separator, options, self._roles.numeric)

    def _parser(self, file: _File) -> Parser:
        names = file.table.names
        styles = {p: self._styles[file].style(n) for p, n in enumerate(names) if n in self._numeric}
        evidence, required = [file.evidence[name] for name in names], set(self._roles.numeric)
        return Parser(file.table, styles, evidence, self.unconfirmed(file), required, file.missing)

    def _notes_on(self, file: _File, parser: Parser) -> list[str]:
        table, notes = file.table, list(file.table.notes)
        if flagged := dict(sorted(parser.flagged.items())):
            notes.append(
                f"In {listing([table.names[at] for at in flagged], 4)}, the letters after figures "
                f"such as {excerpt(next(iter(flagged.values())))} were taken as flags, and dropped."
            )
        if table.n_empty_lines:
            notes.append(f"Left out {counted(table.n_empty_lines, 'empty row')} within the table.")
        unnamed = set(table.names).difference(table.given_names)
        if table.layout.header and (used := unnamed.intersection(self._roles.variables)):
            notes.append(f"The header has no name for the numbers in {listing(sorted(used))}.")
        return notes + self._styles[file].notes()


def _parsed(table: TextTable, parser: Parser) -> Iterator[tuple[pa.Table, bool]]:
    """Yield the table's rows in their order, and whether they are the summaries at its end."""
    for parsed in ordered_map(parser.parse, table.records(), THREADS):
        yield parsed, False
    if table.layout.summaries:
        yield parser.parse_summaries(table.layout.summaries), True


@contextmanager
def parsing_reported_to(watcher: Callable[[int, int], None] | None) -> Iterator[None]:
    """While tables are opened inside, `watcher` gets the rows parsed so far and their total."""
    token = _WATCHER.set(watcher)
    try:
        yield
    finally:
        _WATCHER.reset(token)


def _report_rows(done: int, total: int) -> None:
    if watcher := _WATCHER.get():
        watcher(done, total)
