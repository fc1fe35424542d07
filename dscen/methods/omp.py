"""The default method: rows whose moments are exact, chosen to keep the tails."""

from dataclasses import replace

import numpy as np

from dscen.engine import Runner
from dscen.errors import DscenError, warn
from dscen.matching import Job, Method, Options, from_rows
from dscen.matching.counts import Reach, degrees, find_reach, hold_most
from dscen.matching.method import MOST_MOMENTS, is_wide, refuse_too_many_moments, refuse_too_wide
from dscen.matching.selection import Selection
from dscen.matching.tails import moment_cost, moment_prices, tail_cost, tail_search
from dscen.numerics.moments import n_monomials
from dscen.numerics.moments.accuracy import EXACT
from dscen.numerics.rows import Rows
from dscen.numerics.tails import tuning
from dscen.numerics.tails.costs import CostSum
from dscen.numerics.tails.hinges import most_hinges
from dscen.numerics.tails.search import largest_part, n_candidates
from dscen.panel import Panel
from dscen.passes import Scan, ScanRequest, scan_panel
from dscen.phrases import listing
from dscen.results.scenarios import Scenarios

_FEW = 40


def match_moments(runner: Runner, options: Options) -> Scenarios:
    scan = scan_for(runner, options)
    room = room_for(runner.panel, options, scan)
    with runner.stage("basis"):
        reach = find_reach(scan, room, runner.tally.used)
    with runner.stage("selection"):
        selection = hold_most(runner, scan, reach, room, options.seed)
    with runner.stage("weights"):
        atoms = keep_tails(runner, options, scan, selection, reach)
    return finished(runner, options, scan, atoms, selection.kernel.terms.degree, reach)


def scan_for(runner: Runner, options: Options) -> Scan:
    return scan_panel(runner, scan_request(runner.panel.n_variables, options))


