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
        file.examine_all_rows(guess.unconfirmed(file))
    return _Guess(files, name, request).read()


class WrongGuess(Exception):
    """The rows contradict what was guessed from a sample of them."""


class _File:
    """A table, and what is known of its columns."""

    def __init__(self, table: TextTable, missing: MissingMarks):
        self.table, self.missing = table, missing
        sample = table.sample()
        self.is_known = len(sample) >= table.layout.n_rows
        """Whether no more rows can change the guesses."""
        self._has_flags = False
        self.evidence = self._evidence_in(table.names, sample)
        if any(map(_mixes_flags, self.evidence.values())):
            self._has_flags = True
            self.evidence = self._evidence_in(table.names, sample)

    def columns(self, shared: Collection[str]) -> list[str]:
        """List the columns, but for empty ones that have no name or are not `shared`."""
        names = zip(self.table.names, self.table.given_names, strict=True)
        return [n for n, given in names if (given and n in shared) or self.evidence[n]["filled"]]

    def examine_all_rows(self, names: Collection[str]) -> None:
        totals, examine = dict.fromkeys(names, Evidence()), partial(self._evidence_in, names)
        for seen in ordered_map(examine, self.table.records() if names else (), THREADS):
            totals = {name: total + seen[name] for name, total in totals.items()}
        self.evidence |= totals
        self.is_known = True

    def _evidence_in(self, names: Collection[str], records: Records) -> dict[str, Evidence]:
        columns = self.table.cells(records, names)
        if self._has_flags:
            columns = {name: unflagged(cells)[0] for name, cells in columns.items()}
        evidence = gather_evidence(list(columns.values()), self.missing)
        found = dict(zip(columns, evidence, strict=True))
        for name, column in columns.items():
            if (own := self.missing.of(name)) is not self.missing:
                found[name] = gather_evidence([column], own)[0]
        return found


def _mixes_flags(seen: Evidence) -> bool:
    """Tell whether some of the column's figures have flag letters.

    Where every figure has a letter, as in "12 s", that is more likely a unit; and "12 b" a code.
    """
    is_mixed = 0 < seen["flagged"] == seen["filled"] - seen["numbers"] < seen["filled"]
    return is_mixed and (seen["flagged"] <= seen["numbers"] or seen["digits"] < seen["numbers"])


