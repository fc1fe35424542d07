"""The time of every row, read once and kept as runs of even steps."""

import datetime
import zoneinfo
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dscen.arrays import Integers
from dscen.engine import Progress
from dscen.errors import DscenError
from dscen.panel import Source
from dscen.periods.clocks import BY_ROWS, Clock, Reading
from dscen.periods.date_text import DAY, HOUR, MINUTE, SECOND
from dscen.phrases import counted, excerpt, listing
from dscen.results.label_text import load_cftime

_SLAB = 2**18


class OutOfOrderError(DscenError):
    """Times that repeat or run backwards."""


@dataclass(frozen=True)
class TimeAxis:
    """Times are microseconds since 1970 on the labels' own clock: the *wall* time."""

    n_rows: int
    step: int
    breaks: Integers
    """The first row of each run."""
    walls: Integers
    offsets: Integers | None
    """How far each run's clock is ahead of UTC, where the labels say."""
    zone: Any
    calendar: str | None

    def wall(self, rows: Integers) -> Integers:
        runs = self._runs(rows)
        return self.walls[runs] + (rows - self.breaks[runs]) * self.step

    def dates(self, wall: Integers) -> pd.Index:
        if self.calendar is None:
            return pd.DatetimeIndex(wall.astype("M8[us]"))
        return pd.Index(load_cftime().num2date(wall, "microseconds since 1970-1-1", self.calendar))

    def index(self, rows: Integers) -> pd.Index:
        """As pandas holds times. Offsets that change, in no named zone, become UTC."""
        wall = self.wall(rows)
        if self.offsets is None:
            return self.dates(wall)
        zone = self.zone or _fixed_zone(self.offsets[0] if np.ptp(self.offsets) == 0 else 0)
        instants = wall - self.offsets[self._runs(rows)]
        return pd.DatetimeIndex(instants.astype("M8[us]"), tz="UTC").tz_convert(zone)

    def labels(self, rows: Integers) -> pd.Index:
        """Like `index`, but each with the offset that its label has."""
        times = self.index(rows)
        if self.offsets is None or self.zone is not None:
            return times
        zones = map(_fixed_zone, self.offsets[self._runs(rows)])
        return pd.Index([time.tz_convert(zone) for time, zone in zip(times, zones, strict=True)])

    def wall_of(self, moment: Any) -> int:
        """The wall time of a date that a user names. One with a zone is an instant."""
        if self.calendar is not None:
            text = str(moment).replace("T", " ")
            since = load_cftime().num2date(0, f"days since {text}", self.calendar)
            return (since - self.dates(np.zeros(1, np.int64))[0]) // _MICROSECOND
        time = pd.Timestamp(moment).as_unit("us")
        if time.tz is None or self.offsets is None:
            return int(time.tz_localize(None).asm8.astype(np.int64))
        instant = int(time.asm8.astype(np.int64))
        run = int(np.searchsorted(self.walls - self.offsets, instant, "right")) - 1
        return instant + int(self.offsets[max(run, 0)])

    def _runs(self, rows: Integers) -> Integers:
        return np.searchsorted(self.breaks, rows, "right") - 1


_MICROSECOND = datetime.timedelta(microseconds=1)


def _fixed_zone(offset: Any) -> datetime.timezone:
    return datetime.timezone(int(offset) * _MICROSECOND)


def slabs(n_rows: int) -> Iterator[Integers]:
    """All rows, some at a time. Each slab starts with the last row of the one before."""
    for first in range(0, max(n_rows - 1, 1), _SLAB):
        yield np.arange(first, min(first + _SLAB + 1, n_rows))


def duration(microseconds: int) -> str:
    units = {"day": DAY, "hour": HOUR, "minute": MINUTE, "second": SECOND, "microsecond": 1}
    name, unit = next(item for item in units.items() if microseconds % item[1] == 0)
    return counted(microseconds // unit, name)


def read_axis(source: Source, clock: Clock, progress: Callable[[Progress], None]) -> TimeAxis:
    """Refuses times that are unreadable or out of order. Remarks go to the clock's notes."""
    reader, n_rows, runs = _Reader(source, clock), int(source.bounds[-1]), []
    for rows in slabs(n_rows):
        progress(Progress("times", int(rows[0]), n_rows))
        runs.append(reader.runs(rows))
    progress(Progress("times", n_rows, n_rows))
    breaks, walls, offsets = np.concatenate(runs, axis=1)
    stated = offsets if reader.has_offsets else None
    return TimeAxis(n_rows, reader.step, breaks, walls, stated, clock.zone, clock.calendar)


class _Reader:
    """Learns the step and the labels' habits from the first slab."""

    def __init__(self, source: Source, clock: Clock):
        self._source, self._clock = source, clock
        self.step, self.has_offsets, self._late = 0, False, 0
        self._zones: list[zoneinfo.ZoneInfo] | None = None

    def runs(self, rows: Integers) -> Integers:
        """The row, wall time and offset at which each run starts."""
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
            self._late = round(reading.within.min())
            self._clock.notes.append(
                "The hours run up to 24, so each label was read as the end of its step."
            )

    def _times(self, rows: Integers, reading: Reading) -> tuple[Integers, Integers]:
        offset = np.zeros(len(rows)) if reading.offset is None else reading.offset
        if (reading.offset is not None) != self.has_offsets:
            offset = offset * np.nan
        if (unread := np.isnan(reading.within + offset)).any():
            row = int(rows[unread.argmax()])
            raise DscenError(
                f"The time of {self._source.locate(row)} is {self._shown(row)}, which is missing, "
                f"no date, or not written like the others.\nCorrect it, {BY_ROWS}."
            )
        within = np.rint(reading.within).astype(np.int64) - self._late
        if self._late:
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
        time = datetime.datetime(1970, 1, 1) + int(wall) * _MICROSECOND
        # The label may be the end of its step.
        times = (time, time - self.step * _MICROSECOND)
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
