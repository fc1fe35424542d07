"""The argument `start`: reading it, finding its rows in the panel, and counting those that stay."""

from collections.abc import Sequence
from dataclasses import replace
from os import PathLike
from typing import Any

import numpy as np

from dscen.engine import Runner
from dscen.engine.by_group import ByGroup
from dscen.engine.panel import Panel
from dscen.engine.panel.keys import group_name
from dscen.engine.passes import Scan
from dscen.engine.passes.groups import Group
from dscen.engine.passes.known_rows import KnownRows
from dscen.errors import DscenError, warn
from dscen.extraction.matching.chooser import Choice
from dscen.numerics.rows import Rows, places_of
from dscen.phrases import listing
from dscen.results.files import load
from dscen.results.pairing import pair
from dscen.results.scenarios import Scenarios
from dscen.sources.grouping import groups_named_by


def read_start(start: Any, panel: Panel) -> Scenarios:
    """Return the earlier scenarios' points and weights, with the variables in the panel's order."""
    if isinstance(start, str | PathLike):
        start = load(start)
    if not isinstance(start, Scenarios):
        raise DscenError(
            f"`start` must be earlier Scenarios, or their path; got {type(start).__name__}. "
            "Scenarios.from_pandas reads a table with a column `probability`."
        )
    pairing = pair(start, panel)
    if lacking := [name for name in panel.variables if name not in pairing.variables]:
        raise DscenError(
            f"`start` lacks the variables {listing(lacking)}, so its rows cannot be known by their "
            "values. Leave `start` out, or choose its variables with --variables (variables=)."
        )
    labels = start.labels
    if lacking := [name for name in groups_named_by(panel) if labels is None or name not in labels]:
        raise DscenError(
            f"`start` lacks the labels {listing(lacking)}, so the groups of its rows are not "
            "known. Start from scenarios that were extracted with the same `by`."
        )
    return Scenarios(
        points=pairing.points, weights=start.weights, variables=panel.variables, labels=labels
    )


def with_rows_of(start: Scenarios, runner: Runner, scan: Scan, choice: Choice) -> Choice:
    """Make the earlier rows candidates. Those that the pool lacks take one more read to find."""
    if not scan.whole:
        choice = with_found_rows(runner.read(KnownRows(start.points), "start"), scan, choice)
    warn_of_a_foreign_start(start, choice.candidates)
    return choice


def with_found_rows(found: Rows, scan: Scan, choice: Choice) -> Choice:
    """Add to the candidates those of these rows of the panel that they lack."""
    found = found[places_of(found.values, choice.candidates.values) < 0]
    return choice.with_candidates(found.weighing(found.weights / scan.total_weight))


def starts_of_groups(
    start: Scenarios, runner: Runner, groups: Sequence[Group]
) -> dict[int, tuple[Scenarios, Rows]]:
    """Give each group that has earlier scenarios, by its key, those and their rows in the panel."""
    parts = start.groups(groups_named_by(runner.panel))
    # A CSV file may have changed the type of a group's value, but not its text.
    named = {group_name(value): part for value, part in parts.items()}
    own = {g.key: named[name] for g in groups if (name := group_name(g.value)) in named}
    found = {group.key: group.scan.pool for group in groups if group.scan.whole}
    if unread := {key: KnownRows(part.points) for key, part in own.items() if key not in found}:
        found |= runner.read(ByGroup(unread), "start")
    if found:
        warn_of_a_foreign_start(start, Rows.joined(list(found.values())))
    return {key: (part, found[key]) for key, part in own.items()}


def warn_of_a_foreign_start(start: Scenarios, rows: Rows) -> None:
    if np.all(places_of(start.points, rows.values) < 0):
        warn(
            "The panel has no row of `start`, so each was replaced by its nearest one. Rows are "
            "known by their exact values: check that the file was not rounded."
        )


def with_carried_count(scenarios: Scenarios, start: Scenarios) -> Scenarios:
    """Count the earlier rows that are still among the scenarios."""
    n_carried = np.count_nonzero(places_of(start.points, scenarios.points) >= 0)
    return replace(scenarios, stats={**scenarios.stats, "n_carried": int(n_carried)})