def scan_request(width: int, options: Options) -> ScanRequest:
    """The pool grows with the moments that the count can hold, and not with the panel."""
    n_moments, count = n_monomials(width, 2 * options.order), options.n_scenarios
    n_held = min(n_moments, count or n_moments, MOST_MOMENTS)
    n_random = max(16 * n_held, tuning.SAMPLE_ROWS if options.tails else 4096)
    n_extreme = max(4 * n_held, 256)
    if options.tails or n_held < n_moments:
        n_random = max(n_random, 8 * (count or 0))
    if is_wide(width):
        n_random = min(n_random, max(tuning.SAMPLE_VALUES // width, 4 * (count or 0), 4096))
        n_extreme = max(n_held, 256)
    return ScanRequest(
        options.order,
        matrix=options.basis == "full" and n_held == n_moments,
        n_random=n_random,
        n_extreme=n_extreme,
        seed=options.seed,
        features=options.features,
        keep=options.keep,
        keep_extremes=options.keep_extremes,
    )


def room_for(panel: Panel, options: Options, scan: Scan) -> float:
    """The atoms that the count leaves for the moments, beside the kept rows and the features."""
    n_kept, n_features = len(scan.kept), scan.terms.n_features
    _refuse_too_few(panel, options, n_kept, n_features)
    return max((options.n_scenarios or np.inf) - n_kept - n_features, 1)


def keep_tails(
    runner: Runner, options: Options, scan: Scan, selection: Selection, reach: Reach
) -> Rows:
    atoms, degree, n_features = (
        selection.atoms,
        selection.kernel.terms.degree,
        scan.terms.n_features,
    )
    all_held, count = degree == 2 * options.order, options.n_scenarios
    size = reach.ranks[degree] + n_features if count is None else count - len(scan.kept)
    if all_held and not options.tails:
        return atoms
    if scan.fits_in(size + len(scan.kept)):
        return scan.others
    if not len(atoms) or selection.gap > EXACT:
        return atoms
    costs = [tail_cost(scan, options)] if options.tails else []
    if not all_held:
        costs.append(moment_cost(scan, moment_prices(scan, degree, reach.ranks, size - n_features)))
    search = tail_search(scan, selection, options.seed)
    atoms = search.run(CostSum(costs), scan.kept, atoms, size)
    runner.notes += search.notes()
    return atoms


def finished(
    runner: Runner, options: Options, scan: Scan, free: Rows, degree: int, reach: Reach
) -> Scenarios:
    """The scenarios of the kept rows and the free atoms, which should be exact up to `degree`."""
    # Only the free atoms take up the rounding of the sum, so that kept rows keep their shares.
    mass = 1 - scan.kept.weights.sum()
    atoms = scan.kept + free.weighing(free.weights * mass / (free.weights.sum() or 1.0))
    gap = scan.gap(degree, atoms)
    if missed := not gap <= EXACT:
        what = {0: "features' means", 1: "mean"}.get(degree, "moments")
        warn(
            f"The scenarios miss the {what} by up to {gap:.1e}, "
            f"where {EXACT:.0e} is exact. No row lowers the error further in floating point, "
            "which happens when a few rows outweigh all others in the highest moments. Lower the "
            "order, or transform or leave out the most heavy-tailed variables or features."
        )
    if degree == 0 and scan.gap(1, atoms) > EXACT:
        runner.notes.append(_note_on_the_mean(runner.panel, scan, atoms, reach.ranks[1]))
    runner.notes += _notes(options, scan, atoms)
    promised = degree == 2 * options.order or missed  # A lesser promise that fails counts too.
    rank = reach.ranks[2 * options.order]
    return from_rows(runner, options, scan, atoms, rank=rank, exact_guaranteed=promised)


def _note_on_the_mean(panel: Panel, scan: Scan, atoms: Rows, rank: int) -> str:
    gaps = np.abs(atoms.weights @ scan.scaling.standardise(atoms.values))
    enough = min(rank + len(scan.kept) + scan.terms.n_features, panel.n_rows)
    return (
        f"The means are off by a median of {np.median(gaps):.2g} standard deviations, and by "
        f"{gaps.max():.2g} at worst, in {listing([panel.variables[gaps.argmax()]])}. "
        f"They are exact from {enough:,} scenarios."
    )


def _notes(options: Options, scan: Scan, atoms: Rows) -> list[str]:
    if scan.whole and len(atoms.merged()) == len(scan.sample):
        count = f"{len(scan.sample):,}"
        return [f"Every one of the {count} distinct rows is a scenario: the panel is not reduced."]
    if options.tails and options.n_scenarios is None and len(atoms) < _FEW < len(scan.sample):
        return ["So few scenarios keep the tails only roughly. Ask for more with -n (n_scenarios)."]
    return []


def _refuse_too_few(panel: Panel, options: Options, n_kept: int, n_features: int) -> None:
    least = min(1 + n_kept + n_features, panel.n_rows)
    if options.n_scenarios is not None and options.n_scenarios < least:
        needs = [f"the kept rows take {n_kept}"] * bool(n_kept)
        needs += [f"the features take {n_features}"] * bool(n_features)
        raise DscenError(
            f"{options.n_scenarios} scenarios are too few: {', '.join(needs)}, and the other rows "
            f"at least 1. The smallest `n_scenarios` (-n) that works is {least}."
        )


def _limits(panel: Panel, options: Options) -> None:
    if options.n_scenarios is None:
        refuse_too_many_moments(panel.n_variables, options.order, count_helps=True)
    else:
        refuse_too_wide(panel.n_variables, options.order)


def _validate(panel: Panel, options: Options) -> None:
    # Only the scan can count extremes and features, and it is followed by the same check.
    if not (options.keep_extremes or options.features):
        _refuse_too_few(panel, options, len(options.keep), 0)


def _cost(job: Job, options: Options) -> Job:
    width, request = job.n_variables, scan_request(job.n_variables, options)
    size = min(options.n_scenarios or job.n_moments, job.n_rows)
    counts = [n_monomials(width, degree) for degree in degrees(options.order)]
    held = next(count for count in counts if count <= min(size, max(MOST_MOMENTS, width + 1)))
    job = replace(
        job,
        n_moments=held if options.n_scenarios else job.n_moments,
        n_sums=job.n_sums if request.matrix else width**2 if is_wide(width) else job.n_moments,
        n_factors=job.n_moments if request.matrix else n_monomials(width, options.order),
        pool_rows=request.n_random + request.n_extreme + len(options.keep),
    )
    if (not options.tails and held == counts[0]) or (options.n_scenarios or 0) >= job.n_rows:
        return job
    part = min(size, largest_part(held))
    own = 0 if options.directions is None else len(options.directions)
    return replace(
        job,
        n_weighed=min(part + n_candidates(part), job.n_rows),
        n_costs=most_hinges(width, own) * options.tails + 2 * options.order * width,
        n_parts=-(-size // part),
    )


_HONOURS = {"n_scenarios", "tails", "keep", "keep_extremes", "features", "basis"}
METHOD = Method(match_moments, _cost, _HONOURS, _limits, _validate)
