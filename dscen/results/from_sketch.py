"""Restating scenarios that were chosen from a sketch, so that they speak of the original panel."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from dscen.engine.panel import Panel, Sketched
from dscen.errors import warn
from dscen.results.scenarios import Scenarios

_OF_THE_PANEL = (
    "n_rows", "n_dropped", "n_positions", "total_weight", "name", "file_name", "n_parts", "parts",
    "origin",
)  # fmt: skip
_OF_THE_ORIGIN = (
    "n_rows", "n_dropped", "exact_degree", "by", "exact_degree_in_groups", "equal_weights",
    "close_shares", "from_sketch", "origin",
)  # fmt: skip


def for_original_panel(
    scenarios: Scenarios, panel: Panel, *, kept_extremes: bool = False
) -> Scenarios:
    """Give the panel's positions and totals, and call exact only what the sketch held exactly.

    It warns of whatever is true of the sketch alone. Any other result is a panel in its own right,
    and what `merge` must know of it is noted as the "origin".
    """
    if panel.result_stats is None:
        return scenarios
    if (sketched := panel.sketched) is None:
        return replace(scenarios, stats=_with_origin(scenarios.stats, panel.result_stats))
    stats = {key: value for key, value in scenarios.stats.items() if key not in _OF_THE_PANEL}
    stats |= {key: sketched.stats[key] for key in _OF_THE_PANEL if key in sketched.stats}
    stats["from_sketch"] = True
    exact, notes = scenarios.exact, list(stats.get("notes", ()))
    lacking = _limit_groups(stats, sketched)
    if not sketched.is_whole:
        notes.append(sketched.note)
        if not sketched.holds_degree(2 * (scenarios.order or 1)):
            exact = False
        if "is_whole" in stats:
            stats["is_whole"] = False
        if not sketched.holds_degree(stats.get("exact_degree", 0)):
            stats["exact_degree"] = degree = sketched.stats.get("exact_degree", 0)
            lacking.append(f"the moments above degree {degree}")
        if stats.get("exact_features"):
            exact = stats["exact_features"] = False
            lacking.append("the features' means")
        if kept_extremes:
            lacking.append("the minima and maxima")
    if lacking:
        stats["exact_guaranteed"] = False
        notes.append(note_on_lacking(lacking))
        warn(notes[-1])
    rows = scenarios.rows
    if rows is not None:
        rows = None if sketched.positions is None else sketched.positions[rows]
    return replace(scenarios, rows=rows, exact=exact, stats=stats | {"notes": notes})


def _with_origin(own: Mapping[str, Any], origin: Mapping[str, Any]) -> dict[str, Any]:
    """Weigh a set that was reduced again as the first one's panel, and not as its probabilities."""
    stats = {**own, "origin": {key: origin[key] for key in _OF_THE_ORIGIN if key in origin}}
    share = stats.pop("total_weight", 1.0)
    if "total_weight" in origin:
        stats["total_weight"] = origin["total_weight"] * (share if own.get("n_dropped") else 1.0)
    return stats


def note_on_lacking(lacking: Sequence[str]) -> str:
    """Say that these figures, which a sketch does not hold, may not be the panel's."""
    return (
        f"The sketch does not hold {' or '.join(lacking)} of its panel, so those are the sketch's "
        "alone. For the panel's own, use the panel itself, or a sketch of a higher order or by "
        "these groups."
    )


def _limit_groups(stats: dict[str, Any], sketched: Sketched) -> list[str]:
    """The sketch's own groups are unions of rows that it holds, and so is any union of them."""
    if not stats.get("by"):
        return []
    if sketched.is_whole and sketched.n_rows == sketched.stats.get("n_rows"):
        return []
    are_held = set(stats["by"]) <= set(sketched.stats.get("by") or ())
    degree = sketched.stats.get("exact_degree_in_groups", 0) if are_held else 0
    if are_held and stats["exact_degree_in_groups"] <= degree:
        return []
    stats["exact_degree_in_groups"] = min(stats["exact_degree_in_groups"], degree)
    return [f"the moments above degree {degree} in groups" if are_held else "these groups"]
