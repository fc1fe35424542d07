"""The default method: rows whose moments are exact, chosen to keep the tails."""

import warnings

import numpy as np

from dscen.errors import DscenWarning
from dscen.methods.assembly import from_rows
from dscen.methods.options import Options, refuse_too_few
from dscen.methods.selection import Selection, build_kernel, gap_measure, pursue
from dscen.numerics.accuracy import EXACT
from dscen.numerics.hinges import fit_hinges, tail_directions
from dscen.numerics.kernel import Kernel
from dscen.numerics.monomials import n_monomials
from dscen.numerics.rows import Rows
from dscen.numerics.shaping import Cost, Shaper
from dscen.passes.runner import Runner
from dscen.passes.scan import ScanRequest, scan_panel
from dscen.passes.scan_result import Scan
from dscen.results.scenarios import Scenarios

TAIL_SAMPLE = 65_536
"""The rows from which tail targets are estimated, however long the panel is."""
_FEW = 40


def match_moments(runner: Runner, options: Options) -> Scenarios:
    scan = scan_panel(runner, scan_request(runner.panel.n_variables, options))
    refuse_too_few(runner.panel, options, len(scan.kept), scan.terms.n_features)
    with runner.stage("basis"):
        kernel = build_kernel(scan, 2 * options.order)
    with runner.stage("selection"):
        selection, rank = _select(runner, options, scan, kernel)
    with runner.stage("weights"):
        free = _shape(options, scan, selection, rank)
    # Only the free atoms take up the rounding of the sum, so that kept rows keep their shares.
    mass = 1 - scan.kept.weights.sum()
    atoms = scan.kept + free.weighing(free.weights * mass / (free.weights.sum() or 1.0))
    degree = selection.kernel.terms.degree
    missed = _warn_of_miss(gap_measure(scan, degree)(atoms), degree)
    runner.notes += _notes(options, scan, atoms)
    # A set that misses even the mean has broken a guarantee too.
    return from_rows(runner, options, scan, atoms, rank=rank, exact_guaranteed=degree > 1 or missed)


def scan_request(n_variables: int, options: Options) -> ScanRequest:
    """The pool grows with the number of moments, and not with the panel."""
    count = n_monomials(n_variables, 2 * options.order)
    n_random = max(16 * count, 4096)
    if options.tails:
        n_random = max(n_random, TAIL_SAMPLE, 8 * (options.n_scenarios or 0))
    return ScanRequest(
        options.order,
        matrix=options.basis == "full",
        n_random=n_random,
        n_extreme=max(4 * count, 256),
        seed=options.seed,
        features=options.features,
        keep=options.keep,
        keep_extremes=options.keep_extremes,
    )


def _room(options: Options, scan: Scan) -> float:
    """How many atoms may join the kept rows."""
    return np.inf if options.n_scenarios is None else options.n_scenarios - len(scan.kept)


def _select(runner: Runner, options: Options, scan: Scan, kernel: Kernel) -> tuple[Selection, int]:
    """Match all moments where the count allows, and otherwise the mean. Also returns the rank."""
    rank, room, n_features = kernel.basis.rank, _room(options, scan), scan.terms.n_features
    if room >= rank + n_features:
        selection = pursue(runner, scan, kernel, options.seed)
        # Independent atoms prove a rank that rounding, or the pool, hid from the factorisation.
        rank = max(selection.kernel.basis.rank, len(selection.atoms) - n_features)
        if len(selection.atoms) <= room:
            return selection, rank
    return pursue(runner, scan, build_kernel(scan, 1), options.seed), rank


def _shape(options: Options, scan: Scan, selection: Selection, rank: int) -> Rows:
    """Spend the freedom that the held means leave on the tails, and on any moments not held."""
    kernel, atoms, degree = selection.kernel, selection.atoms, 2 * options.order
    needed = rank + scan.terms.n_features
    size = needed if options.n_scenarios is None else int(_room(options, scan))
    all_held = kernel.terms.degree == degree
    if (all_held and not options.tails) or not len(atoms) or selection.gap > EXACT:
        return atoms
    if scan.whole and size >= len(scan.sample):
        return scan.others
    hinges = None
    if options.tails:
        own = None if options.directions is None else options.directions * scan.standardised.scale
        directions = tail_directions(atoms.values.shape[1], own, options.seed)
        hinges = fit_hinges(scan.standardised(scan.sample.values), scan.sample.weights, directions)
    # The moments' price rises without bound towards the count that holds them: there is no cliff.
    price = 0.0 if all_held else (1 - size / needed) ** -2
    shaper = Shaper(
        kernel,
        scan.means_of(kernel.terms),
        gap_measure(scan, kernel.terms.degree),
        selection.pool,
        np.random.default_rng(np.random.SeedSequence(options.seed, spawn_key=(4,))),
    )
    return shaper.shape(Cost(scan.standardised, hinges, degree, price), scan.kept, atoms, size)


def _notes(options: Options, scan: Scan, atoms: Rows) -> list[str]:
    if scan.whole and len(atoms.merged()) == len(scan.sample):
        count = f"{len(scan.sample):,}"
        return [f"Every one of the {count} distinct rows is a scenario: the panel is not reduced."]
    if options.tails and options.n_scenarios is None and len(atoms) < _FEW < len(scan.sample):
        return ["So few scenarios keep the tails only roughly. Ask for more with -n (n_scenarios)."]
    return []


def _warn_of_miss(gap: float, degree: int) -> bool:
    if gap <= EXACT:
        return False
    warnings.warn(
        f"The scenarios miss the {'moments' if degree > 1 else 'mean'} by up to {gap:.1e}, where "
        f"{EXACT:.0e} is exact. No row of the panel lowers the error further in floating point, "
        "which happens when a few rows outweigh all others in the highest moments. Lower the "
        "order, or transform or leave out the most heavy-tailed variables or features.",
        DscenWarning,
        stacklevel=4,
    )
    return True
