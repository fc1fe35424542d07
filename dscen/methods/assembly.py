"""From weighted rows to the `Scenarios` that a method returns."""

from typing import Any

import numpy as np

from dscen.methods.options import Options
from dscen.numerics.rows import Rows
from dscen.passes.runner import Runner
from dscen.passes.scan_result import Scan
from dscen.results.scenarios import Scenarios


def from_rows(runner: Runner, options: Options, scan: Scan, atoms: Rows, **stats: Any) -> Scenarios:
    """Label the atoms that have weight, and measure them. `stats` must hold the rank."""
    atoms = atoms[atoms.weights > 0]
    atoms = atoms.merged(atoms.positions)
    atoms = atoms[np.argsort(atoms.positions)]
    source = runner.panel.source
    with runner.stage("labels"):
        labels = source.labels(atoms.positions)
    found = scan.mismatch(atoms)
    return Scenarios(
        points=atoms.values,
        weights=atoms.weights,
        rows=atoms.positions,
        variables=source.variables,
        labels=labels,
        order=options.order,
        method=options.method,
        moment_error=found.error,
        exact=found.exact,
        stats=runner.stats() | stats,
        sources=source.locations,
    )
