"""Which columns are labels and which variables, and how their numbers are written."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from dscen.phrases import excerpt, listing
from dscen.sources.remarks import Remarks
from dscen.sources.roles import Request, Roles, assign_roles
from dscen.sources.tables.cells import UNITS, Evidence, NumberStyle
from dscen.sources.tables.options import TableOptions, flag
from dscen.sources.times.column_names import DATE_NAME, UNIX_TIME_NAME, calendar_part, is_year_code
from dscen.sources.times.grammar import DIGIT_DATE, UNIX_TIME, YEAR

_MARK_NAMES = {".": "point", ",": "comma"}


@dataclass(frozen=True)
class Kind:
    """What a column seems to hold."""

    name: str
    """One of "numbers", "text", "empty", or a sort of label that is written in digits."""
    pattern: str = ""
    """What every cell must match, if the guess is to stand."""


NUMBERS, TEXT, EMPTY = Kind("numbers"), Kind("text"), Kind("empty")
ROW_NAMES = Kind("row names")


def guess_kinds(evidence: Mapping[str, Evidence], leading: str | None) -> dict[str, Kind]:
    """Guess what each column holds. `leading` is the table's first column."""
    kinds = {name: _kind(name, seen, name == leading) for name, seen in evidence.items()}
    # Without a year beside it, an hour or a month may well be meant as a variable.
    if any(kind.pattern == YEAR for kind in kinds.values()):
        coded = any(map(is_year_code, kinds))
        for name, seen in evidence.items():
            part = calendar_part(name, codes=coded, ambiguous=False)
            if part not in (None, "year") and seen.all_are("small"):
                kinds[name] = Kind("parts of dates", r"\d\d?")
    return kinds


def _kind(name: str, seen: Evidence, leading: bool) -> Kind:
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
    return NUMBERS


def file_roles(kinds: Mapping[str, Kind], request: Request, owner: str) -> Roles:
    request.require_known(list(kinds), owner)
    numbers = [name for name in kinds if kinds[name] == NUMBERS]
    labels = [n for n in kinds if kinds[n] not in (NUMBERS, EMPTY) and n != request.weights]
    advice = f"Name them with {flag('variables')}, or check {flag('separator')}."
    return assign_roles(
        list(kinds), numbers, labels, request, index="replaces", owner=owner, advice=advice
    )


def remark_on_kinds(
    kinds: Mapping[str, Kind], evidence: Mapping[str, Evidence], request: Request, remarks: Remarks
) -> None:
    """Point out each column that is no variable, though the user may have meant it as one."""
    if request.variables is not None:
        return
    others = {name: kind for name, kind in kinds.items() if name not in (request.index or ())}
    for name, kind in others.items():
        seen = evidence.get(name, Evidence())
        # A few whole numbers are common among names and tickers.
        figures = seen["numbers"] + seen["quantities"] - seen["digits"] / 2
        if kind == TEXT and figures > seen["filled"] / 5:
            example = f", such as {excerpt(min(seen.words))}" if seen.words else ""
            remarks.doubts.append(
                f'Column "{name}" holds figures, but as text or among text{example}, so it is no '
                f"variable. If it should be one, convert it to numbers, or name its marks for a "
                f"missing value with {flag('na_values')}."
            )
        elif kind == TEXT and seen.all_are("booleans"):
            remarks.notes.append(
                f'Column "{name}" holds True and False as text, so it is no variable. Name it in '
                f"{flag('variables')} to match it as 1 and 0."
            )
        elif kind not in (NUMBERS, TEXT, EMPTY) and seen["numbers"] and name != request.weights:
            remarks.notes.append(f'Column "{name}" holds {kind.name}, so it is no variable.')
    if empty := [name for name, kind in others.items() if kind == EMPTY]:
        remarks.doubts.append(f"Columns without any value were left out: {listing(empty)}.")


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
        self._used = used
        self._evidence, self._separator, self._options = evidence, separator, options
        own = sum(evidence.values(), Evidence())
        self._around = own if own["."] or own[","] else all_files
        self._two_way = sum((seen for seen in evidence.values() if seen.example), Evidence())
        self._given = options.decimal or {".": ",", ",": "."}.get(options.thousands or "")

    def style(self, name: str) -> NumberStyle:
        seen = self._evidence[name]
        unit = next((u for u in UNITS if 2 * seen[u] > seen["numbers"] - seen["zeros"]), "")
        return NumberStyle(self._decimal(seen), self._options.thousands, unit)

    def doubtful(self) -> list[str]:
        """Return the columns in which 1.115 may be about one or about a thousand."""
        unanimous = bool(self._around["."]) != bool(self._around[","])
        if self._given or self._options.thousands is not None or unanimous:
            return []
        columns = ((name, self._evidence[name]) for name in self._used)
        return [name for name, seen in columns if seen.example and not (seen["."] or seen[","])]

    def remark(self, remarks: Remarks) -> None:
        styles = {name: self.style(name) for name in self._used}
        if doubtful := self.doubtful():
            example, style = self._evidence[doubtful[0]].example, styles[doubtful[0]]
            mark = "." if "." in example else ","
            role = "the decimal mark" if mark == style.decimal else "a thousands mark"
            other = "," if style.decimal == "." else "."
            remarks.doubts.append(
                f"In {listing(doubtful)}, values such as {example} can be read in two ways. The "
                f"{_MARK_NAMES[mark]} was taken as {role}; if that is wrong, pass "
                f'"{other}" to {flag("decimal")}.'
            )
        elif any(style.decimal == "," for style in styles.values()):
            remarks.notes.append("Numbers were read with a decimal comma.")
        for unit in UNITS:
            if names := [name for name, style in styles.items() if style.unit == unit]:
                remarks.notes.append(
                    f"The sign {unit} was dropped from {listing(names)}; values were not rescaled."
                )

    def _decimal(self, seen: Evidence) -> str | None:
        if self._given:
            return self._given
        for witness in (seen, self._around):
            if witness["."] or witness[","]:
                return "." if witness["."] >= witness[","] else ","
        if not seen.example:
            return None
        seen = self._two_way
        mark, other = (".", ",") if seen["?."] >= seen["?,"] else (",", ".")
        if self._options.thousands is not None:
            return mark
        if self._separator == ",":
            return "."
        # 987 beside 1.115 is how thousands look; fixed decimals would give 987.000.
        return other if seen["tens"] else mark
