"""How storage passes from one typical period to the next.

PyPSA starts each snapshot from the level of the one before, which is wrong at a period's first. So
each period gets an entry level of its own: what the storage holds after the first step's standing
loss, and before its flows. A battery's is what it ends with. A seasonal store has one for each real
period, as in "Time series aggregation for energy system design: Modeling seasonal storage".
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from pypsa import Network

from dscen.engine.panel.names import require_known
from dscen.errors import DscenError
from dscen.numerics.arrays import Floats, Integers
from dscen.phrases import listing

GUARD = "storage rules of dscen"
"""The name of a global constraint on which PyPSA's own `optimize` fails."""
_RULES_ARE_LOST = (
    "This copy or file of a network on typical periods has lost the rules of its storage, so it "
    "cannot be optimised. Export or slice the original, and call dscen.pypsa.reduce on that."
)


@dataclass(frozen=True)
class _Kind:
    """What PyPSA calls the attributes of one kind of storage."""

    component: str
    level: str
    capacity: str
    cyclic: str
    initial: str


_STORE = _Kind("Store", "e", "e_nom", "e_cyclic", "e_initial")
_UNIT = _Kind(
    "StorageUnit", "state_of_charge", "p_nom", "cyclic_state_of_charge", "state_of_charge_initial"
)


@dataclass(frozen=True)
class StorageRules:
    """What a network on typical periods needs beside its components."""

    assignment: Integers
    lengths: Floats
    """Each real period's length as a share of a whole one. It is 1 unless that is irregular."""
    shape: tuple[int, ...]
    """The numbers of typical periods, and of snapshots in each."""
    seasonal: list[str] | None

    @property
    def are_needed(self) -> bool:
        """Segments of the whole series are in their true order, so PyPSA's own rules hold."""
        return len(self.assignment) > 1

    @property
    def occurrences(self) -> Floats:
        """How often a seasonal store goes through each typical period."""
        return np.bincount(self.assignment, self.lengths).astype(np.float64)

    def links_any(self, network: Network) -> bool:
        """Tell whether some storage's level is followed through the real periods."""
        return self.are_needed and any(len(self._linked(network, kind)) for kind in (_STORE, _UNIT))

    def check(self, network: Network) -> None:
        """Refuse storage that these rules would get wrong."""
        known = [*network.stores.index, *network.storage_units.index]
        require_known(self.seasonal or (), known, option="`seasonal`", owner="the network")
        if not self.are_needed:
            return
        for kind in (_STORE, _UNIT):
            assets = _active(network, kind)
            open_ended = assets[~assets[kind.cyclic]]
            stocked = open_ended.index[open_ended[kind.initial] != 0]
            if lost := list(stocked.difference(self._linked(network, kind))):
                raise DscenError(
                    f"{kind.component} {listing(lost)} starts with a stock, `{kind.initial}`, "
                    "which is of no use if every period ends at one level.\n"
                    "Name it in `seasonal`."
                )
            _refuse_limits_on_final_level(network, kind, open_ended)
        if self.links_any(network):
            self._require_same_hours(network.snapshot_weightings)

    def guard(self, network: Network) -> None:
        """Make every copy of the network that loses these rules fail to optimise.

        Files and slices keep only components, and no component can state the rules. So they get a
        limit on an attribute that no carrier has, and whose name is the message of the error.
        """
        has_storage = len(network.stores) or len(network.storage_units)
        if self.are_needed and has_storage and GUARD not in network.global_constraints.index:
            network.add("GlobalConstraint", GUARD, carrier_attribute=_RULES_ARE_LOST)

    @contextmanager
    def unguarded(self, network: Network) -> Iterator[None]:
        """Lift the guard while a model is built that gets the rules."""
        limits = network.components["GlobalConstraint"]
        limits.static = limits.static.drop(GUARD, errors="ignore")
        try:
            yield
        finally:
            self.guard(network)

    def add_to(self, model: Any, network: Network) -> None:
        """Replace PyPSA's passage from one period to the next in its linopy model."""
        for kind in (_STORE, _UNIT):
            if self.are_needed and len(_active(network, kind)):
                storage = _Storage(model, network, kind, self.assignment, self.shape)
                linked = self._linked(network, kind)
                storage.cut_between_periods()
                if len(closed := storage.names.difference(linked, sort=False)):
                    storage.close(closed)
                if len(linked):
                    storage.link(linked, self.lengths)

    def _require_same_hours(self, weightings: pd.DataFrame) -> None:
        """A store would gain by charging where its level counts more hours than the costs do."""
        hours = weightings["stores"] * self.occurrences.repeat(self.shape[1])
        ratios = weightings[["objective", "generators"]].div(hours, axis=0)
        if not np.allclose(ratios, ratios.iloc[0], rtol=1e-9, atol=0):
            raise DscenError(
                "The snapshots' weightings do not count the hours that seasonal storage goes "
                "through, so it would make energy from nothing.\nAdd storage and set weightings in "
                "the original network, and reduce that anew."
            )

    def _linked(self, network: Network, kind: _Kind) -> pd.Index:
        assets = _active(network, kind)
        if self.seasonal is not None:
            return assets.index[assets.index.isin(self.seasonal)]
        if kind is _STORE or assets.empty:
            return assets.index
        hours = network.snapshot_weightings["stores"].sum() / self.shape[0]
        has_inflow = network.get_switchable_as_dense(kind.component, "inflow")[assets.index].any()
        has_stock = ~assets[kind.cyclic] & (assets[kind.initial] != 0)
        return assets.index[(assets.max_hours > hours) | has_inflow | has_stock]


