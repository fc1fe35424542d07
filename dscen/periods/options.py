"""The arguments of `typical_periods` and `segments`, read once and refused before the work."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dscen.arguments import whole_number
from dscen.engine.panel import Panel
from dscen.engine.panel.names import unique_names
from dscen.engine.schedulers import memory_here
from dscen.errors import DscenError
from dscen.extraction.arguments import extreme_columns
from dscen.numerics.arrays import Floats
from dscen.periods.timeline import Timeline, read_period
from dscen.sources.vectors import is_named, read_directions

_GIB = 2**30
_FITS_ANYWHERE = 2**28
"""Asking for the limit loads `distributed`, which a small job should not wait for."""
_BYTES_PER_DISTANCE = 12
"""The map's distances take four bytes each, and are held three times while they are gathered."""
_BYTES_PER_PAIR = 40
"""The search holds five matrices with an entry for each pair of candidates."""
_BYTES_PER_STEP = 1600
"""A step's losses, in single precision as they were read and in double for merging."""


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
    """Validate the arguments of `typical_periods`."""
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
        return stresses, tuple(_formula(one, panel.variables) for one in stresses)
    if len(stresses) != len(given):
        raise DscenError("Each name in `stress` must have one stress. Give each its own name.")
    return stresses, tuple(unique_names(stress))


def _is_several_factors(value: Any) -> bool:
    return np.iterable(value) and not isinstance(value, str)


def _formula(direction: Floats, variables: tuple[str, ...]) -> str:
    """Write a stress as a formula, such as "demand - 1.5 wind"."""
    terms = [
        f"{'-' if factor < 0 else '+'} {'' if abs(factor) == 1 else f'{abs(factor):g} '}{name}"
        for factor, name in zip(direction, variables, strict=True)
        if factor
    ]
    return " ".join(terms).removeprefix("+ ")


def kept_position(wanted: Any, timeline: Timeline) -> int:
    """Return the period that an entry of `keep` names: a position, or a date within it."""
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


def require_room_for_map(n_all: int, n_periods: int) -> None:
    """Refuse to map `n_all` periods onto `n_periods` if that cannot fit."""
    count = min(n_periods, n_all)
    for_candidates = _BYTES_PER_PAIR * min(2 * count, n_all) ** 2
    _require_memory(
        max(_BYTES_PER_DISTANCE * n_all * count, for_candidates),
        f"Choosing {count:,} of {n_all:,} periods, and mapping the others onto them,",
        "Ask for fewer (-n, n_periods), or for longer ones (--period, period=).",
    )


def require_room_for_segments(n_rows: int) -> None:
    """Refuse to merge so many steps if they cannot fit."""
    _require_memory(
        _BYTES_PER_STEP * n_rows,
        f"Merging {n_rows:,} steps into segments",
        "Cut the series into shorter ones, or use typical periods with `n_segments`.",
    )


def _require_memory(need: int, job: str, advice: str) -> None:
    if need > _FITS_ANYWHERE and need > (room := memory_here()):
        raise DscenError(
            f"{job} takes about {need / _GIB:,.1f} GiB, but only {room / _GIB:,.1f} GiB are "
            f"available.\n{advice}"
        )
