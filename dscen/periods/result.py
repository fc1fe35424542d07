"""The result of `typical_periods`."""

from collections.abc import Mapping
from dataclasses import dataclass
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from dscen.arrays import Floats, Integers
from dscen.engine import Runner
from dscen.errors import DscenError, import_extra
from dscen.panel import Panel
from dscen.periods.description import Description
from dscen.periods.durations import Durations, Histograms, spread_with_stresses
from dscen.periods.time_axis import slabs
from dscen.periods.timeline import Timeline
from dscen.phrases import listing, plain
from dscen.results.members import Stats
from dscen.results.pairing import open_for
from dscen.results.scenarios import Scenarios


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Periods:
    """m real periods that stand for a panel's P. `typical_periods` makes them. Immutable."""

    paths: Floats
    """The panel's own values in the order of time, with the shape (m, steps, series)."""
    variables: tuple[str, ...]
    weights: Floats
    """The m probabilities, each at least 1 / P."""
    positions: Integers
    """Their m positions among the panel's periods, from 0."""
    assignment: Integers
    """For each of the panel's periods, the typical one that stands for it, from 0 to m − 1."""
    exact: bool
    """Whether each series was measured to have the panel's mean."""
    stats: Mapping[str, Any]
    _timeline: Timeline
    _labels: pd.DataFrame
    _durations: Durations
    _sources: tuple[str, ...]

    def __post_init__(self) -> None:
        for name in ("paths", "weights", "positions", "assignment"):
            array = np.array(getattr(self, name))
            array.flags.writeable = False
            object.__setattr__(self, name, array)
        object.__setattr__(self, "stats", Stats(plain(self.stats)))

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Pickling and copying make arrays writable again.
        vars(self).update(state)
        self.__post_init__()

    def __len__(self) -> int:
        return len(self.weights)

    def __repr__(self) -> str:
        return describe(self).as_text()

    @property
    def starts(self) -> pd.Index:
        """The time of each period's first step; where no label tells the time, its row."""
        return self._timeline.starts(self.positions)

    @property
    def counts(self) -> Integers:
        """How often each period occurs in `assignment`: within 1 of `weights` × P."""
        return np.bincount(self.assignment, minlength=len(self))

    def expand(self, values: Any) -> Any:
        """Lay results for each typical step out over all the panel's rows.

        `values` is (m, steps, ...), or (m · steps, ...) in the order of `to_pandas`. A Series or
        DataFrame comes back as one, indexed by time; an index (period, step) may be in any order.
        A row of an irregular period gets the step of its time of day.
        """
        timeline, (count, steps, _) = self._timeline, self.paths.shape
        is_table = isinstance(values, pd.Series | pd.DataFrame)
        values = self._in_order(values) if is_table else np.asarray(values)
        if not is_table and values.shape[:2] == (count, steps):
            values = values.reshape(count * steps, *values.shape[2:])
        if values.shape[:1] != (count * steps,):
            raise DscenError(
                f"The values have shape {values.shape}, but there are {count:,} periods of "
                f"{steps:,} steps. Give the shape ({count}, {steps}, ...) or "
                f"({count * steps}, ...)."
            )
        places = np.empty(timeline.bounds[-1], np.int64)
        for rows in slabs(len(places)):
            typical = self.assignment[timeline.period_of(rows)]
            places[rows] = typical * steps + timeline.step_of(rows)
        if not is_table:
            return values[places]
        rows = np.arange(len(places))
        return values.iloc[places].set_axis(timeline.axis.index(rows) if timeline.axis else rows)

    def to_scenarios(self) -> Scenarios:
        """Return the steps, labelled by `period` (0 to m − 1), `step` and the panel's labels."""
        count, steps, width = self.paths.shape
        own = self._steps().to_frame(index=False)
        return Scenarios(
            points=self.paths.reshape(count * steps, width),
            weights=np.repeat(self.weights / steps, steps),
            rows=self._timeline.rows_of(self.positions),
            variables=self.variables,
            labels=pd.concat([own, self._labels.reset_index(drop=True)], axis=1),
            stats={key: self.stats[key] for key in ("n_rows", "n_dropped", "notes")},
            sources=self._sources,
        )

    def to_pandas(self) -> pd.DataFrame:
        """Make a row for each step, whose `probability` is its period's weight over its steps."""
        return self.to_scenarios().to_pandas()

    def save(self, path: str | PathLike[str]) -> None:
        """Write `to_scenarios()` to a .csv, .parquet or .zarr path or URL, without the map."""
        self.to_scenarios().save(path)

    def plot(self, panel: Any = None) -> Any:
        """Draw a Matplotlib figure of the profiles and the duration curves.

        The curves stand beside those of the panel that was read, or of another that is given.
        """
        import_extra("matplotlib", extra="plot", purpose="Plotting")
        from dscen.reports.periods_page import plot_periods

        return plot_periods(describe(self, panel).curves())

    def _steps(self) -> pd.MultiIndex:
        return pd.MultiIndex.from_product(
            map(range, self.paths.shape[:2]), names=["period", "step"]
        )

    def _in_order(self, table: Any) -> Any:
        steps = self._steps()
        if table.index.nlevels != 2 or len(table) != len(steps):
            return table
        if list(table.index.names) == ["step", "period"]:
            table = table.swaplevel()
        if not steps.isin(table.index).all():
            raise DscenError(
                "The index has two levels, but not every pair (period, step), counted from 0. If "
                "the rows are in the order of to_pandas(), pass them with .reset_index(drop=True)."
            )
        return table.loc[steps]


def describe(periods: Periods, panel: Any = None) -> Description:
    """Describe the periods beside their own panel, or beside another, which is read twice."""
    durations = periods._durations if panel is None else _durations_of(periods, panel)
    return Description(periods, periods._timeline, durations)


def _durations_of(periods: Periods, source: Any) -> Durations:
    panel = source if isinstance(source, Panel) else open_for(periods.to_scenarios(), source)
    if panel.variables != periods.variables:
        raise DscenError(
            f"The periods have the series {listing(periods.variables)}, but the panel has "
            f"{listing(panel.variables)}. Give a panel with the same, in the same order."
        )
    runner, stresses = Runner(panel), periods._durations.histograms.stresses
    spread = runner.read(spread_with_stresses(stresses), "ranges")
    return runner.read(Histograms(stresses, spread), "curves")
