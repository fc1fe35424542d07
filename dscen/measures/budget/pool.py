"""The pool: a sample of the panel, small enough for memory, from which rows are valued."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from dscen.engine import Block, Prepared, Runner, Statistic
from dscen.engine.passes.profile import IMPORTANCE, split_block
from dscen.engine.passes.summaries import Draw, RandomRows, Scored
from dscen.numerics.arrays import Floats
from dscen.numerics.rows import Rows, content_hashes

_SCORED_ROWS = 2**13
"""Rows are scored so many at a time, which bounds the memory that a proxy takes."""


@dataclass(frozen=True)
class Pool:
    """Distinct rows, each weighted by the probability for which it stands."""

    rows: Rows
    variances: Floats
    """Each row's share of the variance of a mean over the pool, for a value of size 1."""
    is_whole: bool
    """Whether it has all the panel's rows."""

    @property
    def chances(self) -> Floats:
        """The chance that each row had of entering the pool."""
        return np.clip(1 - self.variances / self.rows.weights**2, 0, 1)


@dataclass(frozen=True)
class PoolDraw:
    """Draws rows in proportion to their weight times an importance, a function of their values."""

    importance: Callable[[Floats], Floats]
    size: int
    key: int

    def statistic(self, runner: Runner) -> Statistic:
        drawn = RandomRows(runner.panel.n_variables, self.size, self.key)
        return Prepared(partial(_scored, self.importance), drawn)

    def pool(self, runner: Runner, draw: Draw) -> Pool:
        """Weigh what the statistic has drawn, and join rows that are equal."""
        draw = draw._replace(rows=draw.rows[np.argsort(draw.rows.positions)])
        is_whole, sketched = draw.threshold == 0, runner.panel.sketched
        importance = 1.0 if is_whole else IMPORTANCE * self.importance(draw.rows.values)
        rows = draw.weighted(importance)
        probabilities, own = (part.weights / rows.weights.sum() for part in (rows, draw.rows))
        if sketched and not sketched.is_whole:
            own = np.zeros(len(rows))  # Its rows are a sample of the original panel's already.
        hashes = content_hashes(rows.values)
        variances = rows.weighing(probabilities * (probabilities - own)).merged(hashes).weights
        distinct = rows.weighing(probabilities).merged(hashes)
        # Rows whose probability underflows when it is squared cannot matter.
        matters = distinct.weights > 1e-150
        return Pool(distinct[matters], variances[matters], is_whole)


def _scored(importance: Callable[[Floats], Floats], block: Block) -> Iterator[Scored]:
    for rows in split_block(block, _SCORED_ROWS):
        yield Scored(rows, IMPORTANCE * importance(rows.values))
