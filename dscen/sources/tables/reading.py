"""Reading text tables as one: guess from a sample, parse, and guess again if that was wrong."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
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
from dscen.sources.remarks import Remarks
from dscen.sources.roles import Request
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
    NUMBERS,
    ROW_NAMES,
    TEXT,
    Kind,
    NumberStyles,
    file_roles,
    guess_kinds,
    remark_on_kinds,
)
from dscen.sources.tables.odd_values import OddValues
from dscen.sources.tables.options import TableOptions, flag, require_same_columns
from dscen.sources.tables.records import THREADS, Records
from dscen.sources.tables.source import Table, numbers_of
from dscen.sources.tables.text import TextTable
from dscen.sources.tables.undated import SEARCHED_COLUMNS, Dates, Undated, first_dates

_WATCHER: ContextVar[Callable[[int, int], None] | None] = ContextVar("watcher", default=None)

_PROBED_CELLS = 64
_MANY_COLUMNS = 1000


def read_text(
    tables: Sequence[TextTable], name: str, request: Request, options: TableOptions
) -> Table:
    missing = MissingMarks.including(options.na_values)
    files = [_File(table, missing) for table in tables]
    guess = _Guess(files, name, request)
    if not guess.is_doubtful():
        with suppress(WrongGuess):
            return guess.read()
    for file in files:
        file.examine_all_rows(guess.unconfirmed(file))
    return _Guess(files, name, request).read()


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


def _holds_booleans(seen: Evidence) -> bool:
    """Tell whether the column holds True and False. Among numbers, a lone True is a stray word."""
    return seen["booleans"] > seen["numbers"]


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
            self.evidence |= self._evidence_in(self._flagged_columns(), sample)

    def _flagged_columns(self) -> list[int]:
        return [at for at, name in enumerate(self.table.names) if self.evidence[name]["flagged"]]

    @property
    def columns(self) -> list[str]:
        """The columns, but for those without name or values that a trailing separator leaves."""
        names = zip(self.table.names, self.table.given_names, strict=True)
        return [name for name, given in names if given or self.evidence[name]["filled"]]

    def dates(self, labels: Sequence[int]) -> tuple[int, Dates] | None:
        """Return the label in which to look for rows without a date."""
        if not labels or self.table.text.options.undated == "keep":
            return None
        return first_dates(self.table.cells(self.table.sample(), labels[:SEARCHED_COLUMNS]))

    def examine_all_rows(self, positions: Iterable[int]) -> None:
        positions = list(positions)
        if positions:
            totals = {self.table.names[position]: Evidence() for position in positions}
            for seen in ordered_map(
                partial(self._evidence_in, positions), self.table.records(), THREADS
            ):
                totals = {name: total + seen[name] for name, total in totals.items()}
            self.evidence |= totals
        self.is_known = True

    def _evidence_in(self, positions: Sequence[int], records: Records) -> dict[str, Evidence]:
        cells = self.table.cells(records, positions)
        if self._has_flags:
            cells = {position: unflagged(column)[0] for position, column in cells.items()}
        columns = {self.table.names[position]: cells[position] for position in positions}
        found = dict(
            zip(columns, gather_evidence(list(columns.values()), self.missing), strict=True)
        )
        for name, column in columns.items():
            if (own := self.missing.of(name)) is not self.missing:
                found[name] = gather_evidence([column], own)[0]
        return found


class _Guess:
    """The roles and number styles that follow from the files' evidence so far."""

    def __init__(self, files: Sequence[_File], name: str, request: Request):
        require_same_columns([(file.table.name, file.columns) for file in files])
        self._files, self._name, self._request = files, name, request
        self._evidence = {
            column: sum((file.evidence[column] for file in files), Evidence())
            for column in files[0].columns
        }
        self._kinds = self._guess_kinds()
        self._roles = file_roles(self._kinds, request, name)
        # Other columns of numbers are kept for `fetch`, and a word in them is no fault.
        self._numeric = set(self._roles.numeric) | {
            column
            for column, seen in self._evidence.items()
            if self._kinds[column] == NUMBERS and seen.all_are("numbers")
        }.difference(self._roles.labels)
        overall = sum((self._evidence[column] for column in self._numeric), Evidence())
        self._styles = {file: self._styles_of(file, overall) for file in files}

    def is_doubtful(self) -> bool:
        return any(styles.doubtful() and not file.is_known for file, styles in self._styles.items())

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
        spool, remarks = Spool(), Remarks()
        variables, columns = list(self._roles.variables), list(self._kinds)
        odd_values = OddValues(variables)
        done, total = 0, sum(file.table.layout.n_rows for file in self._files)
        for file in self._files:
            table, several = file.table, len(self._files) > 1
            place = f"{table.text.line_word} {{}}" + (f" of {table.name}" if several else "")
            parser = self._parser(file)
            undated = Undated(table.names[parser.dates[0]] if parser.dates else "")
            for parsed, odd in ordered_map(parser.parse, table.records(), THREADS):
                undated.add(odd.texts, odd.lines, f"{table.text.line_word} {{}}".format)
                if not parsed.num_rows:
                    continue
                odd_values.watch(numbers_of(parsed.select(variables)))
                spool.add(parsed.select([*columns, LINE]), place)
                done += parsed.num_rows
                _report_rows(done, total)
            remarks.extend(
                self._remarks_on(file, undated, parser), f"{table.name}: " if several else ""
            )
        remark_on_kinds(self._kinds, self._evidence, self._request, remarks)
        if self._files[-1].table.text.options.skip_footer is None:
            odd_values.remark_on_totals(remarks)
        if self._request.variables is None:
            odd_values.remark_on_dates(remarks)
            odd_values.remark_on_counters(remarks)
        pa.default_memory_pool().release_unused()
        return Table(self._name, spool.pieces, columns, self._roles, remarks, keep_alive=spool)

    def _guess_kinds(self) -> dict[str, Kind]:
        leading = next((column for column, seen in self._evidence.items() if seen["filled"]), None)
        kinds = guess_kinds(self._evidence, leading)
        indexes = [name for name in self._files[0].table.row_names if kinds.get(name) == NUMBERS]
        codes = [
            name for name in self._files[0].table.text.sheet.labels if kinds.get(name) == NUMBERS
        ]
        return kinds | dict.fromkeys(indexes, ROW_NAMES) | dict.fromkeys(codes, Kind("codes"))

    def _styles_of(self, file: _File, overall: Evidence) -> NumberStyles:
        own = {column: seen for column, seen in file.evidence.items() if column in self._numeric}
        text = file.table.text
        return NumberStyles(own, overall, text.dialect.separator, text.options, self._roles.numeric)

    def _parser(self, file: _File) -> Parser:
        numeric = {p: name for p, name in enumerate(file.table.names) if name in self._numeric}
        styles = {p: self._styles[file].style(name) for p, name in numeric.items()}
        required = set(self._roles.numeric)
        return Parser(
            file.table,
            styles,
            frozenset(p for p, name in numeric.items() if file.evidence[name]["formatted"]),
            frozenset(p for p, name in numeric.items() if _holds_booleans(file.evidence[name])),
            self.unconfirmed(file),
            frozenset(p for p, name in numeric.items() if name in required),
            file.missing,
            file.dates([p for p in range(len(file.table.names)) if p not in numeric]),
        )

    def _remarks_on(self, file: _File, undated: Undated, parser: Parser) -> Remarks:
        remarks = Remarks()
        remarks.extend(file.table.remarks)
        if flagged := dict(sorted(parser.flagged.items())):
            remarks.doubts.append(
                f"In {listing([file.table.names[at] for at in flagged], 4)}, the letters after "
                f"figures such as {excerpt(next(iter(flagged.values())))} were taken as flags, "
                "and dropped. If they are units or factors, convert those figures."
            )
        if file.table.text.options.undated == "drop":
            undated.remark_on_dropped(remarks)
        else:
            undated.remark(remarks, f'Pass "drop" or "keep" to {flag("undated")}.')
        if count := file.table.n_empty_lines:
            remarks.notes.append(f"Left out {counted(count, 'empty row')} within the table.")
        names = file.table.given_names
        unnamed = [made for made, given in zip(file.table.names, names, strict=True) if not given]
        if file.table.layout.header and (used := set(unnamed) & set(self._roles.variables)):
            remarks.doubts.append(
                f"The header has no name for the numbers in {listing(sorted(used))}. Check that "
                "the other names stand above the right columns."
            )
        self._styles[file].remark(remarks)
        return remarks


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
