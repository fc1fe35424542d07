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
from dscen.pypsa.inputs import require_reducible, series_name
from dscen.pypsa.reduction import reduce, unsolved_copy

_CAPACITIES = {
    **dict.fromkeys(["Generator", "StorageUnit", "Link", "Process"], "p_nom"),
    **dict.fromkeys(["Line", "Transformer"], "s_nom"),
    "Store": "e_nom",
}
_SOLVER_OPTIONS = ("solver_name", "solver_options", "log_to_console", "env")


def solve(
    network: Network,
    periods: Periods,
    *,
    seasonal: str | Sequence[str] | None = None,
    **options: Any,
) -> pd.Series:
    """Optimise the network's reduced copy, and return its extendable components' capacities.

    Args:
        network: It is left as it is.
        periods: Typical periods or segments on the network's snapshots.
        seasonal: The stores whose level is followed through the map, as for `reduce`.
        **options: They go to PyPSA's `optimize`.

    Examples:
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
        objective; and the marginal prices, (snapshots, buses with a load). Those of an integer
        programme hold while its whole numbers stay as they are.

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
    costs = _running_costs(whole.model, len(whole.snapshots))
    costs += (whole.objective - costs.sum()) / len(costs)
    if _fix_discrete_choices(whole.model):
        solver = {key: options[key] for key in _SOLVER_OPTIONS if key in options}
        _, condition = whole.optimize.solve_model(**{"log_to_console": False} | solver)
        _require_optimum(condition, "for the prices", "Tighten the solver's tolerances.")
    prices = whole.buses_t.marginal_price.reindex(columns=buses if len(buses) else None)
    return costs, prices.fillna(0).to_numpy()


def _extendable(network: Network) -> Iterator[tuple[str, pd.DataFrame, str, str]]:
    for kind, attribute in _CAPACITIES.items():
        static = network.components[kind].static
        for name in static.query(f"active and {attribute}_extendable").index:
            yield kind, static, name, attribute


def _fix(network: Network, capacities: pd.Series) -> None:
    """Set the capacities. They stay extendable, so that PyPSA counts their cost."""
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
        size, least, most = capacities[key], f"{attribute}_min", f"{attribute}_max"
        # PyPSA linearises a line's losses up to its limit, so limits move only where they must.
        static.loc[name, least] = min(static.at[name, least], size)
        static.loc[name, most] = max(static.at[name, most], size)
        # A capacity that is given need not come in whole modules.
        static.loc[name, [f"{attribute}_mod", f"{attribute}_set"]] = [0, size]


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
    _require_optimum(condition, where, advice)


def _require_optimum(condition: str, where: str, advice: str) -> None:
    if condition != "optimal":
        raise DscenError(f'PyPSA found no optimum {where}, but ended as "{condition}".\n{advice}')


def _running_costs(model: Any, n_snapshots: int) -> Floats:
    """Sum the terms of a solved model's objective by the snapshots of their variables."""
    n_labels = 1 + max(int(variable.labels.max()) for _, variable in model.variables.items())
    # The label -1, and so the last place, stands for no variable, as in a product with one factor.
    values, snapshots = np.ones(n_labels + 1), np.full(n_labels + 1, -1)
    for _, variable in model.variables.items():
        labels = variable.labels.to_numpy()
        exists = labels >= 0
        values[labels[exists]] = variable.solution.to_numpy()[exists]
        if "snapshot" in variable.dims:
            places = np.indices(labels.shape)[variable.dims.index("snapshot")]
            snapshots[labels[exists]] = places[exists]
    terms = model.objective.flat
    factors = terms.filter(like="vars").to_numpy()
    costs, when = terms["coeffs"] * values[factors].prod(axis=1), snapshots[factors].max(axis=1)
    return np.bincount(when[when >= 0], costs[when >= 0], n_snapshots).astype(np.float64)


def _fix_discrete_choices(model: Any) -> bool:
    """Hold a solved model's discrete choices, and tell whether it had any.

    An integer programme has no prices, but the continuous one that is then left has.
    """
    whole = [*model.variables.integers, *model.variables.binaries]
    ordered_sets = list(model.variables.sos)
    solution = {name: model[name].solution.fillna(0) for name in (*whole, *ordered_sets)}
    for name in whole:
        model[name].fix(solution[name])
        model[name].relax()
    for name in ordered_sets:
        variable, is_used = model[name], abs(solution[name]) > 1e-9
        model.remove_sos_constraints(variable)
        variable.update(
            lower=variable.lower.where(is_used, 0), upper=variable.upper.where(is_used, 0)
        )
    return bool(solution)
