"""A capacity expansion on several nodes, on reduced time, and its dispatch on all steps in order.

A series is named "node kind", perhaps with a site after that. The kind "load" is in GW; "solar",
"onwind" and "offwind" are capacity factors. Costs are in millions of EUR a year.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from workflows.studies.climates import climate
from workflows.studies.linear_programme import LinearProgramme

HOURS_PER_STEP = 3
YEARLY_COSTS = {
    **{"solar": 40, "onwind": 110, "offwind": 200, "gas": 55, "battery": 60, "line": 25},
    **{"electrolyser": 50, "turbine": 40, "cavern": 0.1},
}
"""For each GW, or for each GWh of the cavern. A battery holds four hours."""
LOST_LOAD, GAS, DEAR_GAS = 10.0, 0.15, 0.6
"""For each GWh. Gas is dear in a network with a cavern."""
MOST_GW_AT_A_SITE = 100.0
BATTERY, ELECTROLYSER, TURBINE = 0.95, 0.68, 0.55
"""Efficiencies. The battery's applies each way."""


class Time(NamedTuple):
    """Reduced time, with the members that `dscen.Periods` has of these names."""

    paths: np.ndarray
    durations: np.ndarray
    weights: np.ndarray
    assignment: np.ndarray


@dataclass(frozen=True)
class Network:
    series: pd.DataFrame
    lines: list[tuple[str, str]]
    cavern: str | None = None
    """The node that can store hydrogen."""

    @property
    def nodes(self) -> list[str]:
        return [name.split()[0] for name in self.series if kind_of(name) == "load"]

    @property
    def plants(self) -> list[str]:
        return [name for name in self.series if kind_of(name) != "load"]

    @property
    def yearly_costs(self) -> pd.Series:
        """The cost of a unit of each capacity that can be built."""
        names = self.plants + [f"{node} {k}" for k in ("gas", "battery") for node in self.nodes]
        names += [f"{one}-{other} line" for one, other in self.lines]
        if self.cavern:
            names += [f"{self.cavern} {kind}" for kind in ("electrolyser", "turbine", "cavern")]
        return pd.Series({name: float(YEARLY_COSTS[kind_of(name)]) for name in names})

    @property
    def rough_stress(self) -> dict[str, float]:
        """The residual load if wind and solar each had 1.5 times the mean load, spread evenly."""
        stress = dict.fromkeys(self.series, 1.0)
        capacity = 1.5 * self.series.drop(columns=self.plants).sum(axis=1).mean()
        for kind in ("wind", "solar"):
            sites = [name for name in self.plants if kind_of(name).endswith(kind)]
            stress |= dict.fromkeys(sites, -capacity / len(sites))
        return stress

    @property
    def all_steps(self) -> Time:
        values = self.series.to_numpy()
        return Time(values[None], np.ones((1, len(values))), np.ones(1), np.zeros(1, int))


def kind_of(name: str) -> str:
    return name.split()[1]


def made_up_network(seed: int, *, cavern: bool, days: int = 365) -> Network:
    """Three nodes in a row. Neighbours share half of their weather."""
    climates = [climate(4 * seed + i, days / 365) for i in range(4)]
    sizes, nodes = np.random.default_rng(seed).uniform(5, 20, 3), ["west", "middle", "east"]
    series = {}
    for i, node in enumerate(nodes):
        own = ((climates[i] + climates[i + 1]) / 2).resample(f"{HOURS_PER_STEP}h").mean()
        series[f"{node} load"] = sizes[i] * own["demand"]
        series[f"{node} solar"], series[f"{node} onwind"] = own["solar"], own["wind"]
    lines = [("west", "middle"), ("middle", "east")]
    return Network(pd.DataFrame(series), lines, "middle" if cavern else None)


def build(network: Network, time: Time) -> pd.Series:
    """Return the capacities that are cheapest on this time."""
    model = _Model(network, time, None)
    built = model.programme.minimise().values[list(model.built.values())]
    return pd.Series(built.clip(0), list(model.built))


class Dispatch:
    """Runs given capacities through all steps. Each run starts from the one before."""

    def __init__(self, network: Network):
        self._network, self._basis = network, None

    def __call__(self, capacities: pd.Series) -> tuple[np.ndarray, np.ndarray]:
        """Return each step's cost, with its share of the fixed costs, and its nodes' prices."""
        model = _Model(self._network, self._network.all_steps, capacities)
        found = model.programme.minimise(self._basis)
        self._basis = found.basis
        running = sum(price * found.values[output] for price, output in model.running).ravel()
        costs = HOURS_PER_STEP * running + self._network.yearly_costs @ capacities / len(running)
        return costs, -found.duals[np.vstack(model.balances)].T / HOURS_PER_STEP


