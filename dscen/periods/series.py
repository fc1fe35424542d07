"""Opening a panel as a time series, for typical periods and for segments."""

from typing import Any

from dscen.panel import Panel
from dscen.readers.opening import as_panel


def as_series(source: Any) -> Panel:
    """Open a source, or take a panel, whose rows are the steps of time."""
    return as_panel(source)
