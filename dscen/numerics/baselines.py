"""The paper's three baselines, on arrays.

`maximum_volume_rows` finds approximate Fekete points greedily, and `graded_pursuit` is the graded
hard thresholding pursuit of Bouchot, Foucart and Hitczenko.

`atomic_measure` is Lasserre's method: it extends a moment matrix until that is flat, and then reads
the atoms off it. The matrix of degree t is flat if it has the rank of the one of degree t − 1. By
the theorem of Curto and Fialkow, its moments are then those of a measure with that many atoms.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.linalg
import scipy.sparse

from dscen.errors import import_extra
from dscen.numerics import steps
from dscen.numerics.arrays import Floats, Integers
from dscen.numerics.moments import n_monomials, vandermonde
from dscen.numerics.moments.monomials import exponents, product_table

LARGEST_MATRIX = 70
"""The most rows of an extended moment matrix. The solver's work grows as their sixth power."""
MOST_EXTENSIONS = 4

# The solver leaves noise of no fixed size, so a rank is read at several thresholds. A wrong reading
# does no harm: atoms count only if they reproduce the moments.
_RANK_THRESHOLDS = (1e-3, 1e-5, 1e-7, 1e-9, 1e-12)
_MATCH = 1e-12
load_solver = partial(import_extra, "clarabel", extra="sdp", purpose='The method "lasserre"')


def maximum_volume_rows(vectors: Floats, count: int) -> Integers:
    """`count` rows in the order chosen, each the farthest from the span of those before it.

    `vectors` is (N, r) and of rank r ≥ count. These are the pivots of a column-pivoted QR
    factorisation of its transpose, and equally those of a pivoted Cholesky factorisation of the
    kernel matrix.
    """
    n_rows, rank = vectors.shape
    if count == n_rows:
        return np.arange(n_rows)
    # With many pivots on few rows, LAPACK's blocked Cholesky beats a sweep of the rows per pivot.
    if n_rows <= 3 * count:
        steps.tell(0, 1, next_work=n_rows * vectors.size)
        kernel = scipy.linalg.blas.dsyrk(1.0, vectors.T, trans=1)
        pivots = scipy.linalg.lapack.dpstrf(kernel, overwrite_a=True)[1]
        return pivots[:count].astype(np.int64) - 1
    distances = np.einsum("ij,ij->i", vectors, vectors)
    directions = np.empty((count, rank))
    chosen = np.empty(count, dtype=np.int64)
    for step in range(count):
        steps.tell(step, count, next_work=8 * vectors.size)
        chosen[step] = distances.argmax()
        direction, earlier = vectors[chosen[step]], directions[:step]
        for _ in range(2):  # One Gram-Schmidt pass loses orthogonality on nearly dependent rows.
            direction = direction - (earlier @ direction) @ earlier
        directions[step] = direction / np.linalg.norm(direction)
        distances -= (vectors @ directions[step]) ** 2
        distances[chosen[step]] = -np.inf
    return chosen


def graded_pursuit(vectors: Floats, target: Floats, *, n_steps: int, tol: float) -> Integers:
    """At most `n_steps` rows of `vectors`, ascending, whose span comes close to `target`.

    Step n takes a gradient step, keeps the n largest coefficients and fits them by least squares,
    so it can drop a row that an earlier step took. It stops at a relative residual of `tol`.
    """
    # The unit step presumes rows of unit length. On raw monomials it overshoots by many powers of
    # ten, and the rows kept are just the longest ones.
    lengths = np.sqrt(np.einsum("ij,ij->i", vectors, vectors))
    support, coefficients, residual = np.empty(0, dtype=np.int64), np.empty(0), target
    for size in range(1, n_steps + 1):
        steps.tell(size - 1, n_steps, next_work=8 * vectors.size + size**2 * len(target))
        stepped = (vectors @ residual) / lengths
        stepped[support] += coefficients
        support = _largest(np.abs(stepped), size)
        atoms = vectors[support] / lengths[support, None]
        coefficients, residual = _least_squares(atoms, target)
        if np.linalg.norm(residual) <= tol * np.linalg.norm(target):
            break
    return support


def _largest(values: Floats, count: int) -> Integers:
    """The positions of the largest values, ascending. Ties go to the lowest position."""
    threshold = np.partition(values, -count)[-count]
    above = np.flatnonzero(values > threshold)
    return np.union1d(above, np.flatnonzero(values == threshold)[: count - len(above)])


def _least_squares(atoms: Floats, target: Floats) -> tuple[Floats, Floats]:
    """Coefficients and residual. An atom that the others span gets 0, and so is dropped next."""
    factor, pivots, rank, _ = scipy.linalg.lapack.dpstrf(atoms @ atoms.T, tol=1e-13)
    independent = pivots[:rank] - 1
    cholesky = np.asfortranarray(factor[:rank, :rank]), False
    coefficients, residual = np.zeros(len(atoms)), target
    for _ in range(2):  # The second round wins back the digits that normal equations lose.
        coefficients[independent] += scipy.linalg.cho_solve(
            cholesky, (atoms @ residual)[independent], check_finite=False
        )
        residual = target - coefficients @ atoms
    return coefficients, residual


@dataclass(frozen=True)
class AtomicMeasure:
    points: Floats
    weights: Floats
    degree: int
    """That of the flat moment matrix."""


def extension_degrees(n_variables: int, order: int) -> list[int]:
    """The degrees to which the moment matrix is extended in turn; none if it is too large."""
    degrees = range(order + 1, order + MOST_EXTENSIONS + 1)
    return [t for t in degrees if n_monomials(n_variables, t) <= LARGEST_MATRIX]


