"""Stage 0: rows from a few blocks spread over the store, to which the whitening is fitted."""

import math
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from dscen.engine import Block, Partial, Runner, Statistic
from dscen.engine.panel import Panel
from dscen.engine.passes.summaries import BestRows
from dscen.numerics.rows import Rows


@dataclass(frozen=True)
class _SpacedRows(Statistic):
    """Up to `size` rows, evenly spaced within each block. It finishes as `Rows`."""

    n_variables: int
    size: int
    per_block: int

    @property
    def _best(self) -> BestRows:
        return BestRows(self.n_variables, self.size, distinct=False)

    def inputs(self) -> dict[str, Any]:
        return asdict(self)

    def start(self) -> Partial:
        return self._best.fold([])

    def add(self, state: Partial, rows: Block) -> Partial:
        # Golden-ratio steps spread over the block, and cannot lock on to a daily period.
        steps = np.arange(self.per_block) * (math.sqrt(5) - 1) / 2 % 1
        chosen, rank = np.unique((steps * len(rows.values)).astype(int), return_index=True)
        listed = self._best.admit(self._best.start(), rows, chosen, -rank.astype(float))
        return self.merge(state, self._best.pack(listed))

    def merge(self, left: Partial, right: Partial) -> Partial:
        return self._best.merge(left, right)

    def finish(self, total: Partial) -> Rows:
        return self._best.finish(total).rows


def first_blocks(panel: Panel, wanted: int) -> list[int]:
    """Choose a few blocks from all over the panel, which hold at least so many rows."""
    enough = math.ceil(wanted * panel.n_blocks / panel.n_rows)
    count = min(panel.n_blocks, 128, max(3, min(panel.n_blocks // 16, 16), enough))
    return np.unique(np.linspace(0, panel.n_blocks - 1, count).round().astype(int)).tolist()


def first_rows(runner: Runner, wanted: int) -> Rows:
    """Take so many rows from all over the panel, as its first blocks mislead if it drifts."""
    panel = runner.panel
    blocks = first_blocks(panel, wanted)
    spaced = _SpacedRows(panel.n_variables, wanted, math.ceil(wanted / len(blocks)))
    rows: Rows = runner.read(spaced, "frame", blocks)
    if not len(rows):
        # Those blocks may hold no usable row. A whole pass finds some, or says why there are none.
        rows = runner.read(spaced, "frame")
    return rows
