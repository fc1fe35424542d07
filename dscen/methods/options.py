"""The options of `extract`, gathered and validated once."""

import math
import numbers
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dscen.arrays import Floats
from dscen.errors import DscenError, DscenWarning
from dscen.panel.names import listing, require_known
from dscen.panel.panel import Panel

MOST_MOMENTS = 12_000
"""The moment matrix has the square of this many entries: 1.15 GB."""

HONOURED = {
    "omp": {"n_scenarios", "tails", "keep", "keep_extremes", "features", "basis"},
    "omp-classic": {"n_scenarios", "tol"},
    "covariance": set(),
    "maxvol": {"n_scenarios"},
    "ghtp": {"n_scenarios", "tol"},
    "lasserre": set(),
}
"""The arguments that each method can honour. All take a seed, whether or not they draw."""


@dataclass(frozen=True)
class Options:
    """What to extract. `read_options` makes one from what the user passed."""

    order: int = 1
    method: str = "omp"
    n_scenarios: int | None = None
    tails: bool = True
    directions: Floats | None = None
    """(k, d), in the panel's units."""
    seed: int = 0
    keep: tuple[int, ...] = ()
    keep_extremes: tuple[int, ...] = ()
    """Columns."""
    features: Callable[[Floats], Floats] | None = None
    basis: str = "full"
    tol: float = 1e-8

    def describe(self) -> dict[str, Any]:
        """The options as plain values, which identify the job in a checkpoint."""
        directions = None if self.directions is None else self.directions.tolist()
        return vars(self) | {
            "directions": directions,
            "features": self.features is not None,
            "keep": list(self.keep),
            "keep_extremes": list(self.keep_extremes),
        }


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
    one_of("method", method, tuple(HONOURED))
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
        directions=None if switch else _directions(tails, panel),
        seed=whole_number("seed", seed, 0),
        keep=_positions(keep, panel),
        keep_extremes=_columns(keep_extremes, panel),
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
    for name in (name for name in given if given[name] and name not in HONOURED[method]):
        able = " or ".join(f'"{other}"' for other in HONOURED if name in HONOURED[other])
        raise DscenError(
            f'The method "{method}" cannot honour `{name}`. Leave it out, or use the method {able}.'
        )
    if method == "covariance" and options.order != 1:
        raise DscenError(
            f'The method "covariance" matches the mean and covariance only, which is order 1. '
            f'For order {order}, use the method "omp".'
        )
    if panel.reordered and (features is not None or not (switch or _is_named(tails))):
        warnings.warn(
            f"`features` and a `tails` array take the variables in the source's order, "
            f"{listing(panel.variables)}, which is not the order in which `variables` listed them.",
            DscenWarning,
            stacklevel=3,
        )
    # Only the scan can count extremes and features, and it is followed by the same check.
    if method == "omp" and not (options.keep_extremes or options.features):
        refuse_too_few(panel, options, len(options.keep), 0)
    return options


def refuse_too_few(panel: Panel, options: Options, n_kept: int, n_features: int) -> None:
    """Refuse a count that cannot hold the mean, the kept rows and the features."""
    width = panel.n_variables
    least = min(width + 1 + n_kept + n_features, panel.n_rows)
    if options.n_scenarios is not None and options.n_scenarios < least:
        needs = [f"the exact mean of {width} variables takes {width + 1}"]
        needs += [f"the kept rows {n_kept}"] * bool(n_kept)
        needs += [f"the features {n_features}"] * bool(n_features)
        raise DscenError(
            f"{options.n_scenarios} scenarios are too few: {', and '.join(needs)}. "
            f"The smallest `n_scenarios` (-n) that works is {least}."
        )


