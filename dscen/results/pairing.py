"""Finding scenarios in a panel: their variables by name, rows by position and groups by label."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dscen.engine.panel import Panel, Source
from dscen.engine.panel.keys import group_values, places_of_values
from dscen.errors import DscenError
from dscen.numerics.arrays import Floats, Integers
from dscen.numerics.rows import Rows
from dscen.phrases import listing
from dscen.results.label_text import label_cells
from dscen.results.members import Members, label_table
from dscen.results.opening import as_panel, open_panel
from dscen.sources.grouping import label_names, with_groups
from dscen.sources.opening import open_rows

# Spreadsheets, and some CSV readers, keep only 15 digits.
_SAME_VALUE = 1e-14
_ZERO = "\0zero"


@dataclass(frozen=True)
class Pairing:
    """Scenarios and a panel with the same variables, in the same order."""

    scenarios: Members
    panel: Panel
    columns: Integers
    """The panel's variables that the scenarios have, ascending."""
    points: Floats
    """The scenarios' points, in those variables."""
    notes: tuple[str, ...]

    @property
    def variables(self) -> tuple[str, ...]:
        names = self.panel.variables
        return tuple(names[j] for j in self.columns)

    @property
    def is_reordered(self) -> bool:
        """Whether the scenarios have their variables in another order than the panel."""
        own = self.scenarios.variables
        return set(own) == set(self.variables) and own != self.variables

    @property
    def places(self) -> Integers | None:
        """Where passes find the scenarios' rows. It is `None` without rows, or if a sketch lacks
        some."""
        rows, sketched = self.scenarios.rows, self.panel.sketched
        if rows is None or sketched is None:
            return rows
        places = sketched.places_of(rows)
        return None if (places < 0).any() else places

    def foreign_rows(self, fetched: Rows) -> Integers | None:
        """Return the positions at which the panel does not have the scenarios' points."""
        rows, wanted = self.scenarios.rows, self.places
        if rows is None or wanted is None:
            return None
        if len(fetched) == 0:
            return rows
        places = np.searchsorted(fetched.positions, wanted).clip(max=len(fetched) - 1)
        same = np.isclose(self.points, fetched.values[places], rtol=_SAME_VALUE, atol=0)
        return rows[~same.all(axis=1) | (fetched.positions[places] != wanted)]


def pair(scenarios: Members, source: Any) -> Pairing:
    """Find the scenarios' variables in a panel, or in a source that is opened for them."""
    panel = source if isinstance(source, Panel) else open_for(scenarios, source)
    own, theirs = scenarios.variables, panel.variables
    places = {name: j for j, name in enumerate(theirs)}
    absent = [name for name in own if name not in places]
    if len(absent) == len(own) == len(theirs) and (_is_nameless(own) or _is_nameless(theirs)):
        note = "The variables have names on one side only, and were paired by position."
        return Pairing(scenarios, panel, np.arange(len(own)), scenarios.points, (note,))
    if absent:
        raise DscenError(
            f"The scenarios have variables that {panel.source.name} lacks: {listing(absent)}. "
            f"Its variables are {listing(theirs)}.\nGive the panel that the scenarios stand for, "
            'or rename them. In a table of scenarios, labels go in front of "probability".'
        )
    columns = np.array([places[name] for name in own])
    order = np.argsort(columns)
    left_out = [theirs[j] for j in np.setdiff1d(np.arange(len(theirs)), columns)]
    left_out += [name for name in _numeric_labels(scenarios, panel) if name not in left_out]
    note = f"The scenarios lack these variables, which were not checked: {listing(left_out)}."
    notes = (note,) if left_out else ()
    return Pairing(scenarios, panel, columns[order], scenarios.points[:, order], notes)


def _numeric_labels(scenarios: Members, panel: Panel) -> list[str]:
    """List the scenarios' labels that look like variables, and that the panel lacks as labels."""
    names = map(str, label_table(scenarios).select_dtypes("floating").columns)
    return [name for name in names if name and name not in panel.source.label_names]


