"""The result of `typical_periods` and `segments`."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from dscen.engine import Runner
from dscen.engine.panel import Panel
from dscen.errors import DscenError, import_extra
from dscen.io import Location
from dscen.numerics.arrays import Floats, Integers
from dscen.periods import stored
from dscen.periods.applying import members_for
from dscen.periods.description import Description
from dscen.periods.durations import Histograms, spread_with_stresses
from dscen.periods.layout import Layout, step_shares
from dscen.periods.reference import Reference
from dscen.periods.series import as_series
from dscen.periods.time_axis import slabs
from dscen.periods.timeline import Timeline
from dscen.phrases import listing, plain
from dscen.results import files
from dscen.results.members import Stats
from dscen.results.pairing import open_for
from dscen.results.scenarios import Scenarios, load

_DURATION = "duration"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Periods:
    """m real periods that stand for a panel's P. Immutable.

    `typical_periods` makes them, and `segments`, whose one period is the whole series.
    """

    paths: Floats
    """(m, segments, series): each segment's means. Without segments, the panel's own steps."""
    durations: Integers
    """(m, segments): each segment's length in steps. Without segments, they are 1."""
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
    _first_steps: Integers | None
    """Where each segment starts within its period, or `None` without segments."""
    _labels: pd.DataFrame
    _reference: Reference
    _sources: tuple[str, ...]

    def __post_init__(self) -> None:
        for name in ("paths", "durations", "weights", "positions", "assignment"):
            array = np.array(getattr(self, name))
            array.flags.writeable = False
            object.__setattr__(self, name, array)
        object.__setattr__(self, "stats", Stats(plain(self.stats)))

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "durations" not in state:  # It was pickled before there were segments.
            state = state | {"durations": np.ones(state["paths"].shape[:2], np.int64)}
            state |= {"_first_steps": None, "_reference": Reference(state.pop("_durations"), None)}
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
        """Lay results for each typical step or segment out over all the panel's rows.

        `values` is (m, steps, ...), or (m · steps, ...) in the order of `to_pandas`. A Series or
        DataFrame comes back as one, indexed by time; an index (period, step) may be in any order.
        A row of an irregular period gets the step of its time of day. Rows after the last period,
        none of which was usable, get NaN.
        """
        timeline, layout, (count, steps, _) = self._timeline, self._layout, self.paths.shape
        is_table = isinstance(values, pd.Series | pd.DataFrame)
        values = self._in_order(values) if is_table else np.asarray(values)
        if not is_table and values.shape[:2] == (count, steps):
            values = values.reshape(count * steps, *values.shape[2:])
        if values.shape[:1] != (count * steps,):
            noun = "steps" if self._first_steps is None else "segments"
            raise DscenError(
                f"The values have shape {values.shape}, but there are {count:,} periods of "
                f"{steps:,} {noun}. Give the shape ({count}, {steps}, ...) or "
                f"({count * steps}, ...)."
            )
        places = np.empty(timeline.bounds[-1], np.int64)
        for rows in slabs(len(places)):
            places[rows] = layout.segment_of(rows)
        rows = np.arange(len(places) + timeline.n_after)
        if is_table:
            laid_out = values.iloc[places].reset_index(drop=True).reindex(rows)
            return laid_out.set_axis(timeline.axis.index(rows) if timeline.axis else rows)
        if not timeline.n_after:
            return values[places]
        return np.concatenate(
            [values[places], np.full((timeline.n_after, *values.shape[1:]), np.nan)]
        )

    def apply(self, other: Any) -> "Periods":
        """Give the same periods, segments, weights and map the values of other series.

        `other` is any source with the same time axis. Whether its means are `exact` is measured.

        >>> import dscen
        >>> found = dscen.segments([[1.0], [1.0], [5.0]], 2, stress=[1])
        >>> found.apply([[10.0], [20.0], [40.0]]).paths[0, :, 0]
        array([15., 40.])
        """
        panel = as_series(other)
        stresses = self._reference.curves.histograms.stresses
        named = dict(zip(self.stats["stresses"], stresses, strict=True))
        members, stats = members_for(
            panel,
            self._layout,
            self.positions,
            self.weights,
            self.durations,
            named if panel.variables == self.variables else {},
        )
        sources = (*self._sources, *panel.source.locations)
        return replace(self, **members, stats={**self.stats, **stats}, _sources=sources)

    def to_scenarios(self) -> Scenarios:
        """Return the steps, labelled by `period` (0 to m − 1), `step` and the panel's labels.

        Segments are no rows of the panel. They have a `duration`, and their first rows' labels.
        """
        own, labels = self._steps().to_frame(index=False), self._labels.reset_index(drop=True)
        rows, variables = None, self.variables
        if self._first_steps is None:
            rows = self._timeline.in_panel(self._timeline.rows_of(self.positions))
        else:
            own[_DURATION] = self.durations.ravel()
            labels = labels.rename(columns=_beside_duration)
            variables = tuple(map(_beside_duration, variables))
        return Scenarios(
            points=self.paths.reshape(len(own), -1),
            weights=step_shares(self.weights, self.durations).ravel(),
            rows=rows,
            variables=variables,
            labels=pd.concat([own, labels], axis=1),
            stats={key: self.stats[key] for key in ("n_rows", "n_dropped", "notes")},
            sources=self._sources,
        )

    def to_pandas(self) -> pd.DataFrame:
        """Make a row for each step or segment, with its share of the time as `probability`."""
        return self.to_scenarios().to_pandas()

    def save(self, path: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Write `to_scenarios()` to a .csv, .parquet or .zarr path or URL.

        Parquet and Zarr also hold the map, and all else that `Periods.load` needs. Only
        unchanged periods that dscen wrote there are replaced, unless you pass `overwrite`.
        """
        document = stored.document_of(vars(self))
        files.save(self.to_scenarios(), path, overwrite=overwrite, periods=document)

    @classmethod
    def load(cls, path: str | PathLike[str]) -> "Periods":
        """Read what `save` wrote to Parquet or Zarr, with the map.

        >>> import dscen
        >>> dscen.segments([[1.0], [1.0], [5.0]], 2, stress=[1]).save("segments.parquet")
        >>> dscen.Periods.load("segments.parquet").durations
        array([[2, 1]])
        """
        table, source = load(path), Location.of(path)
        with files.damage_explained(source):
            document = (files.read_metadata(source) or {}).get(files.PERIODS_KEY)
            return cls(**stored.members_in(table, document, str(source)))

    def plot(self, panel: Any = None) -> Any:
        """Draw a Matplotlib figure of the profiles and the duration curves.

        The curves stand beside those of the panel that was read, or of another that is given.
        """
        import_extra("matplotlib", extra="plot", purpose="Plotting")
        from dscen.measures.reports.periods_page import plot_periods

        return plot_periods(describe(self, panel).curves())

    @property
    def _layout(self) -> Layout:
        unmerged = self.durations.cumsum(axis=1) - 1
        first_steps = unmerged if self._first_steps is None else self._first_steps
        return Layout(self._timeline, self.assignment, first_steps)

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


def _beside_duration(name: Any) -> Any:
    """Give a user's column `duration` an underscore, and one more to `duration_`."""
    return f"{name}_" if re.fullmatch(f"{_DURATION}_*", str(name)) else name


def describe(periods: Periods, panel: Any = None) -> Description:
    """Describe the periods beside their own panel, or beside another, which is read twice."""
    reference = periods._reference if panel is None else _curves_of(periods, panel)
    return Description(periods, periods._layout, reference)


def _curves_of(periods: Periods, source: Any) -> Reference:
    panel = source if isinstance(source, Panel) else open_for(periods.to_scenarios(), source)
    if panel.variables != periods.variables:
        raise DscenError(
            f"The periods have the series {listing(periods.variables)}, but the panel has "
            f"{listing(panel.variables)}. Give a panel with the same, in the same order."
        )
    runner, stresses = Runner(panel), periods._reference.curves.histograms.stresses
    spread = runner.read(spread_with_stresses(stresses), "ranges")
    return Reference(runner.read(Histograms(stresses, spread), "curves"), None)
