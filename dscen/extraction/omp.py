"""The default method: rows whose moments are exact, chosen to keep the tails."""

from dataclasses import replace
from functools import partial

import numpy as np

from dscen.engine import Runner
from dscen.engine.panel import Panel
from dscen.engine.passes import Scan, ScanRequest, scan_panel
from dscen.engine.passes.sweep import signed_sweep
from dscen.errors import DscenError, warn
from dscen.extraction.bases import holdable_degrees
from dscen.extraction.chooser import Choice, Chooser
from dscen.extraction.costs import ScenarioCosts
from dscen.extraction.equal_weights import equal_job, equally_likely, require_equal_count
from dscen.extraction.large_counts import is_large, part_size, reweighed_sample
from dscen.extraction.options import (
    MOST_MOMENTS,
    Method,
    Options,
    is_wide,
    refuse_too_many_moments,
    refuse_too_many_tails,
    refuse_too_wide,
)
from dscen.extraction.resources import Job
from dscen.extraction.result import from_rows, notes_on_common_rows, notes_on_levels
from dscen.extraction.starting import carry_over, with_carried_count, with_rows_of
from dscen.numerics.moments import n_monomials
from dscen.numerics.moments.monomials import EXACT
from dscen.numerics.rows import Rows
from dscen.numerics.tails import tuning
from dscen.numerics.tails.levels import TailSizes
from dscen.numerics.tails.portfolios import most_hinges
from dscen.numerics.tails.search import largest_part, n_candidates
from dscen.phrases import listing
from dscen.results.scenarios import Scenarios


def match_moments(runner: Runner, options: Options) -> Scenarios:
    """Sum the moments, form an orthonormal basis, pursue atoms, and find their weights."""
    scan = scan_panel(runner, scan_request(runner.panel.n_variables, options))
    if options.equal_weights:
        return equally_likely(runner, options, scan)
    chooser = chooser_for(runner, options, scan)
    with runner.stage("basis"):
        bases = chooser.orthonormal_bases()
    with runner.stage("selection"):
        choice = chooser.pursue(bases)
        if options.start is not None:
            choice = with_rows_of(options.start, runner, scan, choice)
    with runner.stage("weights"):
        costs = ScenarioCosts(chooser, options)
        choice = best_choice(costs, choice)
        runner.notes += notes_on_levels(costs, choice.rows, runner.stats()["n_rows"])
    scenarios = scenarios_of(runner, options, scan, choice)
    return scenarios if options.start is None else with_carried_count(scenarios, options.start)


def best_choice(costs: ScenarioCosts, choice: Choice) -> Choice:
    """Among the sets that hold the same means, find one that answers the user's question."""
    chooser, start = costs.chooser, costs.options.start
    if start is not None:
        return carry_over(costs, choice, start)
    if not costs.has_aim(choice):
        return choice
    return reweighed_sample(costs, choice) or chooser.improve(
        choice, costs.usual, chances=costs.chances(choice), evenness=costs.evenness
    )


