"""The page of a check, with its charts of quantiles, tail errors and weights."""

from collections.abc import Mapping, Sequence
from html import escape
from itertools import cycle
from typing import Any, Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dscen.measures import reports, wording
from dscen.measures.findings import Findings, Grade, TailErrors
from dscen.measures.loss_figures import Curves
from dscen.measures.reports import Card, Summary, picture
from dscen.measures.wording import PairedTable
from dscen.numerics.arrays import Floats
from dscen.phrases import percent, shown
from dscen.results.figures import (
    LITERAL,
    PANEL,
    SCENARIOS,
    WIDTH,
    draw_distributions,
    draw_planes,
    grid_of,
    name_axis,
)
from dscen.results.views import Scene
from dscen.version import __version__

_MOST_CURVES = 12
_MOST_BARS = 50
_MOST_STEPS = 2000
_MOST_ROWS, _LONGEST_NAME = 50, 200
"""A table lists so many losses or groups, and cuts their names to so many characters."""
_TONES: dict[Grade, Literal["close", "apart", "foreign"]] = {
    "green": "close", "amber": "apart", "red": "foreign",
}  # fmt: skip
_FIRST_LEVEL: dict[str, Any] = {"fill": True, "color": SCENARIOS, "alpha": 0.35}
_LEVEL_COLOURS = ("#8f2d07", "#3d5673", "#2a7d4f", "#7b4fa0", "#b97a00")


def render(
    check: Findings,
    scene: Scene,
    curves: tuple[Curves, Curves] | None,
    source: str,
    stats: Mapping[str, Any],
) -> str:
    """Return the page as HTML. `curves` has the losses on the panel, and on the scenarios.

    `stats` are those of the scenarios.
    """
    summary = _summary(check, source)
    return reports.document(
        f"Scenario check: {summary.headline}",
        reports.top(summary),
        _own_losses(check, curves),
        _groups(check),
        _planes(scene),
        _distributions(check, scene),
        _tails(wording.families(check)),
        _weights(scene.weights),
        _measures(check, stats),
    )


def _summary(check: Findings, source: str) -> Summary:
    headline, detail = wording.verdict(check)
    tail_cards = [
        Card(f"{name.capitalize()} tails", percent(tail.median), f"worst {percent(tail.worst)}")
        for name, tail in wording.families(check).items()
    ]
    return Summary(
        tone=_TONES[check.grade],
        headline=headline,
        detail=detail,
        extent=f"{wording.extent(check)}, from {source}.",
        notes=check.notes,
        cards=[
            Card("Moment error", f"{check.moment_error:.2g}", f"up to degree {2 * check.order}"),
            *tail_cards,
            Card("Effective size", f"{check.effective_size:,.1f}", f"of {check.n_scenarios:,}"),
        ],
    )


def _planes(scene: Scene) -> str:
    caption = (
        "Each dot is a scenario, and its area grows with its probability. The shading is the "
        "density of all the panel's rows, on a logarithmic scale."
        if len(scene.views.planes)
        else "Each stem is a scenario, as high as its probability, over the panel's histogram."
    )
    caption += " A cross on the edge is a scenario beyond it."
    if len(scene.views.components):
        caption += " Principal components are those of a sample of the standardised rows."
    return "<h2>Scenarios over the panel</h2>" + picture(caption, draw_planes, scene)


