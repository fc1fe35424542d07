"""The two runs of a network that `refine` needs: to build on reduced time, and to run on all."""

import math
from collections.abc import Iterator, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from pypsa import Network

from dscen.errors import DscenError
from dscen.numerics.arrays import Floats
from dscen.periods.result import Periods
from dscen.phrases import listing
from dscen.pypsa.inputs import series_name
from dscen.pypsa.reduction import reduce, unsolved_copy
from dscen.pypsa.refusals import require_reducible

_CAPACITIES = {
    **dict.fromkeys(["Generator", "StorageUnit", "Link", "Process"], "p_nom"),
    **dict.fromkeys(["Line", "Transformer"], "s_nom"),
    "Store": "e_nom",
}
_OUTPUTS = {
    **dict.fromkeys(["Generator", "Store", "Link", "Process"], "p"),
    "StorageUnit": "p_dispatch",
}
_RUNNING_COSTS = [
    *((kind, "marginal_cost", output, 1) for kind, output in _OUTPUTS.items()),
    *((kind, "marginal_cost_quadratic", output, 2) for kind, output in _OUTPUTS.items()),
    ("Store", "marginal_cost_storage", "e", 1),
    ("StorageUnit", "marginal_cost_storage", "state_of_charge", 1),
    ("StorageUnit", "spill_cost", "spill", 1),
]
"""Each has a component, its price, the result that is priced, and that result's power."""


def solve(
    network: Network,
    periods: Periods,
    *,
    seasonal: str | Sequence[str] | None = None,
    **options: Any,
) -> pd.Series:
    """Optimise the network's reduced copy, and return its extendable components' capacities.

    `seasonal` is as for `reduce`, and the `options` go to PyPSA's `optimize`.

    >>> import pypsa
    >>> import dscen.pypsa
    >>> network = pypsa.Network(snapshots=range(3))
    >>> network.add("Bus", "bus")
    >>> network.add("Load", "town", bus="bus", p_set=[4, 4, 7])
    >>> network.add("Generator", "gas", bus="bus", p_nom_extendable=True, capital_cost=3)
    >>> segments = dscen.segments(dscen.pypsa.series(network), 2, stress=[1])
    >>> dscen.pypsa.solve(network, segments).to_dict()
    {'Generator/gas/p_nom': 7.0}
    """
    reduced = reduce(network, periods, seasonal=seasonal)
    _optimise(reduced, options, "on the reduced time", "Check that the original has one.")
    built = {
        series_name(kind, name, attribute): static.at[name, f"{attribute}_opt"]
        for kind, static, name, attribute in _extendable(reduced)
    }
    return pd.Series(built, dtype=float)


def operate(
    network: Network, capacities: pd.Series, *, lost_load: float | None = None, **options: Any
) -> tuple[Floats, Floats]:
    """Run a copy of the network on all its snapshots, with these capacities.

    Args:
        network: It is left as it is.
        capacities: What `solve` returned.
        lost_load: The price at which any bus with a load may go short. Without it, capacities that
            do not suffice are an error, unless the network sheds load by itself.
        **options: They go to PyPSA's `optimize`.

    Returns:
        Each snapshot's cost, with an even share of the capital costs, so that they sum to the
        objective; and the marginal prices, (snapshots, buses with a load).

    Examples:
        >>> import pypsa
        >>> import dscen.pypsa
        >>> network = pypsa.Network(snapshots=range(3))
        >>> network.add("Bus", "bus")
        >>> network.add("Load", "town", bus="bus", p_set=[4, 4, 7])
        >>> network.add("Generator", "gas", bus="bus", p_nom_extendable=True, capital_cost=3)
        >>> costs, prices = dscen.pypsa.operate(network, {"Generator/gas/p_nom": 5}, lost_load=100)
        >>> costs
        array([  5.,   5., 205.])
    """
    require_reducible(network)
    whole = unsolved_copy(network)
    _fix(whole, pd.Series(capacities, dtype=float))
    buses = pd.Index(whole.loads.query("active").bus.unique())
    if lost_load is not None:
        _allow_shortage(whole, buses, lost_load)
    advice = "If they do not meet every load, pass `lost_load`, the price of going short."
    _optimise(whole, options, "on all snapshots with these capacities", advice)
    costs = _running_costs(whole)
    prices = whole.buses_t.marginal_price.reindex(columns=buses if len(buses) else None)
    return costs + (whole.objective - costs.sum()) / len(costs), prices.fillna(0).to_numpy()


def _extendable(network: Network) -> Iterator[tuple[str, pd.DataFrame, str, str]]:
    for kind, attribute in _CAPACITIES.items():
        static = network.components[kind].static
        for name in static.query(f"active and {attribute}_extendable").index:
            yield kind, static, name, attribute


def _fix(network: Network, capacities: pd.Series) -> None:
    """Pin the capacities by their limits. They stay extendable, so that PyPSA counts their cost."""
    assets = {
        series_name(kind, name, attribute): (static, name, attribute)
        for kind, static, name, attribute in _extendable(network)
    }
    given = capacities.index[np.isfinite(capacities)]
    if odd := sorted(map(str, set(assets).symmetric_difference(given))):
        raise DscenError(
            "`capacities` must have a number for each extendable component and no others, as "
            f"dscen.pypsa.solve returns them. They differ in {listing(odd)}."
        )
    for key, (static, name, attribute) in assets.items():
        static.loc[name, [f"{attribute}_min", f"{attribute}_max"]] = capacities[key]
        # Whole modules would make it an integer programme, which has no prices.
        static.loc[name, [f"{attribute}_mod", f"{attribute}_set"]] = [0, np.nan]


def _allow_shortage(network: Network, buses: pd.Index, price: Any) -> None:
    if isinstance(price, bool) or not (isinstance(price, Real) and 0 < float(price) < math.inf):
        raise DscenError(f"`lost_load` must be a price above 0; got {price!r}.")
    loads = network.loads.query("active")
    demand = -loads.sign * network.get_switchable_as_dense("Load", "p_set")[loads.index]
    peaks = demand.max().clip(lower=0).groupby(loads.bus).sum()[buses]
    suffix = " lost load"
    while (buses + suffix).isin(network.generators.index).any():
        suffix += "_"
    network.add(
        "Generator", buses + suffix, bus=list(buses), p_nom=peaks.to_numpy(), marginal_cost=price
    )


def _optimise(network: Network, options: dict[str, Any], where: str, advice: str) -> None:
    defaults = {"include_objective_constant": False, "log_to_console": False}
    _, condition = network.optimize(**defaults | options)
    if condition != "optimal":
        raise DscenError(f'PyPSA found no optimum {where}, but ended as "{condition}".\n{advice}')


def _running_costs(network: Network) -> Floats:
    costs = np.zeros(len(network.snapshots))
    for kind, price, result, power in _RUNNING_COSTS:
        amounts = network.components[kind].dynamic[result]
        if not amounts.empty:
            prices = network.get_switchable_as_dense(kind, price)
            costs += (prices * amounts**power).sum(axis=1).to_numpy()
    return costs * network.snapshot_weightings["objective"].to_numpy()
