"""Charts of a check's numbers: quantiles, tail errors and weights."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dscen.arrays import Floats
from dscen.checking.findings import Check, Marginals
from dscen.checking.report.style import LITERAL, PANEL, SCENARIOS, WIDTH, grid_of
from dscen.checking.wording import percent, shown

_MOST_STEPS = 2000


def draw_quantiles(figure: Figure, check: Check, variables: Sequence[int]) -> None:
    """One row a variable: the panel's quantiles above the scenarios'."""
    halves = np.array_split(np.array(variables), 1 if len(variables) <= 12 else 2)
    figure.set_size_inches(WIDTH, 1.5 + 0.3 * len(halves[0]))
    grid = figure.subplots(1, len(halves), squeeze=False, sharex=True)[0]
    for axes, chosen in zip(grid, halves, strict=True):
        rows = np.arange(len(chosen))
        _draw_bars(axes, _in_deviations(check.panel, check.panel)[chosen], rows - 0.18, PANEL)
        bars = _in_deviations(check.scenarios, check.panel)[chosen]
        _draw_bars(axes, bars, rows + 0.18, SCENARIOS)
        axes.set_yticks(rows, [shown(check.variables[j], 24) for j in chosen], **LITERAL)
        axes.set(ylim=(len(halves[0]) - 0.4, -0.6), xlabel="standard deviations from the mean")
        axes.tick_params(axis="y", length=0)
        axes.spines[["top", "right", "left"]].set_visible(False)
        axes.grid(axis="x", color="0.92")
        axes.set_axisbelow(True)
    bars = grid[0].collections[1::4]
    figure.legend(bars, ["panel", "scenarios"], loc="outside upper right", ncols=2, frameon=False)


def _in_deviations(side: Marginals, panel: Marginals) -> Floats:
    return (side.quantiles - panel.mean[:, None]) / np.where(panel.std > 0, panel.std, 1)[:, None]


def _draw_bars(axes: Axes, quantiles: Floats, rows: np.ndarray, colour: str) -> None:
    for depth, thickness in enumerate([0.9, 3.0, 6.0]):
        axes.hlines(rows, quantiles[:, depth], quantiles[:, -1 - depth], colour, lw=thickness)
    axes.scatter(quantiles[:, 3], rows, 36, "0.1", marker="|", linewidths=1.2, zorder=3)


def draw_tails(figure: Figure, check: Check) -> None:
    """The spread of the signed errors over the directions, for each family and level."""
    families = {"Long-only": check.long_only, "Long-short": check.long_short}
    reach = 105 * max(check.long_only.worst, check.long_short.worst, 1e-4)
    edges = np.linspace(-reach, reach, 51)
    grid = grid_of(figure, 2, columns=2, height=3.0)
    for axes, (name, tail) in zip(grid, families.items(), strict=True):
        usual, rare = (np.histogram(100 * errors, edges)[0] for errors in tail.errors.T)
        labels = [f"CVaR at {100 * level:g} %" for level in tail.levels]
        axes.stairs(usual, edges, fill=True, color=SCENARIOS, alpha=0.35, label=labels[0])
        axes.stairs(rare, edges, color="#8f2d07", linewidth=1.3, label=labels[1])
        axes.locator_params(axis="y", integer=True)
        axes.axvline(0, color="0.2", linewidth=0.8)
        axes.set_title(
            f"{name}: median {percent(tail.median)}, worst {percent(tail.worst)}", loc="left"
        )
        axes.set(xlim=(-reach, reach), ylabel="portfolios")
        axes.set_xlabel("error in %: below zero, the risk is understated")
    figure.legend(
        *grid[0].get_legend_handles_labels(), loc="outside upper right", ncols=2, frameon=False
    )


def draw_weights(figure: Figure, weights: Floats) -> None:
    """The probabilities from the largest down, and their running sum."""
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
