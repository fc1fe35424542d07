"""The default method: rows whose moments are exact, chosen to keep the tails."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from dscen.engine import Runner
from dscen.engine.panel import Panel
from dscen.engine.passes import MOST_MOMENTS, Scan, ScanRequest, is_wide, scan_panel
from dscen.engine.passes.by_group import WHOLE_PANEL
from dscen.engine.passes.scan_result import Group
from dscen.engine.passes.sweep import signed_sweep
from dscen.errors import warn
from dscen.extraction.bases import holdable_degrees
from dscen.extraction.chooser import Choice, Chooser
from dscen.extraction.costs import ScenarioCosts
from dscen.extraction.equal_weights import EqualCosts, choose_equally, equal_job, refuse_heavy_rows
from dscen.extraction.large_counts import is_large, polished_sample, sample_sizes
from dscen.extraction.options import (
    Method,
    Options,
    refuse_too_many_moments,
    refuse_too_many_tails,
    refuse_too_wide,
    require_count,
)
from dscen.extraction.resources import Job
from dscen.extraction.result import from_rows, notes_on_common_rows, notes_on_levels
from dscen.extraction.starting import Earlier, carry_over, earlier_rows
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
    if options.equal_weights and runner.panel.source.weighted:
        refuse_heavy_rows(scan, options.n_scenarios or 1)
    earlier = earlier_rows(runner, options.start, [Group(WHOLE_PANEL, None, 1.0, scan)])
    chooser, n_rows = chooser_for(runner, options, scan), runner.stats()["n_rows"]
    choice = choose(chooser, options, earlier.get(WHOLE_PANEL), n_rows, runner.stage)
    return scenarios_of(runner, options, scan, choice)


def choose(
    chooser: Chooser,
    options: Options,
    earlier: Earlier | None,
    n_rows: int,
    stage: Callable[[str], AbstractContextManager[object]] = nullcontext,
) -> Choice:
    """Run stages 2 to 4 for a panel or a group of `n_rows`, each within its `stage`."""
    costs: ScenarioCosts
    if options.equal_weights:
        costs = EqualCosts(chooser, options)
        with stage("selection"):
            choice = choose_equally(costs)
    else:
        costs = ScenarioCosts(chooser, options)
        with stage("basis"):
            bases = chooser.orthonormal_bases()
        with stage("selection"):
            choice = chooser.pursue(bases)
        with stage("weights"):
            choice = carry_over(costs, choice, earlier) if earlier else best_choice(costs, choice)
    return replace(choice, notes=(*notes_on_levels(costs, choice.rows, n_rows), *choice.notes))


def best_choice(costs: ScenarioCosts, choice: Choice) -> Choice:
    """Among the sets that hold the same means, find one that answers the user's question."""
    if not costs.has_aim(choice):
        return choice
    return polished_sample(costs, choice) or costs.chooser.improve(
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
    require_count(options, runner.panel.n_rows, len(scan.kept), scan.terms.n_features)
    sweep, least = partial(signed_sweep, runner), options.least_atoms()
    return Chooser(scan, options.n_scenarios, options.seed, sweep, least_atoms=least)


def scenarios_of(runner: Runner, options: Options, scan: Scan, choice: Choice) -> Scenarios:
    """Measure and label the chosen rows, and warn if they miss what they should hold."""
    atoms, notes = choice.rows, list(choice.notes)
    stats: dict[str, Any] = {
        "rank": choice.ranks[2 * options.order],
        "levels": list(options.levels),
    }
    if options.equal_weights:
        stats |= {"exact_guaranteed": False, "equal_weights": True, "notes": notes}
        return from_rows(runner, options, scan, atoms.weighing(1 / len(atoms)), **stats)
    is_missed = warn_of_a_miss(scan.gap(choice.degree, atoms), choice.degree)
    if choice.degree == 0 and scan.gap(1, atoms) > EXACT:
        notes.append(_note_on_the_mean(runner.panel, scan, atoms, choice.ranks[1]))
    notes += notes_on_common_rows(scan, atoms)
    if scan.whole and len(atoms.merged()) == len(scan.sample):
        every = f"Every one of the {len(scan.sample):,} distinct rows"
        notes.append(f"{every} is a scenario: the panel is not reduced.")
    # A lesser promise that fails counts as a broken guarantee too.
    stats["exact_guaranteed"] = choice.degree == 2 * options.order or is_missed
    return from_rows(runner, options, scan, atoms, notes=notes, **stats)


def warn_of_a_miss(gap: float, degree: int, where: str = "") -> bool:
    """Warn if the moments that are held up to `degree` are not exact, and tell whether it did."""
    if is_missed := not gap <= EXACT:
        what = {0: "features' means", 1: "mean"}.get(degree, "moments")
        warn(
            f"The scenarios miss the {what}{where} by up to {gap:.1e}, "
            f"where {EXACT:.0e} is exact. No row lowers the error further in floating point, "
            "which happens when a few rows outweigh all others in the highest moments. Lower the "
            "order, or transform or leave out the most heavy-tailed variables or features."
        )
    return is_missed


def _note_on_the_mean(panel: Panel, scan: Scan, atoms: Rows, rank: int) -> str:
    gaps = np.abs(atoms.weights @ scan.scaling.standardise(atoms.values))
    enough = min(rank + len(scan.kept) + scan.terms.n_features, panel.n_rows)
    return (
        f"The means are off by a median of {np.median(gaps):.2g} standard deviations, and by "
        f"{gaps.max():.2g} at worst, in {listing([panel.variables[gaps.argmax()]])}. "
        f"They are exact from {enough:,} scenarios."
    )


def _limits(panel: Panel, options: Options) -> None:
    refuse_too_many_tails(panel.n_rows, options)
    if options.n_scenarios is None:
        refuse_too_many_moments(panel.n_variables, options.order, count_helps=True)
    else:
        refuse_too_wide(panel.n_variables, options.order)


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
    n_losses = len(options.loss.columns.names) if options.loss else 0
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
    if is_large(size, held, width, options.order, holds_all=held == counts[0]):
        # The memory stays that of a search, which takes over if no tilt exists.
        return replace(job, sample_sizes=sample_sizes(size))
    return job


METHOD = Method(match_moments, job_of, lambda name: name != "tol", _limits)
