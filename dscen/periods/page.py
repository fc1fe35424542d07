"""The page on typical periods: duration curves, profiles, the calendar, and what a store feels."""

from collections.abc import Sequence
from html import escape
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure, SubFigure
from matplotlib.lines import Line2D

from dscen.engine.panel import Source
from dscen.measures import reports
from dscen.measures.reports import Card, Summary
from dscen.numerics.arrays import Floats, Integers
from dscen.periods import tuning
from dscen.periods.chronology import Chronology
from dscen.periods.description import Description
from dscen.periods.timeline import Timeline
from dscen.phrases import counted, listing, percent, shown
from dscen.results.figures import LITERAL, PANEL, SCENARIOS, WIDTH
from dscen.sources.times.calendars import DAY, HOUR
from dscen.version import __version__

_MOST_CURVES = 12
_MOST_IN_LEGEND = 24
_MOST_STRESSES = 4
_MOST_YEARS = 30
_LONGEST_LULL = 30
_MONTHS = ["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"]


def render(found: Description, source: Source) -> str:
    """Return the page as HTML."""
    title, sections = "Segments", [_figures(found)]
    if not found.is_whole_series:
        title, sections = "Typical periods", [_periods(found.table()), *sections, _calendar(found)]
    top, sections = reports.top(_summary(found, source)), [*sections, _course(found)]
    return reports.document(f"{title} of {source.name}", top, *sections, _errors(found))


def _summary(found: Description, source: Source) -> Summary:
    periods, errors, facts = found.periods, found.errors, dict(found.facts())
    stats, count, total = periods.stats, len(periods), len(found.timeline)
    notes = list(source.notes)
    if "Irregular" in facts:
        notes.append(f"Irregular periods: {facts['Irregular']}.")
    mean_error, worst_curve = f"{stats['mean_error']:.2g}", percent(errors.max())
    cards = [
        Card("Error of the means", mean_error, "the worst, in standard deviations"),
        Card("Duration curves", percent(errors.mean()), f"of the range; worst {worst_curve}"),
    ]
    swing = max(stats["swing_errors"], key=abs, default=0.0)
    if stats["swing_errors"]:
        cards.append(
            Card("Summed stress", f"{100 * swing:+.0f} %", "its swing, beside the panel's")
        )
    detail = "Each is a real period with the panel's own values, and nothing is rescaled."
    if found.is_merged:
        detail = "Each segment is the mean of the panel's own steps, and nothing is rescaled."
    if found.is_whole_series:
        what = f"{counted(periods.durations.size, 'segment')} for {stats['n_rows']:,} steps"
    else:
        what = f"{counted(count, 'typical period')} for {total:,}"
        cards += [
            Card("Kept periods", f"{sum(map(bool, stats['reasons'])):,}", f"of {count:,}"),
            Card("Irregular periods", f"{stats['n_irregular']:,}", f"of {total:,}"),
        ]
    return Summary(
        tone="close" if periods.exact and abs(swing) <= tuning.FAR_SWING else "apart",
        headline=f"{what}; {found.means()}.",
        detail=detail,
        extent=f"{found.facts()[0][1]}, in {source.name}.",
        notes=[*notes, *stats["notes"]],
        cards=cards,
    )


def _periods(table: pd.DataFrame) -> str:
    return (
        '<h2>The periods</h2><p class="aside">Weigh each period\'s running costs by its weight. '
        "The map gives it a whole number of the panel's periods, within 1 of that share.</p>"
        f"{_table(list(table.columns), table.to_numpy().tolist())}"
    )


def _figures(found: Description) -> str:
    columns, count = _shown_columns(found, _MOST_CURVES), len(found.names)
    which = ""
    if len(columns) < count:
        which = f" Shown are {len(columns)} of {count:,}: stresses, and the series furthest off."
    key = shown(found.names[_colour_column(found)], 80)
    curves = f"The value that is exceeded for each share of the time, over every step.{which}"
    profiles = (
        "A line is as thick as its period is heavy, and dashed if it was kept. Colours run from "
        f"blue to red with the period's mean of {key}.{which}"
    )
    if len(found.periods) == 1:
        profiles = f"The segments' means, in the order of time.{which}"
    return (
        "<h2>Duration curves</h2>"
        f"{reports.picture(curves, _draw_durations, found, columns)}"
        f"<h2>Profiles</h2>{reports.picture(profiles, _draw_profiles, found, columns)}"
    )


