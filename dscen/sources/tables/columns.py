"""Which columns are labels and which variables, and how their numbers and dates are written."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dscen.engine.panel.names import as_flag
from dscen.errors import DscenError
from dscen.numerics.arrays import Flags
from dscen.phrases import excerpt, listing
from dscen.sources.roles import Request, Roles, assign_roles
from dscen.sources.tables.cells import (
    GROUPED,
    SUMMARY,
    TOTAL,
    UNITS,
    USUAL_MARKS,
    WHOLE,
    Evidence,
    MissingMarks,
    NumberStyle,
    matches,
)
from dscen.sources.tables.options import TableOptions, flag
from dscen.sources.times.column_names import (
    DATE_NAME,
    UNIX_TIME_NAME,
    calendar_part,
    is_year_code,
    sounds_like_calendar,
    words_of,
)
from dscen.sources.times.grammar import DATED, DIGIT_DATE, UNIX_TIME, YEAR, narrowed_to

_ID_NAME = re.compile(
    r"(?:.* )?(?:id|code|key|idx|year|yr)|id .*"
    r"|(?:time|row|step|hour|day) index|index"
    r"|(?:trial|run|draw|chain|sample|member|scenario|simulation|sim|iteration|replicate"
    r"|reali[sz]ation|event|path|seed|horizon|step)(?: ?(?:id|no|nr|num|number|index))?"
    # The keys of stock databases, and the codes of industries and places.
    r"|gvkey|permno|permco|cusip|cik|h?sic(?:cd|h)?|naics|gics|nace|isic|exchcd|shrcd|zip|fips"
    r"|zipcode|postcode|[fc]year|fyr|fyend|fqtr"
)
_COUNT_NAME = re.compile(
    r"(?:n|num|number|count|total|is|has) .*|.* (?:per|a|last|this) (?:year|yr)"
)
_NUMERAL = r"^\d+(?:\.\d+)?$"
_SURELY_NO_DATE = r"^(?:-?\d{1,3}(?:[.,]\d+)?|\D*)$"
"""A small figure, or no digit at all. This compiles far sooner than the pattern of all dates."""
_LEAST_SHARE, _MOST_MISSING = 0.7, 0.1
_MANY_DATES = 1000


@dataclass(frozen=True)
class Kind:
    """What a column seems to hold."""

    name: str
    """One of "numbers", "text", "empty", or a sort of label that is written in digits."""
    pattern: str = ""
    """What every cell must match, if the guess is to stand."""

    def admits(self, cells: pa.Array, missing: MissingMarks) -> bool:
        """Tell whether each cell matches the pattern, is missing, or labels a total."""
        if not self.pattern and self != EMPTY:
            return True
        others = cells.filter(~matches(cells, f"^(?:{self.pattern})$"))
        return bool((missing.among(others) | matches(others, TOTAL)).all())


NUMBERS, TEXT, EMPTY = Kind("numbers"), Kind("text"), Kind("empty")
ROW_NAMES, IDS = Kind("row names"), Kind("ids or codes", WHOLE)


def guess_kinds(evidence: Mapping[str, Evidence], leading: str | None) -> dict[str, Kind]:
    """Guess what each column holds. `leading` is the table's first column."""
    # A spreadsheet may have written an id as 2,021, which other columns show to be no fraction.
    others = [mark for mark in ".," if not any(seen[mark] for seen in evidence.values())]
    thousands = others[0] if len(others) == 1 else ""
    kinds = {name: _kind(name, seen, name == leading, thousands) for name, seen in evidence.items()}
    # Without a year beside them, "mo" or "dd" may well be meant as variables.
    if any(kind.pattern == YEAR for kind in kinds.values()):
        coded = any(map(is_year_code, kinds))
        for name, seen in evidence.items():
            part = calendar_part(name, codes=coded, ambiguous=False)
            if part not in (None, "year") and seen.all_are("small"):
                kinds[name] = Kind("parts of dates", r"\d\d?")
    return kinds


def _kind(name: str, seen: Evidence, leading: bool, thousands: str) -> Kind:
    if not seen["filled"]:
        return EMPTY
    words = seen["filled"] - seen["numbers"]
    # However many they are, one or two words among fractions stand for missing numbers.
    fractions = seen["."] + seen[","] + seen["?."] + seen["?,"]
    if words > seen["numbers"] and not (fractions and len(seen.words) <= 2):
        return TEXT
    if DATE_NAME.fullmatch(name):
        return Kind("dates")
    if seen.all_are("dates") and (leading or seen["filled"] >= 10):
        return Kind("dates", DIGIT_DATE)
    if seen.all_are("years") and calendar_part(name, ambiguous=False) == "year":
        return Kind("years", YEAR)
    if seen.all_are("epochs") and UNIX_TIME_NAME.fullmatch(name):
        return Kind("Unix times", UNIX_TIME)
    if seen["zero_led"] and seen["digits"] == seen["numbers"]:
        return Kind("codes with leading zeros", r"[^.,]*")
    grouped = seen[f"grouped{thousands}"]
    if not (may_identify(name) and _identifies(name, seen, grouped)):
        return NUMBERS
    return Kind(IDS.name, f"{WHOLE}|{GROUPED[thousands]}") if grouped else IDS


