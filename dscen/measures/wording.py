"""A check's findings in words, for the terminal and the page alike."""

import textwrap
from collections.abc import Iterable, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd

from dscen.engine.panel.keys import group_name
from dscen.errors import printable
from dscen.measures.findings import (
    CLOSE,
    FAMILIES,
    FAR,
    Findings,
    OwnLosses,
    TailErrors,
    keeps_common_rows,
    keeps_promise,
    level_errors,
    loss_gaps,
    tail_error,
)
from dscen.numerics.arrays import Floats, Integers
from dscen.numerics.moments.monomials import EXACT
from dscen.phrases import counted, percent, shown

_MOST_PRINTED, _MOST_PRINTED_GROUPS = 8, 12
"""A printed table lists so many variables or losses, and so many groups."""
_PRINTED_NAME = 28
"""Names are cut to so many characters."""
_DEGREES = {1: "means", 2: "covariances", 3: "third moments", 4: "fourth moments"}


class PairedTable(NamedTuple):
    """A table of text whose rows come in pairs: the panel's figures, then the scenarios'."""

    title: str
    head: Sequence[str]
    rows: Sequence[Sequence[str]]


def verdict(check: Findings) -> tuple[str, str]:
    """Return a headline, and what it rests on. The user's own losses lead both."""
    aspects = [_on_moments(check), _on_tails(check)]
    if check.allocation_error is not None:
        aspects.insert(0, _on_allocation(check))
    if check.loss is not None:
        aspects.insert(0, _on_losses(check.loss))
    if not keeps_common_rows(check):
        aspects.append(_on_common_row(*check._common_shares))
    if check.groups is not None:
        aspects.append(_on_groups(check.groups, check._keeps_groups))
    headline = "; ".join(head for head, _ in aspects)
    if check._of_sketch:
        headline = f"against a sketch of the panel: {headline}"
    headline = f"{headline[0].upper()}{headline[1:]}."
    if check.from_panel is False:
        headline = "The scenarios are not rows of this panel."
    return headline, " ".join(detail for _, detail in aspects)


def _on_losses(own: OwnLosses) -> tuple[str, str]:
    gaps, panel = loss_gaps(own), own.panel
    is_cvar, level, j = np.unravel_index(gaps.argmax(), gaps.shape)
    sides = [side.cvar if is_cvar else side.quantiles for side in (own.scenarios, panel)]
    claimed, actual = _numbers(np.array(sides)[:, level, j], panel.std[j])
    figure = f"{'CVaR' if is_cvar else 'VaR'} at {_level(panel.levels[level])}"
    subject = "your loss is"
    if len(panel.mean) > 1:
        subject = "your losses are"
        figure += f' of the loss "{shown(str(panel.to_pandas().index[j]), _PRINTED_NAME)}"'
    detail = f"Furthest off is the {figure}: {claimed} on the scenarios, {actual} on the panel."
    if np.isinf(gaps.max()):
        return f"{subject} off", f"{detail} There, that loss is constant."
    gap = percent(gaps.max())
    return f"{subject} off by up to {gap}", f"{detail} The gap is {gap} of the CVaR less the mean."


def _on_allocation(check: Findings) -> tuple[str, str]:
    assert check.loss is not None and check.allocation_error is not None
    level, error = check.allocation_error.argmax(), percent(check.allocation_error.max())
    actual, claimed = (
        pd.DataFrame(on.contributions).iloc[level]
        for on in (check.loss.panel, check.loss.scenarios)
    )
    line = int((claimed - actual).abs().argmax())
    figures = _numbers(np.array([claimed.iloc[line], actual.iloc[line]]), actual.abs().max())
    return f"its allocation by {error}", (
        f"The lines' contributions to the CVaR at {_level(check.levels[level])} are off by {error} "
        f'in all, and most that of "{shown(str(actual.index[line]), _PRINTED_NAME)}": {figures[0]} '
        f"on the scenarios, {figures[1]} on the panel."
    )


def _on_moments(check: Findings) -> tuple[str, str]:
    moments = "means and covariances"
    if check.order > 1:
        moments = f"moments up to degree {2 * check.order}"
    promised, detail = check._promised, f"The error in the {moments} is {check.moment_error:.2g}."
    if check.exact:
        headline, detail = "moments exact", f"The scenarios have the panel's {moments}."
    elif check._measured.degree < promised.degree:
        headline = "moments not exact"
    elif keeps_promise(check) and promised.in_words():
        headline = f"{promised.in_words()} exact, as promised"
    else:
        headline = "moments approximate"
    if check.feature_error is None:
        return headline, detail
    if check._measured.features:
        return headline, f"{detail} The features' means are exact."
    if promised.features or check.feature_error > CLOSE:
        headline += ", features' means off"
    return headline, f"{detail} The features' means are off by {_feature_error(check)}."


