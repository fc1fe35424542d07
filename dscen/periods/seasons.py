"""Mending a map so that a seasonal store fills and empties as it does in the panel.

The nearest typical period is less extreme than the season around it, so a plain map swings too
little. Swapping the typical periods of two real ones keeps every count.
"""

from dataclasses import dataclass, replace

import numpy as np

from dscen.engine import Partial, Runner
from dscen.engine.statistic import Listing
from dscen.numerics.arrays import Floats, Integers
from dscen.numerics.tails.hinges import Hinges
from dscen.periods import tuning
from dscen.periods.batches import Batch, read_periods
from dscen.periods.timeline import Timeline


@dataclass(frozen=True)
class _Balances(Listing):
    """Lists each period's *balances*: mixes of its steps' mean hinges, such as its surplus."""

    hinges: Hinges
    mixes: Floats

    def of_paths(self, paths: Floats) -> Floats:
        return _mean_hinges(self.hinges, paths) @ self.mixes

    def entries(self, rows: Batch) -> Partial:
        balances = self.hinges.mean_vectors(rows.values, rows.bounds) @ self.mixes
        return {"numbers": rows.numbers, "balances": balances}


def _mean_hinges(hinges: Hinges, paths: Floats) -> Floats:
    bounds = np.array([0, paths.shape[1]])
    return np.vstack([hinges.mean_vectors(path, bounds) for path in paths])


class Seasons:
    """Reads the balances of all the panel's periods once, and then mends any map."""

    def __init__(self, runner: Runner, timeline: Timeline, hinges: Hinges, sample: Floats):
        levels = np.isin(hinges.tails, tuning.BALANCE_TAILS)
        plain = Hinges.at(hinges.losses, hinges.tails[levels], hinges.thresholds[levels])
        scales = hinges.scales[levels]
        plain = replace(plain, scales=np.sqrt(scales / scales.sum(axis=1, keepdims=True)))
        covariance = np.cov(_mean_hinges(plain, sample), rowvar=False, bias=True)
        mixes = np.linalg.eigh(covariance).eigenvectors[:, -tuning.N_BALANCES :]
        self._statistic = _Balances(plain, mixes)
        found = read_periods(runner, timeline, self._statistic, "seasons")
        self._balances = np.tile(found["balances"].mean(axis=0), (len(timeline), 1))
        self._balances[found["numbers"]] = found["balances"]

    def mended(self, assignment: Integers, positions: Integers, paths: Floats) -> Integers:
        """Mend the map onto the periods at these positions, whose steps have these values."""
        return swapped(assignment, positions, self._balances, self._statistic.of_paths(paths))


def swapped(assignment: Integers, fixed: Integers, own: Floats, typical: Floats) -> Integers:
    """Swap entries of the map, but for the fixed ones, while that lowers its cost.

    The cost is the squared error of the running sums of the balances, about its mean, and a price
    for each period's squared distance from its typical one.
    """
    assignment, total = assignment.copy(), len(assignment)
    is_free = ~np.isin(np.arange(total), fixed)
    gaps = typical[assignment] - own
    errors = (gaps - gaps.mean(axis=0)).cumsum(axis=0)
    mean_error = errors.mean(axis=0)
    for _ in range(tuning.SWAP_SWEEPS):
        for first in np.flatnonzero(is_free[:-1]).tolist():
            later = np.arange(first + 1, min(first + tuning.SWAP_REACH, total))
            # A swap shifts the errors from the first period up to the later one.
            shifts, spans = typical[assignment[later]] - typical[assignment[first]], later - first
            slopes = (errors[later - 1] - mean_error).cumsum(axis=0)
            slopes += tuning.SWAP_LIKENESS * (own[later] - own[first])
            changes = 2 * (shifts * slopes).sum(axis=1)
            changes += np.square(shifts).sum(axis=1) * spans * (1 - spans / total)
            best = np.where(is_free[later], changes, np.inf).argmin()
            if is_free[later[best]] and changes[best] < 0:
                errors[first : later[best]] += shifts[best]
                mean_error += shifts[best] * spans[best] / total
                assignment[[first, later[best]]] = assignment[[later[best], first]]
    return assignment
