"""Covariance scenarios, from a panel or from a mean and a covariance."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dscen.engine import Runner
from dscen.engine.passes.covariance import Covariance, CovarianceSums, covariance_of
from dscen.errors import DscenError
from dscen.extraction.options import Method, Options
from dscen.extraction.resources import Job
from dscen.extraction.result import provenance
from dscen.numerics.arrays import Floats, real_array
from dscen.numerics.moments.monomials import mismatch
from dscen.numerics.threads import single_threaded_blas
from dscen.results.scenarios import Scenarios


def panel_covariance_scenarios(runner: Runner, options: Options) -> Scenarios:
    with runner.stage("moments"):
        sums = runner.read(CovarianceSums(), "moments")
    moments, total_weight = covariance_of(sums, runner.panel.variables), float(sums["mass"][0])
    with runner.stage("basis"):
        root = covariance_root(moments.matrix)
    source = runner.panel.source
    stats = runner.stats() | provenance(options) | {"total_weight": total_weight}
    return _scenarios(moments, root, source.variables, stats, source.locations)


def covariance_scenarios(
    mean: ArrayLike, covariance: ArrayLike, *, variables: Sequence[str] | None = None
) -> Scenarios:
    """At most d + 1 equally likely points with exactly this mean and covariance.

    The covariance may be singular. Pandas objects give the variables their names, and are aligned
    by them.

    Args:
        mean: The d means.
        covariance: The (d, d) covariance, which must be symmetric and positive semi-definite.
        variables: The variables' names, in place of those of pandas objects or "x0", "x1", …

    Examples:
        >>> import dscen
        >>> scenarios = dscen.covariance_scenarios([1.0, 2.0], [[4.0, 1.0], [1.0, 9.0]])
        >>> len(scenarios), scenarios.covariance().round(9).tolist()
        (3, [[4.0, 1.0], [1.0, 9.0]])
    """
    names, covariance = _by_name(mean, covariance)
    centre, matrix = real_array("mean", mean, 1), real_array("covariance", covariance, 2)
    if not len(centre) or matrix.shape != centre.shape * 2:
        raise DscenError(
            f"The mean has shape {centre.shape} and the covariance {matrix.shape}. "
            "They must be (d,) and (d, d)."
        )
    if variables is not None:
        names = list(variables)
    with single_threaded_blas():
        moments = Covariance.about(centre, np.zeros(len(centre)), _valid_covariance(matrix))
        stats = {"n_rows": 0, "n_dropped": 0, "passes": 0, "resumed": False, "seconds": {}}
        stats |= provenance(Options())
        return _scenarios(moments, covariance_root(moments.matrix), tuple(names or ()), stats, ())


def _scenarios(
    moments: Covariance,
    root: Floats,
    variables: tuple[str, ...],
    stats: dict[str, Any],
    sources: tuple[str, ...],
) -> Scenarios:
    scaling = moments.scaling
    points = scaling.anchor + (scaling.shift + covariance_deviations(root))
    count = len(points)
    weights = np.full(count, 1 / count)
    found = mismatch(scaling.standardise(points), weights, moments.standard_moments, 1)
    notes = list(stats.get("notes", []))
    if not found.exact and np.any(np.abs(scaling.mean) > 1e4 * scaling.scale):
        notes.append(
            "The match is not exact because new points round to float64, and some variable's mean "
            'is far larger than its spread. Subtract the offset, or use the method "omp".'
        )
    return Scenarios(
        points=points,
        weights=weights,
        variables=variables,
        order=1,
        method="covariance",
        moment_error=found.error,
        exact=found.exact,
        stats=stats | {"rank": count, "exact_degree": found.exact_degree, "notes": notes},
        sources=sources,
    )


def covariance_root(covariance: Floats) -> Floats:
    """R with RRᵀ = covariance and as many columns as its rank, whatever the variables' units."""
    scale = np.sqrt(np.diag(covariance))
    divisor = np.where(scale > 0, scale, 1.0)
    variances, axes = np.linalg.eigh(covariance / divisor / divisor[:, None])
    real = variances > 16 * np.finfo(float).eps * variances[-1]
    return (scale[:, None] * axes[:, real] * np.sqrt(variances[real]))[:, ::-1]


def covariance_deviations(root: Floats) -> Floats:
    """r + 1 equally likely points with mean 0 and covariance RRᵀ, for a (d, r) root R.

    The moment matrix has the root [[1, 0], [0, R]]. A Householder reflection turns its first row,
    e₁, into a constant one, which makes the root a Vandermonde matrix.
    """
    count = root.shape[1] + 1
    points = np.vstack([np.zeros(len(root)), root.T])
    if count == 1:  # The Householder vector is zero: there is nothing to reflect.
        return points
    vector = np.full(count, -1 / np.sqrt(count))
    vector[0] += 1
    points -= np.outer(2 * vector / (vector @ vector), vector @ points)
    return np.sqrt(count) * points


def _by_name(mean: Any, covariance: Any) -> tuple[list[str] | None, Any]:
    names = list(mean.index) if hasattr(mean, "iloc") else None
    if hasattr(covariance, "columns"):
        names = names or list(covariance.columns)
        if set(names) != set(covariance.columns):
            raise DscenError(
                f"The mean names {names}, but the covariance names {list(covariance.columns)}."
            )
        labelled = set(covariance.index) == set(names)
        square = covariance if labelled else covariance.set_axis(covariance.columns, axis=0)
        covariance = square.loc[names, names]
    return None if names is None else [str(name) for name in names], covariance


def _valid_covariance(matrix: Floats) -> Floats:
    """The symmetric part, if the matrix is a covariance up to rounding."""
    scale = np.sqrt(np.abs(np.diag(matrix)))
    scale[scale == 0] = 1.0
    correlation = matrix / scale / scale[:, None]
    if np.abs(correlation - correlation.T).max() > 1e-10:
        raise DscenError("The covariance is not symmetric. Pass the full matrix, not one triangle.")
    variances = np.linalg.eigvalsh(correlation)
    if matrix[np.diag(matrix) <= 0].any():
        raise DscenError(
            "The covariance is not positive semi-definite: a variance is negative, or is zero for "
            "a variable that has covariances. Estimate all entries from the same rows."
        )
    if variances[0] < -1e-10 * max(variances[-1], 1.0):
        raise DscenError(
            f"The covariance is not positive semi-definite: scaled to correlations, it has the "
            f"eigenvalue {variances[0]:.3g}, so no points can have it. Pairwise estimates and "
            "rounded entries cause this; estimate it from complete rows, or clip its eigenvalues."
        )
    return (matrix + matrix.T) / 2


def _cost(job: Job, options: Options) -> Job:
    width = job.n_variables
    return replace(
        job, n_moments=width + 1, n_sums=width**2, n_factors=width + 1, pool_rows=0, n_reads=1
    )


METHOD = Method(panel_covariance_scenarios, _cost, limits=lambda panel, options: None)
