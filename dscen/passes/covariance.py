"""The mean and covariance of a panel of any width."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import reduce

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
        upper = (self.matrix / scale / scale[:, None])[np.triu_indices(len(scale))]
        return np.concatenate([[1.0], np.zeros(len(scale)), upper])


@dataclass(frozen=True)
class _CovariancePass:
    """Centres each block on its own mean, and merges blocks by Chan's update."""

    DIGEST = "_CovariancePass name"

    name: str = "moments"

    def chunk(self, blocks: Iterable[Block]) -> Partial:
        with np.errstate(over="ignore", invalid="ignore"):
            return reduce(self.combine, map(self._one, blocks), {})

    def combine(self, left: Partial, right: Partial) -> Partial:
        if not left or not right:
            return left or right
        mass = left["mass"] + right["mass"]
        share = right["mass"] / mass
        gap = (right["anchor"] - left["anchor"]) + (right["shift"] - left["shift"])
        between = np.outer(gap, gap) * (left["mass"] * share)
        return {
            "mass": mass,
            "anchor": left["anchor"],
            "shift": left["shift"] + share * gap,
            "scatter": left["scatter"] + right["scatter"] + between,
            "varies": left["varies"] | right["varies"] | (gap != 0),
        }

    def _one(self, block: Block) -> Partial:
        weights = np.ones(len(block.values)) if block.weights is None else block.weights
        mass, anchor = weights.sum(keepdims=True), block.values[weights.argmax()].copy()
        centred = block.values - anchor
        varies = centred.any(axis=0)
        shift = weights @ centred / mass
        centred -= shift
        if block.weights is not None:
            centred *= np.sqrt(weights)[:, None]
        scatter = centred.T @ centred
        return {
            "mass": mass,
            "anchor": anchor,
            "shift": shift,
            "scatter": scatter,
            "varies": varies,
        }


def panel_covariance(runner: Runner) -> Covariance:
    """One pass; the covariance divides by N."""
    partial = runner.reduce(_CovariancePass())
    covariance = partial["scatter"] / partial["mass"]
    variances = np.diag(covariance)
    lost = ~np.isfinite(variances) | (partial["varies"] & (variances < 1e-290))
    if lost.any():
        raise DscenError(
            f'The variance of "{runner.panel.variables[lost.argmax()]}" is beyond floating point, '
            "as its values spread by over 1e150 or under 1e-145. Rescale that variable."
        )
    return Covariance.about(partial["anchor"], partial["shift"], covariance)
