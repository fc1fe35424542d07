"""Reading more of a panel at the scenarios' rows."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from dscen.arrays import Integers
from dscen.errors import DscenError, warn
from dscen.panel import Source
from dscen.readers.opening import as_panel
from dscen.results.label_text import label_cells
from dscen.results.scenarios import Scenarios


def fetch_rows(
    scenarios: Scenarios, panel: Any, variables: str | Sequence[str] | None
) -> pd.DataFrame:
    rows = scenarios.rows
    if rows is None:
        raise DscenError(
            "These scenarios are new points, not rows of a panel, so there is nothing to fetch. "
            'Extract with a method that picks rows, such as "omp".'
        )
    panel = as_panel(panel)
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
    for name, column in source.fetch(rows, sorted(shared)).items() if shared else ():
        values = column.to_numpy(np.float64, na_value=np.nan)
        if not np.allclose(values, scenarios.points[:, scenarios.variables.index(name)], atol=0):
            return str(name)
    return None
