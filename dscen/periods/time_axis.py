"""Reading the time of every row once, and refusing times that are unreadable or out of order.

Pickled periods of version 0.1.0 look for `TimeAxis` in this module, so its import must stay.
"""

import datetime
import zoneinfo
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from dscen.engine import Runner
from dscen.engine.panel import Panel, Source
from dscen.engine.panel.names import as_flag
from dscen.errors import DscenError
from dscen.numerics.arrays import Floats, Integers
from dscen.phrases import counted, excerpt, listing
from dscen.sources.times.calendars import (
    DAY,
    HOUR,
    MICROSECOND,
    MINUTE,
    SECOND,
    TimeAxis,
    as_one_year,
    changes_only_the_year,
    duration,
    stamps_end_steps,
)
from dscen.sources.times.clocks import horizon_columns
from dscen.sources.times.column_names import names_series, speaks_of_ends
from dscen.sources.times.dates import BY_ROWS, Clock, Reading

_ROWS_AT_ONCE = 2**18
_NEARBY = 1000
_LASTING = 8
"""So many equal gaps in a row are another step, and no longer rows that are lacking."""
_MOSTLY = 0.9
"""Times run backwards if this share of them falls."""
_SAMPLE = 4096
_ROUND_TIMES = [
    *(count * HOUR for count in (24, 12, 6, 3, 2, 1)),
    *(count * unit for unit in (MINUTE, SECOND) for count in (30, 20, 15, 10, 5, 2, 1)),
]


def row_ranges(n_rows: int) -> Iterator[Integers]:
    """Yield all rows, some at a time. Each range starts with the last row of the one before."""
    for first in range(0, max(n_rows - 1, 1), _ROWS_AT_ONCE):
        yield np.arange(first, min(first + _ROWS_AT_ONCE + 1, n_rows))


def read_axis(runner: Runner, clock: Clock) -> TimeAxis:
    """Read the clock at every row. What a user should know of that joins the clock's notes."""
    reader, n_rows, found = _AxisReader(runner.panel, clock), runner.panel.n_rows, []
    for rows in row_ranges(n_rows):
        runner.report("times", int(rows[0]), n_rows)
        found.append(reader.stretches(rows))
    runner.report("times", n_rows, n_rows)
    breaks, walls, offsets = np.concatenate(found, axis=1)
    stated = offsets if reader.has_offsets else None
    restarts = tuple(reader.restarts)
    axis = TimeAxis(
        n_rows, reader.step, breaks, walls, stated, clock.zone, clock.calendar, restarts
    )
    return _as_meant(runner.panel.source, clock, axis, reader)


def _as_meant(source: Source, clock: Clock, axis: TimeAxis, reader: "_AxisReader") -> TimeAxis:
    """Take the readings that only all the rows together can show, and note each."""
    are_ends = reader.end_shift > 0
    may_be_ends = not are_ends and clock.positions_per_day is None
    if may_be_ends and stamps_end_steps(axis, speaks_of_ends(clock.columns[-1])):
        axis, are_ends = replace(axis, walls=axis.walls - axis.step), True
        clock.notes.append(
            f"Each time in {listing(clock.columns)} was read as the end of its step, so 00:00 "
            "belongs to the day before."
        )
    if one_year := as_one_year(axis):
        axis = one_year
        clock.notes.append(
            "The months come from several years, so they were read as one typical year, in the "
            f"order of the rows, and are dated {axis.dates(axis.walls[:1])[0].year}."
        )
    elif reader.earlier_year is not None:
        raise reader.earlier_year
    if axis.restarts:
        clock.notes.append(
            f"The times start again where {listing(reader.horizon_names)} changes, so the rows "
            f"were read as {counted(len(axis.restarts) + 1, 'horizon')}, one after another."
        )
    _require_one_step(source, clock, axis, are_ends=are_ends)
    return axis


