"""Typical periods in words and as plain data, for the prompt, the terminal and the report."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from dscen.measures.contents import (
    MOST_YEARS,
    Calendar,
    Card,
    Course,
    PeriodCurves,
    PeriodsContents,
    Summary,
)
from dscen.numerics.arrays import Floats, Integers
from dscen.periods import tuning
from dscen.periods.members import Members
from dscen.periods.reference import Reference
from dscen.periods.timeline import Layout, Timeline
from dscen.phrases import counted, listed, percent, shown
from dscen.sources.times.calendars import DAY, HOUR

_MOST_ROWS, _MOST_DATES, _LONGEST_LULL = 60, 4, 30


@dataclass(frozen=True)
class Description:
    """Typical periods, with the way their panel was cut and the curves to show beside them."""

    periods: Members
    layout: Layout
    reference: Reference

    @property
    def timeline(self) -> Timeline:
        return self.layout.timeline

    @property
    def is_whole_series(self) -> bool:
        return len(self.timeline) == 1 and self._is_merged

    def as_text(self) -> str:
        """Return what the periods print at a prompt."""
        lines = [*self.facts(), *(("Note", note) for note in self.periods.stats["notes"])]
        return "\n".join([*(f"{head}: {text}" for head, text in lines), self.table_text()]).rstrip()

    def facts(self) -> list[tuple[str, str]]:
        """Say what was cut and how close the result is, each under a heading."""
        timeline = self.timeline
        cut = f"{len(self.periods):,} of {len(timeline):,}, each {timeline.length}"
        durations = self.periods.durations
        merged = f"from {durations.min():,} to {counted(int(durations.max()), 'step')} long"
        if self.is_whole_series:
            cut = f"{durations.size:,} for {counted(timeline.steps, 'row')}, {merged}"
        if timeline.columns:
            cut += f"; times from {listed(timeline.columns)}"
        lines = [("Segments" if self.is_whole_series else "Periods", cut)]
        if self._is_merged and not self.is_whole_series:
            lines.append(("Segments", f"{durations.shape[1]:,} in each period, {merged}"))
        if len(irregular := np.flatnonzero(~timeline.regular)):
            some = ", ".join(self._dates(irregular[:_MOST_DATES]))
            if len(irregular) > _MOST_DATES:
                some += ", ..."
            fate = "counted and mapped, but never chosen"
            lines.append(("Irregular", f"{len(irregular):,}, {fate}: {some}"))
        errors = self._errors
        worst = f"most in {shown(self._names[errors.argmax()], 60)}, by {percent(errors.max())}"
        curves = f"duration curves off by {percent(errors.mean())} of their range on average"
        return [*lines, ("Accuracy", f"{self._means()}; {curves}, {worst}")]

    def table_text(self) -> str:
        """Return a line for each of the first typical periods, in aligned columns."""
        if self.is_whole_series:
            return ""
        cells = self._table()
        rows = [list(cells.columns), *cells.to_numpy().tolist()[:_MOST_ROWS]]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  ".join(map("{:{}{}}".format, row, "><>><", widths)).rstrip() for row in rows]
        if len(cells) > _MOST_ROWS:
            lines.append(f"and {counted(len(cells) - _MOST_ROWS, 'more period')}")
        return "\n".join(lines)

    def curves(self) -> PeriodCurves:
        """Gather what the profiles and the duration curves are drawn from."""
        periods, curves = self.periods, self.reference.curves
        histograms = curves.histograms
        step_length, time_unit = _step_length(self.timeline)
        return PeriodCurves(
            names=self._names,
            n_series=len(periods.variables),
            values=np.dstack([periods.paths, periods.paths @ histograms.stresses.T]),
            weights=periods.weights,
            is_kept=np.array([bool(reasons) for reasons in periods.stats["reasons"]]),
            starts=self._dates(periods.positions),
            durations=periods.durations,
            step_length=step_length,
            time_unit=time_unit,
            panel_spread=histograms.spread,
            panel_curves=[curves.curve(j) for j in range(len(self._names))],
            errors=self._errors,
            n_rows=periods.stats["n_rows"],
        )

    def page_contents(self, source: str, notes: Sequence[str]) -> PeriodsContents:
        """Gather what the report shows. The notes say how the source was read."""
        return PeriodsContents(
            summary=self._summary(source, notes),
            source=source,
            table=self._table(),
            curves=self.curves(),
            calendar=None if self.is_whole_series else self._calendar(),
            course=self._course(),
        )

    def _course(self) -> Course | None:
        own = self.reference.chronology
        if own is None or len(own.means) < 2:
            return None
        mapped, axis = own.mapped(self.layout, self.periods.paths), self.timeline.axis
        step_length, unit = (1.0, "steps") if axis is None else (axis.step / DAY, "days")
        longest = max(1, min(_LONGEST_LULL, len(own.means) // 4))
        lengths = np.arange(1, longest + 1)
        supplies = np.array(self.periods.variables)[own.directions[-1] > 0]
        return Course(
            times=step_length * own.bounds.astype(np.float64),
            time_unit=unit,
            stresses=self.periods.stats["stresses"],
            panel_sums=step_length * own.running_sums(),
            mapped_sums=step_length * mapped.running_sums(),
            supplies=supplies.tolist(),
            lull_lengths=step_length * np.median(np.diff(own.bounds)) * lengths,
            panel_lulls=own.lulls(lengths),
            mapped_lulls=mapped.lulls(lengths),
        )

    @property
    def _is_merged(self) -> bool:
        return bool(self.periods.durations.max() > 1)

    @property
    def _names(self) -> list[str]:
        return [*self.periods.variables, *self.periods.stats["stresses"]]

    @property
    def _errors(self) -> Floats:
        return np.array(self.periods.stats["duration_errors"])

    def _means(self) -> str:
        if self.periods.exact:
            return "exact means"
        return f"means off by up to {self.periods.stats['mean_error']:.2g} standard deviations"

    def _dates(self, positions: Integers) -> list[str]:
        """Write when these periods start, without the time of day if that is always midnight."""
        starts = self.timeline.starts(positions)
        if self.timeline.axis is None:
            return [f"row {start:,}" for start in starts]
        at_midnight = all(start.hour == start.minute == start.second == 0 for start in starts)
        return [str(start).partition(" ")[0] if at_midnight else str(start) for start in starts]

    def _table(self) -> pd.DataFrame:
        periods = self.periods
        columns = {
            "period": list(map(str, range(len(periods)))),
            "start": self._dates(periods.positions),
            "weight": [_share(weight) for weight in periods.weights],
            "stands for": [f"{count:,}" for count in periods.counts],
            "kept as": [shown("; ".join(why), 200) for why in periods.stats["reasons"]],
        }
        return pd.DataFrame({name: cells for name, cells in columns.items() if any(cells)})

    def _summary(self, source: str, source_notes: Sequence[str]) -> Summary:
        stats, errors, facts = self.periods.stats, self._errors, dict(self.facts())
        count, total = len(self.periods), len(self.timeline)
        notes = list(source_notes)
        if "Irregular" in facts:
            notes.append(f"Irregular periods: {facts['Irregular']}.")
        mean_error, worst_curve = f"{stats['mean_error']:.2g}", percent(errors.max())
        cards = [
            Card("Error of the means", mean_error, "the worst, in standard deviations"),
            Card("Duration curves", percent(errors.mean()), f"of the range; worst {worst_curve}"),
        ]
        swing = max(stats.get("swing_errors", ()), key=abs, default=0.0)
        if stats.get("swing_errors"):
            cards.append(
                Card("Summed stress", f"{100 * swing:+.0f} %", "its swing, beside the panel's")
            )
        detail = "Each is a real period with the panel's own values, and nothing is rescaled."
        if self._is_merged:
            detail = "Each segment is the mean of the panel's own steps, and nothing is rescaled."
        if self.is_whole_series:
            what = (
                f"{counted(self.periods.durations.size, 'segment')} for {stats['n_rows']:,} steps"
            )
        else:
            what = f"{counted(count, 'typical period')} for {total:,}"
            cards += [
                Card("Kept periods", f"{sum(map(bool, stats['reasons'])):,}", f"of {count:,}"),
                Card("Irregular periods", f"{stats['n_irregular']:,}", f"of {total:,}"),
            ]
        return Summary(
            tone="close" if self.periods.exact and abs(swing) <= tuning.FAR_SWING else "apart",
            headline=f"{what}; {self._means()}.",
            detail=detail,
            extent=f"{self.facts()[0][1]}, in {source}.",
            notes=[*notes, *stats["notes"]],
            cards=cards,
        )

    def _calendar(self) -> Calendar:
        timeline = self.timeline
        is_by_year = _fills_a_calendar(timeline)
        cells, names = _year_rows(timeline) if is_by_year else _plain_rows(len(timeline))
        return Calendar(
            cells=cells,
            row_names=names,
            is_by_year=is_by_year,
            assignment=self.periods.assignment,
            typical=self.periods.positions,
            irregular=np.flatnonzero(~timeline.regular),
        )


def _share(weight: float) -> str:
    """Write a weight in per cent, to three digits however rare the period."""
    return f"{100 * weight:.{max(0, int(np.ceil(-np.log10(weight))))}f} %"


def _step_length(timeline: Timeline) -> tuple[float, str]:
    """Return the length of a step, in the unit that suits a period, and that unit."""
    if timeline.axis is None:
        return 1.0, "step"
    if timeline.steps * timeline.axis.step > 2 * DAY:
        return timeline.axis.step / DAY, "days"
    return timeline.axis.step / HOUR, "hours"


def _fills_a_calendar(timeline: Timeline) -> bool:
    """Tell whether the periods are whole days, and the panel has 50 days or more."""
    axis = timeline.axis
    if axis is None or timeline.origin is None or axis.restarts:
        return False
    return timeline.steps * axis.step % DAY == 0 and 2 * axis.n_rows * axis.step >= 100 * DAY


def _year_rows(timeline: Timeline) -> tuple[Integers, list[str]]:
    """Return the period of each day of each year, or −1, and the years' names."""
    assert timeline.axis is not None and timeline.origin is not None
    axis, length = timeline.axis, timeline.steps * timeline.axis.step
    firsts = axis.wall(timeline.bounds[:-1][: 366 * MOST_YEARS])
    firsts -= (firsts - timeline.origin) % length
    days = np.arange(
        firsts[0], min(firsts[-1] + length, axis.wall(timeline.bounds[-1:] - 1)[0] + 1), DAY
    )
    days = days[: 366 * MOST_YEARS]
    owners = np.searchsorted(firsts, days, "right") - 1
    years, places = np.array([(d.year, d.timetuple().tm_yday) for d in axis.dates(days)]).T
    cells = np.full((years[-1] - years[0] + 1, 366), -1)
    cells[years - years[0], places - 1] = np.where(days < firsts[owners] + length, owners, -1)
    return cells[:MOST_YEARS], [str(year) for year in range(years[0], years[-1] + 1)][:MOST_YEARS]


def _plain_rows(count: int) -> tuple[Integers, list[str]]:
    """Lay the periods out in rows of 365, and name each row by its first."""
    across = min(count, 365)
    cells = np.arange(min(-(-count // across), MOST_YEARS) * across).reshape(-1, across)
    return np.where(cells < count, cells, -1), [f"from {first:,}" for first in cells[:, 0]]
