"""A capacity expansion at one node, on weighted days, and the regret of what it builds.

Days are arrays (days, steps, 3) of demand with mean 1, and of wind's and sun's capacity factors.
Capacities are in units of the mean demand, and costs in EUR per MWh of it.
"""

from dataclasses import dataclass
from functools import cached_property

import numba
import numpy as np

from workflows.studies.linear_programme import LinearProgramme


@dataclass(frozen=True)
class Setting:
    """Wind, solar, baseload and peaker plants, and one store.

    The store is a battery of four hours that ends each day as it began. If `seasonal`, it is
    hydrogen, which cycles over all the days, with three capacities: in, out, and 100 hours' energy.
    """

    yearly: tuple[float, ...]
    """EUR per kW of each capacity."""
    running: tuple[float, float, float]
    """EUR per MWh of baseload, peaker and lost load."""
    seasonal: bool = False

    @property
    def efficiency(self) -> float:
        """Each way."""
        return 0.62 if self.seasonal else 0.95

    @cached_property
    def hourly(self) -> np.ndarray:
        return np.array(self.yearly) * 1000 / 8760

    @cached_property
    def store(self) -> np.ndarray:
        """From the store's capacities to its charging power, discharging power and energy."""
        return np.diag([1.0, 1.0, 100.0]) if self.seasonal else np.array([[1.0], [1.0], [4.0]])


SETTINGS = {
    "thermal": Setting((130, 55, 180, 50, 100), (50, 120, 10_000)),
    "green": Setting((100, 35, 650, 55, 55), (15, 250, 10_000)),
    "solar": Setting((160, 25, 350, 70, 35), (60, 200, 3_000)),
}
SEASONAL = Setting((100, 35, 900, 55, 50, 60, 6), (15, 400, 10_000), seasonal=True)


def build(days, weights, setting, assignment=None):
    """The cheapest capacities for the weighted days. A seasonal store follows the `assignment`."""
    demand, wind, sun = np.moveaxis(days, 2, 0)
    lp, free, eta = LinearProgramme(), np.zeros(demand.shape), setting.efficiency
    # An average hour counts 1, so that the solver's tolerances mean the same for any count.
    built = lp.variables(setting.hourly * demand.size)
    if setting.seasonal:  # Its costs must count the same days as its levels.
        weights = np.bincount(assignment) / len(assignment)
    hours = free + len(days) * np.asarray(weights)[:, None]
    base, peak, lost = (lp.variables(price * hours) for price in setting.running)
    charge, discharge, level = (lp.variables(free) for _ in range(3))
    inward, outward, energy = ([*zip(-row, built[4:], strict=True)] for row in setting.store)
    supply = [(-wind, built[0]), (-sun, built[1]), (-1, base), (-1, peak), (-1, lost)]
    lp.require([*supply, (-1, discharge), (1, charge)], "<=", -demand)
    lp.require([(1, base), (-1, built[2])], "<=")
    lp.require([(1, peak), (-1, built[3])], "<=")
    lp.require([(1, charge), *inward], "<=")
    lp.require([(1, discharge), *outward], "<=")
    first = lp.variables(free[:, 0]) if setting.seasonal else level[:, -1]
    before = np.column_stack([first, level[:, :-1]])
    lp.require([(1, level), (-1, before), (-eta, charge), (1 / eta, discharge)], "==")
    if setting.seasonal:
        # `level` counts from a floor of each real day's own, and `swing` is its highest.
        floor, swing = lp.variables(np.zeros(len(assignment))), lp.variables(free[:, 0])
        lp.require([(1, level), (-1, swing[:, None])], "<=")
        lp.require([(1, floor), (1, swing[assignment]), *energy], "<=")
        tomorrow = [(-1, np.roll(floor, -1)), (-1, first[np.roll(assignment, -1)])]
        lp.require([(1, floor), (1, level[assignment, -1]), *tomorrow], "==")
    else:
        lp.require([(1, level), *energy], "<=")
    return np.maximum(lp.minimise().values[built], 0.0)


def running_costs(capacities, days, setting):
    """Each day's least cost per hour; with a seasonal store, one figure for all the days."""
    residual = days @ np.array([1.0, -capacities[0], -capacities[1]])
    cycles = residual.reshape(1, -1) if setting.seasonal else residual
    edges = np.array([0.0, capacities[2], capacities[2] + capacities[3], np.inf])
    prices, store = np.array(setting.running, float), setting.store @ capacities[4:]
    eta = setting.efficiency
    # NumPy does this, because Numba would take seconds to compile it.
    worths = np.sort(np.concatenate([[0.0], prices * eta, prices / eta]))
    middles = (worths[:-1, None] + worths[1:, None]) / 2
    tops = edges[np.sum(prices * eta < middles, axis=1)]
    bottoms = edges[np.sum(prices / eta < middles, axis=1)]
    costs = _dispatch(cycles, edges, prices, worths, tops, bottoms, eta, *store)
    return costs / cycles.shape[1]


@numba.njit(cache=True)
def _dispatch(cycles, edges, prices, worths, tops, bottoms, eta, inward, outward, energy):
    """The value of the dispatch's dual, whose unknown is each hour's worth of stored energy.

    At a worth of zero the store only discharges. Between two prices at which its behaviour changes,
    the dual picks the hours whose worth is higher: it gains what they draw from the store, and pays
    the store's size for each run of such hours.
    """
    costs = np.zeros(len(cycles))
    for c, loads in enumerate(cycles):
        for load in loads:
            for j in range(3):
                costs[c] += prices[j] * max(min(load - outward, edges[j + 1]) - edges[j], 0.0)
        for k in range(len(worths) - 1):
            top, bottom = tops[k], bottoms[k]
            # The best gain so far, by whether the cycle's last hour and this one are in a run.
            out_out, out_in, in_out, in_in = 0.0, -np.inf, -np.inf, 0.0
            for load in loads:
                drawn = min(max(load - top, 0.0), outward) / eta
                drawn -= min(max(bottom - load, 0.0), inward) * eta
                out_out, out_in = max(out_out, out_in), max(out_in, out_out - energy) + drawn
                in_out, in_in = max(in_out, in_in), max(in_in, in_out - energy) + drawn
            costs[c] += (worths[k + 1] - worths[k]) * max(out_out, in_in)
    return costs


def total_cost(capacities, days, setting):
    """What the capacities cost when every day is dispatched."""
    return setting.hourly @ capacities + running_costs(capacities, days, setting).mean()


def least_cost(days, setting, tolerance=1e-5):
    """The optimum on all the days, by the ellipsoid method: far quicker than the programme."""
    size = len(setting.yearly)
    centre, shape, best, bound = np.ones(size), 400.0 * np.eye(size), np.inf, 0.0
    while bound < (1 - tolerance) * best:
        if centre.min() < 0:
            slope = -np.eye(size)[centre.argmin()]
        else:
            cost = total_cost(centre, days, setting)
            moved = [total_cost(point, days, setting) for point in centre + 1e-7 * np.eye(size)]
            slope = (np.array(moved) - cost) / 1e-7
            best, bound = min(best, cost), max(bound, cost - np.sqrt(slope @ shape @ slope))
        step = shape @ slope / np.sqrt(slope @ shape @ slope)
        centre = centre - step / (size + 1)
        shape = (shape - 2 / (size + 1) * np.outer(step, step)) * size**2 / (size**2 - 1)
    return best
