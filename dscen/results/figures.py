"""Scenarios drawn over a panel, on planes and variable by variable, and the look of all figures.

It needs Matplotlib, so it is imported only when something is drawn.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from scipy.special import ndtri

from dscen.numerics.arrays import Floats
from dscen.phrases import shown
from dscen.results.views import Scene

PANEL = "#93a7bf"
SCENARIOS = "#d9531e"
WIDTH = 10.0
"""The width of a figure, in inches."""
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
"""Keeps Matplotlib from reading a name with dollar signs as a formula."""

_PROBABILITIES = (0.001, 0.01, 0.1, 0.5, 0.9, 0.99, 0.999)
_RAREST = 0.0004
_FEW_DOTS = 40
_MOST_VECTOR_DOTS = 400


def plot_scenarios(scene: Scene) -> Figure:
    """Draw the planes on a new figure of pyplot."""
    from matplotlib import pyplot  # It chooses a backend, which a report must not.

    figure = pyplot.figure(layout="constrained")
    draw_planes(figure, scene)
    return figure


def draw_planes(figure: Figure, scene: Scene) -> None:
    """Draw each scenario as a dot whose area follows its probability, over the panel's density."""
    planes = scene.views.planes
    if len(planes) == 0:
        _draw_line(figure, scene)
        return
    coordinates = scene.views.on_axes(scene.points)
    height = 5.0 if len(planes) == 1 else 3.2
    for plane, axes in enumerate(grid_of(figure, len(planes), columns=3, height=height)):
        if scene.masses is not None:
            _draw_density(axes, scene, plane, scene.masses.cells[plane])
        _draw_dots(axes, scene, planes[plane], coordinates[planes[plane]])


def draw_distributions(figure: Figure, scene: Scene, variables: Sequence[int]) -> None:
    """Draw distribution functions on the probit scale, on which a normal one is a straight line."""
    assert scene.masses is not None
    views, count = scene.views, len(variables)
    columns, height = (2, 3.0) if count in (1, 2, 4) else (3, 2.6) if count <= 9 else (4, 2.4)
    grid = grid_of(figure, count, columns=columns, height=height, sharey=True)
    for j, axes in zip(variables, grid, strict=True):
        masses = scene.masses.steps[j]
        edges = views.step_edges(j)
        below = masses.cumsum()[:-1] / masses.sum()
        axes.plot(edges, _probit(below), color=PANEL, linewidth=3.5, label="panel")
        order = np.argsort(scene.points[:, j])
        values = np.clip(np.r_[-np.inf, scene.points[order, j], np.inf], edges[0], edges[-1])
        reached = _probit(np.r_[0, scene.weights[order].cumsum(), 1])
        axes.step(values, reached, where="post", color=SCENARIOS, linewidth=1.2, label="scenarios")
        axes.set(xlim=edges[[0, -1]], ylim=ndtri([_RAREST, 1 - _RAREST]))
        axes.set_yticks(ndtri(_PROBABILITIES), [f"{100 * p:g} %" for p in _PROBABILITIES])
        axes.grid(axis="y", color="0.92")
        name_axis(axes.xaxis, scene.variables[j], 30)
    figure.legend(
        *grid[0].get_legend_handles_labels(), loc="outside upper right", ncols=2, frameon=False
    )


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


def _probit(probabilities: Floats) -> Floats:
    return ndtri(np.clip(probabilities, _RAREST / 10, 1 - _RAREST / 10))


def _draw_density(axes: Axes, scene: Scene, plane: int, masses: Floats) -> None:
    views, seen = scene.views, masses[1:-1, 1:-1].T
    if not seen.any():
        return
    shades = np.ma.log10(seen / seen.max())
    left, right, bottom, top = views.limits[views.planes[plane]].ravel()
    axes.imshow(
        shades,
        cmap=LinearSegmentedColormap.from_list("density", ["#dbe3ec", PANEL, "#3d5673"]),
        vmin=np.clip(shades.min(), -6, -1),
        vmax=0,
        extent=(left, right, bottom, top),
        origin="lower",
        aspect="auto",
        interpolation="nearest",
    )


def _draw_dots(axes: Axes, scene: Scene, plane: Sequence[int], coordinates: Floats) -> None:
    views, weights, limits = scene.views, scene.weights, scene.views.limits[plane]
    clipped = np.clip(coordinates, limits[:, :1], limits[:, 1:])
    across, up = clipped
    beyond = (clipped != coordinates).any(axis=0)
    # A scenario of almost no probability must still be seen.
    smallest = np.clip(120 / np.sqrt(len(weights)), 1, 22)
    areas = smallest + weights * min(300 / weights.max(), 3000 / np.sqrt(len(views.planes)))
    # Among few dots the heavy ones would hide the light; among many, it is the other way round.
    dots = np.argsort(weights if len(weights) > _FEW_DOTS else -weights, kind="stable")
    dots = dots[~beyond[dots]]
    axes.scatter(
        across[dots], up[dots], areas[dots], color=SCENARIOS, alpha=0.9, edgecolors="white",
        linewidths=smallest / 30, rasterized=len(dots) > _MOST_VECTOR_DOTS,
    )  # fmt: skip
    if beyond.any():
        axes.scatter(across[beyond], up[beyond], 24, color=SCENARIOS, marker="x", clip_on=False)
    axes.set(xlim=limits[0], ylim=limits[1])
    for side, axis in zip((axes.xaxis, axes.yaxis), plane, strict=True):
        component = axis - len(scene.variables) + 1
        name = f"principal component {component}" if component > 0 else scene.variables[axis]
        name_axis(side, name, 34)


def _draw_line(figure: Figure, scene: Scene) -> None:
    """Draw the scenarios of a single variable as stems, over the panel's histogram."""
    figure.set_size_inches(WIDTH, 3.6)
    axes, views = figure.subplots(), scene.views
    low, high = views.limits[0]
    values = np.clip(scene.points[:, 0], low, high)
    beyond = values != scene.points[:, 0]
    axes.vlines(values, 0, scene.weights, color=SCENARIOS, linewidth=1)
    axes.plot(values[~beyond], scene.weights[~beyond], "o", color=SCENARIOS, clip_on=False)
    axes.plot(values[beyond], scene.weights[beyond], "x", color=SCENARIOS, clip_on=False)
    if scene.masses is not None:
        masses = scene.masses.steps[0, 1:-1].reshape(-1, 4).sum(axis=1)
        edges = views.step_edges(0)[::4]
        # A density has no height in common with probabilities, so it is fitted to them.
        heights = masses * (scene.weights.max() / (masses.max() or 1.0))
        axes.stairs(heights, edges, fill=True, color=PANEL, alpha=0.7, zorder=0)
    axes.set(xlim=(low, high), ylim=(0, 1.08 * scene.weights.max()), ylabel="probability")
    axes.yaxis.set_major_formatter(lambda share, _: f"{100 * share:g} %")
    axes.spines[["top", "right"]].set_visible(False)
    name_axis(axes.xaxis, scene.variables[0], 80)
