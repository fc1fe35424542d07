"""Scenarios as an xarray Dataset."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from dscen.results.table import PROBABILITY, ROW

if TYPE_CHECKING:
    import xarray

    from dscen.results.scenarios import Scenarios

POINTS, SCENARIO, VARIABLE = "points", "scenario", "variable"
RESERVED = (POINTS, SCENARIO, VARIABLE, PROBABILITY, ROW)


def dataset_of(scenarios: "Scenarios") -> "xarray.Dataset":
    import xarray

    coordinates: dict[str, Any] = {VARIABLE: np.array(scenarios.variables, dtype=object)}
    if scenarios.rows is not None:
        coordinates[ROW] = SCENARIO, scenarios.rows.copy()
    for name, column in () if scenarios.labels is None else scenarios.labels.items():
        # xarray holds a time zone only in a pandas array.
        values = column.array if getattr(column.dtype, "tz", None) else column.to_numpy(copy=True)
        coordinates[free_name(str(name), coordinates)] = SCENARIO, values
    facts = {name: getattr(scenarios, name) for name in ("order", "method", "moment_error")}
    return xarray.Dataset(
        {
            POINTS: ((SCENARIO, VARIABLE), scenarios.points.copy()),
            PROBABILITY: (SCENARIO, scenarios.weights.copy()),
        },
        coords=coordinates,
        attrs={name: value for name, value in facts.items() if value is not None},
    )


def free_name(name: str, taken: Iterable[str]) -> str:
    """The name, with underscores until it differs from the others on a disk that ignores case."""
    others = {other.lower() for other in (*RESERVED, *taken)}
    while name.lower() in others:
        name += "_"
    return name
