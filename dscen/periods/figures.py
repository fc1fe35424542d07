"""Typical periods drawn: their profiles, duration curves beside the panel's, and the map."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure, SubFigure
from matplotlib.lines import Line2D

from dscen.arrays import Floats, Integers
from dscen.checking.pairing import open_for
from dscen.checking.report.style import LITERAL, PANEL, SCENARIOS, WIDTH
from dscen.checking.wording import shown
from dscen.engine import Runner
from dscen.errors import DscenError
from dscen.numerics.scaling import Spread
from dscen.panel import Panel
from dscen.periods import wording
from dscen.periods.batches import measure
from dscen.periods.date_text import DAY, HOUR
from dscen.periods.durations import Durations, Histograms
from dscen.periods.result import Periods
from dscen.periods.survey import Ranges
from dscen.periods.timeline import Timeline
from dscen.phrases import listing

MOST_YEARS = 30
_MOST_IN_LEGEND = 24
_MONTHS = ["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"]


def plot_periods(periods: Periods, panel: Any = None) -> Figure:
    """A pyplot figure. A panel that is given is read twice."""
    from matplotlib import pyplot  # It chooses a backend, which a report must not.

    durations = periods._durations if panel is None else _durations_of(periods, panel)
    columns = shown_columns(periods, 6)
    figure = pyplot.figure(layout="constrained")
    figure.set_size_inches(WIDTH, 0.8 + 1.9 * len(columns))
    left, right = figure.subfigures(1, 2, squeeze=False)[0]
    profiles, curves = (side.subplots(len(columns), squeeze=False)[:, 0] for side in (left, right))
    for column, profile, curve in zip(columns, profiles, curves, strict=True):
        _profiles(profile, periods, column)
        _curves(curve, periods, durations, column)
    _curve_legend(right)
    left.suptitle("Each line is a typical period, as thick as it is heavy", fontsize="medium")
    return figure


def _durations_of(periods: Periods, source: Any) -> Durations:
    panel = source if isinstance(source, Panel) else open_for(periods.to_scenarios(), source)
    if panel.variables != periods.variables:
        raise DscenError(
            f"The periods have the series {listing(periods.variables)}, but the panel has "
            f"{listing(panel.variables)}. Give a panel with the same, in the same order."
        )
    runner, stresses = Runner(panel), periods._durations.histograms.stresses
    timeline = Timeline.of_rows(panel.n_rows, periods.paths.shape[1])
    found = measure(runner, timeline, "ranges", it=Ranges(stresses))["it"]
    histograms = Histograms(stresses, Spread.from_array(found["spread"]))
    return Durations(histograms, measure(runner, timeline, "curves", it=histograms)["it"]["masses"])


def shown_columns(periods: Periods, most: int) -> list[int]:
    """The stresses, then the series; of many, those whose duration curves are furthest off."""
    width, errors = len(periods.variables), np.array(periods.stats["duration_errors"])
    stresses = list(range(width, len(errors)))[: most // 2]
    furthest = np.argsort(-errors[:width], kind="stable")[: most - len(stresses)]
    return stresses + sorted(furthest.tolist())


def draw_durations(figure: Figure, periods: Periods, columns: Sequence[int]) -> None:
    """For each, the whole curve, and its top on a scale that opens it."""
    figure.set_size_inches(WIDTH, 0.4 + 2.1 * len(columns))
    grid = figure.subplots(len(columns), 2, squeeze=False, width_ratios=[3, 2])
    for column, (whole, top) in zip(columns, grid, strict=True):
        _curves(whole, periods, periods._durations, column)
        _curves(top, periods, periods._durations, column)
        shares, values = periods._durations.curve(column)
        top.set(xscale="log", xlim=(min(max(0.5 / periods.stats["n_rows"], 1e-5), 0.01), 0.1))
        top.xaxis.set_major_formatter(lambda share, _: f"{100 * share:g} %")
        top.set_title("its highest tenth", loc="left", color="0.4")
        low, high = np.interp(0.1, shares, values), values[0]
        if high > low:
            top.set_ylim(low - 0.25 * (high - low), high + 0.08 * (high - low))
    _curve_legend(figure)


def _curves(axes: Axes, periods: Periods, durations: Durations, column: int) -> None:
    axes.plot(*durations.curve(column), color=PANEL, linewidth=3.5)
    values, steps = _values(periods, column).ravel(), periods.paths.shape[1]
    order = np.argsort(-values, kind="stable")
    shares = np.append(0, np.repeat(periods.weights / steps, steps)[order].cumsum())
    axes.stairs(values[order], shares, baseline=None, color=SCENARIOS, linewidth=1.2, zorder=3)
    axes.set(xlim=(-0.01, 1.01), xlabel="share of the time")
    axes.xaxis.set_major_formatter(lambda share, _: f"{100 * share:.0f} %")
    _title(axes, periods, column)


def _curve_legend(figure: Figure | SubFigure) -> None:
    lines = [Line2D([], [], color=PANEL, linewidth=3.5), Line2D([], [], color=SCENARIOS)]
    names = ["panel", "typical periods"]
    figure.legend(lines, names, loc="outside upper right", ncols=2, frameon=False)


def draw_profiles(figure: Figure, periods: Periods, columns: Sequence[int]) -> None:
    across = min(2, len(columns))
    down = -(-len(columns) // across)
    figure.set_size_inches(WIDTH, 0.8 + 2.6 * down)
    for place, column in enumerate(columns, 1):
        _profiles(figure.add_subplot(down, across, place), periods, column)
    _period_legend(figure, periods)


def _profiles(axes: Axes, periods: Periods, column: int) -> None:
    timeline, values = periods._timeline, _values(periods, column)
    times, unit = np.arange(timeline.steps, dtype=np.float64), "step"
    if timeline.axis is not None and timeline.origin is not None:
        size, unit = (
            (DAY, "days") if timeline.steps * timeline.axis.step > 2 * DAY else (HOUR, "hours")
        )
        times *= timeline.axis.step / size
    widths = 0.8 + 2.7 * periods.weights / periods.weights.max() * min(1, 16 / len(periods))
    marker = "o" if timeline.steps == 1 else ""
    lines = zip(values, _colours(periods), widths, periods.stats["reasons"], strict=True)
    for path, colour, width, reasons in lines:
        axes.plot(times, path, "--" if reasons else "-", color=colour, lw=width, marker=marker)
    axes.set_xlabel(unit)
    axes.margins(x=0.01)
    _title(axes, periods, column)


def draw_calendar(figure: Figure, periods: Periods) -> None:
    """Each period in the colour of its typical one: a row for each year, or for each 365."""
    timeline = periods._timeline
    cells, names = _year_rows(timeline) if _is_calendar(timeline) else _plain_rows(len(timeline))
    figure.set_size_inches(WIDTH, 1.5 + len(cells) * (0.7 if len(cells) <= 4 else 0.25))
    axes = figure.subplots()
    axes.pcolormesh(
        np.ma.masked_where(cells < 0, periods.assignment[cells]),
        cmap=ListedColormap(_colours(periods)),
        vmin=-0.5,
        vmax=len(periods) - 0.5,
        rasterized=True,
    )
    axes.hlines(np.arange(1, len(cells)), 0, cells.shape[1], color="white", linewidth=3)
    marked = [(periods.positions, "o"), (np.flatnonzero(~timeline.regular), "X")]
    for positions, marker in marked:
        for position in np.intersect1d(positions, cells)[:1000]:
            rows, places = np.nonzero(cells == position)
            middle = places[rows == rows[0]].mean() + 0.5, rows[0] + 0.5
            axes.plot(*middle, marker, color="white", mec="black", markersize=6, clip_on=False)
    axes.set_yticks(np.arange(len(cells)) + 0.5, names)
    if _is_calendar(timeline):
        axes.set_xticks(
            np.cumsum([0, 31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30]), _MONTHS, ha="left"
        )
    axes.invert_yaxis()
    axes.tick_params(axis="y", length=0)
    axes.spines[:].set_visible(False)
    _period_legend(figure, periods)


def _is_calendar(timeline: Timeline) -> bool:
    axis = timeline.axis
    if axis is None or timeline.origin is None:
        return False
    return timeline.steps * axis.step % DAY == 0 and 2 * axis.n_rows * axis.step >= 100 * DAY


def _year_rows(timeline: Timeline) -> tuple[Integers, list[str]]:
    """The period of each day of each year, or −1."""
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
    across = min(count, 365)
    cells = np.arange(min(-(-count // across), MOST_YEARS) * across).reshape(-1, across)
    return np.where(cells < count, cells, -1), [f"from {first:,}" for first in cells[:, 0]]


def _values(periods: Periods, column: int) -> Floats:
    width = len(periods.variables)
    stresses = periods._durations.histograms.stresses
    return (
        periods.paths[..., column] if column < width else periods.paths @ stresses[column - width]
    )


def _order(periods: Periods) -> Integers:
    """By the mean of the first stress, or else of the first series."""
    column = len(periods.variables) if periods.stats["stresses"] else 0
    return np.argsort(_values(periods, column).mean(axis=1), kind="stable")


def _colours(periods: Periods) -> Floats:
    return colormaps["turbo"](np.linspace(0.04, 0.98, len(periods))[np.argsort(_order(periods))])


def _period_legend(figure: Figure, periods: Periods) -> None:
    if len(periods) > _MOST_IN_LEGEND:
        return
    colours, dates, order = (
        _colours(periods),
        wording.dates(periods, periods.positions),
        _order(periods),
    )
    figure.legend(
        [Line2D([], [], color=colours[i], linewidth=5) for i in order],
        [f"{i}: {dates[i]}" for i in order],
        loc="outside lower center",
        ncols=6 if len(dates[0]) <= 12 else 4,
        frameon=False,
    )


def _title(axes: Axes, periods: Periods, column: int) -> None:
    axes.set_title(shown(wording.curve_names(periods)[column], 56), loc="left", **LITERAL)
    axes.spines[["top", "right"]].set_visible(False)
