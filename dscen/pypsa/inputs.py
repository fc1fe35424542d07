"""A network's time series as a panel, a rough stress on them, and what cannot be reduced."""

import re
from collections.abc import Iterator
from typing import Any

import pandas as pd
from pypsa import Network

from dscen.errors import DscenError
from dscen.phrases import listing
from dscen.pypsa.storage_rules import GUARD

_CAPACITY_PER_LOAD = 3.0
"""A guess at the capacity of wind and sun together, as a multiple of the mean load."""
_TIED_TO_SNAPSHOTS = {
    "committable": "unit commitment follows the snapshots one by one",
    "maintainable": "maintenance follows the snapshots one by one",
    "ramp_limit_(up|down)": "ramps hold between neighbouring snapshots",
    r"delay\d*": "a delay ties a snapshot to a later one",
    "e_set|state_of_charge_set": "a level is set at certain snapshots",
}
"""Attributes that must be unset, with the reason."""
_LEVEL_LIMITS = ("e_min_pu", "e_max_pu")


def series(network: Network) -> pd.DataFrame:
    """Return the inputs that vary over the snapshots, under names like "Load/town/p_set".

    Args:
        network: A PyPSA network on its original snapshots.

    Examples:
        >>> import pypsa
        >>> import dscen.pypsa
        >>> network = pypsa.Network(snapshots=range(3))
        >>> network.add("Bus", "bus")
        >>> network.add("Load", "town", bus="bus", p_set=[4, 4, 7])
        >>> dscen.pypsa.series(network).to_dict("list")
        {'Load/town/p_set': [4.0, 4.0, 7.0]}
    """
    require_reducible(network)
    columns = {
        series_name(component.name, name, attribute): table[name]
        for component, attribute, table in input_tables(network)
        for name in varying(table)
    }
    if not columns:
        raise DscenError("No input of the network varies in time, so there is nothing to reduce.")
    frame = pd.DataFrame(columns, dtype=float)
    for name, is_finite in frame.abs().lt(float("inf")).items():
        if not is_finite.all():
            raise DscenError(
                f'"{name}" is {frame[name][~is_finite].iloc[0]} at {is_finite.idxmin()}, so it has '
                "no mean.\nGive it a number at every snapshot, or remove it."
            )
    return frame


def stress(network: Network) -> dict[str, float] | None:
    """Return a rough residual load, as a factor for some of the `series`; `None` if there is none.

    It is the loads less the output of the generators whose availability varies. The extendable
    ones are sized so that all their capacities add up to three times the mean load. Each carrier
    gets an equal part of the addition, within its limits.

    Args:
        network: A PyPSA network on its original snapshots.

    Examples:
        >>> import pypsa
        >>> import dscen.pypsa
        >>> network = pypsa.Network(snapshots=range(3))
        >>> network.add("Bus", "bus")
        >>> network.add("Load", "town", bus="bus", p_set=[4, 4, 7])
        >>> network.add("Generator", "wind", bus="bus", p_nom_extendable=True, p_max_pu=[1, 0.5, 0])
        >>> dscen.pypsa.stress(network)
        {'Load/town/p_set': 1.0, 'Generator/wind/p_max_pu': -15.0}
    """
    require_reducible(network)
    loads, generators = network.loads.query("active"), network.generators.query("active")
    demand = -loads.sign * network.get_switchable_as_dense("Load", "p_set")[loads.index].mean()
    plants = generators[generators.index.isin(varying(network.generators_t.p_max_pu))]
    new = plants.query("p_nom_extendable")
    existing = plants.p_nom.drop(new.index)
    lacking = max(0, _CAPACITY_PER_LOAD * demand.clip(lower=0).sum() - existing.sum())
    shares = 1 / (new.carrier.nunique() * new.groupby("carrier").carrier.transform("size"))
    built = (lacking * shares).clip(new.p_nom_min, new.p_nom_max)
    output = {**existing, **built}
    factors = {
        series_name("Load", name, "p_set"): -float(loads.sign[name])
        for name in loads.index.intersection(varying(network.loads_t.p_set))
    }
    for name, capacity in output.items():
        if capacity:
            factors[series_name("Generator", name, "p_max_pu")] = -float(
                capacity * plants.sign[name]
            )
    return factors or None


