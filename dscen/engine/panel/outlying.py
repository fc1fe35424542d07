"""Marks for a missing value, such as -9999, that the user has not named.

Each pass counts the few values of a variable that lie outside the range of its others.
A value is *ordinary* if it is 0 or 1, if `DEPTH` distinct values lie beyond it on either side, or
if it lies near ordinary ones. More rows can only add to those. So the outcome does not depend on
how the rows are cut, and most blocks need no more than their minima and maxima.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dscen.engine.panel.names import as_flag
from dscen.errors import DscenError
from dscen.numerics.arrays import Floats
from dscen.numerics.compiled import compiled, inner
from dscen.phrases import listing

DEPTH = 3
"""The most marks for a missing value that one end of a variable may have."""
FAR = 5.0
"""Any value lies apart if it is this many times the others' range away from them."""
_FAR_IF_SINGLE = 3.0
"""A customary mark that occurs only once must be so many times that range away."""
GAP_BELOW, GAP_ABOVE = 0.05, 1 / 3
"""A customary mark does so at this share of its own size. A positive one may be a price cap."""

_NINES = [float("9" * whole + "." + "9" * places) for whole in range(2, 10) for places in range(5)]
_CODES = [777, 888, 7777, 8888, 77777, 88888, 32767, 32768, 65535, 2**31 - 1, 2**31, 2**32 - 1]
_FILLS = [2**63, 2**64, 1e20, 1e30, 1e35, 1e36, 9.96921e36, 1e37, 1e38, 3.4028234663852886e38]
_FILLS += [9.97e36, 9.969e36, 9.9692e36, 1e31, 1e34, 9.99e20, 9.999e20]
_DOUBLES = np.array(_NINES + _CODES + _FILLS, dtype=np.float64)
# Single precision rounds 99999.9999 to 100000, which is more likely a cap.
_SINGLES = [v for v in _DOUBLES.astype(np.float32).tolist() if v > 1e9 or v % 10]
_CUSTOMARY = np.union1d(_DOUBLES, _SINGLES)
_SLOTS = 2 * DEPTH + 1
_LOW, _HIGH, _HELD, _VALUES, _COUNTS = 0, 1, 2, 3, 3 + _SLOTS
_LANES = _TILE = 256
_MOST_VALUES, _MOST_NAMES = 6, 8


@dataclass(frozen=True, eq=False)
class Outlying:
    state: Floats
    """A line for each variable: its ordinary range, and the others' number, values and counts."""

    @classmethod
    def among(cls, n_variables: int) -> "Outlying":
        state = np.zeros((n_variables, _COUNTS + _SLOTS))
        state[:, _LOW], state[:, _HIGH] = np.inf, -np.inf
        return cls(state)

    def watch(self, rows: Floats) -> bool:
        """Take in these rows, and return whether all their values are finite."""
        rows = np.ascontiguousarray(rows, dtype=np.float64).view()
        rows.flags.writeable = False  # Or the loops would be compiled for both kinds of array.
        return bool(_watch(rows, self.state))

    def merge(self, other: "Outlying") -> "Outlying":
        state = self.state.copy()
        _merge(state, other.state)
        return Outlying(state)

    @property
    def ranges(self) -> Floats:
        """The least and the greatest ordinary value of each variable; infinite if it has none."""
        return self.state[:, :_HELD]

    def empty(self) -> list[int]:
        """List the variables that have had no finite value."""
        has_no_range = self.state[:, _LOW] > self.state[:, _HIGH]
        return list(np.flatnonzero(has_no_range & (self.state[:, _HELD] == 0)))

    def outside(self) -> dict[int, dict[float, int]]:
        """Count, by variable, how often each value outside the ordinary range occurs."""
        found = {}
        for variable in np.flatnonzero(self.state[:, _HELD]).tolist():
            line = self.state[variable].tolist()
            slots = range(int(line[_HELD]))
            found[variable] = {line[_VALUES + i]: int(line[_COUNTS + i]) for i in slots}
        return found


