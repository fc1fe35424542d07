"""The options that override what dscen guesses about a table, and the limits on its shape."""

import codecs
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, Literal

from dscen.arguments import is_whole
from dscen.errors import DscenError
from dscen.phrases import listing

_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_THOUSANDS_NAMES = {"none": "", "space": " "}

LINE_BYTES = 16 * 2**20
MOST_COLUMNS = 100_000
_MOST_OUTCOMES = 100_000_000
WORKBOOK_BYTES = 4 * 2**30
"""This is the unpacked size. A million rows of fifty columns take about half of it."""


def _option(metavar: str, kind: str, help: str) -> Any:
    """Declare an option. `kind` says how its flag is read: as "text", "integer" or "list"."""
    return field(default=None, metadata={"help": help, "metavar": metavar, "kind": kind})


@dataclass(frozen=True, kw_only=True)
class TableOptions:
    """How to read a table. Whatever is left as `None` is guessed from the file."""

    table: int | str | None = _option(
        "K", "text", "Which table to read, counting from 1, or the name of a sheet or a zip member."
    )
    part: int | None = _option(
        "K", "integer", "Where comments divide the rows, which part to read, from 1; 0 for all."
    )
    na_values: Sequence[str | float] | Literal[False] | None = _option(
        "V,W",
        "list",
        "More words or numbers that mean a missing value, in any source: -99.99, or NAME=99 for "
        "one variable. Write numbers with a decimal point.",
    )
    pivot: Sequence[str] | None = _option(
        "NAME,VALUE",
        "list",
        "For a long table: the column of the variables' names, and that of their values. "
        "Several value columns, as in step,rate,equity, give variables such as rate/1.",
    )
    n_outcomes: int | None = _option(
        "N",
        "integer",
        "For a table of events: the number of simulated outcomes, such as years, which --index "
        "names. An outcome's rows are added up, and whatever is not listed is 0.",
    )
    encoding: str | None = _option("NAME", "text", "The text's encoding, such as utf-8 or cp1250.")
    separator: str | None = _option(
        "CHAR", "text", 'The character between cells, or "tab", or "space" for runs of blanks.'
    )
    quote: str | None = _option("CHAR", "text", 'The character around quoted cells, or "none".')
    decimal: str | None = _option("CHAR", "text", 'The decimal mark: "." or ",".')
    thousands: str | None = _option(
        "CHAR", "text", 'The mark between groups of three digits, or "space", or "none".'
    )
    header_rows: int | None = _option(
        "N", "integer", "The number of header rows; 0 for none. A row like the data stays data."
    )
    skip_rows: int | None = _option("N", "integer", "The number of lines above the header.")
    skip_footer: int | None = _option(
        "N", "integer", "The number of lines below the last row, without empty ones at the end."
    )
    undated: str | None = _option(
        "keep|drop",
        "text",
        '"drop" leaves out all rows that lack a date; "keep" reads even totals.',
    )

    def __post_init__(self) -> None:
        for name, value in self._normalised().items():
            object.__setattr__(self, name, value)
        for name in ("header_rows", "skip_rows", "skip_footer"):
            count = getattr(self, name)
            self._require(name, is_whole(count, least=0), "a whole number, 0 or more")
        is_count = is_whole(self.n_outcomes, least=1) and (self.n_outcomes or 0) <= _MOST_OUTCOMES
        self._require("n_outcomes", is_count, f"a whole number from 1 to {_MOST_OUTCOMES:,}")
        named = isinstance(self.table, str)
        self._require("table", named or is_whole(self.table, least=1), "counted from 1")
        self._require("part", is_whole(self.part, least=0), "counted from 1, or 0 for all")
        pivot = self.pivot or ()
        are_distinct = len(set(pivot)) == len(pivot) >= 2
        self._require("pivot", are_distinct, "two columns, as in name,value, or more, each once")
        self._require("encoding", _is_encoding(self.encoding), "an encoding such as cp1252")
        self._require("separator", _is_mark(self.separator), 'one character, "tab" or "space"')
        self._require("quote", self.quote == "" or _is_mark(self.quote), 'one character or "none"')
        self._require("decimal", self.decimal in (".", ","), '"." or ","')
        self._require("undated", self.undated in ("keep", "drop"), '"keep" or "drop"')
        marks = {"", ".", ",", " ", "'"} - {self.decimal}
        self._require(
            "thousands",
            self.thousands in marks,
            'one of . , \' "space" and "none", and not the decimal mark',
        )

    @property
    def counts_tables(self) -> bool:
        """Whether the table is chosen by its number.

        Every block of figures then counts, even one of details, so that the numbers are stable.
        """
        return isinstance(self.table, int)

    def refuse_all_but(self, allowed: Iterable[str], source: str) -> None:
        """Refuse the options that cannot apply to this source, so that none is ignored."""
        for name in (option.name for option in fields(self)):
            if getattr(self, name) is not None and name not in allowed:
                raise DscenError(f"{flag(name)} does not apply to {source}. Leave it out.")

    def _normalised(self) -> dict[str, Any]:
        numbered = isinstance(self.table, str) and self.table.lstrip("-").isdecimal()
        return {
            "table": int(str(self.table)) if numbered else self.table,
            "na_values": False if self.na_values is False else _texts(self.na_values),
            "pivot": _texts(self.pivot.split(",") if isinstance(self.pivot, str) else self.pivot),
            "separator": _SEPARATOR_NAMES.get(str(self.separator), self.separator),
            "quote": "" if self.quote == "none" else self.quote,
            "thousands": _THOUSANDS_NAMES.get(str(self.thousands), self.thousands),
        }

    def _require(self, name: str, holds: bool, wanted: str) -> None:
        value = getattr(self, name)
        if value is not None and not holds:
            raise DscenError(f"{flag(name)} must be {wanted}; it is {value!r}.")


