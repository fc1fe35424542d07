"""The plots of the mixture study."""

import math
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import BoundaryNorm
from matplotlib.figure import Figure
from scipy.stats import multivariate_normal

import dscen
from workflows.studies.trial import METHODS

_LABELS = {"error": "relative error", "scenarios": "scenarios", "seconds": "CPU seconds"}
_SMALLEST_ERROR = 1e-17


def plot_measure(trials: pd.DataFrame, name: str, path: Path) -> None:
    """A tile for each order and method, with a dot for each data set, as in the paper."""
    orders, counts = sorted(set(trials["order"])), sorted(set(trials["clusters"]))
    methods = [method for method in METHODS if method in set(trials["method"])]
    colours = ScalarMappable(BoundaryNorm(np.arange(len(counts) + 1), 256), colormaps["viridis"])
    figure = Figure((1.5 + 1.5 * len(methods), 0.4 + 2.2 * len(orders)), layout="constrained")
    tiles = figure.subplots(len(orders), len(methods), sharey=True, squeeze=False)
    for order, row in zip(orders, tiles, strict=True):
        of_order = trials[trials["order"] == order]
        row[0].set(yscale="log", ylabel=f"order {order}: {_LABELS[name]}")
        for method, tile in zip(methods, row, strict=True):
            tile.set_title(method, fontsize=10)
            own = of_order[of_order["method"] == method]
            _draw_trials(tile, own, name, sorted(set(of_order["dim"])), counts, colours)
    figure.supxlabel("dimension (×: tried, without a result)", fontsize=10)
    bar = figure.colorbar(colours, ax=tiles, label="clusters", pad=0.01, aspect=30)
    bar.set_ticks(np.arange(len(counts)) + 0.5, labels=counts)
    bar.minorticks_off()
    figure.savefig(path, dpi=80)


def _draw_trials(
    tile: Axes, trials: pd.DataFrame, name: str, dims: list, counts: list, colours: ScalarMappable
) -> None:
    done = trials[trials["status"] == "done"]
    for place, dim in enumerate(dims):
        here = done[done["dim"] == dim]
        if here.empty and dim in set(trials["dim"]):
            tile.plot(place, 0.5, "x", color="red", transform=tile.get_xaxis_transform())
        present = np.unique(here["clusters"])
        offsets = 0.17 * (np.searchsorted(present, here["clusters"]) - (len(present) - 1) / 2)
        shades = colours.to_rgba(np.searchsorted(counts, here["clusters"]) + 0.5)
        tile.scatter(place + offsets, here[name].clip(_SMALLEST_ERROR), s=9, c=shades, zorder=2)
    tile.set_xticks(range(len(dims)), dims, fontsize=8)
    tile.set_xlim(-0.6, len(dims) - 0.4)
    tile.grid(axis="y", color="0.9")


def plot_contours(n_rows: int, path: Path) -> None:
    """The density of a mixture of 20 clusters in the plane, and scenarios on its contour lines."""
    mixture = dscen.gaussian_mixture(2, clusters=20)
    rows = mixture.sample(n_rows)
    grid = np.stack(np.meshgrid(*[np.linspace(-56, 56, 450)] * 2), axis=-1)
    clusters = zip(mixture.proportions, mixture.means, mixture.covariances, strict=True)
    density = sum(share * multivariate_normal(*shape).pdf(grid) for share, *shape in clusters)
    levels = density.max() * np.logspace(-4, 0, 5)
    figure = Figure((10.5, 7), layout="constrained")
    tiles = figure.subplots(2, 3, sharex=True, sharey=True, subplot_kw={"aspect": "equal"})
    tiles[0, 0].contourf(grid[..., 0], grid[..., 1], density, levels, norm="log", cmap="Blues")
    tiles[0, 0].set_title("density, a shade for each factor of ten", fontsize=10)
    shown = [("omp-classic", 1), ("omp-classic", 2), ("covariance", 1), ("omp", 1), ("omp", 2)]
    for tile, (method, order) in zip(tiles.flat[1:], shown, strict=True):
        count = math.comb(2 + 2 * order, 2) if method == "omp" else None
        scenarios = dscen.extract(rows, order, method=method, n_scenarios=count)
        tile.contour(grid[..., 0], grid[..., 1], density, levels, colors="0.55", linewidths=0.5)
        tile.scatter(*scenarios.points.T, s=6 + 300 * scenarios.weights, c="red", zorder=3)
        tile.set_title(f"{method}, order {order}: {len(scenarios.weights)} scenarios", fontsize=10)
    figure.supxlabel("A dot's area grows with its probability.", fontsize=10)
    figure.savefig(path, dpi=80)
