"""Finding rows in a panel by their values."""

from dataclasses import dataclass

import numpy as np

from dscen.engine import Block, Partial, Statistic
from dscen.engine.passes.summaries import BestRows
from dscen.numerics.arrays import Floats
from dscen.numerics.rows import Rows, places_of


@dataclass(frozen=True)
class KnownRows(Statistic):
    """The first row of the panel that equals each of these points. It finishes as `Rows`."""

    points: Floats

    @property
    def _firsts(self) -> BestRows:
        # All scores are equal, so of equal rows that of the lowest position is listed.
        return BestRows(self.points.shape[1], len(self.points))

    def start(self) -> Partial:
        return self._firsts.fold([])

    def add(self, state: Partial, rows: Block) -> Partial:
        # One column rules out nearly all rows, at a fraction of the work of hashing them.
        chosen = np.flatnonzero(np.isin(rows.values[:, 0], self.points[:, 0]))
        chosen = chosen[places_of(rows.values[chosen], self.points) >= 0]
        listed = self._firsts.admit(self._firsts.start(), rows, chosen, np.zeros(len(chosen)))
        return self.merge(state, self._firsts.pack(listed))

    def merge(self, left: Partial, right: Partial) -> Partial:
        return self._firsts.merge(left, right)

    def finish(self, total: Partial) -> Rows:
        return self._firsts.finish(total).rows
