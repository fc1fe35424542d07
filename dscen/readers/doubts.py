"""Columns that are numbers, and yet may not be meant as variables: in any kind of source."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from dscen.panel import PanelOptions, Source
from dscen.phrases import listing
from dscen.readers.remarks import Remarks
from dscen.times.column_names import sounds_like_calendar

_MOST_SCENARIOS = 100_000


def remarks_on_roles(source: Source, options: PanelOptions) -> Remarks:
    remarks = Remarks()
    unasked = source.variables if options.variables is None else ()
    if calendar := _calendar_columns(source, unasked):
        remarks.notes.append(
            f"Taken as variables, though named like parts of a date: {listing(calendar)}. "
            "To label the rows with them, pass --index (index=)."
        )
    named = {*(options.variables or ()), *(options.index or ())}
    unweighted = options.row_weights is None and "probability" not in named
    if (unweighted or "row" in unasked) and _holds_scenarios(source):
        faults = ["its rows were weighted equally"] * unweighted
        if misread := [name for name in ("row", "probability") if name in unasked]:
            faults.append(f"the variables include {listing(misread)}")
        labels = source.column_names[: source.column_names.index("probability")]
        index = [name for name in labels if name == "row" or name in unasked]
        remarks.doubts.append(
            f"{source.name} looks like a table of scenarios, but {' and '.join(faults)}. Pass "
            f"--row-weights probability{' --index ' * bool(index)}{','.join(index)} "
            "(row_weights=, index=), or open the result of dscen.load."
        )
    return remarks


def _calendar_columns(source: Source, variables: Sequence[str]) -> list[str]:
    """Their first values must be whole numbers: DAY is also a ticker."""
    names = list(filter(sounds_like_calendar, variables))
    if not names:
        return []
    head = source.fetch(np.arange(min(10, source.bounds[-1])), names)
    return [name for name in names if (head[name].dropna().astype(float) % 1 == 0).all()]


def _holds_scenarios(source: Source) -> bool:
    """New points have no column "row", so they are told by the sum of their probabilities."""
    n_rows = int(source.bounds[-1])
    if "probability" not in source.column_names:
        return False
    if source.column_names[0] == "row" or n_rows > _MOST_SCENARIOS:
        return source.column_names[0] == "row"
    column = source.fetch(np.arange(n_rows), ["probability"])["probability"]
    return bool(abs(pd.to_numeric(column, errors="coerce").sum() - 1) < 1e-6)
