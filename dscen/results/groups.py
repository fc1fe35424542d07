"""Splitting scenarios into those of each group."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from dscen.engine.panel import Panel
from dscen.engine.panel.keys import group_values, places_of_values
from dscen.errors import DscenError
from dscen.numerics.arrays import Integers
from dscen.sources.grouping import label_names, with_groups
from dscen.sources.opening import open_rows

if TYPE_CHECKING:
    from dscen.results.scenarios import Scenarios

_ZERO = "\0zero"


def places_in_groups(scenarios: "Scenarios", by: Any) -> dict[Any, Integers]:
    """Map each group's value to the places of its scenarios, in the order of the values."""
    names = label_names(scenarios.stats.get("by") if by is None else by)
    if not names:
        raise DscenError(
            "These scenarios do not say how they are grouped: they were extracted without `by`, or "
            'saved as CSV. Name the labels, as in groups("product").'
        )
    return places_of_values(group_values(_labels(scenarios, names)))


def split(scenarios: "Scenarios", by: Any) -> dict[Any, "Scenarios"]:
    """Return each group's own scenarios, whose `stats` hold its share."""
    labels, stats = scenarios.labels, scenarios.stats
    is_as_made = "by" in stats and (by is None or list(label_names(by)) == stats["by"])
    facts = {}
    if is_as_made and "exact_degree_in_groups" in stats:
        facts["exact_degree"] = stats["exact_degree_in_groups"]
    is_exact = facts.get("exact_degree") == 2 * (scenarios.order or 1)
    found = {}
    for value, places in places_in_groups(scenarios, by).items():
        share = float(scenarios.weights[places].sum())
        found[value] = type(scenarios)(
            points=scenarios.points[places],
            weights=scenarios.weights[places] / share,
            rows=None if scenarios.rows is None else scenarios.rows[places],
            variables=scenarios.variables,
            labels=None if labels is None else labels.iloc[places],
            order=scenarios.order,
            method=scenarios.method,
            exact=True if is_exact else None,
            stats=facts | {"share": share},
            sources=scenarios.sources,
        )
    return found


def _labels(scenarios: "Scenarios", names: tuple[str, ...]) -> pd.DataFrame:
    table = (
        pd.DataFrame(index=range(len(scenarios))) if scenarios.labels is None else scenarios.labels
    )
    if set(names) <= set(table.columns):
        return table[list(names)]
    # A variable, or a part of a time label, is found as it is in a panel.
    points = pd.DataFrame(scenarios.points, columns=list(scenarios.variables))
    table = pd.concat([table, points], axis=1).assign(**{_ZERO: 0.0})
    source = open_rows(table, variables=[_ZERO]).source
    own = source.column_names[:-1]
    panel = Panel(
        source.described(name="the table of scenarios", label_names=own, column_names=own)
    )
    return with_groups(panel, names).source.fetch(np.arange(len(table)), names)
