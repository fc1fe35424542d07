"""From chosen rows to the `Scenarios` that a method returns."""

from typing import Any

import numpy as np

from dscen.engine import Runner
from dscen.engine.passes import Scan
from dscen.errors import DscenError
from dscen.extraction.matching.method import Options
from dscen.numerics.arrays import Floats
from dscen.numerics.moments import vandermonde
from dscen.numerics.moments.accuracy import EXACT, Mismatch
from dscen.numerics.moments.whitening import raw_moments
from dscen.numerics.rows import Rows
from dscen.numerics.solvers.simplex import simplex_weights
from dscen.results.scenarios import Scenarios


def from_rows(runner: Runner, options: Options, scan: Scan, atoms: Rows, **stats: Any) -> Scenarios:
    """Label the atoms that have weight, and measure them. `stats` must hold the rank."""
    atoms = atoms[atoms.weights > 0]
    atoms = atoms.merged(atoms.positions)
    atoms = atoms[np.argsort(atoms.positions)]
    with runner.stage("labels"):
        labels = runner.panel.source.labels(atoms.positions)
    found = scan.mismatch(atoms)
    stats["total_weight"] = scan.total_weight
    if scan.terms.features:
        stats["exact_features"] = scan.feature_gap(atoms) <= EXACT
    rows = {"rows": atoms.positions, "labels": labels}
    return from_points(runner, options, atoms.values, atoms.weights, found, stats, **rows)


def from_points(
    runner: Runner,
    options: Options,
    points: Floats,
    weights: Floats,
    found: Mismatch,
    stats: dict[str, Any],
    **rows: Any,
) -> Scenarios:
    shared = runner.stats()
    notes = [*shared["notes"], *stats.get("notes", ())]
    return Scenarios(
        points=points,
        weights=weights,
        variables=runner.panel.variables,
        order=options.order,
        method=options.method,
        moment_error=found.error,
        exact=found.exact,
        stats=shared | stats | {"exact_degree": found.exact_degree, "notes": notes},
        sources=runner.panel.source.locations,
        **rows,
    )


def paper_weights(scan: Scan, points: Floats) -> Floats:
    """The optimum of the paper's simplex problem, which is set in raw monomials."""
    with np.errstate(over="ignore", invalid="ignore"):
        target = raw_moments(scan.whitening, scan.sequence, scan.order)
    design = vandermonde(points, 2 * scan.order)
    if not (np.isfinite(target).all() and np.isfinite(design).all()):
        raise DscenError(
            f"This method fits raw monomials of degree {2 * scan.order}, which overflow floating "
            'point here. Rescale the variables, or use the method "omp".'
        )
    return simplex_weights(design, target)
