"""The default method: rows whose moments are exact, chosen to keep the tails."""

from dataclasses import replace

import numpy as np

from dscen.engine import Runner
from dscen.errors import DscenError, warn
from dscen.matching import Job, Method, Options, build_kernel, from_rows
from dscen.matching.selection import Selection, gap_measure, pursue
from dscen.numerics.moments import Kernel, n_monomials
from dscen.numerics.moments.accuracy import EXACT
from dscen.numerics.rows import Rows
from dscen.numerics.streams import Stream
from dscen.numerics.tails import tuning
from dscen.numerics.tails.hinges import fit_hinges, most_hinges, tail_directions
from dscen.numerics.tails.search import Cost, TailSearch, largest_part, n_candidates
from dscen.panel import Panel
from dscen.passes import Scan, ScanRequest, scan_panel
from dscen.results.scenarios import Scenarios

_FEW = 40


def match_moments(runner: Runner, options: Options) -> Scenarios:
    scan = scan_panel(runner, scan_request(runner.panel.n_variables, options))
    _refuse_too_few(runner.panel, options, len(scan.kept), scan.terms.n_features)
    with runner.stage("basis"):
        kernel = build_kernel(scan, 2 * options.order)
    with runner.stage("selection"):
        selection, rank = _select(runner, options, scan, kernel)
    with runner.stage("weights"):
        atoms = _keep_tails(runner, options, scan, selection, rank)
    return _scenarios(runner, options, scan, atoms, selection.kernel.terms.degree, rank)


def scan_request(n_variables: int, options: Options) -> ScanRequest:
    """The pool grows with the number of moments, and not with the panel."""
    count = n_monomials(n_variables, 2 * options.order)
    n_random = max(16 * count, 4096)
    if options.tails:
        n_random = max(n_random, tuning.SAMPLE_ROWS, 8 * (options.n_scenarios or 0))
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


def _keep_tails(
    runner: Runner, options: Options, scan: Scan, selection: Selection, rank: int
) -> Rows:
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
        own = None if options.directions is None else options.directions * scan.scaling.scale
        directions = tail_directions(atoms.values.shape[1], own, options.seed)
        points = scan.scaling.standardise(scan.sample.values)
        hinges = fit_hinges(points, scan.sample.weights, directions)
    # The moments' price rises without bound towards the count that holds them: there is no cliff.
    price = 0.0 if all_held else (1 - size / needed) ** -2
    cost = Cost(scan.scaling, hinges, scan.standard_moments, degree, price)
    held = scan.means_of(kernel.terms), gap_measure(scan, kernel.terms.degree)
    search = TailSearch(kernel, *held, selection.pool, Stream.CANDIDATES.generator(options.seed))
    atoms = search.run(cost, scan.kept, atoms, size)
    runner.notes += search.notes()
    return atoms


def _scenarios(
    runner: Runner, options: Options, scan: Scan, free: Rows, degree: int, rank: int
) -> Scenarios:
    # Only the free atoms take up the rounding of the sum, so that kept rows keep their shares.
    mass = 1 - scan.kept.weights.sum()
    atoms = scan.kept + free.weighing(free.weights * mass / (free.weights.sum() or 1.0))
    gap = gap_measure(scan, degree)(atoms)
    if missed := not gap <= EXACT:
        warn(
            f"The scenarios miss the {'moments' if degree > 1 else 'mean'} by up to {gap:.1e}, "
            f"where {EXACT:.0e} is exact. No row lowers the error further in floating point, "
            "which happens when a few rows outweigh all others in the highest moments. Lower the "
            "order, or transform or leave out the most heavy-tailed variables or features."
        )
    runner.notes += _notes(options, scan, atoms)
    # A set that misses even the mean has broken a guarantee too.
    return from_rows(runner, options, scan, atoms, rank=rank, exact_guaranteed=degree > 1 or missed)


def _notes(options: Options, scan: Scan, atoms: Rows) -> list[str]:
    if scan.whole and len(atoms.merged()) == len(scan.sample):
        count = f"{len(scan.sample):,}"
        return [f"Every one of the {count} distinct rows is a scenario: the panel is not reduced."]
    if options.tails and options.n_scenarios is None and len(atoms) < _FEW < len(scan.sample):
        return ["So few scenarios keep the tails only roughly. Ask for more with -n (n_scenarios)."]
    return []


def _refuse_too_few(panel: Panel, options: Options, n_kept: int, n_features: int) -> None:
    """Refuse a count that cannot hold the mean, the kept rows and the features."""
    width = panel.n_variables
    least = min(width + 1 + n_kept + n_features, panel.n_rows)
    if options.n_scenarios is not None and options.n_scenarios < least:
        needs = [f"the exact mean of {width} variables takes {width + 1}"]
        needs += [f"the kept rows {n_kept}"] * bool(n_kept)
        needs += [f"the features {n_features}"] * bool(n_features)
        raise DscenError(
            f"{options.n_scenarios} scenarios are too few: {', and '.join(needs)}. "
            f"The smallest `n_scenarios` (-n) that works is {least}."
        )


def _validate(panel: Panel, options: Options) -> None:
    # Only the scan can count extremes and features, and it is followed by the same check.
    if not (options.keep_extremes or options.features):
        _refuse_too_few(panel, options, len(options.keep), 0)


def _cost(job: Job, options: Options) -> Job:
    request = scan_request(job.n_variables, options)
    pool = request.n_random + request.n_extreme + len(options.keep)
    job = replace(job, n_sums=job.n_sums if request.matrix else job.n_moments, pool_rows=pool)
    size = min(options.n_scenarios or job.n_moments, job.n_rows)
    if not options.tails and size >= job.n_moments:
        return job
    part = min(size, largest_part(job.n_moments))
    own = 0 if options.directions is None else len(options.directions)
    hinges = most_hinges(job.n_variables, own) if options.tails else 0
    return replace(
        job,
        n_weighed=min(part + n_candidates(part), job.n_rows),
        n_costs=hinges + job.n_moments * (size < job.n_moments),
        n_parts=-(-size // part),
    )


_HONOURS = {"n_scenarios", "tails", "keep", "keep_extremes", "features", "basis"}
METHOD = Method(match_moments, _cost, _HONOURS, validate=_validate)