def series_name(component: str, name: str, attribute: str) -> str:
    return f"{component}/{name}/{attribute}"


def input_tables(network: Network) -> Iterator[tuple[Any, str, pd.DataFrame]]:
    """Yield each table of time series that is no result, with its component and attribute."""
    for component in network.components:
        for attribute, table in component.dynamic.items():
            if not table.empty and not is_result(component, attribute):
                yield component, attribute, table


def is_result(component: Any, attribute: str) -> bool:
    """Tell whether a table holds results. PyPSA's list of attributes lacks some that it writes."""
    status = component.defaults["status"].get(attribute)
    if status is None:
        return re.fullmatch(r"loss|mu_.*|.*_opt|[pq]\d+", attribute) is not None
    return str(status).startswith("Output") or attribute.startswith("mu_")


def require_reducible(network: Network) -> None:
    """Refuse a network that reduced time would get wrong."""
    _require_one_timeline(network)
    if GUARD in network.global_constraints.index:
        raise DscenError(
            "The network is on typical periods already.\nGive it as it was before its time was "
            "reduced."
        )
    for kind, weights in network.snapshot_weightings.items():
        if weights.nunique() > 1:
            raise DscenError(
                f'The snapshots\' "{kind}" weightings differ, from {weights.min():g} to '
                f"{weights.max():g}, but dscen takes steps of one length.\nGive the network as it "
                "was before its time was reduced."
            )
    require_no_ties(network)


def _require_one_timeline(network: Network) -> None:
    if not isinstance(network, Network):
        raise DscenError(f"`network` must be a pypsa.Network, not a {type(network).__name__}.")
    if isinstance(network.snapshots, pd.MultiIndex):
        raise DscenError(
            "The network has investment periods, which dscen.pypsa does not reduce.\nGive it a "
            "network with the snapshots of one period."
        )
    if network.has_scenarios:
        raise DscenError(
            "The network has scenarios, which dscen.pypsa does not reduce.\nGive it one of them, "
            "from network.get_scenario."
        )


def require_no_ties(network: Network) -> None:
    """Refuse what depends on the original snapshots' order or dates, storage levels aside."""
    found = []
    for component in network.components:
        static = component.static
        active = static.query("active").index if "active" in static else static.index
        for attribute in static.columns:
            for pattern, reason in _TIED_TO_SNAPSHOTS.items():
                if re.fullmatch(pattern, attribute):
                    is_set = _is_set(static[attribute], component.dynamic.get(attribute))
                    found.append((component.name, active[is_set[active]], attribute, reason))
    for attribute in _LEVEL_LIMITS:
        names = network.stores.query("active").index.intersection(
            varying(network.stores_t[attribute])
        )
        found.append(("Store", names, attribute, "a limit that varies holds at certain snapshots"))
    lines = [
        f"  {kind} {listing(list(names))}: `{attribute}`, since {reason}."
        for kind, names, attribute, reason in found
        if len(names)
    ]
    if lines:
        advice = "Unset these in a copy of the network, and reduce that."
        raise DscenError("\n".join(["Reduced time cannot keep these rightly:", *lines, advice]))


def varying(table: pd.DataFrame) -> pd.Index:
    """Return the columns that do not have one value throughout."""
    return table.columns[table.nunique(dropna=False).to_numpy() > 1]


def _is_set(static: pd.Series, dynamic: pd.DataFrame | None) -> pd.Series:
    # An attribute that can vary in time is unset as NaN, and the others as 0 or False.
    if dynamic is None:
        return static.fillna(0).astype(bool)
    return static.notna() | static.index.isin(dynamic.dropna(axis=1, how="all").columns)
