"""What a period costs: hinges of its steps, for the duration curves, and hinges of its mean."""

import itertools
from dataclasses import dataclass, replace

import numpy as np

from dscen.arrays import Floats, Integers
from dscen.numerics.compiled import compiled
from dscen.numerics.scaling import Scaling
from dscen.numerics.streams import Stream
from dscen.periods import tuning

_TAILS = np.array(tuning.TAIL_SIZES)
_SLAB_ROWS = 4096
_QUANTILE_ROWS = 2**15
_FLAT = 1e-9
"""A spread below this, in standard deviations, is rounding."""


@dataclass(frozen=True)
class PeriodHinges:
    """Of standardised steps. The first axis of each array is for steps, then for periods' means."""

    directions: Floats
    """(2, series, directions)"""
    thresholds: Floats
    """(2, tail sizes, directions), like the next two."""
    centres: Floats
    scales: Floats

    def __call__(self, points: Floats, bounds: Integers) -> Floats:
        """A vector for each of the periods that these bounds cut."""
        values = np.zeros((len(bounds) - 1, *self.thresholds.shape))
        means = np.add.reduceat(points, bounds[:-1]) / np.diff(bounds)[:, None]
        _mean_hinges(points @ self.directions[0], bounds, self.thresholds, 0, values)
        _mean_hinges(means @ self.directions[1], np.arange(len(bounds)), self.thresholds, 1, values)
        values -= self.centres
        values *= self.scales
        return values.reshape(len(values), -1)

    def of_paths(self, paths: Floats, scaling: Scaling) -> Floats:
        count, steps, width = paths.shape
        vectors, size = np.empty((count, self.thresholds.size)), max(1, _SLAB_ROWS // steps)
        for first in range(0, count, size):
            points = scaling.standardise(paths[first : first + size].reshape(-1, width))
            vectors[first : first + size] = self(points, np.arange(0, len(points) + 1, steps))
        return vectors


def fit_hinges(paths: Floats, scaling: Scaling, stresses: Floats, seed: int) -> PeriodHinges:
    """Hinges for a sample of periods. A vector's squared length is then a few units."""
    rng = Stream.PERIOD_DIRECTIONS.generator(seed)
    steps = paths.reshape(-1, paths.shape[2])
    points = scaling.standardise(steps[rng.permutation(len(steps))[:_QUANTILE_ROWS]])
    means = np.array([scaling.standardise(path).mean(axis=0) for path in paths])
    shortage = np.where(np.abs(steps.min(axis=0)) < tuning.NEAR_ZERO * scaling.mean, -1.0, 1.0)
    groups = _directions(points, stresses * scaling.scale, shortage, rng)
    vectors = np.vstack(list(groups.values())).T
    # The sun varies much within a day and little between days, but dark days matter as much.
    apart = np.maximum(means.std(axis=0), 0.05)[:, None]
    directions = np.array([vectors, vectors / apart])
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    thresholds = np.array([_quantiles(points, directions[0]), _quantiles(means, directions[1])])
    plain = PeriodHinges(directions, thresholds, np.zeros(1), np.ones(1))
    values = plain.of_paths(paths, scaling).reshape(len(paths), *thresholds.shape)
    centres = values.mean(axis=0)
    values -= centres
    spreads = np.sqrt(np.einsum("i...,i...", values, values) / len(paths))
    shares = tuning.BESIDE_STRESS if len(stresses) else tuning.SHARES
    each = np.concatenate([np.full(len(v), shares[kind] / len(v)) for kind, v in groups.items()])
    # No tail is thinner than one step, or one period.
    tails = np.maximum(_TAILS, 1 / np.array([[len(steps)], [len(paths)]]))
    rarity = tails ** -(tuning.RARITY if len(stresses) else tuning.RARITY_UNGUIDED)
    emphasis = rarity * np.sqrt(np.array([[1], [tuning.PERIOD_MEANS]]) / len(_TAILS))
    scales = emphasis[:, :, None] * np.sqrt(each) / np.where(spreads > _FLAT, spreads, np.inf)
    return replace(plain, centres=centres, scales=scales)


def _directions(
    points: Floats, stresses: Floats, shortage: Floats, rng: np.random.Generator
) -> dict[str, Floats]:
    """Around the stresses; into corners, where several series are extreme; along each series."""
    width = points.shape[1]
    few = points[:1024] / np.sqrt(len(points[:1024]))

    def normals(count: int) -> Floats:
        # Correlated like the series: the winds of many sites must rise together, or they cancel.
        return rng.standard_normal((count, len(few))) @ few

    count = tuning.FEWEST_DIRECTIONS if len(stresses) else tuning.N_DIRECTIONS
    if 2**width <= count:
        signs = np.resize(list(itertools.product([1.0, -1.0], repeat=width)), (count, width))
    else:
        signs = np.kron(np.where(normals(count // 2) < 0, -1.0, 1.0), [[1], [-1]])
    groups = {
        "corners": signs * np.exp(tuning.CORNER_SPREAD * normals(count)),
        "series": np.vstack([np.eye(width), -np.eye(width)]),
    }
    centres = stresses if len(stresses) else shortage[None]
    count = max(tuning.N_DIRECTIONS // len(centres), tuning.FEWEST_DIRECTIONS)
    factors = np.exp(tuning.STRESS_SPREAD * normals(count * len(centres)))
    factors[::count] = 1.0
    units = np.repeat(centres / np.abs(centres).max(axis=1, keepdims=True), count, axis=0)
    return groups | {"stress": units * factors}


def _quantiles(points: Floats, directions: Floats) -> Floats:
    """Between two points, so that the highest is beyond every threshold."""
    places = (1 - _TAILS) * (len(points) - 1)
    below, above = np.floor(places).astype(int), np.ceil(places).astype(int)
    parts = []
    for first in range(0, directions.shape[1], 64):
        values = directions[:, first : first + 64].T @ points.T
        values.sort(axis=1)
        parts.append(values[:, below] + (places - below) * (values[:, above] - values[:, below]))
    return np.vstack(parts).T


@compiled
def _mean_hinges(
    heights: Floats, bounds: Integers, thresholds: Floats, view: int, values: Floats
) -> None:
    for i in range(len(bounds) - 1):
        share = 1.0 / (bounds[i + 1] - bounds[i])
        for row in range(bounds[i], bounds[i + 1]):
            height = heights[row]
            for level in range(thresholds.shape[1]):
                threshold, value = thresholds[view, level], values[i, view, level]
                for k in range(len(height)):
                    value[k] += share * max(height[k] - threshold[k], 0.0)
