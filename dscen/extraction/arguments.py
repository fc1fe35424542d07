"""The options of `extract`, gathered and validated once."""

import numbers
from dataclasses import replace
from typing import Any

import numpy as np

from dscen.arguments import one_of, whole_number
from dscen.engine import Runner
from dscen.engine.panel import Panel, Sketched
from dscen.engine.panel.names import require_known
from dscen.engine.passes.summaries import first_rows
from dscen.errors import DscenError
from dscen.extraction import METHODS
from dscen.extraction.group_counts import read_counts
from dscen.extraction.options import Options, find_method, require_count
from dscen.extraction.starting import read_start
from dscen.measures.losses import allocated, read_loss
from dscen.numerics.arrays import Integers
from dscen.sources.vectors import read_directions


def read_options(
    panel: Panel, order: int = 1, *, method: str = "omp", allocate: bool = False, **arguments: Any
) -> Options:
    """Validate the arguments of `extract` against the panel's metadata."""
    one_of("method", method, tuple(METHODS))
    options = Options(order=whole_number("order", order, 1), method=method)
    for name, value in {"by": panel.by, **arguments}.items():
        fields = _fields_for(name, value, panel)
        is_default = Options(**fields).describe() == Options().describe()
        if not (is_default or name == "seed" or find_method(method).honours(name)):
            able = " or ".join(f'"{one}"' for one in METHODS if find_method(one).honours(name))
            raise DscenError(
                f'The method "{method}" cannot honour `{name}`. '
                f"Leave it out, or use the method {able}."
            )
        options = replace(options, **fields)
    if allocate:
        options = replace(options, loss=allocated(options.loss, panel.variables))
    if options.given_levels and options.loss is None and not options.tails:
        raise DscenError(
            "`levels` says which tails to keep, but tails=False (--no-tails) keeps none. Leave one "
            "of them out, or give a `loss` whose tails are to be kept."
        )
    if options.start is not None and options.equal_weights:
        raise DscenError("`start` cannot go with `equal_weights`. Leave one of them out.")
    if method == "covariance" and options.order != 1:
        raise DscenError(
            f'The method "covariance" matches the mean and covariance only, which is order 1. '
            f'For order {options.order}, use the method "omp".'
        )
    # Only the scan can count extremes, features and groups, and the same check follows it.
    if options.equal_weights or not (options.keep_extremes or options.features or options.by):
        require_count(options, panel.n_rows, len(options.keep))
    return options


def _fields_for(name: str, value: Any, panel: Panel) -> dict[str, Any]:
    """Read one argument, as the fields of `Options` that it sets."""
    match name, value:
        case (("keep" | "features" | "tol" | "levels" | "loss" | "start"), None):
            return {}
        case (("tails" | "equal_weights"), (bool() | np.bool_())):
            return {name: bool(value)}
        case "equal_weights", _:
            raise DscenError(f"`equal_weights` must be True or False; got {value!r}.")
        case "tails", _:
            return {"directions": read_directions(value, panel)}
        case "n_scenarios", _:
            total, counts = read_counts(value, panel.by)
            return {name: total, "group_counts": counts}
        case "levels", _:
            return {"given_levels": _levels(value)}
        case "features", _ if not callable(value):
            raise DscenError("`features` must be a function from (n, d) rows to (n, k) values.")
        case "tol", _ if not (isinstance(value, numbers.Real) and 0 <= float(value) < 1):
            raise DscenError(f"`tol` is a relative error, at least 0 and below 1; got {value!r}.")
        case "tol", _:
            value = float(value)
        case "seed", _:
            value = whole_number(name, value, 0)
        case "basis", _:
            one_of(name, value, ("full", "sample"))
        case "keep", _:
            value = _positions(value, panel)
        case "keep_extremes", _:
            value = extreme_columns(value, panel)
        case "loss", _:
            # A function is tried on a few rows now, rather than fail after a long pass.
            value = read_loss(value, panel.variables, lambda: first_rows(Runner(panel), 256).values)
        case "start", _:
            value = read_start(value, panel)
    return {name: value}


def _levels(levels: Any) -> tuple[float, ...]:
    several = np.iterable(levels) and not isinstance(levels, str)
    given = list(levels) if several else [levels]
    if not given or not all(
        isinstance(x, numbers.Real) and 0.5 <= float(x) <= 0.99999 for x in given
    ):
        raise DscenError(
            f"`levels` must list probabilities from 0.5 to 0.99999, such as 0.995; got {levels!r}. "
            "For the other end of a distribution, give a `loss` with the opposite sign."
        )
    return tuple(sorted({float(level) for level in given}))


def _positions(keep: Any, panel: Panel) -> tuple[int, ...]:
    positions = np.atleast_1d(sorted(keep) if isinstance(keep, set | frozenset) else keep)
    if positions.size and (positions.ndim != 1 or positions.dtype.kind not in "iu"):
        raise DscenError(
            f"`keep` must list row positions as whole numbers, counting from 0; got "
            f"{positions.dtype} values. For dates, pass numpy.flatnonzero(dates.isin(wanted))."
        )
    if panel.sketched:
        return _places_in_sketch(positions.astype(np.int64), panel.sketched)
    outside = positions[(positions < 0) | (positions >= panel.n_rows)]
    if outside.size:
        raise DscenError(
            f"`keep` asks for row {outside[0]}, but positions run from 0 to {panel.n_rows - 1}. "
            "It takes positions, not dates or other labels."
        )
    return tuple(np.unique(positions).tolist())


def _places_in_sketch(positions: Integers, sketched: Sketched) -> tuple[int, ...]:
    places = sketched.places_of(positions)
    if (places < 0).any():
        raise DscenError(
            f"`keep` asks for row {positions[places < 0][0]} of the panel, which the sketch does "
            "not have. Choose among the sketch's `rows`, or extract from the panel itself."
        )
    return tuple(np.unique(places).tolist())


def extreme_columns(keep_extremes: Any, panel: Panel) -> tuple[int, ...]:
    if keep_extremes is None or isinstance(keep_extremes, bool | np.bool_):
        return tuple(range(panel.n_variables)) if keep_extremes else ()
    several = np.iterable(keep_extremes) and not isinstance(keep_extremes, str)
    names = [str(name) for name in (keep_extremes if several else [keep_extremes])]
    require_known(names, panel.variables, option="`keep_extremes`", owner="the panel")
    return tuple(sorted({panel.variables.index(name) for name in names}))