def open_for(scenarios: Members, source: Any, **options: Any) -> Panel:
    """Open only the scenarios' variables, so that gaps in other columns do not matter."""
    try:
        return open_panel(source, variables=scenarios.variables, **options)
    except OSError:
        raise
    except DscenError:
        pass  # Either the source is at fault, and fails again, or `pair` explains the names.
    return open_panel(source, **options)


def _is_nameless(names: tuple[str, ...]) -> bool:
    """Tell whether these are the names that an array's or a bare DataFrame's columns get."""
    return all(name in (f"x{j}", str(j)) for j, name in enumerate(names))


def fetch_rows(
    scenarios: Members, panel: Any, variables: str | Sequence[str] | None
) -> pd.DataFrame:
    """Read the panel at the scenarios' rows, unless it has changed there."""
    rows = scenarios.rows
    if rows is None:
        raise DscenError(
            "These scenarios are new points, not rows of a panel, so there is nothing to fetch. "
            'Extract with a method that picks rows, such as "omp".'
        )
    panel = as_panel(panel)
    if sketched := panel.sketched:
        rows = sketched.places_of(rows)
        if (rows < 0).any():
            raise DscenError(
                f"{panel.source.name} is a sketch that lacks some of the scenarios' rows. "
                "Fetch them from the panel itself."
            )
    if rows[-1] >= panel.n_rows:
        raise DscenError(
            f"The scenarios reach row {rows[-1]:,}, but {panel.source.name} has only "
            f"{panel.n_rows:,} rows. Pass the panel that they came from, opened in the same way."
        )
    if change := _change_in(panel.source, scenarios, rows):
        raise DscenError(
            f"{panel.source.name} has changed since the scenarios were made: {change}. Rows are "
            "found by position, so the wrong ones would be fetched.\nPass the panel as it was, "
            "opened in the same way, or join the tables on the scenarios' labels."
        )
    fetched = panel.source.fetch(rows, [variables] if isinstance(variables, str) else variables)
    return fetched.reset_index(drop=True)


def _change_in(source: Source, scenarios: Members, rows: Integers) -> str | None:
    """Say what shows that these rows of the source are not the scenarios' own."""
    own = label_table(scenarios)
    labels = {name: column for name, column in source.labels(rows).items() if name in own}
    for name, column in labels.items():
        # Files do not all tell empty text from a missing label.
        cells = zip(label_cells(column), label_cells(own[name]), strict=True)
        if any((theirs or "") != (ours or "") for theirs, ours in cells):
            return f"it has other values of {name!r} at their rows"
    shared = sorted(set(source.variables).intersection(scenarios.variables))
    for name, column in source.fetch(rows, shared).items() if shared else ():
        values = column.to_numpy(np.float64, na_value=np.nan)
        if not np.allclose(values, scenarios.points[:, scenarios.variables.index(name)], atol=0):
            return f"it has other values of {name!r} at their rows"
    # A panel may grow at its end, but only a column that both have can show that it did just that.
    now = int(source.bounds[-1])
    then = scenarios.stats.get("n_positions", now)
    if now != then and not (labels or shared):
        return f"it has {now:,} rows, and had {then:,}"
    return None


def places_in_groups(scenarios: Members, by: Any) -> dict[Any, Integers]:
    """Map each group's value to the places of its scenarios, in the order of the values."""
    names = label_names(scenarios.stats.get("by") if by is None else by)
    if not names:
        raise DscenError(
            "These scenarios do not say how they are grouped, so extract them with `by`. If you "
            'did, a CSV file has lost it. Name the labels again, as in groups("product").'
        )
    return places_of_values(group_values(_group_labels(scenarios, names)))


def _group_labels(scenarios: Members, names: tuple[str, ...]) -> pd.DataFrame:
    table = label_table(scenarios)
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