def may_identify(name: str) -> bool:
    """Tell whether the name is on the closed list of those for ids, codes and parts of dates."""
    words = words_of(name)
    is_like_id = _ID_NAME.fullmatch(words) and not _COUNT_NAME.fullmatch(words)
    return bool(is_like_id) or sounds_like_calendar(name)


def _identifies(name: str, seen: Evidence, n_grouped: int) -> bool:
    """Only whole numbers count, as DAY and KEY are tickers too. An indicator does not."""
    if words_of(name).endswith((" year", " yr")) and not sounds_like_calendar(name):
        return seen.all_are("years")
    is_indicator = seen.all_are("binary") and 0 < seen["zeros"] < seen["binary"]
    return 0 < seen["whole"] + n_grouped == seen["filled"] - seen["totals"] and not is_indicator


def with_some_variable(kinds: dict[str, Kind]) -> dict[str, Kind]:
    """Take ids for numbers after all if there is nothing else that could be meant."""
    if NUMBERS in kinds.values():
        return kinds
    return {name: NUMBERS if kind.name == IDS.name else kind for name, kind in kinds.items()}


def roles_of(
    kinds: Mapping[str, Kind], request: Request, owner: str, has_own_index: bool = False
) -> Roles:
    """Give the columns their roles. The user's index adds to a frame's labels, else replaces."""
    request.require_known(list(kinds), owner)
    numbers = [name for name in kinds if kinds[name] == NUMBERS]
    labels = [n for n in kinds if kinds[n] not in (NUMBERS, EMPTY) and n != request.weights]
    advice = f"Convert them from text, name them with {flag('variables')}, or check the separator."
    index: Any = "adds" if has_own_index else "replaces"
    roles = assign_roles(
        [*kinds], numbers, labels, request, index=index, owner=owner, advice=advice
    )
    in_order = tuple(filter(set(roles.labels).__contains__, kinds))
    return replace(roles, labels=in_order) if has_own_index else roles


def notes_on_kinds(
    kinds: Mapping[str, Kind], evidence: Mapping[str, Evidence], request: Request, owner: str
) -> list[str]:
    """Say why each column of digits is no variable. Refuse one that may be meant as a variable."""
    if request.variables is not None:
        return []
    request.require_known(list(kinds), owner)
    settled = (*(request.index or ()), request.weights)
    others = {name: evidence.get(name, Evidence()) for name in kinds if name not in settled}
    if as_text := [n for n, seen in others.items() if kinds[n] == TEXT and _holds_figures(seen)]:
        labels = request.index or [name for name in others if kinds[name] not in (NUMBERS, EMPTY)]
        words = others[as_text[0]].words
        example = f", such as {excerpt(min(words))}" if words else ""
        raise DscenError(
            f'Column "{as_text[0]}" of {owner} holds figures, but as text or among text{example}.\n'
            "If it is a variable, convert it to numbers, or name its marks for a missing value "
            f"with {flag('na_values')}. If it labels the rows, pass --index "
            f"{as_flag(dict.fromkeys([*labels, *as_text]))} (index=)."
        )
    notes = []
    for name, seen in others.items():
        if kinds[name] == TEXT and seen.all_are("booleans"):
            notes.append(
                f'Column "{name}" holds True and False as text, so it is no variable. Name it in '
                f"{flag('variables')} to match it as 1 and 0."
            )
        elif kinds[name] not in (NUMBERS, TEXT, EMPTY) and seen["numbers"]:
            notes.append(f'Column "{name}" holds {kinds[name].name}, so it is no variable.')
    if empty := [name for name in others if kinds[name] == EMPTY]:
        notes.append(f"Columns without any value were left out: {listing(empty)}.")
    return notes


def _holds_figures(seen: Evidence) -> bool:
    """Whole numbers and quantities are common among names, so they count only as a majority."""
    figures = seen["numbers"] - seen["zero_led"] + seen["quantities"]
    return 5 * (seen["numbers"] - seen["digits"]) > seen["filled"] or 2 * figures > seen["filled"]


