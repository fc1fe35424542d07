"""Finding rows in a panel by their values, such as the common rows.

A *common row* holds at least 5 % of the probability, as the year without a loss does in a table of
losses. Samples show which rows may be common, and a pass weighs those exactly.
"""

from dataclasses import dataclass

import numpy as np

from dscen.engine import Block, Partial, Statistic
from dscen.numerics.arrays import Flags, Floats
from dscen.numerics.rows import Rows, content_hashes, places_of

_COMMON_SHARE = 0.05 * (1 - 1e-12)
_SAFE_DEVIATIONS = 4
"""A sample hardly ever understates a share by more standard errors than these."""


@dataclass(frozen=True)
class KnownRows(Statistic):
    """Each point's first row in the panel, with the weight of all rows that equal it.

    It finishes as the `Rows` of the points that occur, or as `None` if some rows were not searched.
    That happens where a saved pass lacks these arrays.
    """

    points: Floats

    def start(self) -> Partial:
        nowhere = np.full(len(self.points), np.iinfo(np.int64).max)
        return {"positions": nowhere, "weights": np.zeros(len(self.points))}

    def add(self, state: Partial, rows: Block) -> Partial:
        if not len(self.points):
            return state
        # One column may rule out nearly all rows, at a fraction of the work of hashing them.
        chosen = np.flatnonzero(np.isin(rows.values[:, 0], self.points[:, 0]))
        places = places_of(rows.values[chosen], self.points)
        chosen, places = chosen[places >= 0], places[places >= 0]
        weights = None if rows.weights is None else rows.weights[chosen]
        state["weights"] += np.bincount(places, weights, len(self.points))
        np.minimum.at(state["positions"], places, rows.positions(chosen))
        return state

    def merge(self, left: Partial, right: Partial) -> Partial:
        if not (left and right):
            return {}
        positions = np.minimum(left["positions"], right["positions"])
        return {"positions": positions, "weights": left["weights"] + right["weights"]}

    def finish(self, total: Partial) -> Rows | None:
        if not total:
            return None
        rows = Rows(total["positions"], self.points, total["weights"])
        return rows[rows.weights > 0]


def is_common(shares: Floats, n_rows: int) -> Flags:
    """Tell which of these shares make a row common. In a very short panel, no single row is."""
    return (shares >= _COMMON_SHARE) & (shares > 1.5 / n_rows)


def may_be_common(drawn: Rows) -> Floats:
    """Return the values that these random rows repeat so often that they may be common.

    The rows' weights estimate probabilities.
    """
    _, firsts, which, copies = np.unique(
        content_hashes(drawn.values), return_index=True, return_inverse=True, return_counts=True
    )
    most = np.bincount(which, drawn.weights, len(firsts)) * (1 + _SAFE_DEVIATIONS / np.sqrt(copies))
    return drawn.values[firsts[(copies > 1) & (most >= _COMMON_SHARE)]]