def _active(network: Network, kind: _Kind) -> pd.DataFrame:
    return network.components[kind.component].static.query("active")


def _refuse_limits_on_final_level(network: Network, kind: _Kind, open_ended: pd.DataFrame) -> None:
    """PyPSA takes the level at the last snapshot for what is left at the end."""
    for name, limit in network.global_constraints.drop(GUARD, errors="ignore").iterrows():
        if limit.type == "primary_energy":
            factors = network.carriers[limit.carrier_attribute]
            carriers = list(factors.index[factors != 0])
        else:
            carriers = [limit.carrier_attribute] if limit.type == "operational_limit" else []
        if counted := list(open_ended.index[open_ended.carrier.isin(carriers)]):
            raise DscenError(
                f'The global constraint "{name}" counts the final level of {kind.component} '
                f"{listing(counted)}, but typical periods have no last snapshot.\nUse "
                "dscen.segments, or put the limit on the storage's capacity."
            )


class _Storage:
    """Adds the rules for one kind of storage to a model."""

    def __init__(
        self,
        model: Any,
        network: Network,
        kind: _Kind,
        assignment: Integers,
        shape: tuple[int, ...],
    ):
        self._model, self._network, self._kind, self._assignment = model, network, kind, assignment
        self._assets = _active(network, kind)
        self.names = self._assets.index
        self._typical = pd.RangeIndex(shape[0], name="typical")
        self._real = pd.RangeIndex(len(assignment), name="real")
        self._period_of = np.arange(shape[0]).repeat(shape[1])
        self._firsts = shape[1] * np.arange(shape[0])
        self._lasts = self._firsts + shape[1] - 1
        self._level = model[f"{kind.component}-{kind.level}"].sel(name=self.names)
        self._entry = self._variables("entry", self._typical, self.names)
        hours = xr.DataArray(network.snapshot_weightings["stores"])
        self._kept = (1 - self._in_time("standing_loss")) ** hours
        """The share of the level that each snapshot's standing loss leaves."""

    def cut_between_periods(self) -> None:
        """In each period's first balance, put its entry level in place of what came before."""
        name = f"{self._kind.component}-energy_balance"
        balance, snapshots = self._model.constraints[name], self._network.snapshots
        places = xr.DataArray(np.arange(len(snapshots)), [snapshots])
        is_initial = (places == 0) & ~self._static(self._kind.cyclic)
        before = self._level.roll(snapshot=1) * self._kept.where(~is_initial, 0)
        change = self._at_snapshots(self._entry) - before
        left = balance.lhs + change * places.isin(self._firsts).astype(float)
        right = balance.rhs + self._static(self._kind.initial).where(is_initial, 0)
        self._model.remove_constraints(name)
        self._model.add_constraints(left == right, name=name)

    def close(self, names: pd.Index) -> None:
        """Start and end all periods at one level, so that they can follow in any order."""
        common = self._model.add_variables(coords=[names], name=f"{self._kind.component} common")
        ends = _picked(self._level.sel(name=names), "snapshot", self._lasts, self._typical)
        kept = _picked(self._kept.sel(name=names), "snapshot", self._firsts, self._typical)
        self._require("closed end", ends - common == 0)
        self._require("closed entry", self._entry.sel(name=names) - common * kept == 0)

    def link(self, names: pd.Index, lengths: Floats) -> None:
        """Follow the level through the real periods, and keep it within its limits in all.

        A typical period's own levels are the means over the real periods that it stands for. Each
        of those differs by an offset, of which the standing loss leaves less at each step. A real
        period that is cut off changes the level only by its share of the whole one's change.
        """
        assignment, real = self._assignment, self._real
        level, kept = self._level.sel(name=names), self._kept.sel(name=names)
        offset = self._variables("offset", real, names)
        groups = xr.DataArray(assignment, [real], name="typical")
        length = xr.DataArray(lengths, [real])
        self._require("mean offset", (offset * length).groupby(groups).sum() == 0)

        shares = kept.transpose("snapshot", "name").to_numpy().copy()
        shares[self._firsts] = 1
        shares = shares.reshape(len(self._typical), -1, len(names)).cumprod(axis=1)
        remaining = xr.DataArray(shares.reshape(-1, len(names)), [self._network.snapshots, names])

        lasts = self._lasts[assignment]
        entries = _picked(self._entry.sel(name=names), "typical", assignment, real) + offset
        ends = _picked(level, "snapshot", lasts, real)
        ends += offset * _picked(remaining, "snapshot", lasts, real)
        ends = ends * length + entries * (1 - length)
        is_initial = (xr.DataArray(real, [real]) == 0) & ~self._static(self._kind.cyclic, names)
        carried = _picked(kept, "snapshot", self._firsts[assignment], real).where(~is_initial, 0)
        initial = self._static(self._kind.initial, names).where(is_initial, 0)
        self._require("link", entries - ends.roll(real=1) * carried == initial)

        # Where the highest and the lowest offset stay within the limits, all do.
        capacity = self._capacity(names)
        for side, sign, limit in [("highest", 1, "e_max_pu"), ("lowest", -1, "e_min_pu")]:
            extreme = self._variables(side, self._typical, names)
            self._require(
                side, sign * (offset - _picked(extreme, "typical", assignment, real)) <= 0
            )
            reached = level + self._at_snapshots(extreme) * remaining
            excess = reached - capacity * self._per_capacity(limit, names)
            self._require(f"{side} level", sign * excess <= 0)

    def _capacity(self, names: pd.Index) -> Any:
        """Return a variable that equals each one's capacity, whether that is chosen or given."""
        kind, model = self._kind, self._model
        capacity = model.add_variables(coords=[names], name=f"{kind.component} capacity")
        is_chosen = self._assets[f"{kind.capacity}_extendable"][names]
        if len(chosen := names[is_chosen]):
            built = model[f"{kind.component}-{kind.capacity}"].sel(name=chosen)
            self._require("chosen capacity", capacity.sel(name=chosen) - built == 0)
        if len(given := names[~is_chosen]):
            size = self._static(kind.capacity, given)
            self._require("given capacity", capacity.sel(name=given) == size)
        return capacity

    def _per_capacity(self, limit: str, names: pd.Index) -> xr.DataArray | float:
        if self._kind is _STORE:
            return self._in_time(limit).sel(name=names)
        return self._static("max_hours", names) if limit == "e_max_pu" else 0.0

    def _variables(self, name: str, periods: pd.Index, names: pd.Index) -> Any:
        label = f"{self._kind.component} {name}"
        return self._model.add_variables(coords=[periods, names], name=label)

    def _require(self, name: str, constraint: Any) -> None:
        self._model.add_constraints(constraint, name=f"{self._kind.component} {name}")

    def _at_snapshots(self, by_period: Any) -> Any:
        return _picked(by_period, "typical", self._period_of, self._network.snapshots)

    def _static(self, attribute: str, names: pd.Index | None = None) -> xr.DataArray:
        return xr.DataArray(self._assets[attribute][self.names if names is None else names])

    def _in_time(self, attribute: str) -> xr.DataArray:
        table = self._network.get_switchable_as_dense(self._kind.component, attribute)
        return xr.DataArray(table[self.names].to_numpy(), [self._network.snapshots, self.names])


def _picked(values: Any, dimension: str, positions: Integers, index: pd.Index) -> Any:
    """Take an array's or a variable's entries at these positions, along a new dimension."""
    if not isinstance(values, xr.DataArray):
        values = values.to_linexpr()
    return values.isel({dimension: xr.DataArray(positions, [index])}).drop_vars(dimension)
