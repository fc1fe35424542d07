"""What the default method returns, and what it costs, when the weights must be equal."""

from dataclasses import replace

from dscen.engine import Runner
from dscen.engine.passes import Scan
from dscen.errors import warn
from dscen.extraction.matching import Job, Options, from_rows
from dscen.extraction.matching.chooser import Chooser
from dscen.extraction.matching.equal_weights import EqualCosts, choose_equally, excess_probability
from dscen.extraction.matching.level_notes import notes_on_levels
from dscen.numerics.tails.equal_search import LARGEST_PART, n_swap_rounds
from dscen.numerics.tails.search import n_candidates, n_rounds
from dscen.results.scenarios import Scenarios

_MOST_EXCESS = 0.05
"""With more probability than this out of its place, the user is warned."""


def equally_likely(runner: Runner, options: Options, scan: Scan) -> Scenarios:
    """Choose, measure and label exactly `n_scenarios` rows of the same probability."""
    costs = EqualCosts(Chooser(scan, options.n_scenarios, options.seed), options)
    with runner.stage("selection"):
        choice = choose_equally(costs)
    rows = choice.rows
    if (excess := excess_probability(scan, len(rows))) > _MOST_EXCESS:
        warn(
            f"Some rows weigh more than the 1/{len(rows):,} that each scenario gets, so about "
            f"{excess:.0%} of the probability had to move to other rows. Ask for fewer scenarios, "
            "or leave out `equal_weights` (--equal-weights)."
        )
    return from_rows(
        runner,
        options,
        scan,
        rows.weighing(1 / len(rows)),
        rank=choice.ranks[2 * options.order],
        levels=list(options.levels),
        exact_guaranteed=False,
        equal_weights=True,
        notes=notes_on_levels(costs, rows, runner.stats()["n_rows"]),
    )


def equal_job(job: Job, size: int) -> Job:
    """Put rounds of swaps in place of a job's moment matrix and its search for weights."""
    part = min(size, LARGEST_PART)
    n_weighed = min(part + n_candidates(part), job.n_rows)
    # Each round also sums the costs of the atoms that stay, which for large sets takes longest.
    work = n_swap_rounds(size) * (1 + size / (32 * n_weighed))
    return replace(
        job, n_moments=1, n_weighed=n_weighed, n_parts=round(work / n_rounds(n_weighed) + 0.5)
    )
