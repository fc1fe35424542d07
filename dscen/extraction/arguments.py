"""The options of `extract`, gathered and validated once."""

import numbers
from collections.abc import Callable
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
from dscen.extraction.options import Options, find_method
from dscen.extraction.starting import read_start
from dscen.measures.losses import Losses, read_loss
from dscen.numerics.arrays import Floats, Integers
from dscen.sources.vectors import read_directions


def read_options(
    panel: Panel,
    order: int = 1,
    *,
    method: str = "omp",
    n_scenarios: Any = None,
    tails: Any = True,
    seed: int = 0,
    keep: Any = None,
    keep_extremes: Any = False,
    features: Callable[[Floats], Floats] | None = None,
    basis: str = "full",
    tol: float | None = None,
    levels: Any = None,
    loss: Any = None,
    start: Any = None,
    equal_weights: bool = False,
) -> Options:
    """Validate the arguments of `extract` against the panel's metadata."""
    one_of("method", method, tuple(METHODS))
    one_of("basis", basis, ("full", "sample"))
    if features is not None and not callable(features):
        raise DscenError("`features` must be a function from an (n, d) array to an (n, k) array.")
    if tol is not None and not (isinstance(tol, numbers.Real) and 0 <= tol < 1):
        raise DscenError(f"`tol` is a relative error, at least 0 and below 1; got {tol!r}.")
    if not isinstance(equal_weights, bool | np.bool_):
        raise DscenError(f"`equal_weights` must be True or False; got {equal_weights!r}.")
    switch = isinstance(tails, bool | np.bool_)
    by = panel.by
    total, group_counts = read_counts(n_scenarios, by)
    options = Options(
        order=whole_number("order", order, 1),
        method=method,
        n_scenarios=total,
        by=by,
        group_counts=group_counts,
        tails=bool(tails) if switch else True,
        directions=None if switch else read_directions(tails, panel),
        seed=whole_number("seed", seed, 0),
        keep=_positions(keep, panel),
        keep_extremes=extreme_columns(keep_extremes, panel),
        features=features,
        basis=basis,
        tol=Options.tol if tol is None else float(tol),
        given_levels=() if levels is None else _levels(levels),
        loss=None if loss is None else _losses(loss, panel),
        start=None if start is None else read_start(start, panel),
        equal_weights=bool(equal_weights),
    )
    if levels is not None and loss is None and not options.tails:
        raise DscenError(
            "`levels` says which tails to keep, but tails=False (--no-tails) keeps none. Leave one "
            "of them out, or give a `loss` whose tails are to be kept."
        )
    if start is not None and equal_weights:
        raise DscenError("`start` cannot go with `equal_weights`. Leave one of them out.")
    given = {
        "by": bool(by),
        "n_scenarios": n_scenarios is not None,
        "tails": options.directions is not None or not options.tails,
        "keep": bool(options.keep),
        "keep_extremes": bool(options.keep_extremes),
        "features": features is not None,
        "basis": basis != "full",
        "tol": tol is not None,
        "levels": levels is not None,
        "loss": loss is not None,
        "start": start is not None,
        "equal_weights": options.equal_weights,
    }
    for name, is_given in given.items():
        if is_given:
            _require_honoured(method, name)
    find_method(method).validate(panel, options)
    return options


def _require_honoured(method: str, name: str) -> None:
    if name not in find_method(method).honours:
        able = " or ".join(f'"{other}"' for other in METHODS if name in find_method(other).honours)
        raise DscenError(
            f'The method "{method}" cannot honour `{name}`. Leave it out, or use the method {able}.'
        )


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


def _losses(loss: Any, panel: Panel) -> Losses:
    """Read `loss`. A function is tried on a few rows now, rather than fail after a long pass."""

    def some_rows() -> Floats:
        return first_rows(Runner(panel), 256).values

    return read_loss(loss, panel.variables, some_rows)


def _positions(keep: Any, panel: Panel) -> tuple[int, ...]:
    if keep is None:
        return ()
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
