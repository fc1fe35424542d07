"""A saved table of scenarios that was opened as a plain table."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from dscen.engine.panel import Source
from dscen.phrases import listing
from dscen.sources.options import PanelOptions
from dscen.sources.remarks import Remarks
from dscen.sources.scenario_sets import ADVICE_TO_MERGE

_MOST_SCENARIOS = 100_000


def remarks_on_roles(source: Source, options: PanelOptions) -> Remarks:
    """Point out a saved table of scenarios whose labels or weights were not named."""
    remarks = Remarks()
    guessed = source.variables if options.variables is None else ()
    named = {*(options.variables or ()), *(options.index or ())}
    unweighted = options.row_weights is None and "probability" not in named
    if _holds_several_sets(source):
        remarks.doubts.append(
            f"{source.name} looks like several sets of scenarios. {ADVICE_TO_MERGE}"
        )
    elif (unweighted or "row" in guessed) and _holds_scenarios(source):
        remarks.doubts.append(_advice_on_scenarios(source, guessed, unweighted))
    return remarks


def _advice_on_scenarios(source: Source, guessed: Sequence[str], unweighted: bool) -> str:
    faults = []
    if unweighted:
        faults.append("its rows were weighted equally")
    if misread := [name for name in ("row", "probability") if name in guessed]:
        faults.append(f"the variables include {listing(misread)}")
    flags = "--row-weights probability"
    labels = source.column_names[: source.column_names.index("probability")]
    if index := [name for name in labels if name == "row" or name in guessed]:
        flags += f" --index {','.join(index)}"
    return (
        f"{source.name} looks like a table of scenarios, but {' and '.join(faults)}. Pass "
        f"{flags} (row_weights=, index=), or open the result of dscen.load."
    )


def _holds_scenarios(source: Source) -> bool:
    """Tell whether the source looks like a saved table of scenarios.

    New points have no column "row", so they are told by the sum of their probabilities.
    """
    if "probability" not in source.column_names:
        return False
    return source.column_names[0] == "row" or abs(_total_probability(source) - 1) < 1e-6


def _holds_several_sets(source: Source) -> bool:
    """Tell whether the source looks like several tables of scenarios, one after another."""
    if "probability" not in source.column_names:
        return False
    total, has_rows = _total_probability(source), source.column_names[0] == "row"
    if np.isnan(total):
        return has_rows and len(source.locations) > 1
    n_sets = round(total)
    is_count = n_sets > 1 and abs(total - n_sets) < 1e-6
    return is_count and (has_rows or len(source.locations) >= n_sets)


def _total_probability(source: Source) -> float:
    """Add up the column "probability", or return NaN if the source is too long for that."""
    n_rows = int(source.bounds[-1])
    if n_rows > _MOST_SCENARIOS:
        return np.nan
    column = source.fetch(np.arange(n_rows), ["probability"])["probability"]
    total = float(pd.to_numeric(column, errors="coerce").sum())
    return total if np.isfinite(total) else np.nan
