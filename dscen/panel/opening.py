"""From whatever the user has to a `Panel`."""

from typing import Any, Literal

import numpy as np

from dscen.panel.memory import ArraySource
from dscen.panel.panel import Panel


def open_panel(
    source: Any, *, row_weights: Any = None, missing: Literal["error", "drop"] = "error"
) -> Panel:
    """Open a 2-D array as a panel."""
    values = np.asarray(source)
    names = [f"x{i}" for i in range(values.shape[1])]
    if row_weights is not None:
        values = np.column_stack([values, row_weights])
    return Panel(ArraySource(values, names, weighted=row_weights is not None), missing)


def as_panel(source: Any) -> Panel:
    """A panel as it is, and anything else opened with the defaults."""
    return source if isinstance(source, Panel) else open_panel(source)
