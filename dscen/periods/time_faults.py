"""What is wrong with the times of some rows, and what to do about it."""

import numpy as np

from dscen.engine.panel import Source
from dscen.engine.panel.names import as_flag
from dscen.errors import DscenError
from dscen.numerics.arrays import Floats, Integers
from dscen.phrases import excerpt, listing
from dscen.sources.times.axis import TimeAxis
from dscen.sources.times.calendars import DAY, HOUR, MINUTE, SECOND, duration
from dscen.sources.times.clocks import BY_ROWS, Clock

_LASTING = 8
"""So many equal gaps in a row are another step, and no longer rows that are lacking."""
MOSTLY = 0.9
"""Times run backwards if this share of them falls."""
_SAMPLE = 4096
_ROUND_TIMES = [
    *(count * HOUR for count in (24, 12, 6, 3, 2, 1)),
    *(count * unit for unit in (MINUTE, SECOND) for count in (30, 20, 15, 10, 5, 2, 1)),
]


class MisleadingTimesError(DscenError):
    """The times can be read, and show that the rows are not even steps in order."""


def _shown_time(source: Source, clock: Clock, row: int) -> str:
    """Quote a row's time as it is written."""
    cells = source.fetch(np.array([row]), clock.columns)
    return excerpt(" ".join(str(cells[name].iloc[0]) for name in cells), 60)


def unreadable(source: Source, clock: Clock, row: int) -> DscenError:
    """Explain a row whose time cannot be read."""
    fact = (
        f"The time of {source.locate(row)} is {_shown_time(source, clock, row)}, which is missing"
    )
    if clock.positions_per_day is None:
        return DscenError(
            f"{fact}, no date, or not written like the others.\nCorrect it, {BY_ROWS}."
        )
    return MisleadingTimesError(
        f"{fact}, no date, or none of the {clock.positions_per_day} positions that the first days "
        "have.\nCorrect it. If the step changes there, average the shorter steps to the longer one."
    )


def disorder(
    source: Source,
    clock: Clock,
    row: int,
    elapsed: Integers | Floats,
    *,
    repeated: bool,
    changed: list[str],
) -> MisleadingTimesError:
    """Explain a row whose time is not after that of the row before.

    `elapsed` has the gaps around it, and `changed` the other labels that change at that row.
    """
    value = source.variables[0] if len(source.variables) == 1 else "VALUE"
    pivot = f"--pivot {as_flag([changed[0] if changed else 'NAME', value])} (pivot=)"
    if np.mean(elapsed < 0) > MOSTLY:
        fault, cure = "run backwards, from the newest to the oldest", "Reverse the rows."
    elif np.mean(elapsed == 0) >= 0.4:
        fault = "are repeated, for several rows each"
        cure = (
            f"If this is a long table, with a row for each time and name, pass {pivot}. If the "
            'rows are the steps of a day, give them a column of times such as "14:30".'
        )
    elif repeated and changed:
        fault = f'start again where "{changed[0]}" changes'
        cure = (
            f"If its values are series that stand side by side, pass {pivot}. If they follow one "
            f"another in time, pass --index {as_flag([changed[0], *clock.columns])} (index=)."
        )
    elif repeated:
        fault = "are repeated"
        cure = (
            "Remove the repeated rows if they are copies. If they are another horizon or run, "
            "name a column that says so with --index (index=), beside the time."
        )
    else:
        fault, cure = "are not in order", "Sort the rows by time."
    return MisleadingTimesError(
        f"The times in {listing(clock.columns)} {fault}: {source.locate(row)} has "
        f"{_shown_time(source, clock, row)}, after {_shown_time(source, clock, row - 1)}.\n{cure}"
    )


