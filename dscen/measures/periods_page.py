"""The page on typical periods: duration curves, profiles, the calendar, and what a store feels."""

from collections.abc import Sequence
from html import escape
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure, SubFigure
from matplotlib.lines import Line2D

from dscen.measures import reports
from dscen.measures.contents import MOST_YEARS, Calendar, Course, PeriodCurves, PeriodsContents
from dscen.numerics.arrays import Floats, Integers
from dscen.phrases import listing, percent, shown
from dscen.results.figures import (
    LITERAL,
    PANEL,
    SCENARIOS,
    WIDTH,
)
from dscen.version import __version__

_MOST_CURVES = 12
_MOST_IN_LEGEND = 24
_MOST_STRESSES = 4
_MONTHS = ["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"]


def render(contents: PeriodsContents) -> str:
    """Return the page as HTML."""
    curves, calendar = contents.curves, contents.calendar
    if calendar is None:
        title, sections = "Segments", [_figures(curves)]
    else:
        title = "Typical periods"
        sections = [_periods(contents.table), _figures(curves), _calendar(curves, calendar)]
    if contents.course is not None:
        sections.append(_course(contents.course))
    top = reports.top(contents.summary)
    return reports.document(f"{title} of {contents.source}", top, *sections, _errors(curves))


def _periods(table: pd.DataFrame) -> str:
    return (
        '<h2>The periods</h2><p class="aside">Weigh each period\'s running costs by its weight. '
        "The map gives it a whole number of the panel's periods, within 1 of that share.</p>"
        f"{_table(list(table.columns), table.to_numpy().tolist())}"
    )


def _figures(periods: PeriodCurves) -> str:
    columns, count = _shown_columns(periods, _MOST_CURVES), len(periods.names)
    which = ""
    if len(columns) < count:
        which = f" Shown are {len(columns)} of {count:,}: stresses, and the series furthest off."
    key = shown(periods.names[periods.colour_column], 80)
    curves = f"The value that is exceeded for each share of the time, over every step.{which}"
    profiles = (
        "A line is as thick as its period is heavy, and dashed if it was kept. Colours run from "
        f"blue to red with the period's mean of {key}.{which}"
    )
    if len(periods.weights) == 1:
        profiles = f"The segments' means, in the order of time.{which}"
    return (
        "<h2>Duration curves</h2>"
        f"{reports.picture(curves, _draw_durations, periods, columns)}"
        f"<h2>Profiles</h2>{reports.picture(profiles, _draw_profiles, periods, columns)}"
    )


def _calendar(periods: PeriodCurves, calendar: Calendar) -> str:
    colours = (
        "Each of the panel's periods has the colour of the typical one that stands for it. Dots "
        f"mark the typical periods, and crosses irregular ones. Of a long panel, the first "
        f"{MOST_YEARS} years are shown."
    )
    return f"<h2>Calendar</h2>{reports.picture(colours, _draw_calendar, periods, calendar)}"


def _errors(periods: PeriodCurves) -> str:
    panel = periods.panel_spread
    means, peaks = np.tensordot(periods.shares, periods.values), periods.values.max(axis=(0, 1))
    sides = [panel.scaling.mean, means, panel.greatest, peaks]
    rows = [
        [shown(name, 200), *(f"{side[j]:,.6g}" for side in sides), percent(periods.errors[j])]
        for j, name in enumerate(periods.names)
    ]
    head = ["", "panel's mean", "typical mean", "panel's peak", "typical peak", "curve's error"]
    return (
        f'<h2>Every series and stress</h2>{_table(head, rows)}<p class="aside">A curve\'s error is '
        "its mean distance from the panel's, over the panel's range. Close curves do not prove a "
        f"good decision: run yours on every period. Made by dscen {__version__}.</p>"
    )


def _table(head: list[str], rows: list[list[str]]) -> str:
    def line(tag: str, cells: list[str]) -> str:
        return f"<tr>{''.join(f'<{tag}>{escape(cell)}</{tag}>' for cell in cells)}</tr>"

    body = "".join(line("td", row) for row in rows)
    return f'<div class="wide"><table class="measures">{line("th", head)}{body}</table></div>'