def flag(name: str) -> str:
    """Return an option as messages name it, for the command line and for Python."""
    return f"--{name.replace('_', '-')} ({name}=)"


def _texts(values: Any) -> tuple[str, ...] | None:
    if values is None:
        return None
    several = isinstance(values, Iterable) and not isinstance(values, str)
    return tuple(str(value).strip() for value in (values if several else [values]))


def _is_mark(value: Any) -> bool:
    return isinstance(value, str) and len(value) == 1 and value.isascii() and value not in "\r\n"


def _is_encoding(name: Any) -> bool:
    try:
        return isinstance(codecs.lookup(name).decode(b"")[0], str)
    except (LookupError, TypeError, ValueError):
        return False


def require_few_columns(count: int, name: str) -> None:
    if count > MOST_COLUMNS:
        raise DscenError(
            f"{name} has more than {MOST_COLUMNS:,} columns, which is the limit.\nIf each line "
            "is a variable, transpose the table; if not, store it as a Zarr or .npy array."
        )


def require_same_columns(files: Sequence[tuple[str, Sequence[str]]], what: str = "columns") -> None:
    """Refuse files whose columns differ. Each file is given by its name and its columns."""
    first_name, first = files[0]
    for name, columns in files[1:]:
        if others := set(columns) ^ set(first):
            sides = {"lacks": first, "also has": columns}
            odd = {verb: [n for n in names if n in others] for verb, names in sides.items()}
            found = " and ".join(f"{verb} {listing(names)}" for verb, names in odd.items() if names)
            raise DscenError(
                f"The {what} of {name} differ from those of {first_name}: it {found}.\n"
                f"Give all files the same {what}, in any order, or read them apart."
            )


def require_small_workbook(size: int, name: str) -> None:
    if size > WORKBOOK_BYTES:
        raise DscenError(
            f"{name} unpacks to more than {WORKBOOK_BYTES >> 30} GiB, which is the limit for a "
            "workbook.\nSave the sheet as CSV, which has no such limit."
        )
