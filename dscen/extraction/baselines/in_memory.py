"""What the paper's baselines share: a limit on the panel's size, and all its rows in memory."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dscen.engine import Runner
from dscen.engine.panel import Panel
from dscen.engine.passes import ScanRequest, scan_panel
from dscen.errors import DscenError
from dscen.extraction.matching import Job, Options, build_kernel, from_rows
from dscen.extraction.matching.method import refuse_too_many_moments
from dscen.extraction.matching.result import paper_weights
from dscen.numerics import steps
from dscen.numerics.arrays import Floats, Integers
from dscen.numerics.moments import n_monomials
from dscen.results.scenarios import Scenarios

MOST_ROWS = 1_000_000
MOST_VALUES = 120_000_000
"""Rows times moments: 0.96 GB, and enough for the paper's largest case."""
_TILE_ROWS = 2048


def refuse_long_panel(panel: Panel, options: Options) -> None:
    refuse_too_many_moments(panel.n_variables, options.order)
    count = n_monomials(panel.n_variables, 2 * options.order)
    most = min(MOST_ROWS, MOST_VALUES // count)
    if panel.n_rows > most:
        raise DscenError(
            f'The panel has {panel.n_rows:,} rows, and the method "{options.method}" takes at most '
            f"{most:,} with {count:,} moments: it is a baseline for panels in memory.\n"
            'Use the method "omp", which takes any number of rows.'
        )


def dense_cost(job: Job, options: Options) -> Job:
    return replace(job, dense_rows=3 * job.n_rows)


def row_baseline(
    runner: Runner, options: Options, select: Callable[[Floats, Floats], Integers]
) -> Scenarios:
    """Weigh the rows that `select` picks, given φ of all distinct rows and the mean of φ."""
    scan = scan_panel(runner, ScanRequest(options.order, n_random=runner.panel.n_rows))
    rows = scan.sample[np.argsort(scan.sample.positions)]
    with runner.stage("basis"):
        kernel = build_kernel(scan, 2 * options.order)
        rank = min(kernel.basis.rank, len(rows))
        vectors = np.empty((len(rows), rank))
        for first in range(0, len(rows), _TILE_ROWS):
            steps.tell(first, len(rows), next_work=min(_TILE_ROWS, len(rows)) * rank**2)
            tile = slice(first, first + _TILE_ROWS)
            vectors[tile] = kernel(rows.values[tile])[:, :rank]
    with runner.stage("selection"):
        atoms = rows[select(vectors, kernel.evaluate(scan.target)[:rank])]
    del vectors, kernel
    with runner.stage("weights"):
        atoms = atoms.weighing(paper_weights(scan, atoms.values))
    return from_rows(runner, options, scan, atoms, rank=rank)