def plot_periods(periods: PeriodCurves) -> Figure:
    """Draw the profiles and the duration curves on a new figure of pyplot."""
    from matplotlib import pyplot  # It chooses a backend, which a report must not.

    columns = _shown_columns(periods, 6)
    figure = pyplot.figure(layout="constrained")
    figure.set_size_inches(WIDTH, 0.8 + 1.9 * len(columns))
    left, right = figure.subfigures(1, 2, squeeze=False)[0]
    profiles, curves = (side.subplots(len(columns), squeeze=False)[:, 0] for side in (left, right))
    for column, profile, curve in zip(columns, profiles, curves, strict=True):
        _profiles(profile, periods, column)
        _curves(curve, periods, column)
    _curve_legend(right)
    if len(periods.weights) > 1:
        left.suptitle("Each line is a typical period, as thick as it is heavy", fontsize="medium")
    if others := [name for j, name in enumerate(periods.names) if j not in columns]:
        some = listing((shown(name, 20) for name in others), 4)
        left_out = f"Shown are the stresses and the series furthest off.\nLeft out: {some}"
        figure.supxlabel(left_out, fontsize="small", **LITERAL)
    return figure


def _shown_columns(periods: PeriodCurves, most: int) -> list[int]:
    """Choose the stresses, then the series; of many, those whose curves are furthest off."""
    stresses = list(range(periods.n_series, len(periods.names)))[: most // 2]
    furthest = np.argsort(-periods.errors[: periods.n_series], kind="stable")
    return stresses + sorted(furthest[: most - len(stresses)].tolist())


def _draw_durations(figure: Figure, periods: PeriodCurves, columns: Sequence[int]) -> None:
    """Draw each column's whole duration curve, and its top on a logarithmic scale."""
    figure.set_size_inches(WIDTH, 0.4 + 2.1 * len(columns))
    grid = figure.subplots(len(columns), 2, squeeze=False, width_ratios=[3, 2])
    for column, (whole, top) in zip(columns, grid, strict=True):
        _curves(whole, periods, column)
        _curves(top, periods, column)
        shares, values = periods.panel_curves[column]
        top.set(xscale="log", xlim=(min(max(0.5 / periods.n_rows, 1e-5), 0.01), 0.1))
        top.xaxis.set_major_formatter(lambda share, _: f"{100 * share:g} %")
        top.set_title("its highest tenth", loc="left", color="0.4")
        low, high = np.interp(0.1, shares, values), values[0]
        if high > low:
            top.set_ylim(low - 0.25 * (high - low), high + 0.08 * (high - low))
    _curve_legend(figure)


def _curves(axes: Axes, periods: PeriodCurves, column: int) -> None:
    axes.plot(*periods.panel_curves[column], color=PANEL, linewidth=3.5)
    values = periods.values[..., column].ravel()
    order = np.argsort(-values, kind="stable")
    shares = np.append(0, periods.shares.ravel()[order].cumsum())
    axes.stairs(values[order], shares, baseline=None, color=SCENARIOS, linewidth=1.2, zorder=3)
    axes.set(xlim=(-0.01, 1.01), xlabel="share of the time")
    axes.xaxis.set_major_formatter(lambda share, _: f"{100 * share:.0f} %")
    _title(axes, periods, column)


def _curve_legend(figure: Figure | SubFigure) -> None:
    lines = [Line2D([], [], color=PANEL, linewidth=3.5), Line2D([], [], color=SCENARIOS)]
    names = ["panel", "reduced"]
    figure.legend(lines, names, loc="outside upper right", ncols=2, frameon=False)


def _draw_profiles(figure: Figure, periods: PeriodCurves, columns: Sequence[int]) -> None:
    across = min(2, len(columns))
    down = -(-len(columns) // across)
    figure.set_size_inches(WIDTH, 0.8 + 2.6 * down)
    for place, column in enumerate(columns, 1):
        _profiles(figure.add_subplot(down, across, place), periods, column)
    _period_legend(figure, periods)


def _profiles(axes: Axes, periods: PeriodCurves, column: int) -> None:
    values, is_merged = periods.values[..., column], periods.durations.max() > 1
    widths = 0.8 + 2.7 * periods.weights / periods.weights.max() * min(1, 16 / len(periods.weights))
    colours: Any = _colours(periods)
    if len(values) == 1:
        widths, colours = np.array([0.8]), [SCENARIOS]
    marker = "o" if values.shape[1] == 1 else ""
    for i, path in enumerate(values):
        style = {"ls": "--" if periods.is_kept[i] else "-", "color": colours[i], "lw": widths[i]}
        edges = periods.step_length * np.append(0, periods.durations[i].cumsum())
        if is_merged:
            axes.stairs(path, edges, baseline=None, **style)
        else:
            axes.plot(edges[:-1], path, marker=marker, **style)
    axes.set_xlabel(periods.time_unit)
    axes.margins(x=0.01)
    _title(axes, periods, column)


def _draw_calendar(figure: Figure, periods: PeriodCurves, calendar: Calendar) -> None:
    """Draw each of the panel's periods in the colour of its typical one."""
    cells = calendar.cells
    figure.set_size_inches(WIDTH, 1.5 + len(cells) * (0.7 if len(cells) <= 4 else 0.25))
    axes = figure.subplots()
    axes.pcolormesh(
        np.ma.masked_where(cells < 0, calendar.assignment[cells]),
        cmap=ListedColormap(_colours(periods)),
        vmin=-0.5,
        vmax=len(periods.weights) - 0.5,
        rasterized=True,
    )
    axes.hlines(np.arange(1, len(cells)), 0, cells.shape[1], color="white", linewidth=3)
    marked = [(calendar.typical, "o"), (calendar.irregular, "X")]
    for positions, marker in marked:
        for position in np.intersect1d(positions, cells)[:1000]:
            rows, places = np.nonzero(cells == position)
            middle = places[rows == rows[0]].mean() + 0.5, rows[0] + 0.5
            axes.plot(*middle, marker, color="white", mec="black", markersize=6, clip_on=False)
    axes.set_yticks(np.arange(len(cells)) + 0.5, calendar.row_names)
    if calendar.is_by_year:
        axes.set_xticks(
            np.cumsum([0, 31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30]), _MONTHS, ha="left"
        )
    axes.invert_yaxis()
    axes.tick_params(axis="y", length=0)
    axes.spines[:].set_visible(False)
    _period_legend(figure, periods)


def _order(periods: PeriodCurves) -> Integers:
    """Order the periods as their colours run."""
    return np.argsort(
        (periods.durations * periods.values[..., periods.colour_column]).sum(axis=1), kind="stable"
    )


def _colours(periods: PeriodCurves) -> Floats:
    return colormaps["turbo"](
        np.linspace(0.04, 0.98, len(periods.weights))[np.argsort(_order(periods))]
    )


def _period_legend(figure: Figure, periods: PeriodCurves) -> None:
    if not 1 < len(periods.weights) <= _MOST_IN_LEGEND:
        return
    colours, dates, order = _colours(periods), periods.starts, _order(periods)
    figure.legend(
        [Line2D([], [], color=colours[i], linewidth=5) for i in order],
        [f"{i}: {dates[i]}" for i in order],
        loc="outside lower center",
        ncols=6 if len(dates[0]) <= 12 else 4,
        frameon=False,
    )


def _title(axes: Axes, periods: PeriodCurves, column: int) -> None:
    axes.set_title(shown(periods.names[column], 56), loc="left", **LITERAL)
    axes.spines[["top", "right"]].set_visible(False)


def _course(course: Course) -> str:
    """Return a heading and the figure as HTML, or nothing if there is no stress and no supply."""
    sentences = []
    if course.stresses:
        sentences.append(
            "A seasonal store follows the running sum of a stress less its mean, and must be as "
            "large as that sum's range."
        )
    if len(course.stresses) > _MOST_STRESSES:
        sentences.append(f"Shown are the first {_MOST_STRESSES} stresses.")
    if course.supplies:
        supplies = listing((shown(name, 40) for name in course.supplies), 6)
        sentences.append(f"A lull is the least mean supply over a length of time, from {supplies}.")
    if not sentences:
        return ""
    return (
        f"<h2>In the order of time</h2>{reports.picture(' '.join(sentences), _draw_course, course)}"
    )


def _draw_course(figure: Figure, course: Course) -> None:
    names = course.stresses[:_MOST_STRESSES]
    count = len(names) + 1 if course.supplies else len(names)
    figure.set_size_inches(WIDTH, 0.4 + 2.3 * count)
    grid = figure.subplots(count, squeeze=False)[:, 0]
    for j, name in enumerate(names):
        _pair(grid[j], course.times, course.panel_sums[:, j], course.mapped_sums[:, j])
        grid[j].set_title(f"Running sum of {shown(name, 80)}", loc="left", **LITERAL)
        grid[j].set(xlabel=course.time_unit, ylabel=f"stress × {course.time_unit}")
    if course.supplies:
        _pair(grid[-1], course.lull_lengths, course.panel_lulls, course.mapped_lulls)
        grid[-1].set_title("The deepest lull of each length", loc="left")
        grid[-1].set(xlabel=course.time_unit, ylabel="of the mean supply", ylim=(0, None))
        grid[-1].yaxis.set_major_formatter(lambda share, _: f"{100 * share:.0f} %")
    figure.legend(
        grid[0].lines, ["panel", "reduced"], loc="outside upper right", ncols=2, frameon=False
    )


def _pair(axes: Axes, times: Floats, own: Floats, mapped: Floats) -> None:
    marker = "o" if len(times) == 1 else ""
    axes.plot(times, own, color=PANEL, linewidth=3.5, marker=marker)
    axes.plot(times, mapped, color=SCENARIOS, linewidth=1.2, marker=marker)
    axes.margins(x=0.01)
    axes.spines[["top", "right"]].set_visible(False)
