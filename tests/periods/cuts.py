"""How a panel is cut into periods, as the public result shows it."""

import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd

import dscen


@dataclass
class Cuts:
    found: dscen.Periods
    """All the regular periods."""
    bounds: list[int]
    """Each period's first row, and the end. It is -1 between two irregular periods."""
    irregular: list[int]
    times: pd.Index
    notes: str


def cuts_of(source, period="1D", **options):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "No .* found that give every series its mean")
        found = dscen.typical_periods(dscen.open_panel(source, **options), 10_000, period=period)
    rows = found.to_scenarios().rows.reshape(len(found), -1)
    times = found.expand(pd.Series(rows.ravel())).index
    bounds = np.full(len(found.assignment) + 1, -1)
    bounds[[0, -1]] = 0, len(times)
    bounds[found.positions], bounds[found.positions + 1] = rows[:, 0], rows[:, -1] + 1
    irregular = np.setdiff1d(range(len(found.assignment)), found.positions).tolist()
    assert len(irregular) == found.stats["n_irregular"]
    return Cuts(found, bounds.tolist(), irregular, times, " ".join(found.stats["notes"]))
