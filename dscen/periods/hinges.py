"""What a period costs: hinges of its steps, for the duration curves, and hinges of its mean."""

import itertools
from dataclasses import dataclass, replace

import numpy as np

from dscen.numerics.arrays import Floats, Integers
from dscen.numerics.scaling import Scaling
from dscen.numerics.streams import Stream
from dscen.numerics.tails.hinges import Hinges, Projection
from dscen.periods import tuning

_STEPS_AT_ONCE = 4096
_QUANTILE_ROWS = 2**15
_FLAT = 1e-9
"""A spread below this, in standard deviations, is rounding."""


@dataclass(frozen=True)
class PeriodVectors:
    """Gives each period its cost vector, from the hinges of its steps and those of its mean."""

    of_steps: Hinges
    of_means: Hinges

    def of_periods(self, steps: Floats, bounds: Integers) -> Floats:
        """Return a vector for each of the periods that these bounds cut from the steps."""
        # The mean is taken about a step, so that a large offset costs no digits.
        offsets = np.add.reduceat(steps - steps[0], bounds[:-1]) / np.diff(bounds)[:, None]
        means = self.of_means.vectors(steps[0] + offsets)
        return np.hstack([self.of_steps.mean_vectors(steps, bounds), means])

    def of_paths(self, paths: Floats) -> Floats:
        """Return a vector for each period of an array (periods, steps, series)."""
        count, n_steps, width = paths.shape
        vectors = np.empty((count, self.of_steps.means.size + self.of_means.means.size))
        size = max(1, _STEPS_AT_ONCE // n_steps)
        for first in range(0, count, size):
            steps = paths[first : first + size].reshape(-1, width)
            bounds = np.arange(0, len(steps) + 1, n_steps)
            vectors[first : first + size] = self.of_periods(steps, bounds)
        return vectors


def fit_vectors(paths: Floats, scaling: Scaling, stresses: Floats, seed: int) -> PeriodVectors:
    """Place hinges on a sample of periods, so that a vector's squared length is a few units."""
    steps = paths.reshape(-1, paths.shape[2])
    points, families = _drawn(steps, scaling, stresses, seed)
    directions, means = np.vstack(list(families.values())), standard_means(paths, scaling)
    # The sun varies much within a day and little between days, but dark days matter as much.
    between_periods = np.maximum(means.std(axis=0), 0.05)
    plain = PeriodVectors(
        _placed(_units(directions), points, scaling),
        _placed(_units(directions / between_periods), means, scaling),
    )
    of_steps, of_means = np.hsplit(plain.of_paths(paths), 2)
    shares = _shares(families, stresses)
    rarity = tuning.RARITY if len(stresses) else tuning.RARITY_UNGUIDED
    return PeriodVectors(
        _scaled(plain.of_steps, of_steps, shares, rarity, len(steps)),
        _scaled(plain.of_means, of_means, shares * tuning.PERIOD_MEANS, rarity, len(paths)),
    )


def segment_hinges(steps: Floats, scaling: Scaling, stresses: Floats, seed: int) -> Hinges:
    """Place hinges on a sample of steps. Their `scales` weigh them in a segment's price."""
    points, families = _drawn(steps, scaling, stresses, seed)
    del families["series"]  # They count for little, and 300 series would have 600.
    directions = np.vstack(list(families.values()))
    spreads = (points @ directions.T).std(axis=0)
    directions /= np.where(spreads > _FLAT, spreads, np.inf)[:, None]
    hinges = _placed(directions, points, scaling)
    emphasis = np.maximum(hinges.tails, 1 / len(steps)) ** -tuning.SEGMENT_RARITY
    return replace(hinges, scales=np.outer(emphasis, _shares(families, stresses)))


def standard_means(paths: Floats, scaling: Scaling) -> Floats:
    """Return each period's standardised means."""
    return np.array([scaling.standardise(path).mean(axis=0) for path in paths])


def _shares(families: dict[str, Floats], stresses: Floats) -> Floats:
    """Return each direction's share of the cost."""
    shares = tuning.SHARES_WITH_STRESS if len(stresses) else tuning.SHARES
    return np.concatenate(
        [np.full(len(some), shares[kind] / len(some)) for kind, some in families.items()]
    )


def _units(directions: Floats) -> Floats:
    return directions / np.linalg.norm(directions, axis=1, keepdims=True)


def _placed(directions: Floats, points: Floats, scaling: Scaling) -> Hinges:
    """Place each threshold between two points, so that the highest is beyond them all."""
    tails = np.array(tuning.TAIL_SIZES)
    places = (1 - tails) * (len(points) - 1)
    below, above = np.floor(places).astype(int), np.ceil(places).astype(int)
    found = []
    for first in range(0, len(directions), 64):
        values = directions[first : first + 64] @ points.T
        values.sort(axis=1)
        found.append(values[:, below] + (places - below) * (values[:, above] - values[:, below]))
    return Hinges.at(Projection(scaling, directions), tails, np.vstack(found).T)


def _scaled(hinges: Hinges, values: Floats, shares: Floats, rarity: float, n_rows: int) -> Hinges:
    """Centre and scale hinges by the values that they take on a sample of periods."""
    values = values.reshape(len(values), *hinges.thresholds.shape)
    spreads = values.std(axis=0)
    # No tail is thinner than one step, or one period.
    emphasis = np.maximum(hinges.tails, 1 / n_rows) ** -rarity / np.sqrt(len(hinges.tails))
    scales = np.outer(emphasis, np.sqrt(shares)) / np.where(spreads > _FLAT, spreads, np.inf)
    return replace(hinges, means=values.mean(axis=0), scales=scales)


def _drawn(
    steps: Floats, scaling: Scaling, stresses: Floats, seed: int
) -> tuple[Floats, dict[str, Floats]]:
    """Return a standardised sample of the steps, and three families of directions.

    They lie around the stresses, along each series, and in the corners, where several series are
    extreme at once.
    """
    rng = Stream.PERIOD_DIRECTIONS.generator(seed)
    points = scaling.standardise(steps[rng.permutation(len(steps))[:_QUANTILE_ROWS]])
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
    shortage = np.where(np.abs(steps.min(axis=0)) < tuning.NEAR_ZERO * scaling.mean, -1.0, 1.0)
    centres = stresses * scaling.scale if len(stresses) else shortage[None]
    count = max(tuning.N_DIRECTIONS // len(centres), tuning.FEWEST_DIRECTIONS)
    factors = np.exp(tuning.STRESS_SPREAD * normals(count * len(centres)))
    factors[::count] = 1.0
    units = np.repeat(centres / np.abs(centres).max(axis=1, keepdims=True), count, axis=0)
    return points, groups | {"stress": units * factors}
