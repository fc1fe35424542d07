"""The moments of a panel about a given centre and scale."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from dscen.arrays import Floats
from dscen.errors import DscenError
from dscen.numerics.frame import Frame
from dscen.numerics.tiles import MomentSums
from dscen.passes.blocks import Block
from dscen.passes.runner import Partial, Runner


@dataclass(frozen=True)
class _MomentPass:
    frame: Frame
    half: int
    name: str = "moments"

    def chunk(self, blocks: Iterable[Block]) -> Partial:
        sums = MomentSums(self.frame, self.half)
        for block in blocks:
            sums.add(block.values, block.weights)
        return {"sequence": sums.sequence}

    def combine(self, left: Partial, right: Partial) -> Partial:
        return {"sequence": left["sequence"] + right["sequence"]}


def moment_sequence(runner: Runner, order: int, frame: Frame) -> Floats:
    """The moments up to degree 2·order, in a frame such as `Frame.scaling(centre, scale)`."""
    sums = runner.reduce(_MomentPass(frame, order))["sequence"]
    if not np.isfinite(sums).all():
        raise DscenError(
            f"The moments of degree {2 * order} overflow floating point. "
            "Rescale the variables, or lower the order."
        )
    return sums / sums[0]