def whole_number(name: str, value: Any, least: int) -> int:
    """The value as an int, if it is a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise DscenError(f"`{name}` must be a whole number of {least} or more; got {value!r}.")
    return int(value)


def real_array(name: str, value: Any, ndim: int) -> Floats:
    """The value as a float64 array, if it is a finite real one with at most `ndim` dimensions."""
    try:
        array = np.array(value, ndmin=ndim)
    except ValueError as error:
        raise DscenError(f"`{name}` has rows of different lengths.") from error
    if array.dtype.kind not in "biuf" or not np.isfinite(array).all():
        raise DscenError(f"`{name}` must hold finite real numbers, with none missing.")
    if array.ndim != ndim:
        raise DscenError(f"`{name}` has shape {array.shape}, but must have {ndim} dimensions.")
    return array.astype(np.float64)


def refuse_too_many_moments(n_variables: int, order: int) -> None:
    """Stop before anything as large as the moment matrix is allocated."""
    count = math.comb(n_variables + 2 * order, n_variables)
    if count <= MOST_MOMENTS:
        return
    widest = next(
        d for d in range(n_variables) if math.comb(d + 1 + 2 * order, d + 1) > MOST_MOMENTS
    )
    ways = [f"choose at most {widest} variables with --variables"] if widest else []
    ways += ["lower --order"] if order > 1 else []
    ways += ['use the method "covariance" (--method covariance), which has no such limit']
    shown = f"{count:,}" if count < 10**30 else "over 1e30"
    raise DscenError(
        f"{n_variables:,} variables at order {order} have {shown} moments, and the limit is "
        f"{MOST_MOMENTS:,}.\nYou can {', or '.join(ways)}."
    )


def one_of(name: str, value: Any, choices: tuple[str, ...]) -> None:
    """Refuse a name that is not among the choices."""
    if not isinstance(value, str) or value not in choices:
        raise DscenError(f"Unknown {name} {value!r}. Choose from: {', '.join(choices)}.")


def _is_named(tails: Any) -> bool:
    if isinstance(tails, pd.Series | pd.DataFrame):
        return not isinstance(tails.keys(), pd.RangeIndex)
    return isinstance(tails, Mapping)


def _by_name(tails: pd.Series | pd.DataFrame, panel: Panel) -> Any:
    """The directions in the panel's order, with 0 for each variable that they leave out."""
    table = tails.to_frame().T if isinstance(tails, pd.Series) else tails
    table = table.set_axis([str(name) for name in table.columns], axis=1)
    require_known(table.columns, panel.variables, option="`tails`", owner="the panel")
    if not table.columns.is_unique:
        raise DscenError("`tails` names a variable twice. Give each one column.")
    return table.reindex(columns=list(panel.variables), fill_value=0).to_numpy()


def _directions(tails: Any, panel: Panel) -> Floats:
    if _is_named(tails):
        tails = _by_name(pd.Series(tails) if isinstance(tails, Mapping) else tails, panel)
    expected = f"True, False, or an array of directions with shape (k, {panel.n_variables})"
    try:
        directions = np.array(tails, ndmin=2)
    except ValueError as error:
        raise DscenError(f"`tails` must be {expected}; its rows differ in length.") from error
    if np.ndim(tails) == 0 or directions.dtype.kind not in "biuf":
        raise DscenError(f"`tails` must be {expected}; got {tails!r}.")
    if directions.shape[1:] != (panel.n_variables,) or not len(directions):
        raise DscenError(f"`tails` must be {expected}; got shape {np.shape(tails)}.")
    usable = np.isfinite(directions).all(axis=1) & directions.any(axis=1)
    if not usable.all():
        raise DscenError(
            f"Direction {usable.argmin()} of `tails` is all zero or not finite. Leave it out."
        )
    return directions.astype(np.float64)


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


def _columns(keep_extremes: Any, panel: Panel) -> tuple[int, ...]:
    if keep_extremes is None or isinstance(keep_extremes, bool | np.bool_):
        return tuple(range(panel.n_variables)) if keep_extremes else ()
    several = np.iterable(keep_extremes) and not isinstance(keep_extremes, str)
    names = [str(name) for name in (keep_extremes if several else [keep_extremes])]
    require_known(names, panel.variables, option="`keep_extremes`", owner="the panel")
    return tuple(sorted({panel.variables.index(name) for name in names}))