def refuse_marks(variables: Sequence[str], outlying: Outlying) -> None:
    """Refuse the values that are customary marks, and lie far from a variable's others."""
    marks = _marks(outlying)
    if not marks:
        return
    most_frequent = sorted(marks, key=lambda value: -sum(marks[value].values()))[:_MOST_VALUES]
    facts, entries = [], []
    for value, counts in marks.items():
        text, count = _written(value), sum(counts.values())
        where = [variables[variable] for variable in counts]
        if value in most_frequent:
            times = "once" if count == 1 else f"{count:,} times"
            facts.append(f"{text} occurs {times} in {listing(where, 4)}")
        # 99 may mark a gap among wave heights, and be a true direction of the wind.
        by_name = _is_data(value, outlying) or (-99 < value < 1000 and len(where) <= _MOST_NAMES)
        entries += [f"{name}={text}" for name in where] if by_name else [text]
    raise DscenError(
        f"The value {' and '.join(facts)}, far from the others.\nIf it marks a missing value, pass "
        f"--na-values {as_flag(entries)} (na_values=). If it is a number, pass --no-na-values "
        "(na_values=False)."
    )


def _marks(outlying: Outlying) -> dict[float, dict[int, int]]:
    """Map each mark to its count in every variable where it lies apart."""
    outside = outlying.outside()
    totals: Counter[float] = Counter()
    for counts in outside.values():
        totals.update(counts)
    # One -999 in each of several variables is a repeat too, unless others reach that far.
    shared = {value for value, n in totals.items() if n > 1 and not _is_data(value, outlying)}
    marks: dict[float, dict[int, int]] = {}
    for variable, counts in outside.items():
        low, high = outlying.ranges[variable].tolist()
        ordinary = [low, high] if low <= high else []
        plain = [value for value in counts if not is_customary(value)]
        for value in filter(is_customary, counts):
            # What lies much farther out is another fault, and must not hide this one.
            others = ordinary + [other for other in plain if abs(other) < 2 * abs(value)]
            if _is_mark(value, others, repeats=counts[value] > 1 or value in shared):
                marks.setdefault(value, {})[variable] = counts[value]
    return marks


def _is_data(value: float, outlying: Outlying) -> bool:
    """Tell whether the value lies within the range of some variable."""
    low, high = outlying.ranges.T
    return bool(((low <= value) & (value <= high)).any())


def _is_mark(value: float, others: Sequence[float], *, repeats: bool) -> bool:
    if not others:
        return repeats
    low, high = min(others), max(others)
    if low == high:
        # Every value is far from a range of no width, so widen the range a little.
        low, high = low - abs(value) / 100, high + abs(value) / 100
    is_far = max(low - value, value - high) > _FAR_IF_SINGLE * (high - low)
    return (repeats or is_far) and lies_apart(value, low, high)


def _written(value: float) -> str:
    """Return the shortest text by which `na_values` matches the value."""
    with np.errstate(over="ignore"):
        single = np.float32(value)
    texts = [repr(value)]
    if float(single) == value:
        texts.append(str(single))
    return min((text.removesuffix(".0") for text in texts), key=len)


@compiled
def is_customary(value: float) -> bool:
    """Tell whether people write this for a missing value. Unpacking may have rounded it."""
    size = abs(value)
    at = np.searchsorted(_CUSTOMARY, size * (1 - 1e-14))
    return bool(at < len(_CUSTOMARY) and _CUSTOMARY[at] <= size * (1 + 1e-14))


@compiled
def lies_apart(value: float, low: float, high: float) -> bool:
    """Tell whether the value lies far from others that range from `low` to `high`."""
    gap = max(low - value, value - high)
    if gap <= 0:
        return False
    if gap > FAR * (high - low):
        return True
    return gap > abs(value) * (GAP_BELOW if value < 0 else GAP_ABOVE) and is_customary(value)


@compiled
def _watch(rows: Floats, state: Floats) -> bool:
    least, most, finite = _extremes(rows)
    pending = np.ones(rows.shape[1], dtype=np.bool_)
    buffer = np.empty(_TILE)
    # A short tile of rows stays in the cache while its columns take their turns.
    for start in range(0, len(rows), _TILE):
        tile = buffer[: min(_TILE, len(rows) - start)]
        for column in range(len(pending)):
            if not pending[column]:
                continue
            line = state[column]
            if start == 0 and _covers(line, least[column], most[column]):
                pending[column] = False
                continue
            for i in range(len(tile)):
                tile[i] = rows[start + i, column]
            if not _all_known(line, tile):
                pending[column] = not _take_in(line, tile, least[column], most[column])
        if not pending.any():
            break
    return finite


@inner
def _all_known(line: Floats, tile: Floats) -> bool:
    """Count the tile's values if none is new. No branch depends on them, so this is quick."""
    low, high, n_outside = line[_LOW], line[_HIGH], 0
    for i in range(len(tile)):
        n_outside += ((tile[i] < low) | (tile[i] > high)) & (abs(tile[i]) < np.inf)
    for slot in range(int(line[_HELD])):
        n_outside -= _add(line, slot, tile, 1)
    if n_outside:
        for slot in range(int(line[_HELD])):
            _add(line, slot, tile, -1)
    return n_outside == 0


