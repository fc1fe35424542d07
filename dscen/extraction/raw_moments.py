"""A panel's moments in its own units."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from dscen.arguments import whole_number
from dscen.engine import Runner
from dscen.engine.panel import Panel
from dscen.engine.passes.moment_sums import WhitenedMoments
from dscen.errors import DscenError, warn
from dscen.extraction.matching.method import refuse_too_many_moments
from dscen.numerics.arrays import Floats, Integers
from dscen.numerics.moments import Whitening
from dscen.numerics.moments.monomials import exponents, moment_matrix
from dscen.results.from_sketch import doubt_on
from dscen.sources.opening import as_panel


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
        """The moment matrix M, with the mean of the product of each two monomials.

        Its first use reads the panel again.
        """
        degree = 2 * self.order
        return moment_matrix(_read_moments(self._panel, degree), len(self.variables), degree)


def moments(panel: Any, order: int = 1) -> Moments:
    """Compute the moments up to degree 2·order, by one Dask map-reduce over the panel.

    >>> import numpy as np
    >>> import dscen
    >>> found = dscen.moments(np.array([[1.0], [3.0]]))
    >>> found.exponents.tolist()
    [[0], [1], [2]]
    >>> found.sequence.tolist()
    [1.0, 2.0, 5.0]
    """
    order, panel = whole_number("order", order, 1), as_panel(panel)
    refuse_too_many_moments(panel.n_variables, order)
    if panel.source.sketched and not panel.source.sketched.holds_degree(2 * order):
        warn(doubt_on([f"all moments up to degree {2 * order}"]))
    powers = exponents(panel.n_variables, 2 * order)
    return Moments(order, panel.variables, powers, _read_moments(panel, order), panel)


def _read_moments(panel: Panel, order: int) -> Floats:
    identity = Whitening.diagonal(np.zeros(panel.n_variables), np.ones(panel.n_variables))
    sums: Floats = Runner(panel).read(WhitenedMoments(identity, order), "moments").sequence
    if not np.isfinite(sums).all():
        raise DscenError(
            f"The moments of degree {2 * order} overflow floating point. "
            "Rescale the variables, or lower the order."
        )
    return sums / sums[0]