def require_one_step(source: Source, clock: Clock, axis: TimeAxis, *, are_ends: bool) -> None:
    """Refuse a lasting change of step, across which rows would weigh alike but last unlike."""
    found = _other_step(axis) or (_fewer_positions(axis) if clock.positions_per_day else None)
    if found is None:
        return
    row, before, after = found
    sides = ', closed="right", label="right"' if are_ends else ""
    raise MisleadingTimesError(
        f"The step of {listing(clock.columns)} changes from {duration(before)} to "
        f"{duration(after)} at {source.locate(row)}, which has {_shown_time(source, clock, row)}, "
        "so a mean over the rows is not the mean over time.\nUse the rows on one side only, or "
        "average to the longer step. In pandas, with the times as the index, that is "
        f'frame.resample("{_frequency(max(before, after))}"{sides}).mean().'
    )


def _other_step(axis: TimeAxis) -> tuple[int, int, int] | None:
    """Return the row of the first lasting change of step, and the steps before and after it."""
    offsets = 0 if axis.offsets is None else np.diff(axis.offsets)
    rows = axis.breaks[1:] - 1
    gaps = axis.walls[1:] - axis.wall(rows) - offsets
    # Where the step is not the axis's own, each row is a run.
    goes_on = (np.diff(rows) == 1) & (np.diff(gaps) == 0)
    firsts = np.flatnonzero(np.append(True, ~goes_on))[: len(rows)]
    counts = np.diff(firsts, append=len(rows))
    lasting = np.flatnonzero((counts >= _LASTING) & (counts * gaps[firsts] >= axis.step))
    if not len(lasting):
        return None
    first, count = firsts[lasting[0]], int(counts[lasting[0]])
    if rows[first] == 0:
        return count, int(gaps[first]), axis.step
    return int(rows[first]), axis.step, int(gaps[first])


def _fewer_positions(axis: TimeAxis) -> tuple[int, int, int] | None:
    """Find days in a row that count only up to a half or a quarter, say, of the usual positions."""
    stops, usual = np.append(axis.breaks[1:], axis.n_rows), DAY // axis.step
    # A run ends with each day that stops early, at this position.
    counts = axis.wall(stops - 1) % DAY // axis.step + 1
    is_coarse = (counts < usual) & (usual % counts == 0) & (stops - axis.breaks >= counts)
    lasting = np.flatnonzero(is_coarse[:-1] & is_coarse[1:] & (np.diff(stops) == counts[:-1]))
    if not len(lasting):
        return None
    count = int(counts[lasting[0]])
    if row := int(stops[lasting[0]]) - count:
        return row, axis.step, DAY // count
    return int(axis.breaks[np.argmax(stops - axis.breaks != count)]), DAY // count, axis.step


def jitter(axis: TimeAxis, clock: Clock) -> str | None:
    """Say how to mend stamps that scatter around even times, if these do."""
    walls = axis.wall(np.arange(min(axis.n_rows, _SAMPLE)))
    if len(walls) < 3 or _commonest_share(np.diff(walls)) > 0.99:
        return None
    for unit in _ROUND_TIMES:
        rounded = (walls + unit // 2) // unit * unit
        farthest, gaps = int(np.abs(walls - rounded).max()), np.diff(rounded)
        if farthest == 0:
            break
        if 4 * farthest <= unit and np.median(gaps) > 0 and _commonest_share(gaps) > 0.8:
            return (
                f"The times in {listing(clock.columns)} are meant to be "
                f"{duration(int(np.median(gaps)))} apart, but they jitter by up to "
                f"{duration(farthest)}.\nRound them. In pandas, with the times as the index, that "
                f'is frame.set_axis(frame.index.round("{_frequency(unit)}")).'
            )
    return None


def _commonest_share(gaps: Integers) -> float:
    return np.unique(gaps, return_counts=True)[1].max() / len(gaps)


def _frequency(microseconds: int) -> str:
    """Write a length of time as pandas takes it."""
    units = {"D": DAY, "h": HOUR, "min": MINUTE, "s": SECOND, "us": 1}
    name = next(name for name, unit in units.items() if microseconds % unit == 0)
    return f"{microseconds // units[name]}{name}"
