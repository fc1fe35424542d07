"""A check's findings in words, for the terminal and the page alike."""

import textwrap
from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from dscen.arrays import Floats, Integers
from dscen.phrases import counted, percent, shown
from dscen.reports.contents import Card, CheckContents, PairedTable, Summary, TailChart
from dscen.reports.views import Scene

if TYPE_CHECKING:
    from dscen.checking.findings import Check, OwnLosses, TailErrors

_CLOSE_TAILS = 0.05
_MOST_PRINTED, _MOST_ON_PAGE = 8, 50
"""A table lists so many variables or losses, though the page lists every variable."""
_PRINTED_NAME, _PAGE_NAME = 28, 200
"""Names are cut to so many characters."""
_DEGREES = {1: "means", 2: "covariances", 3: "third moments", 4: "fourth moments"}


def verdict(check: "Check") -> tuple[str, str]:
    """Return a headline, and what it rests on."""
    moments = "means and covariances"
    if check.order > 1:
        moments = f"moments up to degree {2 * check.order}"
    if check.exact:
        headline, detail = "Moments exact", f"The scenarios have the panel's {moments}."
    else:
        headline = "Moments not exact"
        detail = f"The error in the {moments} is {check.moment_error:.2g}."
    headline += f"; tails typically off by {percent(_tail_error(check))}."
    if check.from_panel is False:
        headline = "The scenarios are not rows of this panel."
    worst = max(check.long_only.worst, check.long_short.worst)
    return headline, (
        f"{detail} The CVaR of a random portfolio is typically off by "
        f"{percent(check.long_only.median)} (long-only) and {percent(check.long_short.median)} "
        f"(long-short), and at worst by {percent(worst)}."
    )


def as_text(check: "Check") -> str:
    """Return what a check prints."""
    lines = [*textwrap.wrap(check.verdict, 96), "", f"{_extent(check)}:"]
    lines += [f"  {name:<24}{value}" for name, value in _measures(check)]
    title = "Ranges and quantiles"
    if len(check.variables) > _MOST_PRINTED:
        title += f" of the {_MOST_PRINTED} variables that are furthest off"
    furthest = sorted(_furthest_first(check)[:_MOST_PRINTED])
    columns = ["min", "1%", "50%", "99%", "max"]
    lines += ["", *_lines(_variable_table(check, title, furthest, columns, _PRINTED_NAME))]
    if check.loss is not None:
        lines += ["", *_lines(_loss_table(check.loss, _MOST_PRINTED, _PRINTED_NAME))]
    if check.notes:
        lines += ["", *(f"Note: {note}" for note in check.notes)]
    return "\n".join(lines)


def page_contents(check: "Check", scene: Scene, source: str) -> CheckContents:
    """Gather what the report shows of a check against the panel named `source`."""
    panel, losses = check.panel, check.loss
    centre, unit = panel.mean[:, None], np.where(panel.std > 0, panel.std, 1)[:, None]
    title, columns = "Every variable's range and quantiles", list(panel.to_pandas())
    return CheckContents(
        summary=_summary(check, source),
        scene=scene,
        panel_quantiles=(panel.quantiles - centre) / unit,
        scenario_quantiles=(check.scenarios.quantiles - centre) / unit,
        furthest_first=_furthest_first(check),
        variables=_variable_table(check, title, range(len(centre)), columns, _PAGE_NAME),
        tails=[
            TailChart(f"{name.capitalize()}: {_median_and_worst(tail)}", tail.levels, tail.errors)
            for name, tail in _tails(check).items()
        ],
        losses=None if losses is None else _loss_table(losses, _MOST_ON_PAGE, _PAGE_NAME),
        measures=_measures(check),
        n_passes=check.passes,
        seed=check.seed,
    )


def _summary(check: "Check", source: str) -> Summary:
    headline, detail = verdict(check)
    is_close = check.exact and _tail_error(check) <= _CLOSE_TAILS
    tail_cards = [
        Card(f"Tail error, {name}", percent(tail.median), f"median; worst {percent(tail.worst)}")
        for name, tail in _tails(check).items()
    ]
    return Summary(
        tone="foreign" if check.from_panel is False else "close" if is_close else "apart",
        headline=headline,
        detail=detail,
        extent=f"{_extent(check)}, from {source}.",
        notes=check.notes,
        cards=[
            Card("Moment error", f"{check.moment_error:.2g}", f"up to degree {2 * check.order}"),
            *tail_cards,
            Card("Effective size", f"{check.effective_size:,.1f}", f"of {check.n_scenarios:,}"),
        ],
    )


