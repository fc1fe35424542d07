"""A check's findings in words, for the terminal and the page alike."""

import textwrap
from typing import TYPE_CHECKING

import numpy as np

from dscen.phrases import counted

if TYPE_CHECKING:
    from dscen.checking.findings import Check, OwnLosses, TailErrors

_MOST_VARIABLES = 8
_DEGREES = {1: "means", 2: "covariances", 3: "third moments", 4: "fourth moments"}


def percent(share: float) -> str:
    value = 100 * share
    if value >= 1e6:
        return f"{value:.1e} %"
    return f"{value:,.{0 if value >= 9.95 else 1 if value >= 0.995 else 2}f} %"


def shown(name: str, limit: int) -> str:
    """A name on one line. A long one loses its middle, as names tend to differ at their ends."""
    name = "".join(letter if letter.isprintable() else " " for letter in name)
    return name if len(name) <= limit else f"{name[: limit // 2]}…{name[-((limit - 1) // 2) :]}"


def numbers(values: np.ndarray, spread: float) -> list[str]:
    """One variable's values, with enough digits to resolve its spread beside any offset."""
    return [_number(value + 0.0, spread) for value in values]


def _number(value: float, spread: float) -> str:
    digits = 4 + int(np.log10(np.clip(abs(value) / spread, 1, 1e13))) if spread > 0 else 10
    return f"{value:.0f}" if 10**digits - 1 <= abs(value) < 1e9 else f"{value:.{digits}g}"


def tail_error(check: "Check") -> float:
    """The one figure for the tails: the larger of the two medians."""
    return max(check.long_only.median, check.long_short.median)


def verdict(check: "Check") -> tuple[str, str]:
    """A headline, and what it rests on."""
    moments = f"moments up to degree {2 * check.order}"
    moments = "means and covariances" if check.order == 1 else moments
    if check.exact:
        headline, detail = "Moments exact", f"The scenarios have the panel's {moments}."
    else:
        headline = "Moments not exact"
        detail = f"The error in the {moments} is {check.moment_error:.2g}."
    headline += f"; tails typically off by {percent(tail_error(check))}."
    if check.from_panel is False:
        headline = "The scenarios are not rows of this panel."
    worst = max(check.long_only.worst, check.long_short.worst)
    return headline, (
        f"{detail} The CVaR of a random portfolio is typically off by "
        f"{percent(check.long_only.median)} (long-only) and {percent(check.long_short.median)} "
        f"(long-short), and at worst by {percent(worst)}."
    )


def extent(check: "Check") -> str:
    """What was compared with what."""
    dropped = f" ({check.n_dropped:,} more were dropped)" if check.n_dropped else ""
    return (
        f"{counted(check.n_scenarios, 'scenario')} against {counted(check.n_rows, 'row')}"
        f"{dropped} of {counted(len(check.variables), 'variable')}"
    )


def tails(check: "Check") -> dict[str, "TailErrors"]:
    return {"Tail error, long-only": check.long_only, "Tail error, long-short": check.long_short}


def measures(check: "Check") -> list[tuple[str, str]]:
    """Each measure's name and value. The parts of a measure are indented."""
    by_degree = [
        (f"  {_DEGREES.get(degree, f'degree {degree}')}", f"{error:.2g}")
        for degree, error in check.moment_error_by_degree.items()
    ]
    by_family = [
        (name, f"median {percent(tail.median)}, worst {percent(tail.worst)}")
        for name, tail in tails(check).items()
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


def furthest(check: "Check", count: int) -> list[int]:
    """The variables whose quantiles are furthest off, in the panel's order."""
    return sorted(np.argsort(-check.quantile_gaps, kind="stable")[:count].tolist())


def as_text(check: "Check") -> str:
    lines = [*textwrap.wrap(check.verdict, 96), "", f"{extent(check)}:"]
    lines += [f"  {name:<24}{value}" for name, value in measures(check)]
    lines += ["", *_variable_lines(check)]
    if check.loss is not None:
        lines += ["", f"Your own losses{some_losses(check.loss, _MOST_VARIABLES)}:"]
        lines += _aligned(loss_rows(check.loss, _MOST_VARIABLES, 28))
    if check.notes:
        lines += ["", *(f"Note: {note}" for note in check.notes)]
    return "\n".join(lines)


def _variable_lines(check: "Check") -> list[str]:
    columns = ["min", "1%", "50%", "99%", "max"]
    panel, scenarios = check.panel.to_pandas()[columns], check.scenarios.to_pandas()[columns]
    rows = [["", "", *columns]]
    for j in furthest(check, _MOST_VARIABLES):
        name, spread = shown(check.variables[j], 28), check.panel.std[j]
        rows.append([name, "panel", *numbers(panel.iloc[j].to_numpy(), spread)])
        rows.append(["", "scenarios", *numbers(scenarios.iloc[j].to_numpy(), spread)])
    lines = _aligned(rows)
    if len(check.variables) <= _MOST_VARIABLES:
        return ["Ranges and quantiles:", *lines]
    return [
        f"Ranges and quantiles of the {_MOST_VARIABLES} variables that are furthest off:",
        *lines,
    ]


def _aligned(rows: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    sides = "<<" + ">" * (len(widths) - 2)
    return ["".join(map("  {:{}{}}".format, row, sides, widths)) for row in rows]


def some_losses(own: "OwnLosses", most: int) -> str:
    count = len(own.panel.mean)
    return f", the {most} of {count:,} that are furthest off" if count > most else ""


def loss_rows(own: "OwnLosses", most: int, name_length: int) -> list[list[str]]:
    """A header, and two rows for each of the losses whose CVaR is furthest off."""
    panel, scenarios = own.panel.to_pandas(), own.scenarios.to_pandas()
    rows = [["", "", *panel.columns, "error of cvar"]]
    for j in sorted(np.argsort(-np.abs(own.errors).max(axis=0), kind="stable")[:most]):
        name, spread = shown(str(panel.index[j]), name_length), own.panel.std[j]
        errors = " / ".join("+-"[int(e < 0)] + percent(abs(e)) for e in own.errors[:, j])
        rows.append([name, "panel", *numbers(panel.iloc[j].to_numpy(), spread), ""])
        rows.append(["", "scenarios", *numbers(scenarios.iloc[j].to_numpy(), spread), errors])
    return rows
