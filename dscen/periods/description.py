"""Typical periods in words and figures, for the prompt, the terminal and the report."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from dscen.numerics.arrays import Floats, Integers
from dscen.periods.members import Members
from dscen.periods.reference import Reference, step_shares
from dscen.periods.timeline import Layout, Timeline
from dscen.phrases import counted, listed, percent, shown

_MOST_ROWS, _MOST_DATES = 60, 4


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
        return len(self.timeline) == 1 and self.is_merged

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
        if self.is_merged and not self.is_whole_series:
            lines.append(("Segments", f"{durations.shape[1]:,} in each period, {merged}"))
        if len(irregular := np.flatnonzero(~timeline.regular)):
            some = ", ".join(self.dates(irregular[:_MOST_DATES]))
            if len(irregular) > _MOST_DATES:
                some += ", ..."
            fate = "counted and mapped, but never chosen"
            lines.append(("Irregular", f"{len(irregular):,}, {fate}: {some}"))
        errors = self.errors
        worst = f"most in {shown(self.names[errors.argmax()], 60)}, by {percent(errors.max())}"
        curves = f"duration curves off by {percent(errors.mean())} of their range on average"
        return [*lines, ("Accuracy", f"{self.means()}; {curves}, {worst}")]

    def table_text(self) -> str:
        """Return a line for each of the first typical periods, in aligned columns."""
        if self.is_whole_series:
            return ""
        cells = self.table()
        rows = [list(cells.columns), *cells.to_numpy().tolist()[:_MOST_ROWS]]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  ".join(map("{:{}{}}".format, row, "><>><", widths)).rstrip() for row in rows]
        if len(cells) > _MOST_ROWS:
            lines.append(f"and {counted(len(cells) - _MOST_ROWS, 'more period')}")
        return "\n".join(lines)

    @property
    def is_merged(self) -> bool:
        return bool(self.periods.durations.max() > 1)

    @property
    def names(self) -> list[str]:
        """The *columns*: the series, and then the stresses."""
        return [*self.periods.variables, *self.periods.stats["stresses"]]

    @cached_property
    def values(self) -> Floats:
        """(periods, segments, columns)"""
        paths = self.periods.paths
        return np.dstack([paths, paths @ self.reference.curves.histograms.stresses.T])

    @property
    def shares(self) -> Floats:
        return step_shares(self.periods.weights, self.periods.durations)

    @property
    def errors(self) -> Floats:
        """Each duration curve's error, as a share of its range."""
        return np.array(self.periods.stats["duration_errors"])

    def means(self) -> str:
        if self.periods.exact:
            return "exact means"
        return f"means off by up to {self.periods.stats['mean_error']:.2g} standard deviations"

    def dates(self, positions: Integers) -> list[str]:
        """Write when these periods start, without the time of day if that is always midnight."""
        starts = self.timeline.starts(positions)
        if self.timeline.axis is None:
            return [f"row {start:,}" for start in starts]
        at_midnight = all(start.hour == start.minute == start.second == 0 for start in starts)
        return [str(start).partition(" ")[0] if at_midnight else str(start) for start in starts]

    def table(self) -> pd.DataFrame:
        periods = self.periods
        columns = {
            "period": list(map(str, range(len(periods)))),
            "start": self.dates(periods.positions),
            "weight": [_share(weight) for weight in periods.weights],
            "stands for": [f"{count:,}" for count in periods.counts],
            "kept as": [shown("; ".join(why), 200) for why in periods.stats["reasons"]],
        }
        return pd.DataFrame({name: cells for name, cells in columns.items() if any(cells)})


def _share(weight: float) -> str:
    """Write a weight in per cent, to three digits however rare the period."""
    return f"{100 * weight:.{max(0, int(np.ceil(-np.log10(weight))))}f} %"
