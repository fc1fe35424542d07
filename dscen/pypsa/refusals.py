"""What a network may hold that reduced time would get wrong."""

import re

import pandas as pd
from pypsa import Network

from dscen.errors import DscenError
from dscen.phrases import listing
from dscen.pypsa.storage_rules import GUARD

_TIED_TO_SNAPSHOTS = {
    "committable": "unit commitment follows the snapshots one by one",
    "maintainable": "maintenance follows the snapshots one by one",
    "ramp_limit_(up|down)": "ramps hold between neighbouring snapshots",
    r"delay\d*": "a delay ties a snapshot to a later one",
    "e_set|state_of_charge_set": "a level is set at certain snapshots",
}
"""Attributes that must be unset, with the reason."""
_LEVEL_LIMITS = ("e_min_pu", "e_max_pu")


def require_reducible(network: Network) -> None:
    require_one_timeline(network)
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


def require_one_timeline(network: Network) -> None:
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