def scan_request(width: int, options: Options) -> ScanRequest:
    """Ask for a pool that grows with the moments that the count can hold, not with the panel."""
    n_moments, count = n_monomials(width, 2 * options.order), options.n_scenarios
    n_held = min(n_moments, count or n_moments, MOST_MOMENTS)
    n_random = max(16 * n_held, tuning.SAMPLE_ROWS if options.tails else 4096)
    n_extreme = max(4 * n_held, 256)
    if options.tails or options.equal_weights or n_held < n_moments:
        n_random = max(n_random, 8 * (count or 0))
    if options.loss:
        n_random = max(tuning.LOSS_ROWS - len(options.keep) - len(options.start or ()), 4096)
    if is_wide(width):
        n_random = min(n_random, max(tuning.SAMPLE_VALUES // width, 4 * (count or 0), 4096))
        n_extreme = max(n_held, 256)
    if options.loss:
        n_extreme = min(n_extreme, tuning.LOSS_EXTREMES)
    return ScanRequest(
        options.order,
        matrix=options.basis == "full" and n_held == n_moments and not options.equal_weights,
        n_random=n_random,
        n_extreme=n_extreme,
        seed=options.seed,
        features=options.features,
        keep=options.keep,
        keep_extremes=options.keep_extremes,
        far_tails=options.loss is not None or options.has_far_tails,
    )


def chooser_for(runner: Runner, options: Options, scan: Scan) -> Chooser:
    """Make a chooser that sweeps the runner's panel where its pool falls short."""
    _refuse_too_few(runner.panel, options, len(scan.kept), scan.terms.n_features)
    sweep, least = partial(signed_sweep, runner), options.least_atoms()
    return Chooser(scan, options.n_scenarios, options.seed, sweep, least_atoms=least)


def scenarios_of(runner: Runner, options: Options, scan: Scan, choice: Choice) -> Scenarios:
    """Measure and label the chosen rows, and warn if they miss what they should hold."""
    atoms, notes = choice.rows, list(choice.notes)
    gap = scan.gap(choice.degree, atoms)
    is_missed = not gap <= EXACT
    if is_missed:
        what = {0: "features' means", 1: "mean"}.get(choice.degree, "moments")
        warn(
            f"The scenarios miss the {what} by up to {gap:.1e}, "
            f"where {EXACT:.0e} is exact. No row lowers the error further in floating point, "
            "which happens when a few rows outweigh all others in the highest moments. Lower the "
            "order, or transform or leave out the most heavy-tailed variables or features."
        )
    if choice.degree == 0 and scan.gap(1, atoms) > EXACT:
        notes.append(_note_on_the_mean(runner.panel, scan, atoms, choice.ranks[1]))
    return from_rows(
        runner,
        options,
        scan,
        atoms,
        rank=choice.ranks[2 * options.order],
        levels=list(options.levels),
        # A lesser promise that fails counts as a broken guarantee too.
        exact_guaranteed=choice.degree == 2 * options.order or is_missed,
        notes=[*notes, *notes_on_common_rows(scan, atoms), *_notes_on_the_count(scan, atoms)],
    )


def _note_on_the_mean(panel: Panel, scan: Scan, atoms: Rows, rank: int) -> str:
    gaps = np.abs(atoms.weights @ scan.scaling.standardise(atoms.values))
    enough = min(rank + len(scan.kept) + scan.terms.n_features, panel.n_rows)
    return (
        f"The means are off by a median of {np.median(gaps):.2g} standard deviations, and by "
        f"{gaps.max():.2g} at worst, in {listing([panel.variables[gaps.argmax()]])}. "
        f"They are exact from {enough:,} scenarios."
    )


def _notes_on_the_count(scan: Scan, atoms: Rows) -> list[str]:
    if scan.whole and len(atoms.merged()) == len(scan.sample):
        count = f"{len(scan.sample):,}"
        return [f"Every one of the {count} distinct rows is a scenario: the panel is not reduced."]
    return []


def _refuse_too_few(panel: Panel, options: Options, n_kept: int, n_features: int) -> None:
    least = min(1 + n_kept + n_features, panel.n_rows)
    if options.n_scenarios is not None and options.n_scenarios < least:
        counts = {"the kept rows": n_kept, "the features": n_features}
        needs = [f"{name} take {count}" for name, count in counts.items() if count]
        raise DscenError(
            f"{options.n_scenarios} scenarios are too few: {', '.join(needs)}, and the other rows "
            f"at least 1. The smallest `n_scenarios` (-n) that works is {least}."
        )


def _limits(panel: Panel, options: Options) -> None:
    refuse_too_many_tails(panel.n_rows, options)
    if options.n_scenarios is None:
        refuse_too_many_moments(panel.n_variables, options.order, count_helps=True)
    else:
        refuse_too_wide(panel.n_variables, options.order)


def _validate(panel: Panel, options: Options) -> None:
    # Only the scan can count extremes and features, and it is followed by the same check.
    if options.equal_weights:
        require_equal_count(options.n_scenarios, panel.n_rows, len(options.keep))
    elif not (options.keep_extremes or options.features or options.by):
        _refuse_too_few(panel, options, len(options.keep), 0)


def job_of(job: Job, options: Options, n_groups: int = 1) -> Job:
    """Turn the sizes of a plain scan into those of this method, in one of so many groups."""
    width, request = job.n_variables, scan_request(job.n_variables, options)
    size = min(options.n_scenarios or max(job.n_moments, options.least_atoms(n_groups)), job.n_rows)
    counts = [n_monomials(width, degree) for degree in holdable_degrees(2 * options.order)]
    held = next(count for count in counts if count <= min(size, max(MOST_MOMENTS, width + 1)))
    if request.matrix:
        n_sums = job.n_sums
    elif is_wide(width):
        n_sums = width**2
    else:
        n_sums = job.n_moments
    job = replace(
        job,
        n_moments=held if options.n_scenarios else job.n_moments,
        n_sums=n_sums,
        n_factors=job.n_moments if request.matrix else n_monomials(width, options.order),
        pool_rows=request.n_random + request.n_extreme + len(options.keep),
    )
    if options.start and job.n_rows > request.n_random:
        job = replace(job, n_reads=job.n_reads + 1)
    aims = (options.tails, options.loss, options.start, options.equal_weights, held != counts[0])
    if not any(aims) or (options.n_scenarios or 0) >= job.n_rows:
        return job
    part = min(size, largest_part(held) * (2 if options.start else 1))
    own = 0 if options.directions is None else len(options.directions)
    sizes, far = TailSizes.around(options.levels), options.has_far_tails
    n_hinges = most_hinges(width, own, sizes, far=far) if options.tails else 0
    n_losses = len(options.loss.names) if options.loss else 0
    if options.has_option_books:
        n_losses = (1 + len(tuning.STRIKES)) * tuning.BOOKS_PER_PAYOFF
    n_hinges += n_losses * len(options.levels) * len(tuning.LOSS_FACTORS)
    job = replace(
        job,
        n_weighed=min(part + n_candidates(part), job.n_rows),
        n_costs=n_hinges + 2 * options.order * width,
        n_parts=-(-size // part),
        n_losses=n_losses,
    )
    if options.equal_weights:
        return equal_job(job, size)
    if held == counts[0] and is_large(size, held) and not (options.start or options.features):
        n_reweighed = part_size(held)
        n_weighed = max(job.n_weighed, n_reweighed)
        return replace(job, n_weighed=n_weighed, n_reweighed=n_reweighed)
    return job


_HONOURS = {
    "by",
    "n_scenarios",
    "tails",
    "keep",
    "keep_extremes",
    "features",
    "basis",
    "levels",
    "loss",
    "start",
    "equal_weights",
}
METHOD = Method(match_moments, job_of, _HONOURS, _limits, _validate)