def _distributions(check: Findings, scene: Scene) -> str:
    count, furthest_first = len(scene.variables), wording.furthest_first(check)
    title, columns = "Every variable's range and quantiles", list(check.panel.to_pandas())
    table = wording.variable_table(check, title, range(count), columns, _LONGEST_NAME)

    def which(limit: int) -> str:
        if count <= limit:
            return ""
        return f" Shown are the {limit} of {count:,} variables whose quantiles are furthest off."

    curves = picture(
        "The probability of a value or less. The scale opens up the tails, so that a normal "
        f"distribution is a straight line.{which(_MOST_CURVES)}",
        draw_distributions,
        scene,
        sorted(furthest_first[:_MOST_CURVES]),
    )
    bars = picture(
        "From thin to thick, the bars span the quantiles 1–99 %, 5–95 % and 25–75 %; the tick "
        f"is the median.{which(_MOST_BARS)}",
        _draw_quantiles,
        check,
        sorted(furthest_first[:_MOST_BARS]),
    )
    return (
        f"<h2>Distributions side by side</h2>{curves}{bars}<details{' open' if count <= 4 else ''}>"
        f"<summary>{title}</summary>{_table(table)}</details>"
    )


def _table(table: PairedTable) -> str:
    def cells(row: Sequence[str]) -> str:
        return "".join(f"<td>{escape(cell)}</td>" for cell in row[1:])

    head = "".join(f"<th>{escape(name)}</th>" for name in table.head)
    bodies = "".join(
        f'<tbody><tr><th rowspan="2">{escape(above[0])}</th>{cells(above)}</tr>'
        f"<tr>{cells(below)}</tr></tbody>"
        for above, below in zip(table.rows[::2], table.rows[1::2], strict=True)
    )
    return (
        f'<div class="wide"><table class="numbers"><thead><tr>{head}</tr></thead>'
        f"{bodies}</table></div>"
    )


def _tails(tails: dict[str, TailErrors]) -> str:
    caption = (
        "How far the scenarios' CVaR is from the panel's, for the losses of "
        f"{len(tails['long-only'].errors)} random portfolios of each kind, in the standardised "
        "variables. Below zero, the risk is understated. Short-only portfolios have the long-only "
        "ones' upper tails. All are drawn apart from the extraction's. These are not the "
        "errors at an optimiser's choice, as it seeks out where the scenarios are too kind: on 64 "
        "stocks, 150 scenarios understated the risk of the best long-only portfolio by 20 %, and "
        "400 that with short positions by 32 %. Measure a decision with dscen.evaluate, or "
        "fit the scenarios to your optimiser with dscen.refine."
    )
    return "<h2>Tail errors</h2>" + picture(caption, _draw_tails, tails)


def _own_losses(check: Findings, curves: tuple[Curves, Curves] | None) -> str:
    if check.loss is None or curves is None:
        return ""
    table = wording.loss_table(check.loss, _MOST_ROWS, _LONGEST_NAME)
    furthest = wording.furthest_losses(check.loss)
    caption = (
        "The probability of a greater loss, on a logarithmic scale. Each curve meets a level's "
        "dotted line at its VaR."
    )
    if (count := len(furthest)) > _MOST_CURVES:
        caption += f" Shown are the {_MOST_CURVES} of {count:,} losses that are furthest off."
    names = check.loss.panel.to_pandas().index
    chosen = {j: names[j] for j in sorted(furthest[:_MOST_CURVES])}
    figure = picture(caption, _draw_exceedance, *curves, check.levels, chosen)
    return (
        f"<h2>{table.title}</h2>{figure}"
        '<p class="aside">In the panel\'s units. Below zero, the risk is understated. The last '
        "column counts the scenarios beyond the panel's VaR.</p>"
        f"{_table(table)}"
    )


def _groups(check: Findings) -> str:
    if check.groups is None:
        return ""
    table = wording.group_table(check.groups, _MOST_ROWS, _LONGEST_NAME)
    return (
        f"<h2>{escape(table.title)}</h2>"
        '<p class="aside">Each group\'s scenarios against its own rows, in its own standardised '
        f"variables. The tail errors are medians over random portfolios.</p>{_table(table)}"
    )


def _weights(weights: Floats) -> str:
    caption = (
        f"Probabilities run from {weights.min():.2g} to {weights.max():.2g}. The effective size, "
        f"1 / Σw², is {1 / np.sum(weights**2):,.1f}; equal weights would give {len(weights):,}."
    )
    return "<h2>Weights</h2>" + picture(caption, _draw_weights, weights)


