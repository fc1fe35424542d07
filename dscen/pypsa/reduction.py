"""A network's copy on the snapshots of some `Periods`."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from pypsa import Network
from pypsa.optimization import OptimizationAccessor

from dscen.errors import DscenError, warn
from dscen.numerics.arrays import Floats
from dscen.periods.reference import step_shares
from dscen.periods.result import Periods
from dscen.pypsa.inputs import (
    input_tables,
    is_result,
    require_no_ties,
    series,
    series_name,
    varying,
)
from dscen.pypsa.storage_rules import StorageRules
from dscen.results.opening import open_panel


def reduce(
    network: Network, periods: Periods, *, seasonal: str | Sequence[str] | None = None
) -> Network:
    """Return an unsolved copy of the network, with a snapshot for each step or segment.

    Its own `optimize` adds the rules that storage needs between typical periods. A file or a slice
    of it lacks them, and fails to optimise.

    Args:
        network: It is left as it is.
        periods: Typical periods or segments, of `series(network)` or of any other series on the
            network's snapshots. The values are always the network's.
        seasonal: The stores and storage units whose level is followed through the map. The others
            end every period at one level. Default: all but the storage units that hold at most a
            period's output, and have no inflow and no initial charge.

    Examples:
        >>> import pypsa
        >>> import dscen.pypsa
        >>> network = pypsa.Network(snapshots=range(3))
        >>> network.add("Bus", "bus")
        >>> network.add("Load", "town", bus="bus", p_set=[4, 4, 7])
        >>> segments = dscen.segments(dscen.pypsa.series(network), 2, stress=[1])
        >>> dscen.pypsa.reduce(network, segments).snapshot_weightings["stores"].to_dict()
        {0: 2.0, 2: 1.0}
    """
    if not isinstance(periods, Periods):
        raise DscenError(
            "`periods` must be what dscen.typical_periods or dscen.segments returns, not a "
            f"{type(periods).__name__}. dscen.Periods.load reads them from a file."
        )
    inputs = series(network)
    own = periods.apply(open_panel(inputs, variables=list(inputs)))
    if periods.exact and not own.exact:
        warn(
            "The periods were chosen on other series, and miss the means of the network's by up "
            f"to {own.stats['mean_error']:.1e} standard deviations. Choose them on "
            "dscen.pypsa.series(network)."
        )
    layout = own._layout
    rows = layout.timeline.rows_of(own.positions).reshape(len(own), -1)
    snapshots = network.snapshots[np.take_along_axis(rows, layout.first_steps, axis=1).ravel()]
    reduced = unsolved_copy(network)
    reduced.set_snapshots(snapshots)
    values = pd.DataFrame(own.paths.reshape(len(snapshots), -1), reduced.snapshots, list(inputs))
    for component, attribute, table in input_tables(network):
        target = reduced.components[component.name].dynamic
        target[attribute] = target[attribute].astype(float)
        for name in varying(table):
            target[attribute][name] = values[series_name(component.name, name, attribute)]
    names = [seasonal] if isinstance(seasonal, str) else seasonal
    lengths = np.diff(layout.timeline.bounds) / layout.timeline.steps
    rules = StorageRules(
        own.assignment, lengths, own.durations.shape, None if names is None else [*names]
    )
    reduced.snapshot_weightings = _weightings(network, own, own.weights).set_axis(snapshots)
    if rules.links_any(reduced):
        # Its level follows the map, so costs and energy must count the map's hours too.
        shares = rules.occurrences / rules.occurrences.sum()
        reduced.snapshot_weightings = _weightings(network, own, shares).set_axis(snapshots)
    rules.check(reduced)
    rules.guard(reduced)
    reduced.optimize = _Optimizer(reduced, rules)
    return reduced


def _weightings(network: Network, periods: Periods, shares: Floats) -> pd.DataFrame:
    """Costs and energy count as often as a step occurs, but a store sees only the step's length."""
    occurrences = len(network.snapshots) * step_shares(shares, periods.durations).ravel()
    steps = {
        "objective": occurrences,
        "stores": periods.durations.ravel(),
        "generators": occurrences,
    }
    return pd.DataFrame(steps, dtype=float) * network.snapshot_weightings.iloc[0]


def unsolved_copy(network: Network) -> Network:
    """Copy a network without its results. PyPSA's `copy` refuses one that holds its solver."""
    twin = copy.deepcopy(network, {id(network._model): None})
    twin._objective = twin._objective_constant = None
    for component in twin.components:
        for attribute, table in component.dynamic.items():
            if is_result(component, attribute):
                component.dynamic[attribute] = table.iloc[:, :0]
    return twin


class _Optimizer(OptimizationAccessor):
    """A reduced network's `optimize`. Every model that it creates has the storage rules."""

    def __init__(self, network: Network, rules: StorageRules):
        super().__init__(network)
        self._reduced, self._rules, self._snapshots = network, rules, network.snapshots

    def create_model(self, snapshots: Any = None, *arguments: Any, **options: Any) -> Any:
        network = self._reduced
        asked = network.snapshots if snapshots is None else pd.Index(snapshots)
        if self._rules.are_needed and not asked.equals(self._snapshots):
            raise DscenError(
                "A network of typical periods is optimised on all of its snapshots at once, since "
                "storage links them. Reduce the original anew for other snapshots."
            )
        require_no_ties(network)
        self._rules.check(network)
        with self._rules.unguarded(network):
            model = super().create_model(snapshots, *arguments, **options)
        self._rules.add_to(model, network)
        return model
