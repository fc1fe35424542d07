"""`Periods.apply`: the same periods, segments and map, with the values of other series."""

from dataclasses import replace
from typing import Any

import numpy as np

from dscen.engine import Runner, Together
from dscen.engine.panel import Panel
from dscen.errors import DscenError
from dscen.numerics.arrays import Floats, Integers
from dscen.numerics.moments.monomials import EXACT
from dscen.periods.durations import series_scaling, spread_with_stresses
from dscen.periods.layout import Layout, SegmentMeans, mean_error, step_shares
from dscen.periods.options import refuse_row_weights
from dscen.periods.reference import reference_of
from dscen.periods.time_axis import slabs
from dscen.periods.timeline import Timeline, cut
from dscen.sources.subsets import SomeRows


def members_for(
    panel: Panel,
    layout: Layout,
    positions: Integers,
    weights: Floats,
    durations: Integers,
    stresses: dict[str, Floats],
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Read the panel twice. Return the members of `Periods` that change, and the new `stats`."""
    refuse_row_weights(panel)
    _require_same_times(panel, layout.timeline)
    if layout.timeline.n_after:
        panel = replace(panel, source=SomeRows(panel.source, np.arange(layout.timeline.bounds[-1])))
    runner, directions = Runner(panel), np.reshape([*stresses.values()], (-1, panel.n_variables))
    statistics = {
        "spread": spread_with_stresses(directions),
        "means": SegmentMeans(layout, positions),
    }
    found = runner.read(Together(statistics), "means")
    spread, (paths, sizes), width = found["spread"], found["means"], panel.n_variables
    if (sizes != durations).any():
        period, segment = np.argwhere(sizes != durations)[0]
        row = layout.timeline.bounds[positions[period]] + layout.first_steps[period, segment]
        raise DscenError(
            f"The step or segment from row {row:,} has {durations[period, segment]:,} usable "
            f"rows in the periods, but {sizes[period, segment]:,} in the other series. "
            "Fill the missing values first."
        )
    paths = paths.clip(spread.least[:width], spread.greatest[:width])  # Against rounding.
    reference = runner.read(reference_of(layout.timeline, directions, spread), "curves")
    shares = step_shares(weights, durations)
    compared, notes = reference.compare(layout, paths, shares, [*panel.variables, *stresses])
    gap = mean_error(paths, shares, series_scaling(spread, width))
    members = {
        "paths": paths,
        "variables": panel.variables,
        "exact": gap <= EXACT,
        "_reference": reference,
    }
    measured = {"notes": notes, "mean_error": gap, "exact_guaranteed": len(layout.timeline) == 1}
    return members, runner.stats() | compared | measured


def _require_same_times(panel: Panel, timeline: Timeline) -> None:
    """Compare the times where both sides have a clock, and else only the number of rows."""
    n_rows, own = int(timeline.bounds[-1]) + timeline.n_after, timeline.axis
    if panel.n_rows != n_rows:
        raise DscenError(
            f"The periods were cut from {n_rows:,} rows, but the other series have "
            f"{panel.n_rows:,}. Give series of the same time axis."
        )
    other = cut(panel, n_rows, [], lambda _: None).axis
    if own is None or other is None:
        return
    are_instants = own.offsets is not None and other.offsets is not None
    for rows in slabs(n_rows):
        if are_instants:
            differs = own.index(rows) != other.index(rows)
        else:
            differs = own.wall(rows) != other.wall(rows)
        if differs.any():
            row = rows[differs][:1]
            raise DscenError(
                f"Row {row[0]:,} is at {own.labels(row)[0]} in the periods, but at "
                f"{other.labels(row)[0]} in the other series. Give series of the same time axis, "
                "or to match them row by row, leave out their times."
            )