def _on_tails(check: Findings) -> tuple[str, str]:
    typical, by_level = tail_error(check), level_errors(check)
    headline = f"tails typically off by {percent(typical)}"
    if by_level.max() > max(FAR, 1.5 * typical):
        furthest = check.levels[by_level.argmax()]
        headline += f", and by {percent(by_level.max())} at {_level(furthest)}"
    worst = max(tail.worst for tail in families(check).values())
    medians = ", ".join(f"{percent(t.median)} ({name})" for name, t in families(check).items())
    return headline, (
        f"The CVaR of a random portfolio is typically off by {medians}, and at worst by "
        f"{percent(worst)}."
    )


def _on_common_row(actual: float, claimed: float) -> tuple[str, str]:
    return "a common row has lost its share" if claimed < actual else "a row is too likely", (
        f"One row, such as a year without a loss, has a probability of {percent(actual)} on the "
        f"panel, but of {percent(claimed)} in the scenarios."
    )


def _on_groups(table: pd.DataFrame, is_kept: bool | None) -> tuple[str, str]:
    gap = (table["scenario_share"] - table["share"]).abs().max()
    headline = {
        True: "groups exact, as promised",
        False: "groups not as exact as promised",
        None: "groups' shares exact"
        if gap <= EXACT
        else f"groups' shares off by up to {100 * gap:.2g} points",
    }[is_kept]
    tails = table[list(FAMILIES)].max(axis=1)
    if tails.isna().all():
        return headline, "No group has a scenario."
    return headline, (
        f"Within {counted(len(table), 'group')}, the moment error is at most "
        f"{table['moment_error'].max():.2g}, and the tail error at most {percent(tails.max())}."
    )


def _level(level: float) -> str:
    return f"{100 * level:.10g} %"


def _feature_error(check: Findings) -> str:
    return f"up to {check.feature_error:.2g} standard deviations"


def as_text(check: Findings) -> str:
    """Return what a check prints."""
    lines = [*textwrap.wrap(" ".join(verdict(check)), 96), "", f"{extent(check)}:"]
    lines += [f"  {name:<24}{value}" for name, value in measures(check)]
    if check.loss is not None:
        lines += ["", *_lines(loss_table(check.loss, _MOST_PRINTED, _PRINTED_NAME))]
    if check.groups is not None:
        lines += ["", *_lines(group_table(check.groups, _MOST_PRINTED_GROUPS, _PRINTED_NAME))]
    title = "Ranges and quantiles"
    if len(check.variables) > _MOST_PRINTED:
        title += f" of the {_MOST_PRINTED} variables that are furthest off"
    furthest = sorted(furthest_first(check)[:_MOST_PRINTED])
    columns = ["min", "1%", "50%", "99%", "max"]
    lines += ["", *_lines(variable_table(check, title, furthest, columns, _PRINTED_NAME))]
    if check.notes:
        lines += ["", *(f"Note: {note}" for note in check.notes)]
    return printable("\n".join(lines))


def extent(check: Findings) -> str:
    """Say what was compared with what."""
    dropped = f" ({check.n_dropped:,} more were dropped)" if check.n_dropped else ""
    return (
        f"{counted(check.n_scenarios, 'scenario')} against {counted(check.n_rows, 'row')}"
        f"{dropped} of {counted(len(check.variables), 'variable')}"
    )


def families(check: Findings) -> dict[str, TailErrors]:
    """Name each family of random portfolios."""
    return {name.replace("_", "-"): getattr(check, name) for name in FAMILIES}


def median_and_worst(tail: TailErrors) -> str:
    return f"median {percent(tail.median)}, worst {percent(tail.worst)}"


def measures(check: Findings) -> list[tuple[str, str]]:
    """List each measure's name and value. The details of a measure are indented."""
    by_degree = [
        (f"  {_DEGREES.get(degree, f'degree {degree}')}", f"{error:.2g}")
        for degree, error in check.moment_error_by_degree.items()
    ]
    by_family = [
        (f"Tail error, {name}", median_and_worst(tail)) for name, tail in families(check).items()
    ]
    by_level = [
        (f"  at {_level(level)}", _at_level(check, i)) for i, level in enumerate(check.levels)
    ]
    features = [] if check.feature_error is None else [("Feature error", _feature_error(check))]
    origin = {True: "yes", False: "no", None: "not known (no row positions)"}
    return [
        ("Grade", check.grade),
        ("Moment error", f"{check.moment_error:.2g} at order {check.order}"),
        *by_degree,
        ("The paper's error", f"{check.paper_error:.2g}"),
        *features,
        *by_family,
        ("Medians by level", " / ".join(families(check))),
        *by_level,
        ("Effective size", f"{check.effective_size:,.1f} of {check.n_scenarios:,}"),
        ("Rows of this panel", origin[check.from_panel]),
    ]


