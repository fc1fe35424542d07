"""A panel's moments in its own units."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from dscen.arguments import whole_number
from dscen.arrays import Floats, Integers
from dscen.engine import Block, Partial, Runner
from dscen.errors import DscenError
from dscen.matching.method import refuse_too_many_moments
from dscen.numerics.moments import MomentSums, Whitening
from dscen.numerics.moments.monomials import exponents, moment_matrix
from dscen.panel import Panel
from dscen.readers.opening import as_panel


@dataclass(frozen=True, eq=False)
class Moments:
    """`sequence[i]` is the mean of the product of the variables to the powers `exponents[i]`."""

    order: int
    variables: tuple[str, ...]
    exponents: Integers = field(repr=False)
    sequence: Floats
    _panel: Panel = field(repr=False)

    @cached_property
    def matrix(self) -> Floats:
        """M: the mean of the product of each two monomials. The first use reads the panel again."""
        degree = 2 * self.order
        return moment_matrix(_raw(self._panel, degree), len(self.variables), degree)


def moments(panel: Any, order: int = 1) -> Moments:
    """The moments up to degree 2·order, by one Dask map-reduce over the panel."""
    order, panel = whole_number("order", order, 1), as_panel(panel)
    refuse_too_many_moments(panel.n_variables, order)
    powers = exponents(panel.n_variables, 2 * order)
    return Moments(order, panel.variables, powers, _raw(panel, order), panel)


def _raw(panel: Panel, order: int) -> Floats:
    sums = Runner(panel).reduce(_MomentPass(panel.n_variables, order))["sequence"]
    if not np.isfinite(sums).all():
        raise DscenError(
            f"The moments of degree {2 * order} overflow floating point. "
            "Rescale the variables, or lower the order."
        )
    return sums / sums[0]


@dataclass(frozen=True)
class _MomentPass:
    width: int
    half: int
    name: str = "moments"

    def chunk(self, blocks: Iterable[Block]) -> Partial:
        sums = MomentSums(Whitening.diagonal(np.zeros(self.width), np.ones(self.width)), self.half)
        for block in blocks:
            sums.add(block.values, block.weights)
        return {"sequence": sums.sequence}

    def combine(self, left: Partial, right: Partial) -> Partial:
        return {"sequence": left["sequence"] + right["sequence"]}
