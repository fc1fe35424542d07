"""The members of `Scenarios`, checked and kept from being changed."""

import copy
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, Generic, NoReturn, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dscen.errors import DscenError
from dscen.io.destination import identity
from dscen.numerics.arrays import Floats, Integers, require_unmasked
from dscen.phrases import plain

SKETCH = "sketch"
"""The `method` of a sketch."""
METADATA_KEY = "dscen_scenarios"
"""Parquet and Zarr files hold the members that are no part of the table under this key."""
SUM_TOLERANCE = 1e-9
"""Probabilities add up to 1 within this."""

_PICKLE_VERSION = 1
_Value = TypeVar("_Value")


class CopiedOnRead(Generic[_Value]):
    """A dataclass field, `None` by default, for a value that cannot be made read-only."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, instance: Any, owner: type) -> _Value:
        value: Any = None if instance is None else copy.deepcopy(vars(instance)[self._name])
        return value

    def __set__(self, instance: Any, value: Any) -> None:
        vars(instance)[self._name] = value


class Stats(dict[str, Any]):
    """A mapping that is read-only, yet a dict, so that `json` and `pickle` take it.

    Pickles from releases up to 0.2.0 name this class and its module, so neither may be renamed.
    """

    def _refuse(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise TypeError("stats is read-only; change a copy made with dict(stats)")

    __setitem__ = __delitem__ = __ior__ = _refuse
    clear = pop = popitem = setdefault = update = _refuse

    def __reduce__(self) -> tuple[type, tuple[dict[str, Any]]]:
        return Stats, (dict(self),)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Members:
    """The data of `Scenarios`, which adds the methods.

    Those save scenarios and open panels, so the code that does that work knows only this class.
    """

    points: Floats
    weights: Floats
    rows: Integers | None = None
    variables: tuple[str, ...] = ()
    labels: CopiedOnRead[pd.DataFrame | None] = CopiedOnRead()
    order: int | None = None
    method: str | None = None
    moment_error: float | None = None
    exact: bool | None = None
    stats: CopiedOnRead[Mapping[str, Any]] = CopiedOnRead()
    sources: tuple[str, ...] = ()
    _file: str | None = None

    def __post_init__(self) -> None:
        for name, value in _checked(self._members()).items():
            object.__setattr__(self, name, value)

    def __len__(self) -> int:
        return len(self.weights)

    def __getstate__(self) -> dict[str, Any]:
        return self._members() | {"stats": dict(self.stats), "version": _PICKLE_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        members = dict(state)
        # Releases up to 0.2.0 pickled the same members, without a version.
        if members.pop("version", 0) > _PICKLE_VERSION:
            raise DscenError("These scenarios were pickled by a later dscen. Update dscen.")
        vars(self).update(members)
        self.__post_init__()  # Pickling and copying make arrays writable again.

    def _members(self) -> dict[str, Any]:
        return {member.name: getattr(self, member.name) for member in fields(self)}


def label_table(scenarios: Members) -> pd.DataFrame:
    """Return the labels, which for new points are a table without columns."""
    labels = scenarios.labels
    return pd.DataFrame(index=range(len(scenarios))) if labels is None else labels


def inputs_of(scenarios: Members) -> tuple[str, ...]:
    """Return the `sources`, and the file that these scenarios were loaded from.

    Nothing that is computed with the scenarios as its panel may replace any of them.
    """
    return scenarios.sources if scenarios._file is None else (scenarios._file, *scenarios.sources)


def _checked(given: Mapping[str, Any]) -> dict[str, Any]:
    """Copy the members into their promised types, in the order of the rows."""
    points, weights = _reals(given["points"], "points"), _reals(given["weights"], "weights")
    if points.ndim != 2 or points.size == 0:
        raise DscenError(
            f"The points have shape {points.shape}. Give one row a scenario and one column a "
            "variable, and at least one of each."
        )
    _require_probabilities(weights, len(points))
    rows = _rows(given["rows"], len(points))
    variables = _variables(given["variables"], points.shape[1])
    labels = _labels(given["labels"], len(points), variables)
    ascending = np.arange(len(points)) if rows is None else np.argsort(rows, kind="stable")
    unlabelled = rows is None and labels.columns.empty
    return {
        "points": _read_only(points[ascending]),
        "weights": _read_only(weights[ascending]),
        "rows": None if rows is None else _read_only(rows[ascending]),
        "variables": variables,
        "labels": None if unlabelled else labels.iloc[ascending].reset_index(drop=True),
        **{name: plain(given[name]) for name in ("order", "method", "moment_error", "exact")},
        "stats": Stats(
            {"effective_size": float(1 / np.sum(weights**2))} | plain(given["stats"] or {})
        ),
        "sources": tuple(map(identity, given["sources"])),
    }


def _require_probabilities(weights: Floats, count: int) -> None:
    if weights.shape != (count,):
        raise DscenError(f"The weights have shape {weights.shape}. Give one for each of {count}.")
    if weights.min() <= 0:
        raise DscenError(
            f"The smallest weight is {weights.min():g}, but each must be above zero. "
            "Leave out scenarios that have no probability."
        )
    if abs(weights.sum() - 1) > SUM_TOLERANCE:
        raise DscenError(f"The weights add up to {weights.sum():.12g}. Divide them by their sum.")


def _reals(given: Any, name: str) -> Floats:
    require_unmasked(given, f"the {name}")
    values = np.asarray(given)
    if values.dtype.kind not in "biuf" or not np.isfinite(values).all():
        raise DscenError(f"The {name} must be finite real numbers, without NaN or text.")
    return values.astype(np.float64)


def _rows(given: Any, count: int) -> Integers | None:
    if given is None:
        return None
    rows = np.asarray(given)
    if rows.shape != (count,) or rows.dtype.kind not in "iu" or rows.min() < 0:
        raise DscenError(
            f"The rows must be {count} whole numbers: each scenario's position in the panel, "
            "from 0. Leave them out for points that are not rows of a panel."
        )
    return rows.astype(np.int64)


def _variables(given: Any, count: int) -> tuple[str, ...]:
    names = tuple(map(str, () if given is None else given)) or tuple(f"x{i}" for i in range(count))
    if len(names) != count:
        raise DscenError(f"There are {len(names)} names for {count} variables. Give one for each.")
    name, uses = Counter(names).most_common(1)[0]
    if uses > 1:
        raise DscenError(f"{uses} variables are named {name!r}. Give each its own name.")
    return names


def _labels(given: pd.DataFrame | None, count: int, variables: tuple[str, ...]) -> pd.DataFrame:
    columns: dict[str, pd.Series] = {}
    table = pd.DataFrame() if given is None else given
    for given_name, column in table.items():
        if len(column) != count:
            raise DscenError(f"There are {len(column)} labels for {count} scenarios.")
        name = str(given_name)
        # A column can be both matched and named as the index, and tables need distinct names.
        while name in variables or name in columns:
            name += "_label"
        if isinstance(column.dtype, pd.CategoricalDtype):
            # The categories of a whole panel can be far larger than the result.
            column = pd.Series(column.tolist())
        columns[name] = column.reset_index(drop=True)
    return pd.DataFrame(columns, index=pd.RangeIndex(count), copy=True)


def _read_only(values: NDArray[Any]) -> NDArray[Any]:
    """Copy the values into bytes, so that the flag cannot be turned on again."""
    return np.frombuffer(values.tobytes(), dtype=values.dtype).reshape(values.shape)
