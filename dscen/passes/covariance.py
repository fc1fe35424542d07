"""The mean and covariance of a panel of any width."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from dscen.arrays import Floats
from dscen.engine import Block, Partial, Runner
from dscen.errors import DscenError
from dscen.numerics.scaling import Scaling


@dataclass(frozen=True)
class Covariance:
    """The first two moments."""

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


class CovarianceSums:
    """Centres each batch of rows on its own mean, and merges batches by Chan's update."""

    def __init__(self) -> None:
        self._waiting: list[Block] = []
        self._total: Partial = {}

    def add(self, block: Block) -> None:
        self._waiting.append(block)
        # With few rows, adding up d × d matrices would take longer than forming them.
        if sum(len(held.values) for held in self._waiting) >= min(4 * block.values.shape[1], 4096):
            self.result()

    def result(self) -> Partial:
        if self._waiting:
            with np.errstate(over="ignore", invalid="ignore"):
                self._total = merge_covariances(self._total, _of_batch(self._waiting))
            self._waiting = []
        return self._total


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


def merge_covariances(left: Partial, right: Partial) -> Partial:
    """The sums of two runs of rows, either of which may have none."""
    if "mass" not in left or "mass" not in right:
        return left if "mass" in left else right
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


def covariance_of(partial: Partial, variables: Sequence[str]) -> Covariance:
    """It divides by N."""
    covariance = partial["scatter"] / partial["mass"]
    variances = np.diag(covariance)
    lost = ~np.isfinite(variances) | (partial["varies"] & (variances < 1e-290))
    if lost.any():
        raise DscenError(
            f'The variance of "{variables[int(lost.argmax())]}" is beyond floating point, '
            "as its values spread by over 1e150 or under 1e-145. Rescale that variable."
        )
    return Covariance.about(partial["anchor"], partial["shift"], covariance)


@dataclass(frozen=True)
class _CovariancePass:
    DIGEST = "_CovariancePass name"

    name: str = "moments"

    def chunk(self, blocks: Iterable[Block]) -> Partial:
        sums = CovarianceSums()
        for block in blocks:
            sums.add(block)
        return sums.result()

    def combine(self, left: Partial, right: Partial) -> Partial:
        return merge_covariances(left, right)


def panel_covariance(runner: Runner) -> Covariance:
    return covariance_of(runner.reduce(_CovariancePass()), runner.panel.variables)
