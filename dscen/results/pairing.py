"""Finding scenarios in a panel: their variables by name, and their rows by position."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dscen.engine.panel import Panel, Source
from dscen.errors import DscenError, warn
from dscen.numerics.arrays import Floats, Integers
from dscen.numerics.rows import Rows
from dscen.phrases import listing
from dscen.results.formats.label_text import label_cells
from dscen.results.opening import as_panel, open_panel
from dscen.results.scenarios import Scenarios

# Spreadsheets, and some CSV readers, keep only 15 digits.
_SAME_VALUE = 1e-14


@dataclass(frozen=True)
class Pairing:
    """Scenarios and a panel with the same variables, in the same order."""

    scenarios: Scenarios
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
        """Whether the user listed the variables in another order than they have here."""
        own = self.scenarios.variables
        return self.panel.reordered or (set(own) == set(self.variables) and own != self.variables)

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


def pair(scenarios: Scenarios, source: Any) -> Pairing:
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


def _numeric_labels(scenarios: Scenarios, panel: Panel) -> list[str]:
    """List the scenarios' labels that look like variables, and that the panel lacks as labels."""
    labels = pd.DataFrame() if scenarios.labels is None else scenarios.labels
    names = map(str, labels.select_dtypes("floating").columns)
    return [name for name in names if name and name not in panel.source.label_names]


def open_for(scenarios: Scenarios, source: Any, **options: Any) -> Panel:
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
    scenarios: Scenarios, panel: Any, variables: str | Sequence[str] | None
) -> pd.DataFrame:
    """Read the panel at the scenarios' rows, and warn if it seems to have changed."""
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
    fetched = panel.source.fetch(rows, [variables] if isinstance(variables, str) else variables)
    if name := _first_difference(scenarios, panel.source, rows):
        warn(
            f"{panel.source.name} has other values of {name!r} at these rows than the scenarios. "
            "Rows are found by position: if the panel has been sorted, cut or extended since, "
            "the wrong ones were fetched."
        )
    return fetched.reset_index(drop=True)


def _first_difference(scenarios: Scenarios, source: Source, rows: Integers) -> str | None:
    own = scenarios.labels
    for name, column in source.labels(rows).items():
        if own is not None and name in own and label_cells(column) != label_cells(own[name]):
            return str(name)
    shared = set(source.variables).intersection(scenarios.variables)
    if not shared:
        return None
    for name, column in source.fetch(rows, sorted(shared)).items():
        values = column.to_numpy(np.float64, na_value=np.nan)
        if not np.allclose(values, scenarios.points[:, scenarios.variables.index(name)], atol=0):
            return str(name)
    return None
