"""The paper's baseline of Lasserre's flat extension."""

import numpy as np

from dscen.errors import DscenError
from dscen.methods.baseline import refuse_long_panel
from dscen.methods.options import Options
from dscen.numerics.accuracy import mismatch
from dscen.numerics.cholesky import WHITENED_FLOOR, orthonormal_basis
from dscen.numerics.lasserre import (
    LARGEST_MATRIX,
    AtomicMeasure,
    atomic_measure,
    extension_degrees,
    load_solver,
)
from dscen.numerics.monomials import n_monomials
from dscen.passes.runner import Runner
from dscen.passes.scan import Scan, ScanRequest, scan_panel
from dscen.results.scenarios import Scenarios


def lasserre_scenarios(runner: Runner, options: Options) -> Scenarios:
    panel = runner.panel
    _refuse_large_programme(panel.n_variables, options.order)
    refuse_long_panel(panel, options)
    load_solver()
    scan = scan_panel(runner, ScanRequest(options.order))
    with runner.stage("basis"):
        rank = orthonormal_basis(scan.moment_matrix, floor=WHITENED_FLOOR).rank
    with runner.stage("selection"):
        measure = _flat_measure(scan, options)
    frame, weights = scan.terms.frame, measure.weights / measure.weights.sum()
    points = frame.anchor + (frame.shift + measure.points @ frame.factor[:, frame.kept].T)
    points = points[:, np.argsort(frame.columns)]
    ascending = np.lexsort(points.T[::-1])
    found = mismatch(scan.standardised(points), weights, scan.standardised.sequence, options.order)
    notes = [f"The moment matrix is flat at degree {measure.degree}."]
    return Scenarios(
        points=points[ascending],
        weights=weights[ascending],
        variables=panel.variables,
        order=options.order,
        method=options.method,
        moment_error=found.error,
        exact=found.exact,
        stats=runner.stats()
        | {"rank": rank, "effective_size": 1 / np.sum(weights**2), "notes": notes},
        sources=panel.source.locations,
    )


def _refuse_large_programme(n_variables: int, order: int) -> None:
    if not extension_degrees(n_variables, order):
        raise DscenError(
            f'With {n_variables} variables at order {order}, the method "lasserre" needs a moment '
            f"matrix of {n_monomials(n_variables, order + 1):,} rows or more, and its limit is "
            f"{LARGEST_MATRIX}: 10 variables at order 1, or 5 at order 2.\n"
            'Choose fewer variables or a lower order, or use the method "omp".'
        )


def _flat_measure(scan: Scan, options: Options) -> AtomicMeasure:
    n_variables = scan.terms.frame.rank
    if n_variables == 0:
        return AtomicMeasure(np.empty((1, 0)), np.ones(1), options.order)
    measure = atomic_measure(scan.target, n_variables, options.order, seed=options.seed)
    if measure is None:
        raise DscenError(
            'The method "lasserre" found no flat extension of the moment matrix up to degree '
            f"{extension_degrees(n_variables, options.order)[-1]}, so it has no atoms to return.\n"
            'Try another seed, fewer variables or a lower order, or use the method "omp".'
        )
    return measure
