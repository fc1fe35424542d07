"""The default method: rows whose moments are exact, chosen to keep the tails."""

import warnings

from dscen.errors import DscenError, DscenWarning
from dscen.methods.assembly import from_rows
from dscen.methods.options import Options
from dscen.methods.selection import Selection, build_kernel, pursue
from dscen.numerics.accuracy import EXACT
from dscen.numerics.monomials import n_monomials
from dscen.passes.runner import Runner
from dscen.passes.scan import Scan, ScanRequest, scan_panel
from dscen.results.scenarios import Scenarios

TAIL_SAMPLE = 65_536
"""The rows from which tail targets are estimated, however long the panel is."""


def match_moments(runner: Runner, options: Options) -> Scenarios:
    _refuse_too_few(runner, options, len(options.keep), 0)
    scan = scan_panel(runner, scan_request(runner.panel.n_variables, options))
    _refuse_too_few(runner, options, len(scan.kept), scan.terms.n_features)
    with runner.stage("basis"):
        kernel = build_kernel(scan, 2 * options.order, scan.pool)
    with runner.stage("selection"):
        selection = pursue(runner, scan, kernel, options.seed)
    atoms = scan.kept + selection.atoms
    rank = max(selection.kernel.basis.rank, len(selection.atoms) - scan.terms.n_features)
    return from_rows(runner, options, scan, atoms, rank=rank, exact_guaranteed=True)


def scan_request(n_variables: int, options: Options) -> ScanRequest:
    """The pool grows with the number of moments, and not with the panel."""
    count = n_monomials(n_variables, 2 * options.order)
    n_random = max(16 * count, 4096, 8 * (options.n_scenarios or 0))
    return ScanRequest(
        options.order,
        matrix=options.basis == "full",
        n_random=max(n_random, TAIL_SAMPLE) if options.tails else n_random,
        n_extreme=max(4 * count, 256),
        seed=options.seed,
        features=options.features,
        keep=options.keep,
        keep_extremes=options.keep_extremes,
    )


def _refuse_too_few(runner: Runner, options: Options, n_kept: int, n_features: int) -> None:
    pass
