"""The stages of the method, one at a time. The first, `moments`, is also `dscen.moments`."""

from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from dscen.arguments import one_of, whole_number
from dscen.engine import Block, Partial, Runner, Sum
from dscen.engine.panel import Panel
from dscen.engine.passes import scan_panel
from dscen.engine.passes.sweep import signed_sweep
from dscen.errors import DscenError, warn
from dscen.extraction import omp, paper
from dscen.extraction.arguments import read_options
from dscen.extraction.bases import build_kernel
from dscen.extraction.options import refuse_too_many_moments
from dscen.extraction.pursuit import match_means
from dscen.numerics.arrays import Floats, Integers, real_array
from dscen.numerics.moments import Whitening, cholesky, moment_sums, monomials
from dscen.numerics.moments.monomials import exponents, moment_matrix
from dscen.numerics.solvers import simplex
from dscen.numerics.threads import single_threaded_blas
from dscen.results.from_sketch import note_on_lacking
from dscen.results.opening import as_panel

__all__ = ["Atoms", "Factors", "pivoted_cholesky", "select_atoms", "simplex_weights", "vandermonde"]


@dataclass(frozen=True, eq=False)
class Moments:
    """A panel's moments, in its own units.

    Attributes:
        order, variables: Those of the moments.
        exponents, sequence: `sequence[i]` is the mean of the product of the variables to the powers
            `exponents[i]`.
        matrix: The moment matrix M, with the mean of the product of each two monomials. Its first
            use reads the panel again.
    """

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
    """Stage 1: compute the moments up to degree 2·order, by one Dask map-reduce over the panel.

    Args:
        panel: A `Panel`, or anything that `open_panel` takes.
        order: 1 gives the first and second moments; 2 also the third and fourth.

    Examples:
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
    if panel.sketched and not panel.sketched.holds_degree(2 * order):
        warn(note_on_lacking([f"all moments up to degree {2 * order}"]))
    powers = exponents(panel.n_variables, 2 * order)
    return Moments(order, panel.variables, powers, _read_moments(panel, order), panel)


@dataclass(frozen=True)
class _RawSums(Sum):
    identity: Whitening
    order: int

    def start(self) -> Partial:
        return {"sums": np.zeros(1)}

    def add(self, state: Partial, rows: Block) -> Partial:
        sums = moment_sums(self.identity, self.order, rows.values, rows.weights)
        return self.merge(state, {"sums": sums.sequence})


def _read_moments(panel: Panel, order: int) -> Floats:
    identity = Whitening.diagonal(np.zeros(panel.n_variables), np.ones(panel.n_variables))
    sums: Floats = Runner(panel).read(_RawSums(identity, order), "moments")["sums"]
    if not np.isfinite(sums).all():
        raise DscenError(
            f"The moments of degree {2 * order} overflow floating point. "
            "Rescale the variables, or lower the order."
        )
    return sums / sums[0]


@dataclass(frozen=True, eq=False)
class Factors:
    """A pivoted Cholesky factorisation of a matrix M of rank r.

    Attributes:
        factor, dual: L and B, each with r columns, such that M ≈ LLᵀ, BᵀL = I and MB = L.
        pivots: The r pivots, in order.
    """

    factor: Floats
    dual: Floats
    pivots: Integers


@dataclass(frozen=True, eq=False)
class Atoms:
    """Rows of a panel, in the order in which they were chosen.

    Attributes:
        rows, points: Their positions and their values.
    """

    rows: Integers
    points: Floats


def vandermonde(points: ArrayLike, degree: int) -> Floats:
    """Return V, the monomials up to `degree` at (n, d) points, ordered as `moments().exponents`.

    Args:
        points: An (n, d) array. V has a row for each point.
        degree: The highest degree of the monomials, from 0 up.

    Examples:
        >>> from dscen import stages
        >>> stages.vandermonde([[2.0, 3.0]], 2)
        array([[1., 2., 3., 4., 6., 9.]])
    """
    return monomials.vandermonde(real_array("points", points, 2), whole_number("degree", degree, 0))


def pivoted_cholesky(matrix: ArrayLike) -> Factors:
    """Stage 2: factor a symmetric, positive semi-definite matrix, with its biorthogonal basis.

    It stops where the rest of the diagonal, scaled to 1, is below about 1e-13.

    Args:
        matrix: A square matrix, such as `moments(panel).matrix`.

    Examples:
        >>> from dscen import stages
        >>> factors = stages.pivoted_cholesky([[4.0, 2.0], [2.0, 1.0]])
        >>> factors.factor.tolist()
        [[2.0], [1.0]]
    """
    square = real_array("matrix", matrix, 2)
    if square.shape != (len(square),) * 2 or not square.size:
        raise DscenError(f"The matrix has shape {square.shape}, and must be square.")
    basis = cholesky.orthonormal_basis(square)
    factor, scale = basis.factor, np.sqrt(np.abs(np.diag(square)))
    if np.any(np.abs(square - factor @ factor.T) > 1e-8 * np.outer(scale, scale)):
        raise DscenError(
            "The matrix is not symmetric and positive semi-definite, so it is no moment matrix."
        )
    return Factors(factor, basis.dual, basis.pivots[: basis.rank])


def select_atoms(
    panel: Any, order: int = 1, *, rule: Literal["signed", "classic"] = "signed"
) -> Atoms:
    """Stage 3: the distributed OMP loop, with the sign-aware rule or the paper's.

    The kernel does not depend on the variables' units, so this forms its own basis in whitened
    ones, which lose no digits.

    Args:
        panel: A `Panel`, or anything that `open_panel` takes.
        order: The atoms are chosen for the moments up to degree 2·order.
        rule: "signed" takes rows that can match them with positive weights. "classic" takes the
            row of the largest residual, whatever its sign.

    Examples:
        >>> import numpy as np
        >>> from dscen import stages
        >>> panel = np.random.default_rng(0).standard_normal((1_000, 2))
        >>> stages.select_atoms(panel).points.shape
        (6, 2)
    """
    one_of("rule", rule, ("signed", "classic"))
    runner = Runner(as_panel(panel))
    options = read_options(runner.panel, order, tails=False)
    width = runner.panel.n_variables
    refuse_too_many_moments(width, options.order)
    request = omp.scan_request(width, options) if rule == "signed" else paper.scan_request(options)
    with single_threaded_blas():
        scan = scan_panel(runner, request)
        kernel = build_kernel(scan, 2 * options.order)
        if rule == "signed":
            atoms = match_means(scan, kernel, options.seed, partial(signed_sweep, runner)).atoms
        else:
            atoms = paper.select_pivots(runner, options, scan, kernel)
    return Atoms(atoms.positions, atoms.values)


def simplex_weights(design: ArrayLike, target: ArrayLike) -> Floats:
    """Stage 4: the probabilities w that minimise ‖w @ design − target‖, by ADMM and a polish.

    Atoms that are not used get exact zeros.

    Args:
        design: An array with a row for each atom, such as `vandermonde` returns.
        target: The means to come close to, one for each column of `design`.

    Examples:
        >>> from dscen import stages
        >>> stages.simplex_weights([[0.0], [4.0]], [1.0]).round(9).tolist()
        [0.75, 0.25]
    """
    rows, aim = real_array("design", design, 2), real_array("target", target, 1)
    if not rows.size or rows.shape[1] != len(aim):
        raise DscenError(
            f"The design has shape {rows.shape} and the target {aim.shape}. "
            "The design needs a row for each atom, and a column for each entry of the target."
        )
    with single_threaded_blas():
        return simplex.simplex_weights(rows, aim)
