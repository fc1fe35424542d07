"""The options of `extract`, gathered and validated once."""

import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from dscen.arguments import one_of, whole_number
from dscen.arrays import Floats
from dscen.errors import DscenError, warn
from dscen.matching import Options
from dscen.methods.registry import METHODS, find_method
from dscen.panel import Panel
from dscen.panel.names import require_known
from dscen.phrases import listing


def read_options(
    panel: Panel,
    order: int = 1,
    *,
    method: str = "omp",
    n_scenarios: int | None = None,
    tails: Any = True,
    seed: int = 0,
    keep: Any = None,
    keep_extremes: Any = False,
    features: Callable[[Floats], Floats] | None = None,
    basis: str = "full",
    tol: float | None = None,
) -> Options:
    """Validate the arguments of `extract` against the panel's metadata."""
    one_of("method", method, tuple(METHODS))
    one_of("basis", basis, ("full", "sample"))
    if features is not None and not callable(features):
        raise DscenError("`features` must be a function from an (n, d) array to an (n, k) array.")
    if tol is not None and not (isinstance(tol, numbers.Real) and 0 <= tol < 1):
        raise DscenError(f"`tol` is a relative error, at least 0 and below 1; got {tol!r}.")
    switch = isinstance(tails, bool | np.bool_)
    options = Options(
        order=whole_number("order", order, 1),
        method=method,
        n_scenarios=None if n_scenarios is None else whole_number("n_scenarios", n_scenarios, 1),
        tails=bool(tails) if switch else True,
        directions=None if switch else read_directions(tails, panel),
        seed=whole_number("seed", seed, 0),
        keep=_positions(keep, panel),
        keep_extremes=extreme_columns(keep_extremes, panel),
        features=features,
        basis=basis,
        tol=Options.tol if tol is None else float(tol),
    )
    given = {
        "n_scenarios": n_scenarios is not None,
        "tails": options.directions is not None or not options.tails,
        "keep": bool(options.keep),
        "keep_extremes": bool(options.keep_extremes),
        "features": features is not None,
        "basis": basis != "full",
        "tol": tol is not None,
    }
    for name in (name for name in given if given[name] and name not in find_method(method).honours):
        able = " or ".join(f'"{other}"' for other in METHODS if name in find_method(other).honours)
        raise DscenError(
            f'The method "{method}" cannot honour `{name}`. Leave it out, or use the method {able}.'
        )
    find_method(method).validate(panel, options)
    if panel.reordered and (features is not None or not (switch or is_named(tails))):
        warn(
            f"`features` and a `tails` array take the variables in the source's order, "
            f"{listing(panel.variables)}, which is not the order in which `variables` listed them."
        )
    return options


def is_named(directions: Any) -> bool:
    if isinstance(directions, pd.Series | pd.DataFrame):
        return not isinstance(directions.keys(), pd.RangeIndex)
    return isinstance(directions, Mapping)


def _by_name(given: Any, variables: Sequence[str], option: str) -> Any:
    """The directions in the panel's order, with 0 for each variable that they leave out."""
    table = given if isinstance(given, pd.DataFrame) else pd.Series(given).to_frame().T
    table = table.set_axis([str(name) for name in table.columns], axis=1)
    require_known(table.columns, variables, option=option, owner="the panel")
    if not table.columns.is_unique:
        raise DscenError(f"{option} names a variable twice. Give each one column.")
    return table.reindex(columns=list(variables), fill_value=0).to_numpy()


def read_vectors(given: Any, variables: Sequence[str], option: str, others: str) -> Floats:
    """(k, d), from an array or by name. `others` is what else the option may be."""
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
    """Vectors that are finite, and not all zero."""
    directions = read_vectors(given, panel.variables, option, others)
    usable = np.isfinite(directions).all(axis=1) & directions.any(axis=1)
    if not usable.all():
        raise DscenError(
            f"Direction {usable.argmin()} of {option} is all zero or not finite. Leave it out."
        )
    return directions


def _positions(keep: Any, panel: Panel) -> tuple[int, ...]:
    if keep is None:
        return ()
    positions = np.atleast_1d(sorted(keep) if isinstance(keep, set | frozenset) else keep)
    if positions.size and (positions.ndim != 1 or positions.dtype.kind not in "iu"):
        raise DscenError(
            f"`keep` must list row positions as whole numbers, counting from 0; got "
            f"{positions.dtype} values. For dates, pass numpy.flatnonzero(dates.isin(wanted))."
        )
    outside = positions[(positions < 0) | (positions >= panel.n_rows)]
    if outside.size:
        raise DscenError(
            f"`keep` asks for row {outside[0]}, but positions run from 0 to {panel.n_rows - 1}. "
            "It takes positions, not dates or other labels."
        )
    return tuple(np.unique(positions).tolist())


def extreme_columns(keep_extremes: Any, panel: Panel) -> tuple[int, ...]:
    if keep_extremes is None or isinstance(keep_extremes, bool | np.bool_):
        return tuple(range(panel.n_variables)) if keep_extremes else ()
    several = np.iterable(keep_extremes) and not isinstance(keep_extremes, str)
    names = [str(name) for name in (keep_extremes if several else [keep_extremes])]
    require_known(names, panel.variables, option="`keep_extremes`", owner="the panel")
    return tuple(sorted({panel.variables.index(name) for name in names}))
