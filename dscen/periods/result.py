"""The result of `typical_periods` and `segments`."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from dscen.engine import Runner, Together
from dscen.engine.panel import Panel
from dscen.errors import DscenError, import_extra, printable
from dscen.io import Location
from dscen.numerics.arrays import Floats, Integers
from dscen.numerics.moments.monomials import EXACT
from dscen.periods.description import Description
from dscen.periods.durations import Histograms, series_scaling, spread_with_stresses, within_range
from dscen.periods.members import Members, document_of, members_in
from dscen.periods.options import Options, as_series, refuse_row_weights
from dscen.periods.reference import Reference, SegmentMeans, mean_error, reference_of, step_shares
from dscen.periods.time_axis import row_ranges
from dscen.periods.timeline import Layout, require_same_times
from dscen.phrases import listing
from dscen.results import files
from dscen.results.pairing import open_for
from dscen.results.scenarios import Scenarios, load
from dscen.sources.subsets import SomeRows

_DURATION = "duration"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Periods(Members):
    """m typical periods that stand for the panel's P real ones. It is immutable, and pickles.

    `segments` gives one period, which is the whole series. Parquet and Zarr files hold the map in
    their metadata, as `periods`, with its own `format_version`.

    Attributes:
        paths, variables: The (m, steps, series) values or segments' means, and the series' names.
        durations: The (m, steps) numbers of usable rows in each segment, or 1 without segments.
        weights: The m probabilities, each at least 1/P. They give the exact means, so weigh costs
            by these, unless the model has seasonal storage.
        exact: Whether every series has its mean, to 1e-10 standard deviations.
        positions, starts: Which periods they are, from 0, and their first times or rows.
        assignment: The map: for each of the P periods, the typical one that stands for it. A
            typical period stands for itself.
        counts: How often each occurs in the map: at least once, within 1 of `weights` × P, and so
            that the means are close. Weigh the costs of a model with seasonal storage by these.
        stats: The keys of `Scenarios` that apply, and those below.

    Keys of `stats`:
        mean_error: The largest error of a series' mean, in standard deviations.
        n_irregular, time_labels: The irregular periods, and the columns that told the time.
        reasons: For each typical period, why it had to be kept, if it did.
        stresses, swing_errors: Each stress's name, and the relative error of its swing under the
            map, with a note above 25 %. The swing is the range of its running sum about its mean,
            and so the size of a seasonal store that would even it out.
        duration_errors: For each series and then each stress, its duration curve's mean distance
            from the panel's, over the panel's range.
    """

    def __repr__(self) -> str:
        return printable(describe(self).as_text())

    def expand(self, values: Any) -> Any:
        """Lay results for each typical step or segment out over all the panel's rows.

        A row of an irregular period gets the step of its time of day. Rows after the last period,
        none of which was usable, get NaN.

        Args:
            values: An array (m, steps, ...), or (m · steps, ...) in the order of `to_pandas`. A
                Series or DataFrame comes back as one, indexed by time. Its own index may be
                (period, step), in any order.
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
        for rows in row_ranges(len(places)):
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

        Args:
            other: Any source with the same time axis. Whether its means are `exact` is measured.

        Examples:
            >>> import dscen
            >>> found = dscen.segments([[1.0], [1.0], [5.0]], 2, stress=[1])
            >>> found.apply([[10.0], [20.0], [40.0]]).paths[0, :, 0]
            array([15., 40.])
        """
        panel, layout = as_series(other), self._layout
        refuse_row_weights(panel)
        require_same_times(panel, layout.timeline)
        names, stresses = self.stats["stresses"], self._reference.curves.histograms.stresses
        if panel.variables != self.variables:
            names, stresses = [], np.empty((0, panel.n_variables))
        sources = (*self._sources, *panel.source.locations)
        if layout.timeline.n_after:
            rows = np.arange(layout.timeline.bounds[-1])
            panel = replace(panel, source=SomeRows(panel.source, rows))
        runner = Runner(panel)
        statistics = {
            "spread": spread_with_stresses(stresses),
            "means": SegmentMeans.of(layout, self.positions),
        }
        found = runner.read(Together(statistics), "means")
        spread, (paths, sizes) = found["spread"], found["means"]
        self._require_durations(sizes)
        paths = within_range(paths, spread)
        reference = runner.read(reference_of(layout.timeline, stresses, spread), "curves")
        shares = step_shares(self.weights, self.durations)
        compared, notes = reference.compare(layout, paths, shares, [*panel.variables, *names])
        gap = mean_error(paths, shares, series_scaling(spread, panel.n_variables))
        own = {"notes": notes, "mean_error": gap, "exact_guaranteed": len(layout.timeline) == 1}
        return replace(
            self,
            paths=paths,
            variables=panel.variables,
            exact=gap <= EXACT,
            stats={**self.stats, **runner.stats(), **compared, **own},
            _reference=reference,
            _sources=sources,
        )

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
        """Write `to_scenarios()` to a file.

        Args:
            path: A path or URL that ends in .csv, .parquet or .zarr. The last two also hold the
                map, and all else that `Periods.load` needs.
            overwrite: Replace any file, and not only unchanged periods that dscen wrote.
        """
        document = document_of(self)
        files.save(self.to_scenarios(), path, overwrite=overwrite, periods=document)

    @classmethod
    def load(cls, path: str | PathLike[str]) -> "Periods":
        """Read what `save` wrote, with the map.

        Args:
            path: The path or URL of a Parquet file or a Zarr store.

        Examples:
            >>> import dscen
            >>> dscen.segments([[1.0], [1.0], [5.0]], 2, stress=[1]).save("segments.parquet")
            >>> dscen.Periods.load("segments.parquet").durations
            array([[2, 1]])
        """
        table, source = load(path), Location.of(path)
        with files.damage_explained(source):
            document = (files.read_metadata(source) or {}).get(files.PERIODS_KEY)
            return cls(**members_in(table, document, str(source)))

    def plot(self, panel: Any = None) -> Any:
        """Draw a Matplotlib figure of the profiles and the duration curves.

        Args:
            panel: The source whose curves stand beside them. Default: the one that was reduced.
        """
        import_extra("matplotlib", extra="plot", purpose="Plotting")
        from dscen.periods.page import plot_periods

        return plot_periods(describe(self, panel))

    def _require_durations(self, sizes: Integers) -> None:
        """Refuse other series whose segments have these numbers of usable rows, if any differs."""
        if (sizes == self.durations).all():
            return
        period, segment = np.argwhere(sizes != self.durations)[0]
        start = self._timeline.bounds[self.positions[period]]
        raise DscenError(
            f"The step or segment from row {start + self._layout.first_steps[period, segment]:,} "
            f"has {self.durations[period, segment]:,} usable rows in the periods, but "
            f"{sizes[period, segment]:,} in the other series. Fill the missing values first."
        )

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


def measured(
    runner: Runner,
    options: Options,
    reference: Reference,
    layout: Layout,
    typical: tuple[Integers, Floats, Floats, Integers],
    stats: Mapping[str, Any],
) -> Periods:
    """Make the result from the typical periods' positions, weights, paths and durations.

    The `stats` are joined by those that every result has.
    """
    timeline, source, of_passes = layout.timeline, runner.panel.source, runner.stats()
    positions, weights, paths, durations = typical
    names = [*source.variables, *options.stress_names]
    compared, notes = reference.compare(layout, paths, step_shares(weights, durations), names)
    common = {
        "notes": [*of_passes["notes"], *stats["notes"], *notes],
        "effective_size": 1 / np.sum(weights**2),
        "n_irregular": int(np.count_nonzero(~timeline.regular)),
        "time_labels": timeline.columns,
    }
    return Periods(
        paths=paths,
        durations=durations,
        variables=source.variables,
        weights=weights,
        positions=positions,
        assignment=layout.assignment,
        exact=stats["mean_error"] <= EXACT,
        stats={**of_passes, **stats, **common, **compared},
        _timeline=timeline,
        _first_steps=None if options.n_segments is None else layout.first_steps,
        _labels=source.labels((timeline.bounds[positions, None] + layout.first_steps).ravel()),
        _reference=reference,
        _sources=source.locations,
    )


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