@inner
def _add(line: Floats, slot: int, tile: Floats, sign: int) -> int:
    value, count = line[_VALUES + slot], 0
    for i in range(len(tile)):
        count += tile[i] == value
    line[_COUNTS + slot] += sign * count
    return count


@inner
def _take_in(line: Floats, tile: Floats, least: float, most: float) -> bool:
    """Add the values one by one. Return True once the range covers the tile's whole block."""
    for value in tile:
        if line[_LOW] <= value <= line[_HIGH] or not np.isfinite(value):
            continue
        if not _counted(line, value, 1.0) and _covers(line, least, most):
            return True
    return False


@inner
def _extremes(rows: Floats) -> tuple[Floats, Floats, bool]:
    """Return each column's least and greatest value but NaN, and whether all values are finite."""
    width = rows.shape[1]
    # Several short rows side by side fill the vector registers.
    lanes = width * (1 if width >= _LANES else 8 * -(-_LANES // (8 * width)))
    least, most, flaws = np.full(lanes, np.inf), np.full(lanes, -np.inf), np.zeros(lanes)
    flat = rows.reshape(-1)
    for start in range(0, len(flat), lanes):
        rest = flat[start : start + lanes]
        for i in range(len(rest)):
            least[i], most[i] = _lesser(rest[i], least[i]), _greater(rest[i], most[i])
            flaws[i] += rest[i] * 0.0
    finite = True
    for i in range(lanes):
        least[i % width] = _lesser(least[i], least[i % width])
        most[i % width] = _greater(most[i], most[i % width])
        finite &= flaws[i] == 0
    return least, most, finite


@inner
def _lesser(value: float, bound: float) -> float:
    return value if value < bound else bound


@inner
def _greater(value: float, bound: float) -> float:
    return value if value > bound else bound


@inner
def _covers(line: Floats, least: float, most: float) -> bool:
    """Tell whether a block with these extremes is all ordinary.

    The range grows to those that are.
    """
    for value in (least, most, least):
        if np.isfinite(value) and not line[_LOW] <= value <= line[_HIGH] and _is_near(line, value):
            _widen(line, value, value)
    return line[_LOW] <= least and most <= line[_HIGH]


@inner
def _is_near(line: Floats, value: float) -> bool:
    return value == 0 or value == 1 or not lies_apart(value, line[_LOW], line[_HIGH])


@inner
def _counted(line: Floats, value: float, count: float) -> bool:
    """Count a value from outside the range, and return whether it was known."""
    at = held = int(line[_HELD])
    for i in range(held):
        if line[_VALUES + i] == value:
            line[_COUNTS + i] += count
            return True
    while at and line[_VALUES + at - 1] > value:
        line[_VALUES + at], line[_COUNTS + at] = line[_VALUES + at - 1], line[_COUNTS + at - 1]
        at -= 1
    line[_VALUES + at], line[_COUNTS + at], line[_HELD] = value, count, held + 1
    _widen(line, np.inf, -np.inf)
    return False


@inner
def _widen(line: Floats, low: float, high: float) -> None:
    """Add to the range, and let it take in every value that this makes ordinary."""
    line[_LOW], line[_HIGH] = min(line[_LOW], low), max(line[_HIGH], high)
    held = -1
    while held != line[_HELD]:
        held, kept = int(line[_HELD]), 0
        for i in range(held):
            value = line[_VALUES + i]
            has_lower = i >= DEPTH or line[_LOW] <= value
            has_higher = held - 1 - i >= DEPTH or value <= line[_HIGH]
            if (has_lower and has_higher) or _is_near(line, value):
                line[_LOW], line[_HIGH] = min(line[_LOW], value), max(line[_HIGH], value)
            else:
                line[_VALUES + kept], line[_COUNTS + kept] = value, line[_COUNTS + i]
                kept += 1
        line[_HELD] = kept


@compiled
def _merge(state: Floats, other: Floats) -> None:
    for column in range(len(state)):
        line, theirs = state[column], other[column]
        _widen(line, theirs[_LOW], theirs[_HIGH])
        for i in range(int(theirs[_HELD])):
            if not line[_LOW] <= theirs[_VALUES + i] <= line[_HIGH]:
                _counted(line, theirs[_VALUES + i], theirs[_COUNTS + i])
