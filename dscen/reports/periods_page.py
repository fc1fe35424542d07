"""The page on typical periods, for planners."""

from html import escape

import pandas as pd

from dscen.phrases import percent, shown
from dscen.reports import layout
from dscen.reports import periods_figures as figures
from dscen.reports.contents import MOST_YEARS, Calendar, PeriodCurves, PeriodsContents
from dscen.version import __version__

_MOST_CURVES = 12


def render(contents: PeriodsContents) -> str:
    """Return the page as HTML."""
    return layout.document(
        f"Typical periods of {contents.source}",
        layout.top(contents.summary),
        _periods(contents.table),
        _figures(contents.curves, contents.calendar),
        _errors(contents.curves),
    )


def _periods(table: pd.DataFrame) -> str:
    return (
        '<h2>The periods</h2><p class="aside">Weigh each period\'s running costs by its weight. '
        "The map gives it a whole number of the panel's periods, within 1 of that share.</p>"
        f"{_table(list(table.columns), table.to_numpy().tolist())}"
    )


def _figures(periods: PeriodCurves, calendar: Calendar) -> str:
    columns, count = figures.shown_columns(periods, _MOST_CURVES), len(periods.names)
    which = ""
    if len(columns) < count:
        which = f" Shown are {len(columns)} of {count:,}: stresses, and the series furthest off."
    key = shown(periods.names[periods.colour_column], 80)
    curves = f"The value that is exceeded for each share of the time, over every step.{which}"
    profiles = (
        "A line is as thick as its period is heavy, and dashed if it was kept. Colours run from "
        f"blue to red with the period's mean of {key}.{which}"
    )
    colours = (
        "Each of the panel's periods has the colour of the typical one that stands for it. Dots "
        f"mark the typical periods, and crosses irregular ones. Of a long panel, the first "
        f"{MOST_YEARS} years are shown."
    )
    return (
        "<h2>Duration curves</h2>"
        f"{layout.picture(curves, figures.draw_durations, periods, columns)}"
        f"<h2>Profiles</h2>{layout.picture(profiles, figures.draw_profiles, periods, columns)}"
        f"<h2>Calendar</h2>{layout.picture(colours, figures.draw_calendar, periods, calendar)}"
    )


def _errors(periods: PeriodCurves) -> str:
    panel = periods.panel_spread
    means, peaks = periods.weights @ periods.values.mean(axis=1), periods.values.max(axis=(0, 1))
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
