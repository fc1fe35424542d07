"""Means that no count of periods can meet, since irregular periods count but cannot be chosen."""

import numpy as np
from scipy.optimize import nnls

from dscen.numerics.arrays import Floats
from dscen.numerics.moments.monomials import EXACT
from dscen.periods.timeline import Timeline
from dscen.phrases import counted

NO_COUNT = "No count of periods can give exact means"


def blame_irregular(timeline: Timeline, means: Floats, *, are_all_taken: bool) -> str | None:
    """Say that irregular periods are why the panel's means were missed, if that is certain.

    `means` are the candidates' own, less the panel's.
    """
    irregular = np.flatnonzero(~timeline.regular)
    if not len(irregular) or len(means) < np.count_nonzero(timeline.regular):
        return None
    if not are_all_taken and _is_a_mix(means):
        return None
    start = timeline.starts(irregular[:1])[0]
    return (
        f"{NO_COUNT}: the regular ones cannot make up for "
        f"{counted(len(irregular), 'irregular period')}, of which the first starts at "
        f"{f'row {start:,}' if timeline.axis is None else start}. Their steps count in the means, "
        "but they are cut off or have gaps, and cannot be chosen. Remove their rows, or complete "
        "them."
    )


def _is_a_mix(means: Floats) -> bool:
    """Tell whether some probabilities average these rows to zero."""
    system = np.vstack([np.ones(len(means)), means.T])
    try:
        return bool(nnls(system, np.eye(1, len(system))[0])[1] <= 100 * EXACT)
    except RuntimeError:
        return True  # The solver gave up, so nothing is certain.