class _AxisReader:
    """Reads ranges of rows in order. The first shows the step, and how the labels are written."""

    def __init__(self, panel: Panel, clock: Clock):
        self._source, self._clock = panel.source, clock
        self._named_labels = panel.named_labels
        self.step = 0
        self.has_offsets = False
        self.end_shift = 0
        """How far a label lies after its step's start, where the labels end their steps."""
        self.restarts: list[int] = []
        self.horizon_names: list[str] = []
        self.earlier_year: Exception | None = None
        """The error for a step back to an earlier year, which stands unless the year is typical."""
        self._zones: list[zoneinfo.ZoneInfo] | None = None

    def stretches(self, rows: Integers) -> Integers:
        """Return the row, wall time and offset at which each stretch of even steps starts."""
        reading = self._clock.read(rows)
        if rows[0] == 0:
            self._learn(rows, reading)
        wall, offset = self._times(rows, reading)
        elapsed = np.diff(wall - offset)
        for place in np.flatnonzero(elapsed <= 0) + 1:
            self._account_for(int(rows[place]), wall[: place + 1], elapsed)
        starts = np.append(rows[0] == 0, (elapsed != self.step) | (np.diff(offset) != 0))
        return np.array([rows[starts], wall[starts], offset[starts]])

    def _account_for(self, row: int, walls: Integers, elapsed: Integers) -> None:
        """Refuse a time that is not after the one before, unless there is a reason for it.

        `walls` has the range's times up to that row, and `elapsed` all the range's gaps.
        """
        back = -elapsed[len(walls) - 2]
        if self._is_clock_change(walls[-1], back):
            return
        changed = _changing_columns(self._source, self._clock, row)
        error = _disorder(
            self._source,
            self._clock,
            row,
            elapsed,
            repeated=walls[-1] in walls[:-1],
            changed=changed,
        )
        if changes_only_the_year(walls[-2:-1], walls[-1:], self.step)[0]:
            self.earlier_year = self.earlier_year or error
            return
        known = {*horizon_columns(self._source), *self._named_labels}
        horizons = [name for name in changed if name in known]
        if not horizons or back < DAY - self.step or np.mean(elapsed <= 0) >= 0.4:
            raise error
        self.restarts.append(row)
        self.horizon_names = horizons[:1]

    def _learn(self, rows: Integers, reading: Reading) -> None:
        self.has_offsets = reading.offset is not None
        wall, offset = self._times(rows, reading)
        elapsed = np.abs(np.diff(wall - offset))
        # Spreadsheets and floats miss the second by a little.
        elapsed = np.where(elapsed > MINUTE // 2, _whole_seconds(elapsed), elapsed)
        steps, counts = np.unique(elapsed[elapsed > 0], return_counts=True)
        self.step = int(steps[counts.argmax()]) if len(steps) else DAY
        if reading.within.max() >= DAY and reading.within.min() > 0:
            self.end_shift = round(reading.within.min())
            self._clock.notes.append(
                "The hours run up to 24, so each label was read as the end of its step."
            )

    def _times(self, rows: Integers, reading: Reading) -> tuple[Integers, Integers]:
        offset = np.zeros(len(rows)) if reading.offset is None else reading.offset
        if (reading.offset is not None) != self.has_offsets:
            offset = np.full(len(rows), np.nan)
        if (unread := np.isnan(reading.within + offset)).any():
            self._refuse_backwards(rows[~unread], (reading.base + reading.within)[~unread])
            raise _unreadable(self._source, self._clock, int(rows[unread.argmax()]))
        within = np.rint(reading.within).astype(np.int64) - self.end_shift
        if self.end_shift:
            # An hour numbered 25 stays in its day, within the last step.
            within = np.where(within == DAY, DAY - self.step // 2, within)
        wall = reading.base + within
        return _whole_seconds(wall) if self.step >= MINUTE else wall, offset.astype(np.int64)

    def _refuse_backwards(self, rows: Integers, times: Floats) -> None:
        """Counting rows gets round an unreadable time, and must not hide that the others fall."""
        elapsed = np.diff(times)
        if len(elapsed) and np.mean(elapsed < 0) > _MOSTLY:
            row = int(rows[1:][elapsed < 0][0])
            raise _disorder(self._source, self._clock, row, elapsed, repeated=False, changed=[])

    def _is_clock_change(self, wall: int, back: int) -> bool:
        """Whether labels without offsets repeat just where some zone's clocks were put back."""
        if self.has_offsets or self._clock.calendar or back >= HOUR or self.step > HOUR:
            return False
        if not 0 < wall < 8000 * 365 * DAY:
            return False
        if self._zones is None:
            self._zones = list(map(zoneinfo.ZoneInfo, zoneinfo.available_timezones()))
        time = datetime.datetime(1970, 1, 1) + int(wall) * MICROSECOND
        # The label may be the end of its step.
        times = (time, time - self.step * MICROSECOND)
        self._zones = [zone for zone in self._zones if any(_is_twice(t, zone) for t in times)]
        return bool(self._zones)


def _changing_columns(source: Source, clock: Clock, row: int) -> list[str]:
    """List the other labels that change at this row, and not at every row as a counter does."""
    of_series = filter(names_series, source.column_names)
    others = dict.fromkeys([*source.label_names, *horizon_columns(source), *of_series])
    names = [name for name in others if name not in clock.columns]
    if not names:
        return []
    rows = np.arange(max(row - _NEARBY, 0), min(row + _NEARBY, source.bounds[-1]))
    cells = source.fetch(rows, names).astype(str)
    before, after = cells.iloc[row - rows[0] - 1], cells.iloc[row - rows[0]]
    changed = [name for name in names if before[name] != after[name]]
    return [name for name in changed if 2 * cells[name].nunique() <= len(rows)]


def dates_cover_rows(source: Source, clock: Clock) -> bool:
    """Tell whether the labels are rising dates, each on the same number of rows, 24 or more.

    Those rows are then the steps of a day, unless another label tells them apart as series. Fewer
    could as well be zones or members.
    """
    firsts = [np.zeros(1, np.int64)]
    for rows in row_ranges(int(source.bounds[-1])):
        reading = clock.read(rows)
        times = reading.base + reading.within
        if (times % DAY != 0).any() or (np.diff(times) < 0).any():
            return False
        firsts.append(rows[1:][np.diff(times) > 0])
    starts = np.concatenate(firsts)
    # The first and the last day may be cut off.
    sizes = np.diff(starts, append=source.bounds[-1])
    whole = sizes[1:-1] if len(sizes) > 2 else sizes
    if whole.min() < sizes.max() or sizes.max() < 24:
        return False
    return not _changing_columns(source, clock, int(starts[sizes.argmax()]) + 1)


def _whole_seconds(times: Integers) -> Integers:
    return (times + SECOND // 2) // SECOND * SECOND


def _is_twice(time: datetime.datetime, zone: zoneinfo.ZoneInfo) -> bool:
    first, second = (zone.utcoffset(time.replace(fold=fold)) for fold in (0, 1))
    return first is not None and second is not None and first > second


class MisleadingTimesError(DscenError):
    """The times can be read, and show that the rows are not even steps in order."""


def _shown_time(source: Source, clock: Clock, row: int) -> str:
    """Quote a row's time as it is written."""
    cells = source.fetch(np.array([row]), clock.columns)
    return excerpt(" ".join(str(cells[name].iloc[0]) for name in cells), 60)


def _unreadable(source: Source, clock: Clock, row: int) -> DscenError:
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


def _disorder(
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
    if np.mean(elapsed < 0) > _MOSTLY:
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


def _require_one_step(source: Source, clock: Clock, axis: TimeAxis, *, are_ends: bool) -> None:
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
    # Where the step is not the axis's own, each row is a stretch.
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
    # A stretch ends with each day that stops early, at this position.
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
