"""What the scan sums: a narrow panel's monomials or a wide one's covariance, and the features."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from dscen.engine import Block, Partial, Runner, Statistic, Sum
from dscen.errors import DscenError
from dscen.numerics.arrays import Floats
from dscen.numerics.moments import MomentSums, Whitening
from dscen.numerics.moments.kernel import Features
from dscen.numerics.scaling import Scaling


class WhitenedSums(NamedTuple):
    """The totals of a `MomentSums`, which describes them. `sequence[0]` is the total weight."""

    sequence: Floats
    squares: Floats
    max_distances: Floats


@dataclass(frozen=True)
class WhitenedMoments(Statistic):
    """The sums of the whitened rows' monomials up to degree 2·half, as `WhitenedSums`."""

    whitening: Whitening
    half: int

    def start(self) -> MomentSums:
        return MomentSums(self.whitening, self.half)

    def add(self, state: MomentSums, rows: Block) -> MomentSums:
        state.add(rows.values, rows.weights)
        return state

    def pack(self, state: MomentSums) -> Partial:
        return WhitenedSums(state.sequence, state.squares, state.max_distances)._asdict()

    def merge(self, left: Partial, right: Partial) -> Partial:
        return {
            "sequence": left["sequence"] + right["sequence"],
            "squares": left["squares"] + right["squares"],
            "max_distances": np.maximum(left["max_distances"], right["max_distances"]),
        }

    def finish(self, total: Partial) -> WhitenedSums:
        return WhitenedSums(**total)


@dataclass(frozen=True)
class FeatureSums(Sum):
    """The weighted sums of the features and of their squares, as the two rows of an array."""

    features: Features | None

    def start(self) -> Partial:
        return {"sums": np.zeros((2, len(self.features.centre) if self.features else 0))}

    def add(self, state: Partial, rows: Block) -> Partial:
        if self.features:
            values = self.features(rows.values).T.copy()
            weighted = values if rows.weights is None else values * rows.weights
            state["sums"] += [weighted.sum(axis=1), (weighted * values).sum(axis=1)]
        return state

    def finish(self, total: Partial) -> Floats:
        return total["sums"]

    def standardised(self, sums: Floats, total_weight: float) -> tuple[Features | None, Floats]:
        """Return the features scaled to a variance of 1, and their means."""
        if not np.isfinite(sums).all():
            raise DscenError("The features' squares overflow floating point. Rescale them.")
        means, squares = sums / total_weight
        return self.features.rescaled(means, squares) if self.features else (None, means)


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


def panel_covariance(runner: Runner) -> tuple[Covariance, float]:
    """Read the panel once, for its covariance and its total weight."""
    sums = runner.read(CovarianceSums(), "moments")
    return covariance_of(sums, runner.panel.variables), float(sums["mass"][0])
