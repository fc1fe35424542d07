"""Which outlying values may be marks for a missing value, and the warning on them."""

from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np

from dscen.engine.panel.names import as_flag
from dscen.engine.panel.outlying import Outlying, is_customary, lies_apart
from dscen.engine.panel.panel import Panel
from dscen.phrases import listing

_IMPOSSIBLE = 9e18
"""From the end of 64-bit integers on, a value that lies apart need not repeat."""
_MOST_VALUES, _MOST_NAMES = 6, 8


def warn_of_marks(panel: Panel, outlying: Outlying) -> None:
    """Warn of the likely marks among all the rows of a panel, once for that panel."""
    if not panel.is_searched and (marks := likely_marks(outlying)):
        panel.source.warn_once(_warning_text(marks, panel.variables, outlying))


def likely_marks(outlying: Outlying) -> dict[float, dict[int, int]]:
    """Map each likely mark to its count in every variable where it lies apart."""
    outside = outlying.outside()
    # One -999 in each of several columns is a repeat too, unless others reach that far.
    totals: Counter[float] = Counter()
    for counts in outside.values():
        totals.update(counts)
    shared = {
        value for value, total in totals.items() if total > 1 and not _is_data(value, outlying)
    }
    marks: dict[float, dict[int, int]] = {}
    for variable, counts in outside.items():
        low, high = outlying.ranges[variable].tolist()
        for value in _marks_among(counts, shared, low, high):
            marks.setdefault(value, {})[variable] = counts[value]
    return marks


def _is_data(value: float, outlying: Outlying) -> bool:
    """Tell whether the value lies within the range of some variable."""
    low, high = outlying.ranges.T
    return bool(((low <= value) & (value <= high)).any())


def _marks_among(
    counts: Mapping[float, int], shared: set[float], low: float, high: float
) -> list[float]:
    customary = [value for value in counts if is_customary(value)]
    plain = [value for value in counts if value not in customary]
    ordinary = [low, high] if low <= high else []
    # Without a range to compare them with, a few distinct values are the data.
    others = ordinary if low < high else ordinary + [v for v in plain if abs(v) < _IMPOSSIBLE]
    found = [
        value
        for value in customary
        if (counts[value] > 1 or value in shared or abs(value) > _IMPOSSIBLE)
        and _is_code(value, others)
    ]
    for value in plain:
        # What lies much farther out is another fault, and must not hide this one.
        reach = 2 * max((abs(value - other) for other in ordinary), default=np.inf)
        rest = ordinary + [v for v in plain if v != value and abs(v - value) <= reach]
        if abs(value) > _IMPOSSIBLE:
            is_mark = bool(rest) and abs(value) > 1e6 * max(map(abs, rest)) > 0
        else:
            is_mark = counts[value] > 1 and low < high and lies_apart(value, min(rest), max(rest))
        if is_mark:
            found.append(value)
    return found


def _is_code(value: float, others: Sequence[float]) -> bool:
    if not others:
        return True
    if min(others) < max(others):
        return lies_apart(value, min(others), max(others))
    # Every value is far from a range of no width, so widen the range a little.
    return lies_apart(value, others[0] - abs(value) / 100, others[0] + abs(value) / 100)


def _warning_text(
    marks: dict[float, dict[int, int]], names: Sequence[str], outlying: Outlying
) -> str:
    shown = sorted(marks, key=lambda value: -sum(marks[value].values()))[:_MOST_VALUES]
    facts, entries = [], []
    for value in (value for value in marks if value in shown):
        text, count = _written(value), sum(marks[value].values())
        where = [names[variable] for variable in marks[value]]
        times = "once" if count == 1 else f"{count:,} times"
        facts.append(f"{text} occurs {times} in {listing(where, 4)}")
        # 99 may mark a gap among wave heights, and be a true direction of the wind.
        by_name = _is_data(value, outlying) or (-99 < value < 1000 and len(where) <= _MOST_NAMES)
        entries += [f"{name}={text}" for name in where[: 4 * _MOST_NAMES]] if by_name else [text]
    n_hidden = len(marks) - len(shown)
    more = f" There are {n_hidden:,} more such values." if n_hidden else ""
    return (
        f"The value {' and '.join(facts)}, far from the others, and was read as a number. If it "
        f"marks a missing value, pass --na-values {as_flag(entries)} (na_values=).{more}"
    )


def _written(value: float) -> str:
    """Return the shortest text by which `na_values` matches the value."""
    with np.errstate(over="ignore"):
        single = np.float32(value)
    texts = [repr(value)]
    if float(single) == value:
        texts.append(str(single))
    return min((text.removesuffix(".0") for text in texts), key=len)
