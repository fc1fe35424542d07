"""Which planes the figures show, and the panel's mass on their grids."""

from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np

from dscen.engine import Partial, Runner, Sum
from dscen.engine.panel import Panel
from dscen.engine.passes.profile import Tile, on_columns, profiling
from dscen.numerics.arrays import Floats, Integers
from dscen.numerics.scaling import Spread

N_CELLS = 72
"""A plane has so many cells a side. One more at either end takes the rows beyond the limits."""
N_STEPS = 240
"""A distribution function has so many steps, and likewise one more at either end."""
_MOST_PLANES = 6
_N_COMPONENTS = 4


class Masses(NamedTuple):
    """A panel's weight by variable and step, and by plane and cell."""

    steps: Floats
    cells: Floats


@dataclass(frozen=True)
class Views(Sum):
    """The grids of the figures. As a statistic it takes tiles, and finishes as `Masses`.

    Axes 0 to d − 1 are the variables; any others are principal components. Variables keep
    their units: standardised beside a wild value, the rest would lose every digit.
    """

    spread: Spread
    components: Floats
    planes: Integers
    """Each row is the pair of axes of one plane."""
    limits: Floats
    """The planes show each axis between these two ends."""
    cores: Floats
    """The distribution functions show each variable between these two ends."""

    @classmethod
    def choose(cls, spread: Spread, sample: Floats, points: Floats) -> "Views":
        """Choose views for a (d, n) sample of a panel and (m, d) scenarios."""
        varying = np.flatnonzero(spread.deviation > 0)
        shown = varying if len(varying) >= 2 else np.arange(len(sample))
        planes = list(combinations(shown[:5].tolist(), 2))
        components = np.empty((0, len(sample)))
        if len(planes) > _MOST_PLANES:
            components = _principal_components(spread.scaling.standardise(sample.T).T)
            extra = len(sample) + np.arange(len(components) // 2 * 2).reshape(-1, 2)
            planes = [*map(tuple, extra), *_scattered_pairs(shown, _MOST_PLANES - len(extra))]
        both = [_on_axes(values, spread, components) for values in (sample, points.T)]
        cores = np.quantile(both[0], [0.0005, 0.9995], axis=1, method="inverted_cdf").T
        whole = np.column_stack([np.hstack(both).min(axis=1), np.hstack(both).max(axis=1)])
        cores = np.where(np.diff(cores) > 0, cores, whole)
        # One wild value must not squeeze all the others into a single cell.
        low, high = np.hsplit(cores + np.diff(cores) * [-0.5, 0.5], 2)
        return cls(
            spread,
            components,
            np.array(planes, dtype=np.int64).reshape(-1, 2),
            _padded(np.clip(whole, low, high)),
            _padded(cores[: len(sample)]),
        )

    def on_axes(self, points: Floats) -> Floats:
        """Return the (axes, m) coordinates of (m, d) points."""
        return _on_axes(points.T, self.spread, self.components)

    def step_edges(self, variable: int) -> Floats:
        """Return the values at which a variable's distribution function is known."""
        low, high = self.cores[variable]
        return np.linspace(low, high, N_STEPS + 1)

    def start(self) -> Partial:
        return {
            "steps": np.zeros((len(self.cores), N_STEPS + 2)),
            "cells": np.zeros((len(self.planes), N_CELLS + 2, N_CELLS + 2)),
        }

    def add(self, state: Partial, rows: Tile) -> Partial:
        axes = _on_axes(rows.values, self.spread, self.components)
        across, up = (_cells(axes[side], self.limits[side], N_CELLS) for side in self.planes.T)
        _scatter(state["steps"], _cells(rows.values, self.cores, N_STEPS), rows.weights)
        _scatter(state["cells"], across * (N_CELLS + 2) + up, rows.weights)
        return state

    def finish(self, total: Partial) -> Masses:
        return Masses(total["steps"], total["cells"])


def _on_axes(values: Floats, spread: Spread, components: Floats) -> Floats:
    return np.vstack([values, components @ spread.scaling.standardise(values.T).T])


def _principal_components(standardised: Floats) -> Floats:
    some = standardised[:, :: max(1, standardised.shape[1] // 2000)]
    vectors, sizes, _ = np.linalg.svd(some, full_matrices=False)
    leading = vectors.T[sizes > 1e-9 * sizes[0]][:_N_COMPONENTS]
    return leading * np.where(leading.sum(axis=1, keepdims=True) < 0, -1.0, 1.0)


def _scattered_pairs(variables: Integers, count: int) -> list[tuple[int, ...]]:
    """Pick pairs from all over the list, as neighbouring columns tend to be alike."""
    picks = np.unique(np.linspace(0, len(variables) - 1, 2 * count).round().astype(int))
    ring = variables[picks].tolist()
    return [(ring[i], ring[(i + len(ring) // 2) % len(ring)]) for i in range(min(count, len(ring)))]


def _padded(limits: Floats) -> Floats:
    """Add a margin to the limits, which is wide enough to draw even around a single value."""
    width, size = np.diff(limits), np.abs(limits).max(axis=1, keepdims=True)
    margin = np.select(
        [width > 0, size > 0], [np.maximum(0.04 * width, 1e-12 * size), size / 10], 1
    )
    return limits + margin * [-1.0, 1.0]


def _cells(values: Floats, limits: Floats, count: int) -> Integers:
    with np.errstate(over="ignore"):
        places = (values - limits[:, :1]) / np.diff(limits) * count
    return np.clip(places + 1, 0, count + 1).astype(np.int64)


def _scatter(grids: Floats, places: Integers, weights: Floats) -> None:
    """Add the weights to each grid, at that grid's row of flat places."""
    starts = np.arange(len(grids))[:, None] * np.prod(grids.shape[1:])
    np.add.at(grids.reshape(-1), (places + starts).ravel(), np.tile(weights, len(grids)))


@dataclass(frozen=True)
class Scene:
    """Scenarios with all else that their figures need."""

    variables: tuple[str, ...]
    points: Floats
    weights: Floats
    views: Views
    masses: Masses | None
    """The panel on the grids of `views`, if there is a panel."""

    @classmethod
    def alone(cls, variables: tuple[str, ...], points: Floats, weights: Floats) -> "Scene":
        """Show scenarios without a panel."""
        views = Views.choose(Spread.of(points.T, weights), points.T, points)
        return cls(variables, points, weights, views, None)

    @classmethod
    def over_panel(
        cls, panel: Panel, columns: Integers, points: Floats, weights: Floats
    ) -> "Scene":
        """Show scenarios over these columns of a panel, which is read twice."""
        runner = Runner(panel)
        profile = runner.read(on_columns(columns, profiling(panel, len(columns))), "survey")
        views = Views.choose(profile.spread, profile.sample.values, points)
        masses = runner.read(on_columns(columns, profile.of_tiles(views)), "density")
        return cls(tuple(panel.variables[j] for j in columns), points, weights, views, masses)