class _Model:
    """The programme, with capacities that are given, or else are its variables."""

    def __init__(self, network: Network, time: Time, capacities: pd.Series | None):
        self.programme, self._capacities, self._time = LinearProgramme(), capacities, time
        self._lengths = HOURS_PER_STEP * np.asarray(time.durations, float)
        self.built = {}
        for name, cost in network.yearly_costs.items():
            most = MOST_GW_AT_A_SITE if name in network.plants else np.inf
            bounds = (0, most) if capacities is None else (capacities[name],) * 2
            self.built[name] = self.programme.variables(cost, *bounds)
        series = dict(zip(network.series, np.moveaxis(time.paths, 2, 0), strict=True))
        self._supply = {node: [] for node in network.nodes}
        for plant in network.plants:
            self._supply[plant.split()[0]].append((series[plant], self.built[plant]))
        self.running = []
        """The prices and the variables of gas and of lost load."""
        # A cavern's level follows the map, so the costs must count the same hours.
        by_map = np.bincount(time.assignment) / len(time.assignment)
        self._shares = by_map if network.cavern else time.weights
        for node in network.nodes:
            self._add_gas(node, DEAR_GAS if network.cavern else GAS, len(network.series))
            self._add_battery(node)
        for one, other in network.lines:
            flow = self._limited(f"{one}-{other} line", both_ways=True)
            self._supply[one].append((-1, flow))
            self._supply[other].append((1, flow))
        if network.cavern:
            self._add_cavern(network.cavern)
        self.balances = [
            self.programme.require([(-f, v) for f, v in terms], "<=", -series[f"{node} load"])
            for node, terms in self._supply.items()
        ]

    def _limited(self, capacity: str, costs=None, *, hours: float = 1, both_ways: bool = False):
        """Make variables of which none exceeds a capacity; by default a free one for each step."""
        costs = np.zeros_like(self._lengths) if costs is None else costs
        if self._capacities is not None:
            most = hours * self._capacities[capacity]
            return self.programme.variables(costs, -most if both_ways else 0, most)
        variables = self.programme.variables(costs, -np.inf if both_ways else 0)
        for sign in (1, -1) if both_ways else (1,):
            self.programme.require([(sign, variables), (-hours, self.built[capacity])], "<=")
        return variables

    def _add_gas(self, node: str, price: float, n_steps: int) -> None:
        repeats = self._shares * n_steps / self._time.durations[0].sum()
        hours = repeats[:, None] * self._lengths
        gas = self._limited(f"{node} gas", price * hours)
        lost = self.programme.variables(LOST_LOAD * hours)
        self.running += [(price, gas), (LOST_LOAD, lost)]
        self._supply[node] += [(1, gas), (1, lost)]

    def _add_battery(self, node: str) -> None:
        """Add one that ends every period at the same level."""
        name, lengths = f"{node} battery", self._lengths
        charge, discharge = self._limited(name), self._limited(name)
        level = self._limited(name, hours=4)
        change = [(-BATTERY * lengths, charge), (lengths / BATTERY, discharge)]
        self.programme.require([(1, level), (-1, np.roll(level, 1)), *change], "==")
        self.programme.require([(1, level[1:, -1]), (-1, level[0, -1])], "==")
        self._supply[node] += [(-1, charge), (1, discharge)]

    def _add_cavern(self, node: str) -> None:
        """Follow its level from period to period, or within a single one from step to step."""
        made, burnt = self._limited(f"{node} electrolyser"), self._limited(f"{node} turbine")
        self._supply[node] += [(-1, made), (TURBINE, burnt)]
        in_order = [array[self._time.assignment] for array in (self._lengths, made, burnt)]
        lengths, made, burnt = in_order if len(made) == 1 else (array.T for array in in_order)
        level = self._limited(f"{node} cavern", np.zeros(made.shape[1]))
        change = [
            *zip(-ELECTROLYSER * lengths, made, strict=True),
            *zip(lengths, burnt, strict=True),
        ]
        self.programme.require([(1, np.roll(level, -1)), (-1, level), *change], "==")