@dataclass(frozen=True)
class _Parser:
    """Parses the records of one file."""

    file: _File
    styles: Mapping[str, NumberStyle]
    """The columns of numbers. The others stay text."""
    unconfirmed: Mapping[str, Kind]
    """The columns whose guess more rows may overturn."""
    required: Collection[str]
    """The columns that can only be numbers."""
    flagged: dict[str, str] = field(default_factory=dict)
    """An example from each column in which flag letters were dropped."""

    def tables(self) -> Iterator[tuple[pa.Table, bool]]:
        """Yield the rows in their order, and whether they are the summaries at the end."""
        for parsed in ordered_map(self._parsed, self.file.table.records(), THREADS):
            yield parsed, False
        if rows := self.file.table.layout.summaries:
            yield self._summaries(rows), True

    def _parsed(self, records: Records) -> pa.Table:
        columns = self._read(records)
        for name, cells in columns.items():
            missing = self.file.missing.of(name)
            if name in self.styles:
                columns[name] = missing.blanked(self._numbers(name, cells, records))
            elif not self.unconfirmed.get(name, TEXT).admits(cells, missing):
                raise WrongGuess
        return pa.table(columns | {LINE: records.lines})

    def _summaries(self, rows: Sequence[Row]) -> pa.Table:
        """Parse rows such as "Total". They may be short, and a word among numbers is a gap."""
        columns = {LINE: pa.array([row.line for row in rows], pa.int64())}
        for at, name in enumerate(self.file.table.names):
            cells = pa.array(["".join(row.cells[at : at + 1]) for row in rows], "string")
            columns[name] = self.styles[name].parse(cells)[0] if name in self.styles else cells
        return pa.table(columns)

    def _read(self, records: Records) -> dict[str, pa.Array]:
        table, evidence = self.file.table, self.file.evidence
        dialect, marks = table.text.dialect, [style.decimal for style in self.styles.values()]
        decimal = "," if marks.count(",") > marks.count(".") and dialect.delimiter != "," else "."
        types = dict.fromkeys(table.names, pa.string())
        quick = {None: pa.int64(), decimal: pa.float64()}
        for name, style in self.styles.items():
            # Arrow's reader cannot convert the others by itself.
            if not (evidence[name]["formatted"] or evidence[name]["booleans"]):
                types[name] = quick.get(style.decimal, pa.string())
        # Arrow builds a table of these for each column, which takes 50 kB with all of them.
        words = list(self.file.missing.words) if len(types) <= _MANY_COLUMNS else ["", "NA"]
        try:
            return records.read(
                dialect, table.names, types, null_values=words, decimal_point=decimal
            )
        except pa.ArrowInvalid:
            return table.cells(records, types)

    def _numbers(self, name: str, cells: pa.Array, records: Records) -> Floats:
        if cells.type != pa.string():
            return np.asarray(cells.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False))
        values, valid = self.styles[name].parse(cells)
        # Among numbers, a lone True is a stray word.
        if self.file.evidence[name]["booleans"] > self.file.evidence[name]["numbers"]:
            true, false = (matches(cells, f"(?i)^{word}$") for word in ("true", "false"))
            values[true], values[false], valid = 1, 0, valid | true | false
        absent = self.file.missing.of(name).among(cells)
        stray = ~(valid | absent)
        if stray.any():
            figures, had_flags = unflagged(cells)
            if had_flags.any():
                example = cells.filter(had_flags)[0].as_py()
                self.flagged[name] = min(example, self.flagged.get(name, example))
                return self._numbers(name, figures, records)
            row = int(stray.argmax())
            is_number = gather_evidence([cells[row : row + 1]], self.file.missing)[0]["numbers"]
            if name in self.unconfirmed and (is_number or name not in self.required):
                raise WrongGuess
            raise self._stray(name, cells[row].as_py(), int(records.lines[row]), is_number)
        values[absent] = np.nan
        return values

    def _stray(self, name: str, cell: str, line: int, is_number: int) -> DscenError:
        table, style = self.file.table, self.styles[name]
        symptom = (
            f'Column "{name}" of {table.name} holds numbers, but {table.text.line_word} {line} has '
            f"{excerpt(cell)}"
        )
        if is_number:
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

    def unconfirmed(self, file: _File) -> dict[str, Kind]:
        """Return the columns of which a sample may give a wrong idea."""
        if file.is_known:
            return {}
        settled = {*(self._request.index or ()), self._request.names}
        for column in self._roles.numeric:
            if file.evidence[column]["."] or file.evidence[column][","]:
                settled.add(column)
        return {n: self._kinds.get(n, EMPTY) for n in file.table.names if n not in settled}

    def read(self) -> Table:
        spool, notes = Spool(), []
        summary_rows: list[int] = []
        columns, several = list(self._kinds), len(self._files) > 1
        done, total = 0, sum(file.table.layout.n_rows for file in self._files)
        for file in self._files:
            table, parser = file.table, self._parser(file)
            self._refuse_open_readings(file)
            place = f"{table.text.line_word} {{}}" + (f" of {table.name}" if several else "")
            for parsed, is_summary in parser.tables():
                spool.add(parsed.select([*columns, LINE]), place)
                summary_rows += range(done, done + len(parsed)) if is_summary else []
                done += len(parsed)
                if watcher := _WATCHER.get():
                    watcher(min(done, total), total)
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

    def _parser(self, file: _File) -> _Parser:
        styles = {n: self._styles[file].style(n) for n in file.table.names if n in self._numeric}
        return _Parser(file, styles, self.unconfirmed(file), set(self._roles.numeric))

    def _notes_on(self, file: _File, parser: _Parser) -> list[str]:
        table, notes = file.table, list(file.table.notes)
        if flagged := [name for name in table.names if name in parser.flagged]:
            notes.append(
                f"In {listing(flagged, 4)}, the letters after figures "
                f"such as {excerpt(parser.flagged[flagged[0]])} were taken as flags, and dropped."
            )
        if table.n_empty_lines:
            notes.append(f"Left out {counted(table.n_empty_lines, 'empty row')} within the table.")
        unnamed = set(table.names).difference(table.given_names)
        if table.layout.header and (used := unnamed.intersection(self._roles.variables)):
            notes.append(f"The header has no name for the numbers in {listing(sorted(used))}.")
        return notes + self._styles[file].notes()


@contextmanager
def parsing_reported_to(watcher: Callable[[int, int], None] | None) -> Iterator[None]:
    """While tables are opened inside, `watcher` gets the rows parsed so far and their total."""
    token = _WATCHER.set(watcher)
    try:
        yield
    finally:
        _WATCHER.reset(token)
