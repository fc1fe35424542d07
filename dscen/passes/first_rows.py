"""Stage 0: rows from a few blocks spread over the store, to which the whitening is fitted."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from dscen.engine import Block, Partial, Runner
from dscen.numerics.rows import Rows
from dscen.passes.ranking import Ranking


@dataclass(frozen=True)
class _SpacedRows:
    """Evenly spaced rows of each block."""

    DIGEST = "_Glance ranking per_block name"

    ranking: Ranking
    per_block: int
    name: str = "frame"

    def chunk(self, blocks: Iterable[Block]) -> Partial:
        partial = self.ranking.combine()
        for block in blocks:
            # Golden-ratio steps spread over the block, and cannot lock on to a daily period.
            steps = np.arange(self.per_block) * (math.sqrt(5) - 1) / 2 % 1
            chosen, rank = np.unique((steps * len(block.values)).astype(int), return_index=True)
            partial = self.combine(partial, self.ranking.take(block, chosen, -rank.astype(float)))
        return partial

    def combine(self, left: Partial, right: Partial) -> Partial:
        return self.ranking.combine(left, right)


def first_rows(runner: Runner, wanted: int) -> Rows:
    """So many rows from all over the panel: its first blocks alone mislead if it drifts."""
    panel = runner.panel
    enough = math.ceil(wanted * panel.n_blocks / panel.n_rows)
    count = min(panel.n_blocks, 128, max(3, min(panel.n_blocks // 16, 16), enough))
    blocks = np.unique(np.linspace(0, panel.n_blocks - 1, count).round().astype(int)).tolist()
    ranking = Ranking("glance", panel.n_variables, wanted, distinct=False)
    reduction = _SpacedRows(ranking, math.ceil(wanted / count))
    rows = ranking.rows(runner.reduce(reduction, blocks))
    # Those blocks may hold no usable row. A whole pass finds some, or says why there are none.
    return rows if len(rows) else ranking.rows(runner.reduce(reduction))
