"""The argument `start`: reading it, finding its rows in the panel, and counting those that stay."""

from dataclasses import replace
from os import PathLike
from typing import Any

import numpy as np

from dscen.engine import Runner
from dscen.errors import DscenError, warn
from dscen.matching.chooser import Choice
from dscen.numerics.rows import places_of
from dscen.panel import Panel
from dscen.passes import Scan
from dscen.passes.known_rows import KnownRows
from dscen.phrases import listing
from dscen.results.files import load
from dscen.results.pairing import pair
from dscen.results.scenarios import Scenarios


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
    return Scenarios(points=pairing.points, weights=start.weights)


def with_rows_of(start: Scenarios, runner: Runner, scan: Scan, choice: Choice) -> Choice:
    """Make the earlier rows candidates. Those that the pool lacks take one more read to find."""
    if not scan.whole:
        found = runner.read(KnownRows(start.points), "start")
        found = found[places_of(found.values, choice.candidates.values) < 0]
        choice = choice.with_candidates(found.weighing(found.weights / scan.total_weight))
    if np.all(places_of(start.points, choice.candidates.values) < 0):
        warn(
            "The panel has no row of `start`, so each was replaced by its nearest one. Rows are "
            "known by their exact values: check that the file was not rounded."
        )
    return choice


def with_carried_count(scenarios: Scenarios, start: Scenarios) -> Scenarios:
    """Count the earlier rows that are still among the scenarios."""
    n_carried = np.count_nonzero(places_of(start.points, scenarios.points) >= 0)
    return replace(scenarios, stats={**scenarios.stats, "n_carried": int(n_carried)})
