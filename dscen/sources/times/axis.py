"""The time of every row, kept as runs of even steps."""

import datetime
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dscen.numerics.arrays import Integers
from dscen.sources.times.calendars import load_cftime

MICROSECOND = datetime.timedelta(microseconds=1)


@dataclass(frozen=True)
class TimeAxis:
    """Times are microseconds since 1970 on the labels' own clock: the *wall* time."""

    n_rows: int
    step: int
    breaks: Integers
    """The first row of each run."""
    walls: Integers
    """The wall time at which each run starts."""
    offsets: Integers | None
    """How far each run's clock is ahead of UTC, where the labels say."""
    zone: Any
    calendar: str | None
    restarts: tuple[int, ...] = ()
    """The rows at which the times start again, for another horizon."""

    def wall(self, rows: Integers) -> Integers:
        """Return the wall times of these rows."""
        runs = self._runs(rows)
        return self.walls[runs] + (rows - self.breaks[runs]) * self.step

    def dates(self, wall: Integers) -> pd.Index:
        """Turn wall times into dates of the axis's calendar."""
        if self.calendar is None:
            return pd.DatetimeIndex(wall.astype("M8[us]"))
        return pd.Index(load_cftime().num2date(wall, "microseconds since 1970-1-1", self.calendar))

    def index(self, rows: Integers) -> pd.Index:
        """Return the rows' times in one zone, which is UTC if offsets change in no named zone."""
        wall = self.wall(rows)
        if self.offsets is None:
            return self.dates(wall)
        zone = self.zone or _fixed_zone(self.offsets[0] if np.ptp(self.offsets) == 0 else 0)
        instants = wall - self.offsets[self._runs(rows)]
        return pd.DatetimeIndex(instants.astype("M8[us]"), tz="UTC").tz_convert(zone)

    def labels(self, rows: Integers) -> pd.Index:
        """Return the rows' times, each with the offset that its label has."""
        times = self.index(rows)
        if self.offsets is None or self.zone is not None:
            return times
        zones = map(_fixed_zone, self.offsets[self._runs(rows)])
        return pd.Index([time.tz_convert(zone) for time, zone in zip(times, zones, strict=True)])

    def wall_of(self, moment: Any) -> int:
        """Return the wall time of a date that a user names. One with a zone is an instant."""
        if self.calendar is not None:
            text = str(moment).replace("T", " ")
            since = load_cftime().num2date(0, f"days since {text}", self.calendar)
            return (since - self.dates(np.zeros(1, np.int64))[0]) // MICROSECOND
        time = pd.Timestamp(moment).as_unit("us")
        if time.tz is None or self.offsets is None:
            return int(time.tz_localize(None).asm8.astype(np.int64))
        instant = int(time.asm8.astype(np.int64))
        run = int(np.searchsorted(self.walls - self.offsets, instant, "right")) - 1
        return instant + int(self.offsets[max(run, 0)])

    def _runs(self, rows: Integers) -> Integers:
        return np.searchsorted(self.breaks, rows, "right") - 1


def _fixed_zone(offset: Any) -> datetime.timezone:
    return datetime.timezone(int(offset) * MICROSECOND)