class NumberStyles:
    """The number style of each numeric column of one file.

    A column's own cells decide; failing that the file's other columns, and then the other files.
    """

    def __init__(
        self,
        evidence: Mapping[str, Evidence],
        all_files: Evidence,
        separator: str,
        options: TableOptions,
        used: Sequence[str],
    ):
        self._evidence, self._used = evidence, used
        self._separator, self._options = separator, options
        own = sum(evidence.values(), Evidence())
        self._around = own if own["."] or own[","] else all_files
        self._is_unanimous = bool(self._around["."]) != bool(self._around[","])
        self._given = options.decimal or {".": ",", ",": "."}.get(options.thousands or "")

    def style(self, name: str) -> NumberStyle:
        seen = self._evidence[name]
        unit = next((u for u in UNITS if 2 * seen[u] > seen["numbers"] - seen["zeros"]), "")
        return NumberStyle(self._decimal(seen), self._options.thousands, unit)

    def two_way(self) -> list[str]:
        """Return the columns in which no cell shows whether 1.115 is about one or a thousand."""
        if self._given or self._options.thousands is not None or self._is_unanimous:
            return []
        columns = ((name, self._evidence[name]) for name in self._used)
        return [name for name, seen in columns if seen.example and not (seen["."] or seen[","])]

    def refuse_two_way(self, owner: str) -> None:
        """Refuse such columns, unless their mark is the usual decimal one for the separator."""
        for name in self.two_way():
            seen = self._evidence[name]
            usual, other = (",", ".") if self._separator == ";" else (".", ",")
            # 987 beside 1.115 is how thousands look; fixed decimals would give 987.000.
            is_like_thousands = seen["tens"] and self._separator not in ",;"
            if seen[f"?{other}"] or is_like_thousands:
                mark = other if seen[f"?{other}"] else usual
                raise DscenError(
                    f'Column "{name}" of {owner} has values such as {seen.example}, which can be '
                    f'read in two ways.\nIf "{mark}" separates thousands, pass --thousands {mark} '
                    f"(thousands=). If it is the decimal mark, pass --decimal {mark} (decimal=)."
                )

    def notes(self) -> list[str]:
        styles, notes = {name: self.style(name) for name in self._used}, []
        if any(style.decimal == "," for style in styles.values()):
            notes.append("Numbers were read with a decimal comma.")
        for unit in UNITS:
            if names := [name for name, style in styles.items() if style.unit == unit]:
                notes.append(
                    f"The sign {unit} was dropped from {listing(names)}; values were not rescaled."
                )
        return notes

    def _decimal(self, seen: Evidence) -> str | None:
        if self._given:
            return self._given
        for witness in (seen, self._around) if self._is_unanimous or not seen.example else (seen,):
            if witness["."] or witness[","]:
                return "." if witness["."] >= witness[","] else ","
        if not seen.example:
            return None
        return "." if seen["?."] >= seen["?,"] else ","


@dataclass(frozen=True)
class Dates:
    """The way in which a column tells the time."""

    pattern: str = DATED

    @classmethod
    def of(cls, cells: pa.Array) -> "Dates | None":
        """Return `None` unless nearly all these cells are dates, but for a few at either end."""
        if 2 * matches(cells, _SURELY_NO_DATE).sum() >= len(cells):
            return None
        if _are_mostly_dated(~cls().lacking(cells), cells):
            return cls()
        if _are_mostly_dated(matches(cells, f"^(?:{YEAR}|{UNIX_TIME})$"), cells):
            return cls(_NUMERAL)
        return None

    def lacking(self, cells: pa.Array) -> Flags:
        """Flag those of these trimmed cells that are no date."""
        # Many dates have few shapes, and if 9999-99-99 is a date, so is any cell of that shape.
        if len(cells) > _MANY_DATES and not self._lacking(pc.unique(_in_nines(cells))).any():
            return np.zeros(len(cells), dtype=bool)
        return self._lacking(cells)

    def _lacking(self, cells: pa.Array) -> Flags:
        is_summary = matches(cells, rf"(?i)\b{SUMMARY}")
        return is_summary | ~matches(cells, narrowed_to(cells, self.pattern))


def _in_nines(cells: pa.Array) -> pa.Array:
    *others, text = cells.buffers()
    nines = text.to_pybytes().translate(bytes.maketrans(b"012345678", b"9" * 9))
    return pa.Array.from_buffers(
        cells.type, len(cells), [*others, pa.py_buffer(nines)], offset=cells.offset
    )


def _are_mostly_dated(dated: Flags, cells: pa.Array) -> bool:
    places = np.flatnonzero(dated)
    if len(places) < 2 or 2 * len(places) <= len(dated):
        return False
    inner = cells[places[0] : places[-1] + 1]
    # Where a date is written once for several rows, an empty cell is no sign of anything.
    missing = USUAL_MARKS.among(inner).sum()
    most_missing = max(1, _MOST_MISSING * len(inner))
    return len(places) >= _LEAST_SHARE * len(inner) and missing <= most_missing