def _provenance(stats: Mapping[str, Any]) -> list[tuple[str, str]]:
    """List how the scenarios were asked for, as far as they have kept that."""
    facts = {
        "Made by dscen": stats.get("dscen_version"),
        "  with the seed": stats.get("seed"),
        "  for the count": stats.get("requested_count"),
        "  at the levels": ", ".join(map(str, stats.get("levels", ()))) or None,
    }
    if facts["Made by dscen"] is None:
        return []
    return [(name, str(value)) for name, value in facts.items() if value is not None]


def _measures(check: Findings, stats: Mapping[str, Any]) -> str:
    rows = "".join(
        f"<tr><th>{escape(name)}</th><td>{escape(value)}</td></tr>"
        for name, value in wording.measures(check) + _provenance(stats)
    )
    return (
        f'<h2>All measures</h2><table class="measures">{rows}</table>'
        f'<p class="aside">Measured by dscen {__version__} in {check.passes} reads of the panel, '
        f"with seed {check.seed}. Exact means that each standardised moment is right to 1e-10; it "
        "promises nothing about tails.</p>"
    )


def _draw_quantiles(figure: Figure, check: Findings, variables: Sequence[int]) -> None:
    """Draw a row for each variable, with the panel's quantiles above the scenarios'."""
    halves = np.array_split(np.array(variables), 1 if len(variables) <= 12 else 2)
    figure.set_size_inches(WIDTH, 1.5 + 0.3 * len(halves[0]))
    grid = figure.subplots(1, len(halves), squeeze=False, sharex=True)[0]
    centre, unit = check.panel.mean[:, None], np.where(check.panel.std > 0, check.panel.std, 1)
    actual, claimed = (
        (side.quantiles - centre) / unit[:, None] for side in (check.panel, check.scenarios)
    )
    for axes, chosen in zip(grid, halves, strict=True):
        rows = np.arange(len(chosen))
        _draw_bars(axes, actual[chosen], rows - 0.18, PANEL)
        _draw_bars(axes, claimed[chosen], rows + 0.18, SCENARIOS)
        axes.set_yticks(rows, [shown(check.variables[j], 24) for j in chosen], **LITERAL)
        axes.set(ylim=(len(halves[0]) - 0.4, -0.6), xlabel="standard deviations from the mean")
        axes.tick_params(axis="y", length=0)
        axes.spines[["top", "right", "left"]].set_visible(False)
        axes.grid(axis="x", color="0.92")
        axes.set_axisbelow(True)
    bars = grid[0].collections[1::4]
    figure.legend(bars, ["panel", "scenarios"], loc="outside upper right", ncols=2, frameon=False)


def _draw_bars(axes: Axes, quantiles: Floats, rows: np.ndarray, colour: str) -> None:
    for depth, thickness in enumerate([0.9, 3.0, 6.0]):
        axes.hlines(rows, quantiles[:, depth], quantiles[:, -1 - depth], colour, lw=thickness)
    axes.scatter(quantiles[:, 3], rows, 36, "0.1", marker="|", linewidths=1.2, zorder=3)


def _draw_tails(figure: Figure, tails: dict[str, TailErrors]) -> None:
    """Draw the spread of the signed errors over the directions, for each family and level."""
    largest = 105 * max(1e-4, *(np.abs(tail.errors).max() for tail in tails.values()))
    edges = np.linspace(-largest, largest, 51)
    grid = grid_of(figure, len(tails), columns=3, height=3.0)
    for axes, (name, tail) in zip(grid, tails.items(), strict=True):
        colours = cycle(_LEVEL_COLOURS)
        for i, level in enumerate(tail.levels):
            counts = np.histogram(100 * tail.errors[:, i], edges)[0]
            look = _FIRST_LEVEL if i == 0 else {"color": next(colours), "linewidth": 1.3}
            axes.stairs(counts, edges, label=f"CVaR at {100 * level:.10g} %", **look)
        axes.locator_params(axis="y", integer=True)
        axes.axvline(0, color="0.2", linewidth=0.8)
        axes.set_title(f"{name.capitalize()}\n{wording.median_and_worst(tail)}", loc="left")
        axes.set(xlim=(-largest, largest), ylabel="portfolios")
        axes.set_xlabel("error in %")
    figure.legend(
        *grid[0].get_legend_handles_labels(), loc="outside upper right", ncols=4, frameon=False
    )


