"""Typical periods in words, for the prompt, the terminal and the page alike."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from dscen.checking.wording import percent, shown
from dscen.phrases import counted, listed

if TYPE_CHECKING:
    from dscen.periods.result import Periods

_MOST_ROWS, _MOST_DATES = 60, 4


def curve_names(periods: "Periods") -> list[str]:
    return [*periods.variables, *periods.stats["stresses"]]


def dates(periods: "Periods", positions: np.ndarray) -> list[str]:
    """Without the time of day, where all these periods start at midnight."""
    starts = periods._timeline.starts(positions)
    if periods._timeline.axis is None:
        return [f"row {start:,}" for start in starts]
    whole = all(start.hour == start.minute == start.second == 0 for start in starts)
    return [str(start).partition(" ")[0] if whole else str(start) for start in starts]


def table(periods: "Periods") -> pd.DataFrame:
    """A line of text for each typical period."""
    columns = {
        "period": list(map(str, range(len(periods)))),
        "start": dates(periods, periods.positions),
        "weight": [_share(weight) for weight in periods.weights],
        "stands for": [f"{count:,}" for count in periods.counts],
        "kept as": [shown("; ".join(why), 200) for why in periods.stats["reasons"]],
    }
    return pd.DataFrame({name: cells for name, cells in columns.items() if any(cells)})


def _share(weight: float) -> str:
    """To three digits, however rare the period."""
    return f"{100 * weight:.{max(0, int(np.ceil(-np.log10(weight))))}f} %"


def facts(periods: "Periods") -> list[tuple[str, str]]:
    """What was cut and how close the result is, each under a heading."""
    timeline, stats = periods._timeline, periods.stats
    clock = f"; times from {listed(timeline.columns)}" if timeline.columns else ""
    lines = [("Periods", f"{len(periods):,} of {len(timeline):,}, each {timeline.length}{clock}")]
    if len(irregular := np.flatnonzero(~timeline.regular)):
        some = dates(periods, irregular[:_MOST_DATES]) + ["..."] * (len(irregular) > _MOST_DATES)
        fate = "counted and mapped, but never chosen"
        lines.append(("Irregular", f"{len(irregular):,}, {fate}: {', '.join(some)}"))
    errors, names = np.array(stats["duration_errors"]), curve_names(periods)
    worst = f"most in {shown(names[errors.argmax()], 60)}, by {percent(errors.max())}"
    curves = f"duration curves off by {percent(errors.mean())} of their range on average"
    return [*lines, ("Accuracy", f"{means(periods)}; {curves}, {worst}")]


def means(periods: "Periods") -> str:
    if periods.exact:
        return "exact means"
    return f"means off by up to {periods.stats['mean_error']:.2g} standard deviations"


def table_text(periods: "Periods") -> str:
    cells = table(periods)
    rows = [list(cells.columns), *cells.to_numpy().tolist()[:_MOST_ROWS]]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(map("{:{}{}}".format, row, "><>><", widths)).rstrip() for row in rows]
    more = [f"and {counted(len(cells) - _MOST_ROWS, 'more period')}"] * (len(cells) > _MOST_ROWS)
    return "\n".join(lines + more)


def as_text(periods: "Periods") -> str:
    lines = [*facts(periods), *(("Note", note) for note in periods.stats["notes"])]
    return "\n".join([*(f"{head}: {text}" for head, text in lines), table_text(periods)])