def atomic_measure(
    sequence: Floats, n_variables: int, order: int, *, seed: int = 0
) -> AtomicMeasure | None:
    """Atoms with these moments up to degree 2·order, or `None` if no flat extension is found.

    The variables should be centred and whitened, or the matrices' ranks drown in rounding.
    """
    for matrix, top in _extensions(sequence, n_variables, order, seed):
        for degree, rank in _flat_ranks(matrix, n_variables, range(order, top + 1)):
            points, weights = _read_atoms(matrix, n_variables, degree, rank)
            if (polished := _polish(points, weights, sequence, order)) is not None:
                return AtomicMeasure(*polished, degree)
    return None


def _extensions(
    sequence: Floats, n_variables: int, order: int, seed: int
) -> Iterator[tuple[Floats, int]]:
    """The moment matrix itself, then ever larger extensions, each with its degree."""
    yield sequence[product_table(n_variables, order)], order
    for degree in extension_degrees(n_variables, order):
        table = product_table(n_variables, degree)
        last_block = np.eye(len(table))
        last_block[: n_monomials(n_variables, degree - 1)] = 0.0
        # The paper's trace of the last block favours symmetric measures with up to 2^d atoms, which
        # turn flat only at high degrees. The whole trace in a generic basis has no such symmetry.
        basis = np.random.default_rng(seed).standard_normal(table.shape)
        for weighting in (last_block, basis @ basis.T / len(basis)):
            steps.tell(degree - order - 1, degree - order, next_work=len(table) ** 6)
            extended = _least_trace(sequence, table, weighting)
            if np.isfinite(extended).all():
                yield extended[table], degree


def _least_trace(known: Floats, table: Integers, weighting: Floats) -> Floats:
    """The sequence y that starts with `known`, has M = y[table] ⪰ 0 and the least tr(W·M)."""
    clarabel = load_solver()
    cost = np.bincount(table.ravel(), weighting.ravel())[len(known) :]
    # Clarabel takes a triangle of M, with the entries off the diagonal scaled by √2.
    row, column = np.tril_indices(len(table))
    triangle = scipy.sparse.csc_matrix(
        (np.where(row == column, 1.0, np.sqrt(2)), (np.arange(len(row)), table[row, column]))
    )
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.max_threads = 1
    solver = clarabel.DefaultSolver(
        scipy.sparse.csc_matrix((len(cost), len(cost))),
        cost,
        -triangle[:, len(known) :],
        triangle[:, : len(known)] @ known,
        [clarabel.PSDTriangleConeT(len(table))],
        settings,
    )
    return np.concatenate([known, solver.solve().x])


def _flat_ranks(matrix: Floats, n_variables: int, degrees: range) -> Iterator[tuple[int, int]]:
    """Each degree at which the leading block looks flat, with its rank, lowest rank first."""
    for degree in degrees:
        sizes = n_monomials(n_variables, degree - 1), n_monomials(n_variables, degree)
        smaller, larger = (np.linalg.eigvalsh(matrix[:size, :size]) for size in sizes)
        cuts = smaller[-1] * np.array(_RANK_THRESHOLDS)
        ranks = {(int((smaller > cut).sum()), int((larger > cut).sum())) for cut in cuts}
        yield from ((degree, rank) for rank, grown in sorted(ranks) if rank == grown)


def _read_atoms(matrix: Floats, n_variables: int, degree: int, rank: int) -> tuple[Floats, Floats]:
    """The atoms are the joint eigenvalues of multiplication by each variable."""
    size = n_monomials(n_variables, degree - 1)
    values, vectors = np.linalg.eigh(matrix[:size, :size])
    orthonormal = vectors[:, -rank:] / np.sqrt(values[-rank:])
    times_variable = product_table(n_variables, degree)[1 : n_variables + 1, :size]
    products = orthonormal.T @ matrix[times_variable, :size] @ orthonormal
    # A generic combination has distinct eigenvalues even where atoms share a coordinate.
    mix = np.random.default_rng(0).standard_normal(n_variables)
    shared = np.linalg.eigh(np.tensordot(mix, products, 1)).eigenvectors
    points = np.einsum("aj,iab,bj->ji", shared, products, shared)
    return points, (matrix[0, :size] @ orthonormal @ shared) ** 2


def _polish(
    points: Floats, weights: Floats, sequence: Floats, order: int
) -> tuple[Floats, Floats] | None:
    """Remove the solver's noise by Gauss-Newton steps; `None` unless the moments then match."""
    count, n_variables = points.shape
    best, least = None, _MATCH
    for _ in range(12):
        values = vandermonde(points, 2 * order)
        scale = np.maximum(1.0, np.abs(weights) @ np.abs(values))
        misfit = (sequence - weights @ values) / scale
        error = np.abs(misfit).max()
        if error < least and weights.min() > 0:
            best, least = (points, weights), error
        elif best is not None or not error < 1:
            break
        slopes = weights[:, None, None] * _derivatives(values, n_variables, order)
        jacobian = np.vstack([values, slopes.reshape(-1, len(sequence))]) / scale
        step = np.linalg.lstsq(jacobian.T, misfit)[0]
        points, weights = points + step[count:].reshape(points.shape), weights + step[:count]
    return best


def _derivatives(values: Floats, n_variables: int, order: int) -> Floats:
    """The (n, d, m) derivatives of the monomials up to degree 2·order, from their values."""
    powers = exponents(n_variables, 2 * order)
    place = {tuple(power): position for position, power in enumerate(powers)}
    lowered = [
        [place.get(tuple(power - unit), 0) for power in powers]
        for unit in np.eye(n_variables, dtype=np.int64)
    ]
    return powers.T * values[:, lowered]