def _draw_exceedance(
    figure: Figure, panel: Curves, own: Curves, levels: Sequence[float], chosen: dict[int, Any]
) -> None:
    """Draw each loss's upper tail, to a hundred times rarer than the highest level."""
    tails, count = 1 - np.array(levels), len(chosen)
    rarest = tails.min() / 100
    columns, height = (2, 3.2) if count in (1, 2, 4) else (3, 2.6)
    grid = grid_of(figure, count, columns=columns, height=height, sharey=True)
    for (j, name), axes in zip(chosen.items(), grid, strict=True):
        edges, actual = panel.thresholds[j], panel.probabilities[j]
        values, claimed = own.thresholds[j], np.append(1, own.probabilities[j])
        # Each curve leaves the chart at its foot, and what lies further out is not drawn.
        right = max(edges[np.argmax(actual <= rarest)], values[np.argmax(claimed[1:] <= rarest)])
        margin = 0.03 * (right - edges[0]) or 0.1 * abs(right) or 1.0
        left, right = edges[0] - margin, right + margin
        axes.step(edges, actual.clip(rarest / 2), color=PANEL, linewidth=3.5, label="panel")
        steps = np.append(left, values).clip(left, right), claimed.clip(rarest / 2)
        axes.step(*steps, where="post", color=SCENARIOS, linewidth=1.2, label="scenarios")
        axes.hlines(tails, left, right, "0.3", linestyles=":", linewidth=0.9)
        axes.set(xlim=(left, right), yscale="log", ylim=(rarest, 1))
        axes.yaxis.set_major_formatter(lambda share, _: f"{100 * share:g} %")
        axes.minorticks_off()
        name_axis(axes.xaxis, name if isinstance(name, str) else f"loss {name}", 34)
    figure.legend(
        *grid[0].get_legend_handles_labels(), loc="outside upper right", ncols=2, frameon=False
    )


def _draw_weights(figure: Figure, weights: Floats) -> None:
    """Draw the probabilities from the largest down, and their running sum."""
    ordered, count = np.sort(weights)[::-1], len(weights)
    edges = np.unique(np.linspace(0, count, _MOST_STEPS).round().astype(int))
    each, together = grid_of(figure, 2, columns=2, height=2.8)
    each.set(yscale="log", ylim=(ordered[-1] / 3, min(3 * ordered[0], 1.5)), ylabel="probability")
    each.stairs(ordered[edges[:-1]], edges, baseline=ordered[-1] / 3, fill=True, color=SCENARIOS)
    each.axhline(1 / count, color="0.3", linestyle="--", linewidth=1, label="equal weights")
    each.yaxis.set_major_formatter(lambda share, _: f"{share:g}")
    each.tick_params(axis="y", which="minor", labelleft=False)
    each.legend(frameon=False, loc="upper right")
    together.plot(edges, np.r_[0, ordered.cumsum()][edges], color=SCENARIOS, linewidth=2)
    together.plot([0, count], [0, 1], color="0.3", linestyle="--", linewidth=1)
    together.set(ylim=(0, 1.02), ylabel="running sum")
    for axes in (each, together):
        axes.set(xlim=(0, count), xlabel="scenarios, the heaviest first")
        axes.locator_params(axis="x", integer=True)
