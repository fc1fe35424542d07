"""A panel's moments in its own units."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from dscen.arrays import Floats, Integers
from dscen.methods.options import refuse_too_many_moments, whole_number
from dscen.numerics.frame import Frame
from dscen.numerics.monomials import exponents, moment_matrix
from dscen.panel.opening import as_panel
from dscen.panel.panel import Panel
from dscen.passes.moments import moment_sequence
from dscen.passes.runner import Runner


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
    identity = Frame.scaling(np.zeros(panel.n_variables), np.ones(panel.n_variables))
    return moment_sequence(Runner(panel), order, identity)
