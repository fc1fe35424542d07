"""The page on typical periods, for planners."""

from html import escape

import numpy as np

from dscen import __version__
from dscen.checking.report import layout
from dscen.checking.wording import percent, shown
from dscen.periods import figures, wording
from dscen.periods.result import Periods
from dscen.phrases import counted

_MOST_CURVES = 12


def render(periods: Periods, source: str, notes: list[str]) -> str:
    """`notes` say how the source was read."""
    stats, errors = periods.stats, np.array(periods.stats["duration_errors"])
    total, facts = len(periods.assignment), dict(wording.facts(periods))
    headline = f"{counted(len(periods), 'typical period')} for {total:,}; {wording.means(periods)}."
    detail = "Each is a real period with the panel's own values, and nothing is rescaled."
    irregular = [f"Irregular periods: {facts['Irregular']}."] if "Irregular" in facts else []
    remarks = [*notes, *irregular, *stats["notes"]]
    tone, aside = "close" if periods.exact else "apart", f"{facts['Periods']}, in {source}."
    cards = [
        ("Error of the means", f"{stats['mean_error']:.2g}", "the worst, in standard deviations"),
        ("Duration curves", percent(errors.mean()), f"of the range; worst {percent(errors.max())}"),
        ("Kept periods", f"{sum(map(bool, stats['reasons'])):,}", f"of {len(periods):,}"),
        ("Irregular periods", f"{stats['n_irregular']:,}", f"of {total:,}"),
    ]
    return layout.document(
        f"Typical periods of {source}",
        layout.header(tone, headline, detail, aside, remarks),
        layout.cards(cards),
        _periods(periods),
        _figures(periods),
        _errors(periods),
    )


def _periods(periods: Periods) -> str:
    table = wording.table(periods)
    return (
        '<h2>The periods</h2><p class="aside">Weigh each period\'s running costs by its weight. '
        "The map gives it a whole number of the panel's periods, within 1 of that share.</p>"
        f"{_table(list(table.columns), table.to_numpy().tolist())}"
    )


def _figures(periods: Periods) -> str:
    columns, names = figures.shown_columns(periods, _MOST_CURVES), wording.curve_names(periods)
    which = f" Shown are {len(columns)} of {len(names):,}: stresses, and the series furthest off."
    which *= len(columns) < len(names)
    key = shown(names[len(periods.variables) if periods.stats["stresses"] else 0], 80)
    curves = f"The value that is exceeded for each share of the time, over every step.{which}"
    profiles = (
        "A line is as thick as its period is heavy, and dashed if it was kept. Colours run from "
        f"blue to red with the period's mean of {key}.{which}"
    )
    calendar = (
        "Each of the panel's periods has the colour of the typical one that stands for it. Dots "
        f"mark the typical periods, and crosses irregular ones. Of a long panel, the first "
        f"{figures.MOST_YEARS} years are shown."
    )
    return (
        "<h2>Duration curves</h2>"
        f"{layout.picture(curves, figures.draw_durations, periods, columns)}"
        f"<h2>Profiles</h2>{layout.picture(profiles, figures.draw_profiles, periods, columns)}"
        f"<h2>Calendar</h2>{layout.picture(calendar, figures.draw_calendar, periods)}"
    )


def _errors(periods: Periods) -> str:
    histograms = periods._durations.histograms
    values = histograms.columns(periods.paths.reshape(-1, len(periods.variables)))
    spread, means = (
        histograms.spread,
        values.reshape(len(periods), -1, values.shape[1]).mean(axis=1),
    )
    sides = [spread.scaling.mean, periods.weights @ means, spread.greatest, values.max(axis=0)]
    rows = [
        [shown(name, 200), *(f"{side[j]:,.6g}" for side in sides), percent(error)]
        for j, (name, error) in enumerate(
            zip(wording.curve_names(periods), periods.stats["duration_errors"], strict=True)
        )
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
