"""The mean and covariance of a panel of any width, which need no whitening."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dscen.engine import Block, Partial, Statistic
from dscen.errors import DscenError
from dscen.numerics.arrays import Floats
from dscen.numerics.scaling import Scaling


@dataclass(frozen=True)
class Covariance:
    """The mean and covariance of a panel of any width."""

    scaling: Scaling
    matrix: Floats

    @classmethod
    def about(cls, anchor: Floats, shift: Floats, matrix: Floats) -> "Covariance":
        deviations = np.sqrt(np.diag(matrix))
        return cls(Scaling(anchor, shift, np.where(deviations > 0, deviations, 1.0)), matrix)

    @property
    def standard_moments(self) -> Floats:
        scale = self.scaling.scale
        upper = [self.matrix[j, j:] / scale[j:] / scale[j] for j in range(len(scale))]
        return np.concatenate([[1.0], np.zeros(len(scale)), *upper])


@dataclass
class _Batches:
    """The sums of the finished batches, and the blocks that wait to fill the next one."""

    total: Partial = field(default_factory=dict)
    waiting: list[Block] = field(default_factory=list)
    n_waiting_rows: int = 0


@dataclass(frozen=True)
class CovarianceSums(Statistic):
    """Centres each batch of rows on its own mean, and merges batches by Chan's update.

    `covariance_of` turns its total into a `Covariance`.
    """

    def inputs(self) -> dict[str, Any]:
        return {}

    def start(self) -> _Batches:
        return _Batches()

    def add(self, state: _Batches, rows: Block) -> _Batches:
        state.waiting.append(rows)
        state.n_waiting_rows += len(rows.values)
        # With few rows, adding up d × d matrices would take longer than forming them.
        if state.n_waiting_rows >= min(4 * rows.values.shape[1], 4096):
            state.total = self.pack(state)
            state.waiting, state.n_waiting_rows = [], 0
        return state

    def pack(self, state: _Batches) -> Partial:
        if not state.waiting:
            return state.total
        with np.errstate(over="ignore", invalid="ignore"):
            return self.merge(state.total, _of_batch(state.waiting))

    def merge(self, left: Partial, right: Partial) -> Partial:
        if not (left and right):
            return left or right
        mass = left["mass"] + right["mass"]
        share = right["mass"] / mass
        gap = (right["anchor"] - left["anchor"]) + (right["shift"] - left["shift"])
        root = gap * np.sqrt(left["mass"] * share)
        scatter = np.outer(root, root)
        scatter += left["scatter"]
        scatter += right["scatter"]
        return {
            "mass": mass,
            "anchor": left["anchor"],
            "shift": left["shift"] + share * gap,
            "scatter": scatter,
            "varies": left["varies"] | right["varies"] | (gap != 0),
        }


def _of_batch(blocks: list[Block]) -> Partial:
    weights = np.concatenate(
        [np.ones(len(block.values)) if block.weights is None else block.weights for block in blocks]
    )
    centred = np.concatenate([block.values for block in blocks])
    mass, anchor = weights.sum(keepdims=True), centred[weights.argmax()].copy()
    centred -= anchor
    shift = weights @ centred / mass
    varies = shift != 0
    varies[~varies] = centred[:, ~varies].any(axis=0)
    centred -= shift
    if blocks[0].weights is not None:
        centred *= np.sqrt(weights)[:, None]
    scatter = centred.T @ centred
    return {"mass": mass, "anchor": anchor, "shift": shift, "scatter": scatter, "varies": varies}


def covariance_of(partial: Partial, variables: Sequence[str]) -> Covariance:
    """Divide the sums by the total weight, which is N and not N − 1 for unweighted rows."""
    covariance = partial["scatter"] / partial["mass"]
    variances = np.diag(covariance)
    lost = ~np.isfinite(variances) | (partial["varies"] & (variances < 1e-290))
    if lost.any():
        raise DscenError(
            f'The variance of "{variables[int(lost.argmax())]}" is beyond floating point, '
            "as its values spread by over 1e150 or under 1e-145. Rescale that variable."
        )
    return Covariance.about(partial["anchor"], partial["shift"], covariance)
