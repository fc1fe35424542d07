"""The options of `typical_periods`, validated once."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dscen.arguments import whole_number
from dscen.engine.panel import Panel
from dscen.engine.panel.names import unique_names
from dscen.errors import DscenError
from dscen.extraction.arguments import extreme_columns
from dscen.numerics.arrays import Floats
from dscen.periods.timeline import Timeline, read_period
from dscen.sources.vectors import is_named, read_directions


@dataclass(frozen=True)
class Options:
    n_periods: int
    period: int | pd.Timedelta
    stresses: Floats
    """(k, series), in the panel's units."""
    stress_names: tuple[str, ...]
    keep: tuple[Any, ...]
    keep_extremes: tuple[int, ...]
    """Columns."""
    seed: int
    n_segments: int | None


def read_options(
    panel: Panel,
    n_periods: Any,
    period: Any,
    stress: Any,
    keep: Any,
    keep_extremes: Any,
    seed: Any,
    n_segments: Any = None,
) -> Options:
    refuse_row_weights(panel)
    if keep is None:
        keep = ()
    elif isinstance(keep, str) or not np.iterable(keep):
        keep = (keep,)
    return Options(
        whole_number("n_periods", n_periods, 1),
        read_period(period),
        *_stresses(stress, panel),
        tuple(keep),
        extreme_columns(keep_extremes, panel),
        whole_number("seed", seed, 0),
        None if n_segments is None else whole_number("n_segments", n_segments, 1),
    )


def read_segment_options(panel: Panel, n_segments: Any, stress: Any, seed: Any) -> Options:
    """Read the options for the whole series as a single period."""
    count = whole_number("n_segments", n_segments, 1)
    return read_options(panel, 1, panel.n_rows, stress, None, False, seed, count)


def refuse_unknown(function: str, unknown: Mapping[str, Any]) -> None:
    if unknown:
        raise DscenError(
            f"`{function}` has no argument `{next(iter(unknown))}`. Options on how to read "
            "the rows, such as `variables`, `index` and `missing`, belong to the panel: "
            f"dscen.{function}(dscen.open_panel(source, ...), ...)."
        )


def refuse_row_weights(panel: Panel) -> None:
    if panel.source.weighted:
        raise DscenError(
            "The panel has row weights, but each step of a time series counts the same. "
            "Open it without `row_weights` (--row-weights)."
        )


def _stresses(stress: Any, panel: Panel) -> tuple[Floats, tuple[str, ...]]:
    """Return the stresses and their names. One that has no name is called by its formula."""
    has_names = isinstance(stress, Mapping) and any(map(_is_several_factors, stress.values()))
    if has_names:
        given = list(stress.values())
    elif isinstance(stress, list | tuple) and (not stress or any(map(is_named, stress))):
        given = list(stress)
    else:
        given = [] if stress is None else [stress]
    others = "a dict of a factor for each series, a list or a dict of such dicts"
    found = [read_directions(one, panel, "`stress`", others) for one in given]
    stresses = np.vstack([np.empty((0, panel.n_variables)), *found])
    if not has_names:
        return stresses, tuple(stress_name(one, panel.variables) for one in stresses)
    if len(stresses) != len(given):
        raise DscenError("Each name in `stress` must have one stress. Give each its own name.")
    return stresses, tuple(unique_names(stress))


def _is_several_factors(value: Any) -> bool:
    return np.iterable(value) and not isinstance(value, str)


def stress_name(direction: Floats, variables: tuple[str, ...]) -> str:
    """As a formula, such as "demand - 1.5 wind"."""
    terms = [
        f"{'-' if factor < 0 else '+'} {'' if abs(factor) == 1 else f'{abs(factor):g} '}{name}"
        for factor, name in zip(direction, variables, strict=True)
        if factor
    ]
    return " ".join(terms).removeprefix("+ ")


def kept_position(wanted: Any, timeline: Timeline) -> int:
    """The period that an entry of `keep` names: a position, or a date within it."""
    if isinstance(wanted, int | np.integer) and not isinstance(wanted, bool):
        if not 0 <= wanted < len(timeline):
            raise DscenError(
                f"`keep` asks for period {wanted}, but positions run from 0 to "
                f'{len(timeline) - 1}. Write a date as text, such as "2019-01-24".'
            )
        return int(wanted)
    if timeline.axis is None:
        raise DscenError(
            f"`keep` has {wanted!r}, but the panel has no usable dates. Give positions, from 0."
        )
    # Pandas would take a float for nanoseconds, and guess the order of day and month.
    is_dated = (
        wanted.strip()[:4].isdecimal() if isinstance(wanted, str) else not np.isscalar(wanted)
    )
    try:
        if not (is_dated or isinstance(wanted, np.datetime64)):
            raise ValueError(wanted)
        position = timeline.period_at(wanted)
    except (ValueError, TypeError, AttributeError):
        raise DscenError(
            f"`keep` has {wanted!r}, which is neither a position nor a date such as "
            '"2019-01-24", with the year first.'
        ) from None
    if position is None:
        first, last = timeline.starts(np.array([0, len(timeline) - 1]))
        raise DscenError(
            f"`keep` asks for {wanted}, which is in none of the panel's periods. "
            f"The first starts at {first}, and the last at {last}."
        )
    return position
