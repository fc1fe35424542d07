"""What the paper's baselines share: a limit on the panel's size, and all its rows in memory."""

from collections.abc import Callable

import numpy as np

from dscen.arrays import Floats, Integers
from dscen.errors import DscenError
from dscen.methods.assembly import from_rows
from dscen.methods.classic import paper_weights
from dscen.methods.options import Options
from dscen.methods.selection import build_kernel
from dscen.numerics.monomials import n_monomials
from dscen.panel.panel import Panel
from dscen.passes.runner import Runner
from dscen.passes.scan import ScanRequest, scan_panel
from dscen.results.scenarios import Scenarios

MOST_ROWS = 1_000_000
MOST_VALUES = 120_000_000
"""Rows times moments: 0.96 GB, and enough for the paper's largest case."""
_TILE_ROWS = 2048


def refuse_long_panel(panel: Panel, options: Options) -> None:
    count = n_monomials(panel.n_variables, 2 * options.order)
    most = min(MOST_ROWS, MOST_VALUES // count)
    if panel.n_rows > most:
        raise DscenError(
            f'The panel has {panel.n_rows:,} rows, and the method "{options.method}" takes at most '
            f"{most:,} with {count:,} moments: it is a baseline for panels in memory.\n"
            'Use the method "omp", which takes any number of rows.'
        )


def row_baseline(
    runner: Runner, options: Options, select: Callable[[Floats, Floats], Integers]
) -> Scenarios:
    """Weigh the rows that `select` picks, given φ of all distinct rows and the mean of φ."""
    refuse_long_panel(runner.panel, options)
    scan = scan_panel(runner, ScanRequest(options.order, n_random=runner.panel.n_rows))
    rows = scan.sample[np.argsort(scan.sample.positions)]
    with runner.stage("basis"):
        kernel = build_kernel(scan, 2 * options.order)
        rank = min(kernel.basis.rank, len(rows))
        features = np.empty((len(rows), rank))
        for first in range(0, len(rows), _TILE_ROWS):
            tile = slice(first, first + _TILE_ROWS)
            features[tile] = kernel(rows.values[tile])[:, :rank]
    with runner.stage("selection"):
        atoms = rows[select(features, kernel.evaluate(scan.target)[:rank])]
    del features, kernel
    with runner.stage("weights"):
        atoms = atoms.weighing(paper_weights(scan, atoms.values))
    return from_rows(runner, options, scan, atoms, rank=rank)
