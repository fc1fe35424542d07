"""Reading text tables as one: guess from a sample, parse, and guess again if that was wrong."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import partial

import pyarrow as pa

from dscen.phrases import counted, excerpt, listing
from dscen.sources.remarks import Remarks
from dscen.sources.roles import Request
from dscen.sources.tables.cells import MissingMarks, unflagged
from dscen.sources.tables.guessing.columns import (
    EMPTY,
    NUMBERS,
    ROW_NAMES,
    Kind,
    NumberStyles,
    file_roles,
    guess_kinds,
    remark_on_kinds,
)
from dscen.sources.tables.guessing.evidence import Evidence, gather_evidence
from dscen.sources.tables.guessing.odd_values import OddValues
from dscen.sources.tables.guessing.undated import SEARCHED_COLUMNS, Dates, Undated, first_dates
from dscen.sources.tables.limits import require_same_columns
from dscen.sources.tables.options import TableOptions, flag
from dscen.sources.tables.parsing import Parser, WrongGuess
from dscen.sources.tables.pieces import LINE, Spool
from dscen.sources.tables.records import Records
from dscen.sources.tables.source import Table, numbers_of
from dscen.sources.tables.text import TextTable
from dscen.sources.tables.threads import in_parallel

_WATCHER: ContextVar[Callable[[int, int], None] | None] = ContextVar("watcher", default=None)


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
            for seen in in_parallel(partial(self._evidence_in, positions), self.table.records()):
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
            for parsed, odd in in_parallel(parser.parse, table.records()):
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
