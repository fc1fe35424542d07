"""Vectors over a panel's variables, such as holdings, as users give them: by position or name."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from dscen.engine.panel import Panel
from dscen.engine.panel.names import as_name, require_known
from dscen.errors import DscenError
from dscen.numerics.arrays import Floats, require_unmasked


def is_named(directions: Any) -> bool:
    """Tell whether the entries carry the variables' names, so that their order is free."""
    if isinstance(directions, pd.Series | pd.DataFrame):
        return not isinstance(directions.keys(), pd.RangeIndex)
    return isinstance(directions, Mapping)


def _by_name(given: Any, variables: Sequence[str], option: str) -> Any:
    """Put the directions in the panel's order, with 0 for each variable that they leave out."""
    if isinstance(given, Mapping):
        # Tuples of unlike lengths would not survive as the levels of an index.
        given = pd.Series(list(given.values()), list(map(as_name, given)))
    table = given if isinstance(given, pd.DataFrame) else given.to_frame().T
    table = table.set_axis(list(map(as_name, table.columns)), axis=1)
    require_known(table.columns, variables, option=option, owner="the panel")
    if not table.columns.is_unique:
        raise DscenError(f"{option} names a variable twice. Give each one column.")
    return table.reindex(columns=list(variables), fill_value=0).to_numpy()


def read_vectors(given: Any, variables: Sequence[str], option: str, others: str) -> Floats:
    """Read (k, d) vectors from an array or by name. `others` says what else the option may be."""
    require_unmasked(given, option)
    given = _by_name(given, variables, option) if is_named(given) else given
    expected = f"{others}, or an array of directions with shape (k, {len(variables)})"
    try:
        directions = np.array(given, ndmin=2)
    except ValueError as error:
        raise DscenError(f"{option} must be {expected}; its rows differ in length.") from error
    if np.ndim(given) == 0 or directions.dtype.kind not in "biuf":
        raise DscenError(f"{option} must be {expected}; got {given!r}.")
    if directions.shape[1:] != (len(variables),) or not len(directions):
        raise DscenError(f"{option} must be {expected}; got shape {np.shape(given)}.")
    return directions.astype(np.float64)


def read_directions(
    given: Any, panel: Panel, option: str = "`tails`", others: str = "True, False"
) -> Floats:
    """Read vectors of which each must be finite and not all zero."""
    directions = read_vectors(given, panel.variables, option, others)
    usable = np.isfinite(directions).all(axis=1) & directions.any(axis=1)
    if not usable.all():
        raise DscenError(
            f"Direction {usable.argmin()} of {option} is all zero or not finite. Leave it out."
        )
    return directions