def _tail_error(check: "Check") -> float:
    """Return one figure for the tails: the larger of the two medians."""
    return max(check.long_only.median, check.long_short.median)


def _extent(check: "Check") -> str:
    """Say what was compared with what."""
    dropped = f" ({check.n_dropped:,} more were dropped)" if check.n_dropped else ""
    return (
        f"{counted(check.n_scenarios, 'scenario')} against {counted(check.n_rows, 'row')}"
        f"{dropped} of {counted(len(check.variables), 'variable')}"
    )


def _tails(check: "Check") -> dict[str, "TailErrors"]:
    return {"long-only": check.long_only, "long-short": check.long_short}


def _median_and_worst(tail: "TailErrors") -> str:
    return f"median {percent(tail.median)}, worst {percent(tail.worst)}"


def _measures(check: "Check") -> list[tuple[str, str]]:
    """List each measure's name and value. The parts of a measure are indented."""
    by_degree = [
        (f"  {_DEGREES.get(degree, f'degree {degree}')}", f"{error:.2g}")
        for degree, error in check.moment_error_by_degree.items()
    ]
    by_family = [
        (f"Tail error, {name}", _median_and_worst(tail)) for name, tail in _tails(check).items()
    ]
    origin = {True: "yes", False: "no", None: "not known (no row positions)"}
    return [
        ("Moment error", f"{check.moment_error:.2g} at order {check.order}"),
        *by_degree,
        ("The paper's error", f"{check.paper_error:.2g}"),
        *by_family,
        ("Effective size", f"{check.effective_size:,.1f} of {check.n_scenarios:,}"),
        ("Rows of this panel", origin[check.from_panel]),
    ]


def _furthest_first(check: "Check") -> Integers:
    """Order the variables by how far their quantiles are off."""
    return np.argsort(-check.quantile_gaps, kind="stable")


def _variable_table(
    check: "Check", title: str, variables: Iterable[int], columns: list[str], name_length: int
) -> PairedTable:
    panel = check.panel.to_pandas()[columns].to_numpy()
    scenarios = check.scenarios.to_pandas()[columns].to_numpy()
    rows = []
    for j in variables:
        name, spread = shown(check.variables[j], name_length), check.panel.std[j]
        rows.append([name, "panel", *_numbers(panel[j], spread)])
        rows.append(["", "scenarios", *_numbers(scenarios[j], spread)])
    return PairedTable(title, ["", "", *columns], rows)


def _loss_table(own: "OwnLosses", most: int, name_length: int) -> PairedTable:
    """Tabulate the losses whose CVaR is furthest off."""
    panel, scenarios = own.panel.to_pandas(), own.scenarios.to_pandas()
    title = "Your own losses"
    if len(panel) > most:
        title += f", the {most} of {len(panel):,} that are furthest off"
    rows = []
    for j in sorted(np.argsort(-np.abs(own.errors).max(axis=0), kind="stable")[:most]):
        name, spread = shown(str(panel.index[j]), name_length), own.panel.std[j]
        errors = " / ".join(_signed_percent(error) for error in own.errors[:, j])
        rows.append([name, "panel", *_numbers(panel.iloc[j].to_numpy(), spread), ""])
        rows.append(["", "scenarios", *_numbers(scenarios.iloc[j].to_numpy(), spread), errors])
    return PairedTable(title, ["", "", *panel.columns, "error of cvar"], rows)


def _lines(table: PairedTable) -> list[str]:
    """Print a table with its two columns of names on the left, and its numbers on the right."""
    rows = [table.head, *table.rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    sides = "<<" + ">" * (len(widths) - 2)
    return [f"{table.title}:", *("".join(map("  {:{}{}}".format, r, sides, widths)) for r in rows)]


def _signed_percent(share: float) -> str:
    return f"{'-' if share < 0 else '+'}{percent(abs(share))}"


def _numbers(values: Floats, spread: float) -> list[str]:
    """Write one variable's values with enough digits to resolve its spread beside any offset."""
    return [_number(value + 0.0, spread) for value in values]  # Adding 0 turns −0 into 0.


def _number(value: float, spread: float) -> str:
    digits = 4 + int(np.log10(np.clip(abs(value) / spread, 1, 1e13))) if spread > 0 else 10
    return f"{value:.0f}" if 10**digits - 1 <= abs(value) < 1e9 else f"{value:.{digits}g}"
