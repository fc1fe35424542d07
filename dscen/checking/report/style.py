"""The look that all figures share."""

from typing import Any

from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure

from dscen.checking.wording import shown

PANEL = "#93a7bf"
SCENARIOS = "#d9531e"
WIDTH = 10.0
"""Inches."""
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
"""Keeps Matplotlib from reading a name with dollar signs as a formula."""


def grid_of(
    figure: Figure, count: int, *, columns: int, height: float, sharey: bool = False
) -> list[Axes]:
    """Size the figure and fill it with `count` axes, in rows of this height."""
    columns = min(columns, count)
    rows = -(-count // columns)
    figure.set_size_inches(WIDTH if count > 1 else 0.75 * WIDTH, height * rows)
    grid = figure.subplots(rows, columns, squeeze=False, sharey=sharey).ravel().tolist()
    for axes in grid:
        axes.spines[["top", "right"]].set_visible(False)
        axes.locator_params(nbins=5 if columns > 2 else 7)
    for axes in grid[count:]:
        axes.remove()
    return grid[:count]


def name_axis(axis: Axis, name: str, limit: int) -> None:
    axis.set_label_text(shown(name, limit), **LITERAL)
