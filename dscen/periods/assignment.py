"""The third pass: the map from every period to the typical one that stands for it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dscen.engine import Partial, Runner
from dscen.engine.statistic import Listing
from dscen.numerics.arrays import Floats, Integers
from dscen.numerics.scaling import Scaling
from dscen.periods import tuning
from dscen.periods.batches import Batch, read_periods
from dscen.periods.survey import Survey
from dscen.periods.transport import transport


@dataclass(frozen=True)
class _Distances(Listing):
    """Lists the squared distance from each period to each typical one, over the steps it has."""

    scaling: Scaling
    stresses: Floats
    """(series, k), from standardised steps, and already weighed."""
    paths: Floats

    def entries(self, batch: Batch) -> Partial:
        distances = np.empty((len(batch.numbers), len(self.paths)), np.float32)
        distances[batch.regular] = _squared_distances(
            self._views(batch.paths(batch.regular)), self._typical
        )
        for i in np.flatnonzero(~batch.regular):
            rows = slice(*batch.bounds[i : i + 2])
            steps = batch.timeline.step_of(batch.positions[rows])
            views = self._views(batch.values[None, rows])
            distances[i] = _squared_distances(views, self._typical[:, steps])
        return {"positions": batch.numbers, "distances": distances}

    @cached_property
    def _typical(self) -> Floats:
        return self._views(self.paths)

    def _views(self, paths: Floats) -> Floats:
        points = self.scaling.standardise(paths)
        return np.concatenate([points / np.sqrt(paths.shape[2]), points @ self.stresses], axis=2)


def _squared_distances(some: Floats, others: Floats) -> Floats:
    def flat(views: Floats) -> Floats:
        # Stretching the mean makes its squared distance count so many times more.
        stretched = views + (np.sqrt(1 + tuning.MEAN_LIKENESS) - 1) * views.mean(1, keepdims=True)
        return stretched.reshape(-1, views.shape[1] * views.shape[2]) / np.sqrt(views.shape[1])

    left, right = flat(some), flat(others)
    return np.square(left).sum(axis=1)[:, None] + np.square(right).sum(axis=1) - 2 * left @ right.T


def assign(
    runner: Runner,
    survey: Survey,
    stresses: Floats,
    positions: Integers,
    paths: Floats,
    counts: Integers,
) -> Integers:
    """Minimise the sum of squared distances, using each typical period as often as its count."""
    timeline, width = survey.timeline, paths.shape[2]
    spreads = survey.spread.deviation[width:, None]
    units = stresses * survey.scaling.scale / np.where(spreads > 0, spreads, np.inf)
    weighed = units.T * np.sqrt(tuning.STRESS_LIKENESS / max(len(stresses), 1))
    found = read_periods(runner, timeline, _Distances(survey.scaling, weighed, paths), "map")
    # A period whose rows were all dropped is as near to one as to another.
    distances = np.zeros((len(timeline), len(paths)), np.float32)
    distances[found["positions"]] = found.pop("distances")
    assignment = np.empty(len(timeline), np.int64)
    assignment[positions] = np.arange(len(positions))
    others = np.setdiff1d(np.arange(len(timeline)), positions)
    if len(others):
        with runner.stage("map"):
            distances = distances[others]
            assignment[others] = transport(distances, counts - 1)
    return assignment
