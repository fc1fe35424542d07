"""Reading the time of every row once, and refusing times that are unreadable or out of order.

Pickled periods of version 0.1.0 look for `TimeAxis` in this module, so its import must stay.
"""

import datetime
import zoneinfo
from collections.abc import Callable, Iterator

import numpy as np

from dscen.arrays import Integers
from dscen.engine import Progress
from dscen.errors import DscenError
from dscen.panel import Source
from dscen.phrases import excerpt, listing
from dscen.times.axis import MICROSECOND, TimeAxis
from dscen.times.calendars import DAY, HOUR, MINUTE, SECOND
from dscen.times.clocks import BY_ROWS, Clock, Reading

_SLAB = 2**18


class OutOfOrderError(DscenError):
    """The times repeat or run backwards."""


def slabs(n_rows: int) -> Iterator[Integers]:
    """Yield all rows, some at a time. Each slab starts with the last row of the one before."""
    for first in range(0, max(n_rows - 1, 1), _SLAB):
        yield np.arange(first, min(first + _SLAB + 1, n_rows))


def read_axis(source: Source, clock: Clock, progress: Callable[[Progress], None]) -> TimeAxis:
    """Read the clock at every row. What a user should know of that joins the clock's notes."""
    reader, n_rows, runs = _AxisReader(source, clock), int(source.bounds[-1]), []
    for rows in slabs(n_rows):
        progress(Progress("times", int(rows[0]), n_rows))
        runs.append(reader.runs(rows))
    progress(Progress("times", n_rows, n_rows))
    breaks, walls, offsets = np.concatenate(runs, axis=1)
    stated = offsets if reader.has_offsets else None
    return TimeAxis(n_rows, reader.step, breaks, walls, stated, clock.zone, clock.calendar)


class _AxisReader:
    """Reads slab after slab. The first shows the step, and how the labels are written."""

    def __init__(self, source: Source, clock: Clock):
        self._source, self._clock = source, clock
        self.step = 0
        self.has_offsets = False
        self._end_shift = 0
        """How far a label lies after its step's start, where the labels end their steps."""
        self._zones: list[zoneinfo.ZoneInfo] | None = None

    def runs(self, rows: Integers) -> Integers:
        """Return the row, wall time and offset at which each run of even steps starts."""
        reading = self._clock.read(rows)
        if rows[0] == 0:
            self._learn(rows, reading)
        wall, offset = self._times(rows, reading)
        elapsed = np.diff(wall - offset)
        for place in np.flatnonzero(elapsed <= 0) + 1:
            if not self._is_clock_change(wall[place], -elapsed[place - 1]):
                raise self._disorder(int(rows[place]), wall[place] in wall[:place], elapsed)
        starts = np.append(rows[0] == 0, (elapsed != self.step) | (np.diff(offset) != 0))
        return np.array([rows[starts], wall[starts], offset[starts]])

    def _learn(self, rows: Integers, reading: Reading) -> None:
        self.has_offsets = reading.offset is not None
        wall, offset = self._times(rows, reading)
        elapsed = np.abs(np.diff(wall - offset))
        # Spreadsheets and floats miss the second by a little.
        elapsed = np.where(elapsed > MINUTE // 2, _whole_seconds(elapsed), elapsed)
        steps, counts = np.unique(elapsed[elapsed > 0], return_counts=True)
        self.step = int(steps[counts.argmax()]) if len(steps) else DAY
        if reading.within.max() >= DAY and reading.within.min() > 0:
            self._end_shift = round(reading.within.min())
            self._clock.notes.append(
                "The hours run up to 24, so each label was read as the end of its step."
            )

    def _times(self, rows: Integers, reading: Reading) -> tuple[Integers, Integers]:
        offset = np.zeros(len(rows)) if reading.offset is None else reading.offset
        if (reading.offset is not None) != self.has_offsets:
            offset = np.full(len(rows), np.nan)
        if (unread := np.isnan(reading.within + offset)).any():
            row = int(rows[unread.argmax()])
            raise DscenError(
                f"The time of {self._source.locate(row)} is {self._shown(row)}, which is missing, "
                f"no date, or not written like the others.\nCorrect it, {BY_ROWS}."
            )
        within = np.rint(reading.within).astype(np.int64) - self._end_shift
        if self._end_shift:
            # An hour numbered 25 stays in its day, within the last step.
            within = np.where(within == DAY, DAY - self.step // 2, within)
        wall = reading.base + within
        return _whole_seconds(wall) if self.step >= MINUTE else wall, offset.astype(np.int64)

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

    def _disorder(self, row: int, repeated: bool, elapsed: Integers) -> OutOfOrderError:
        if np.mean(elapsed < 0) > 0.9:
            fault, cure = "run backwards, from the newest to the oldest", "Reverse the rows"
        elif np.mean(elapsed == 0) >= 0.4:
            fault = "are repeated, for several rows each"
            cure = "Name the column of hours too with --index, spread a long table with --pivot"
        elif repeated:
            fault, cure = "are repeated", "Remove the repeated rows"
        else:
            fault, cure = "are not in order", "Sort the rows by time"
        return OutOfOrderError(
            f"The times in {listing(self._clock.columns)} {fault}: {self._source.locate(row)} has "
            f"{self._shown(row)}, after {self._shown(row - 1)}.\n{cure}, {BY_ROWS}."
        )

    def _shown(self, row: int) -> str:
        cells = self._source.fetch(np.array([row]), self._clock.columns)
        return excerpt(" ".join(str(cells[name].iloc[0]) for name in cells), 60)


def _whole_seconds(times: Integers) -> Integers:
    return (times + SECOND // 2) // SECOND * SECOND


def _is_twice(time: datetime.datetime, zone: zoneinfo.ZoneInfo) -> bool:
    first, second = (zone.utcoffset(time.replace(fold=fold)) for fold in (0, 1))
    return first is not None and second is not None and first > second
