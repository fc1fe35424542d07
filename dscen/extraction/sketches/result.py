"""From a union of rows to the `Scenarios` that stand for all that went into it."""

import math
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dscen.errors import warn
from dscen.extraction.sketches.union import Union
from dscen.results.members import SKETCH
from dscen.results.scenarios import Scenarios


@dataclass
class Totals:
    """The account of the panels that were laid end to end. A count is `None` once it is unknown."""

    n_rows: int | None = 0
    n_dropped: int = 0
    n_positions: int | None = 0
    total_weight: float = 0.0
    has_positions: bool = True
    is_whole: bool = True
    exact_degree: int | None = None
    """The least of the parts', or `None` where the rows were the panels' own."""
    degree_in_groups: float = math.inf
    has_exact_shares: bool = True
    moment_error: float = 0.0
    """The largest of the parts'."""
    notes: list[str] = field(default_factory=list)
    sources: list[str] = field(default_factory=list)
    started: float = field(default_factory=time.perf_counter)

    def add_scenarios(self, scenarios: Scenarios, weight: float, path: str | None) -> None:
        steps = _reductions(scenarios.stats)
        first = steps[-1]
        self.n_rows = _sum_if_known(self.n_rows, first.get("n_rows"))
        self.n_positions = _sum_if_known(self.n_positions, first.get("n_positions"))
        self.n_dropped += first.get("n_dropped", 0)
        self.total_weight += weight
        self.has_positions &= scenarios.rows is not None and self.n_positions is not None
        self.is_whole &= all(step.get("is_whole") for step in steps)
        # The first release did not note the degree.
        degree = steps[0].get("exact_degree", 2 * (scenarios.order or 1) if scenarios.exact else 0)
        degree = min([degree, *(step.get("exact_degree", 0) for step in steps[1:])])
        self.exact_degree = degree if self.exact_degree is None else min(self.exact_degree, degree)
        for step in steps:
            self.has_exact_shares &= _has_exact_shares(step, steps[0].get("by") or ())
            in_groups = step.get("exact_degree_in_groups", 0)
            self.degree_in_groups = min(self.degree_in_groups, in_groups)
        self.moment_error = max(self.moment_error, scenarios.moment_error or 0.0)
        self.sources += [*scenarios.sources, *([path] if path else [])]


def _reductions(stats: Mapping[str, Any]) -> list[Mapping[str, Any]]:
    """List a set's `stats`, and those of each set that it was reduced from, back to the first."""
    return [stats, *_reductions(stats["origin"])] if "origin" in stats else [stats]


def _has_exact_shares(stats: Mapping[str, Any], by: Sequence[str]) -> bool:
    if stats.get("equal_weights") or stats.get("close_shares"):
        return False
    may_be_the_sketchs = stats.get("from_sketch") and not stats.get("exact_degree_in_groups")
    return set(by) <= set(stats.get("by") or ()) and not may_be_the_sketchs


def _sum_if_known(total: int | None, count: int | None) -> int | None:
    return None if total is None or not count else total + count


def sketch_of_union(union: Union, totals: Totals, **stats: Any) -> Scenarios:
    """Thin the union for the last time, and say what is exact in the result."""
    piece, order = union.result(), union.thinning.order
    degree = union.mismatch.exact_degree
    if degree < union.promised_degree:
        warn_of_missed_moments(union.mismatch.worst)
    is_guaranteed = degree < union.promised_degree or degree == 2 * order
    notes = totals.notes + notes_on_degree(union.promised_degree, order)
    if totals.exact_degree is not None and totals.exact_degree < degree:
        degree, is_guaranteed = totals.exact_degree, False
        notes.append(
            f"A part is not known to be exact above degree {degree}, so the merge is not either."
        )
    if union.by:
        stats["by"], stats["n_groups"] = list(union.by), len(np.unique(piece.groups))
        stats["exact_degree_in_groups"] = min(union.degree_in_groups, totals.degree_in_groups)
        if not totals.has_exact_shares:
            # A group then mixes its parts in other proportions than the panels do.
            stats |= {"close_shares": True, "exact_degree_in_groups": 0}
    counts = {"n_rows": totals.n_rows, "n_positions": totals.n_positions}
    stats |= {key: count for key, count in counts.items() if count is not None}
    stats |= {
        "n_dropped": totals.n_dropped,
        "total_weight": totals.total_weight,
        "exact_degree": degree,
        "exact_guaranteed": is_guaranteed,
        "is_whole": totals.is_whole and union.is_whole,
        "seconds": {"total": time.perf_counter() - totals.started},
        "notes": notes,
    }
    return Scenarios(
        points=piece.rows.values,
        weights=piece.rows.weights / piece.rows.weights.sum(),
        rows=piece.rows.positions if totals.has_positions else None,
        variables=union.variables,
        labels=piece.labels,
        order=order,
        method=SKETCH,
        moment_error=totals.moment_error + union.mismatch.error,
        exact=degree >= 2 * order,
        stats={"passes": 0, "resumed": False} | stats,
        sources=tuple(dict.fromkeys(totals.sources)),
    )


def notes_on_degree(degree: int, order: int) -> list[str]:
    """Say so if the size or the width lets a sketch hold less than its order asks for."""
    if degree == 2 * order:
        return []
    held = {0: "no moment", 1: "only the mean"}.get(
        degree, f"only the moments up to degree {degree}"
    )
    return [f"At this size and width, the sketch holds {held} exactly. The others are close."]


def warn_of_missed_moments(gap: float) -> None:
    warn(
        f"The sketch misses moments that it should hold, by up to {gap:.1e}. No row lowers the "
        "error further in floating point: lower the order, or transform the most heavy-tailed "
        "variables."
    )