def _at_level(check: Findings, i: int) -> str:
    """Give the median errors at one level, and the median count of scenarios beyond it."""
    tails = families(check).values()
    cvar = " / ".join(percent(np.median(np.abs(tail.errors[:, i]))) for tail in tails)
    var = " / ".join(percent(np.median(np.abs(tail.quantile_errors[:, i]))) for tail in tails)
    beyond = " / ".join(f"{np.median(tail.n_beyond[:, i]):,.0f}" for tail in tails)
    return f"CVaR {cvar}; VaR {var}; beyond VaR {beyond}"


def furthest_losses(own: OwnLosses) -> list[int]:
    """Order the losses by how far their VaRs and CVaRs are off."""
    return np.argsort(-loss_gaps(own).max(axis=(0, 1)), kind="stable").tolist()


def furthest_first(check: Findings) -> Integers:
    """Order the variables by how far their quantiles are off."""
    return np.argsort(-check.quantile_gaps, kind="stable")


def variable_table(
    check: Findings, title: str, variables: Iterable[int], columns: list[str], name_length: int
) -> PairedTable:
    panel = check.panel.to_pandas()[columns].to_numpy()
    scenarios = check.scenarios.to_pandas()[columns].to_numpy()
    rows = []
    for j in variables:
        name, spread = shown(check.variables[j], name_length), check.panel.std[j]
        rows.append([name, "panel", *_numbers(panel[j], spread)])
        rows.append(["", "scenarios", *_numbers(scenarios[j], spread)])
    return PairedTable(title, ["", "", *columns], rows)


def loss_table(own: OwnLosses, most: int, name_length: int) -> PairedTable:
    """Tabulate the losses that are furthest off, with two rows for each level."""
    names, title = own.panel.to_pandas().index, "Your own losses"
    if len(names) > most:
        title += f", the {most} of {len(names):,} that are furthest off"
    errors, rows = np.array([own.quantile_errors, own.errors]), []
    for j, i in product(sorted(furthest_losses(own)[:most]), range(len(own.panel.levels))):
        actual, claimed = (
            _numbers(np.array([on.mean[j], on.quantiles[i, j], on.cvar[i, j]]), own.panel.std[j])
            for on in (own.panel, own.scenarios)
        )
        name = f"{shown(str(names[j]), name_length)} at {_level(own.panel.levels[i])}"
        found = [*map(_signed_percent, errors[:, i, j]), f"{own.n_beyond[i, j]:,}"]
        rows += [[name, "panel", *actual, "", "", ""], ["", "scenarios", *claimed, *found]]
    head = ["", "", "mean", "VaR", "CVaR", "error of VaR", "error of CVaR", "beyond VaR"]
    return PairedTable(title, head, rows)


def group_table(table: pd.DataFrame, most: int, name_length: int) -> PairedTable:
    """Tabulate the groups whose tails are furthest off, and before them any without a scenario."""
    title = f"Groups by {', '.join(shown(name, name_length) for name in table.index.names)}"
    if len(table) > most:
        title += f", the {most} of {len(table):,} that are furthest off"
    badness = table[list(FAMILIES)].max(axis=1).fillna(np.inf).to_numpy()
    chosen, rows = table.iloc[np.sort(np.argsort(-badness, kind="stable")[:most])], []
    for value, own in zip(chosen.index, chosen.to_dict("records"), strict=True):
        errors = ["", "", "", ""]
        if own["n_scenarios"]:
            tails = (percent(own[name]) for name in FAMILIES)
            errors = [f"{own['moment_error']:.2g}", *tails]
        name, count = shown(group_name(value), name_length), f"{own['n_scenarios']:,}"
        rows.append([name, "panel", f"{own['share']:.4g}", "", "", "", "", ""])
        rows.append(["", "scenarios", f"{own['scenario_share']:.4g}", count, *errors])
    head = ["", "", "share", "count", "moment error", "long-only", "short-only", "long-short"]
    return PairedTable(title, head, rows)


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