def _calendar(found: Description) -> str:
    colours = (
        "Each of the panel's periods has the colour of the typical one that stands for it. Dots "
        f"mark the typical periods, and crosses irregular ones. Of a long panel, the first "
        f"{_MOST_YEARS} years are shown."
    )
    return f"<h2>Calendar</h2>{reports.picture(colours, _draw_calendar, found)}"


def _errors(found: Description) -> str:
    panel = found.reference.curves.histograms.spread
    means, peaks = np.tensordot(found.shares, found.values), found.values.max(axis=(0, 1))
    sides = [panel.scaling.mean, means, panel.greatest, peaks]
    rows = [
        [shown(name, 200), *(f"{side[j]:,.6g}" for side in sides), percent(found.errors[j])]
        for j, name in enumerate(found.names)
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


def plot_periods(found: Description) -> Figure:
    """Draw the profiles and the duration curves on a new figure of pyplot."""
    from matplotlib import pyplot  # It chooses a backend, which a report must not.

    columns = _shown_columns(found, 6)
    figure = pyplot.figure(layout="constrained")
    figure.set_size_inches(WIDTH, 0.8 + 1.9 * len(columns))
    left, right = figure.subfigures(1, 2, squeeze=False)[0]
    profiles, curves = (side.subplots(len(columns), squeeze=False)[:, 0] for side in (left, right))
    for column, profile, curve in zip(columns, profiles, curves, strict=True):
        _profiles(profile, found, column)
        _curves(curve, found, column)
    _curve_legend(right)
    if len(found.periods) > 1:
        left.suptitle("Each line is a typical period, as thick as it is heavy", fontsize="medium")
    if others := [name for j, name in enumerate(found.names) if j not in columns]:
        some = listing((shown(name, 20) for name in others), 4)
        left_out = f"Shown are the stresses and the series furthest off.\nLeft out: {some}"
        figure.supxlabel(left_out, fontsize="small", **LITERAL)
    return figure


def _shown_columns(found: Description, most: int) -> list[int]:
    """Choose the stresses, then the series; of many, those whose curves are furthest off."""
    n_series = len(found.periods.variables)
    stresses = list(range(n_series, len(found.names)))[: most // 2]
    furthest = np.argsort(-found.errors[:n_series], kind="stable")
    return stresses + sorted(furthest[: most - len(stresses)].tolist())


def _draw_durations(figure: Figure, found: Description, columns: Sequence[int]) -> None:
    """Draw each column's whole duration curve, and its top on a logarithmic scale."""
    figure.set_size_inches(WIDTH, 0.4 + 2.1 * len(columns))
    grid = figure.subplots(len(columns), 2, squeeze=False, width_ratios=[3, 2])
    for column, (whole, top) in zip(columns, grid, strict=True):
        _curves(whole, found, column)
        _curves(top, found, column)
        shares, values = found.reference.curves.curve(column)
        top.set(xscale="log", xlim=(min(max(0.5 / found.periods.stats["n_rows"], 1e-5), 0.01), 0.1))
        top.xaxis.set_major_formatter(lambda share, _: f"{100 * share:g} %")
        top.set_title("its highest tenth", loc="left", color="0.4")
        low, high = np.interp(0.1, shares, values), values[0]
        if high > low:
            top.set_ylim(low - 0.25 * (high - low), high + 0.08 * (high - low))
    _curve_legend(figure)


def _curves(axes: Axes, found: Description, column: int) -> None:
    axes.plot(*found.reference.curves.curve(column), color=PANEL, linewidth=3.5)
    values = found.values[..., column].ravel()
    order = np.argsort(-values, kind="stable")
    shares = np.append(0, found.shares.ravel()[order].cumsum())
    axes.stairs(values[order], shares, baseline=None, color=SCENARIOS, linewidth=1.2, zorder=3)
    axes.set(xlim=(-0.01, 1.01), xlabel="share of the time")
    axes.xaxis.set_major_formatter(lambda share, _: f"{100 * share:.0f} %")
    _title(axes, found, column)


def _curve_legend(figure: Figure | SubFigure) -> None:
    lines = [Line2D([], [], color=PANEL, linewidth=3.5), Line2D([], [], color=SCENARIOS)]
    names = ["panel", "reduced"]
    figure.legend(lines, names, loc="outside upper right", ncols=2, frameon=False)


def _draw_profiles(figure: Figure, found: Description, columns: Sequence[int]) -> None:
    across = min(2, len(columns))
    down = -(-len(columns) // across)
    figure.set_size_inches(WIDTH, 0.8 + 2.6 * down)
    for place, column in enumerate(columns, 1):
        _profiles(figure.add_subplot(down, across, place), found, column)
    _period_legend(figure, found)


def _profiles(axes: Axes, found: Description, column: int) -> None:
    values, weights = found.values[..., column], found.periods.weights
    step_length, time_unit = _step_length(found.timeline)
    widths = 0.8 + 2.7 * weights / weights.max() * min(1, 16 / len(weights))
    colours: Any = _colours(found)
    if len(values) == 1:
        widths, colours = np.array([0.8]), [SCENARIOS]
    marker = "o" if values.shape[1] == 1 else ""
    for i, path in enumerate(values):
        style = {
            "ls": "--" if found.periods.stats["reasons"][i] else "-",
            "color": colours[i],
            "lw": widths[i],
        }
        edges = step_length * np.append(0, found.periods.durations[i].cumsum())
        if found.is_merged:
            axes.stairs(path, edges, baseline=None, **style)
        else:
            axes.plot(edges[:-1], path, marker=marker, **style)
    axes.set_xlabel(time_unit)
    axes.margins(x=0.01)
    _title(axes, found, column)


def _step_length(timeline: Timeline) -> tuple[float, str]:
    """Return the length of a step, in the unit that suits a period, and that unit."""
    if timeline.axis is None:
        return 1.0, "step"
    if timeline.steps * timeline.axis.step > 2 * DAY:
        return timeline.axis.step / DAY, "days"
    return timeline.axis.step / HOUR, "hours"


def _draw_calendar(figure: Figure, found: Description) -> None:
    """Draw each of the panel's periods in the colour of its typical one."""
    timeline, is_by_year = found.timeline, _fills_a_calendar(found.timeline)
    cells, row_names = _year_rows(timeline) if is_by_year else _plain_rows(len(timeline))
    figure.set_size_inches(WIDTH, 1.5 + len(cells) * (0.7 if len(cells) <= 4 else 0.25))
    axes = figure.subplots()
    axes.pcolormesh(
        np.ma.masked_where(cells < 0, found.periods.assignment[cells]),
        cmap=ListedColormap(_colours(found)),
        vmin=-0.5,
        vmax=len(found.periods) - 0.5,
        rasterized=True,
    )
    axes.hlines(np.arange(1, len(cells)), 0, cells.shape[1], color="white", linewidth=3)
    marked = [(found.periods.positions, "o"), (np.flatnonzero(~timeline.regular), "X")]
    for positions, marker in marked:
        for position in np.intersect1d(positions, cells)[:1000]:
            rows, places = np.nonzero(cells == position)
            middle = places[rows == rows[0]].mean() + 0.5, rows[0] + 0.5
            axes.plot(*middle, marker, color="white", mec="black", markersize=6, clip_on=False)
    axes.set_yticks(np.arange(len(cells)) + 0.5, row_names)
    if is_by_year:
        axes.set_xticks(
            np.cumsum([0, 31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30]), _MONTHS, ha="left"
        )
    axes.invert_yaxis()
    axes.tick_params(axis="y", length=0)
    axes.spines[:].set_visible(False)
    _period_legend(figure, found)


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
    firsts = axis.wall(timeline.bounds[:-1][: 366 * _MOST_YEARS])
    firsts -= (firsts - timeline.origin) % length
    days = np.arange(
        firsts[0], min(firsts[-1] + length, axis.wall(timeline.bounds[-1:] - 1)[0] + 1), DAY
    )
    days = days[: 366 * _MOST_YEARS]
    owners = np.searchsorted(firsts, days, "right") - 1
    years, places = np.array([(d.year, d.timetuple().tm_yday) for d in axis.dates(days)]).T
    cells = np.full((years[-1] - years[0] + 1, 366), -1)
    cells[years - years[0], places - 1] = np.where(days < firsts[owners] + length, owners, -1)
    return cells[:_MOST_YEARS], [str(year) for year in range(years[0], years[-1] + 1)][:_MOST_YEARS]


def _plain_rows(count: int) -> tuple[Integers, list[str]]:
    """Lay the periods out in rows of 365, and name each row by its first."""
    across = min(count, 365)
    cells = np.arange(min(-(-count // across), _MOST_YEARS) * across).reshape(-1, across)
    return np.where(cells < count, cells, -1), [f"from {first:,}" for first in cells[:, 0]]


def _colour_column(found: Description) -> int:
    """Return the column whose mean colours the periods: the first stress, or else series."""
    return len(found.periods.variables) if found.periods.stats["stresses"] else 0


def _order(found: Description) -> Integers:
    """Order the periods as their colours run."""
    return np.argsort(
        (found.periods.durations * found.values[..., _colour_column(found)]).sum(axis=1),
        kind="stable",
    )


def _colours(found: Description) -> Floats:
    return colormaps["turbo"](
        np.linspace(0.04, 0.98, len(found.periods))[np.argsort(_order(found))]
    )


def _period_legend(figure: Figure, found: Description) -> None:
    if not 1 < len(found.periods) <= _MOST_IN_LEGEND:
        return
    colours, dates, order = _colours(found), found.dates(found.periods.positions), _order(found)
    figure.legend(
        [Line2D([], [], color=colours[i], linewidth=5) for i in order],
        [f"{i}: {dates[i]}" for i in order],
        loc="outside lower center",
        ncols=6 if len(dates[0]) <= 12 else 4,
        frameon=False,
    )


def _title(axes: Axes, found: Description, column: int) -> None:
    axes.set_title(shown(found.names[column], 56), loc="left", **LITERAL)
    axes.spines[["top", "right"]].set_visible(False)


def _course(found: Description) -> str:
    """Show what a store feels in the order of time, unless there is no stress and no supply."""
    own, stresses, sentences = found.reference.chronology, found.periods.stats["stresses"], []
    if own is None or len(own.means) < 2:
        return ""
    if stresses:
        sentences.append(
            "A seasonal store follows the running sum of a stress less its mean, and must be as "
            "large as that sum's range."
        )
    if len(stresses) > _MOST_STRESSES:
        sentences.append(f"Shown are the first {_MOST_STRESSES} stresses.")
    if names := list(compress(found.names, own.directions[-1] > 0)):
        supplies = listing((shown(name, 40) for name in names), 6)
        sentences.append(f"A lull is the least mean supply over a length of time, from {supplies}.")
    if not sentences:
        return ""
    picture = reports.picture(" ".join(sentences), _draw_course, found, own)
    return f"<h2>In the order of time</h2>{picture}"


def _draw_course(figure: Figure, found: Description, own: Chronology) -> None:
    """Draw the panel's running sums and lulls beside those of the series that the map lays out."""
    mapped, axis = own.mapped(found.layout, found.periods.paths), found.timeline.axis
    step, unit = (1.0, "steps") if axis is None else (axis.step / DAY, "days")
    names, has_supply = found.periods.stats["stresses"][:_MOST_STRESSES], own.directions[-1].any()
    count = len(names) + 1 if has_supply else len(names)
    figure.set_size_inches(WIDTH, 0.4 + 2.3 * count)
    grid = figure.subplots(count, squeeze=False)[:, 0]
    own_sums, mapped_sums = step * own.running_sums(), step * mapped.running_sums()
    for j, name in enumerate(names):
        _pair(grid[j], step * own.bounds.astype(np.float64), own_sums[:, j], mapped_sums[:, j])
        grid[j].set_title(f"Running sum of {shown(name, 80)}", loc="left", **LITERAL)
        grid[j].set(xlabel=unit, ylabel=f"stress × {unit}")
    if has_supply:
        lengths = np.arange(1, max(1, min(_LONGEST_LULL, len(own.means) // 4)) + 1)
        times = step * np.median(np.diff(own.bounds)) * lengths
        _pair(grid[-1], times, own.lulls(lengths), mapped.lulls(lengths))
        grid[-1].set_title("The deepest lull of each length", loc="left")
        grid[-1].set(xlabel=unit, ylabel="of the mean supply", ylim=(0, None))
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
