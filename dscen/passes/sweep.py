"""Stage 3 on the workers: apply the kernel chunk by chunk, and bring back the best rows.

The residual is one polynomial, so a sweep sends only its coefficients, and workers keep no state.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from dscen.arrays import Floats
from dscen.engine import Block, Partial, Runner
from dscen.numerics.moments.kernel import Terms
from dscen.numerics.rows import Rows
from dscen.numerics.solvers.pursuit import Pursuit
from dscen.passes.ranking import Ranking, Shortlist

_SLAB = 4096


@dataclass(frozen=True)
class _SignedSweep:
    DIGEST = "_SignedSweep terms coefficients key best drawn name"

    terms: Terms
    coefficients: Floats
    """The residual, and then the probes that estimate ‖φ‖."""
    key: int
    best: Ranking
    drawn: Ranking
    name: str = "sweep"

    def chunk(self, blocks: Iterable[Block]) -> Partial:
        best, drawn = Shortlist(self.best), Shortlist(self.drawn)
        for block in blocks:
            values = self.terms.combine(block.values, self.coefficients)
            residual, probes = values[:, 0], values[:, 1:]
            best.offer(block, residual / np.sqrt(np.einsum("ij,ij->i", probes, probes)))
            drawn.draw(block, residual, self.key)
        return best.result() | drawn.result()

    def combine(self, left: Partial, right: Partial) -> Partial:
        return self.best.combine(left, right) | self.drawn.combine(left, right)


def signed_sweep(runner: Runner, pursuit: Pursuit, size: int, key: int) -> Rows:
    """Rows with a positive residual: the best, and as these tend to be alike, random ones too."""
    width = runner.panel.n_variables
    best = Ranking("best", width, size, 0.0)
    drawn = Ranking("drawn", width, size, 0.0, distinct=False)
    coefficients = np.column_stack([pursuit.residual, pursuit.probes])
    partial = runner.reduce(_SignedSweep(pursuit.kernel.terms, coefficients, key, best, drawn))
    return (best.rows(partial) + drawn.rows(partial)).merged()


@dataclass(frozen=True)
class _ClassicSweep:
    DIGEST = "_ClassicSweep terms coefficients near name"

    terms: Terms
    coefficients: Floats
    near: Ranking
    name: str = "sweep"

    def chunk(self, blocks: Iterable[Block]) -> Partial:
        steps = np.arange(self.coefficients.shape[1])
        near = Shortlist(self.near)
        winners = {
            "peaks": np.zeros(len(steps)),
            "positions": np.zeros(len(steps), dtype=np.int64),
            "values": np.zeros((len(steps), self.near.n_variables)),
        }
        for block in blocks:
            scores = self.terms.largest(block.values, self.coefficients)
            beyond = np.flatnonzero(scores > 1)
            for first in range(0, len(beyond), _SLAB):
                slab = beyond[first : first + _SLAB]
                sizes = np.abs(self.terms.combine(block.values[slab], self.coefficients))
                better = steps[sizes.max(axis=0) > winners["peaks"]]
                rows = sizes[:, better].argmax(axis=0)
                winners["peaks"][better] = sizes[rows, better]
                winners["positions"][better] = block.positions(slab[rows])
                winners["values"][better] = block.values[slab[rows]]
            near.offer(block, scores)
        return winners | near.result()

    def combine(self, left: Partial, right: Partial) -> Partial:
        later = right["peaks"] > left["peaks"]
        winners = {
            key: np.where(later, right[key].T, left[key].T).T
            for key in ("peaks", "positions", "values")
        }
        return winners | self.near.combine(left, right)


def classic_sweep(
    runner: Runner, terms: Terms, coefficients: Floats, size: int
) -> tuple[Floats, Rows, Rows]:
    """Check many steps at once, each a column of coefficients scaled to a largest |h| of 1 so far.

    Returns each step's largest |h| and its row, where that exceeds 1; and the `size` rows that come
    closest in any step.
    """
    near = Ranking("near", runner.panel.n_variables, size)
    partial = runner.reduce(_ClassicSweep(terms, coefficients, near))
    winners = Rows(partial["positions"], partial["values"], np.ones(coefficients.shape[1]))
    return partial["peaks"], winners, near.rows(partial)
