"""The default method for a panel in groups: each has its exact share, and its own scenarios."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from dscen.engine import Runner
from dscen.engine.panel.keys import group_name
from dscen.engine.passes import Room, scan_groups
from dscen.engine.passes.scan_result import Group, pooled_mismatch
from dscen.engine.passes.sweep import solve_groups
from dscen.extraction.chooser import Chooser
from dscen.extraction.equal_weights import refuse_heavy_rows
from dscen.extraction.group_counts import counts_for, listed_count
from dscen.extraction.omp import choose, job_of, scan_request, warn_of_a_miss
from dscen.extraction.options import Options
from dscen.extraction.pursuit import Sweep
from dscen.extraction.resources import Job
from dscen.extraction.result import from_points, in_panel_order, notes_on_common_rows
from dscen.extraction.starting import earlier_rows
from dscen.measures.losses import HoldingsLoss
from dscen.numerics.arrays import Floats
from dscen.numerics.moments.monomials import EXACT
from dscen.numerics.rows import Rows
from dscen.numerics.tails import tuning
from dscen.phrases import listing, percent
from dscen.results.scenarios import Scenarios

_MOST_NOTES = 3
_ALL_ROUNDS, _LEAST_ROUNDS = 600, 3
"""The groups share so many rounds of the search for tails, of which the first gain the most."""


@dataclass(frozen=True)
class GroupChoice:
    """One group's scenarios, with probabilities within the group."""

    rows: Rows
    rank: int
    degree: int
    """The moments up to this degree should be exact."""
    notes: Sequence[str] = ()


def match_groups(runner: Runner, options: Options) -> Scenarios:
    """Scan all groups in one pass, share the count among them, and choose in each."""
    width = runner.panel.n_variables
    groups = scan_groups(
        runner, scan_request(width, options), _room(width, options), partial(_n_random, options)
    )
    with runner.stage("basis"):
        keys = [group.key for group in groups]
        counts = dict(zip(keys, counts_for(groups, options), strict=True))
    if options.equal_weights and runner.panel.source.weighted:
        for group in groups:
            owner = f'the group "{group_name(group.value)}"'
            refuse_heavy_rows(group.scan, counts[group.key] or 1, owner)
    earlier = earlier_rows(runner, options.start, groups)
    rounds, least = _most_rounds(len(groups)), options.least_atoms(len(groups))

    def choose_in(group: Group, sweep: Sweep) -> GroupChoice:
        scan = group.scan
        chooser = Chooser(scan, counts[group.key], options.seed, sweep, rounds, least_atoms=least)
        choice = choose(chooser, options, earlier.get(group.key), scan.n_rows)
        common = [] if options.equal_weights else notes_on_common_rows(scan, choice.rows)
        rank = choice.ranks[2 * options.order]
        return GroupChoice(choice.rows, rank, choice.degree, [*choice.notes, *common])

    with runner.stage("selection"):
        choices = solve_groups(runner, groups, choose_in)
    return scenarios_of_groups(runner, options, groups, choices)


def scenarios_of_groups(
    runner: Runner, options: Options, groups: Sequence[Group], choices: Sequence[GroupChoice]
) -> Scenarios:
    """Join the groups' rows at their shares, and measure them within groups and overall."""
    pairs = list(zip(groups, choices, strict=True))
    atoms = Rows.joined([own.rows.weighing(own.rows.weights * group.share) for group, own in pairs])
    atoms = in_panel_order(atoms)
    if options.equal_weights:
        atoms = atoms.weighing(1 / len(atoms))
    within = [group.scan.mismatch(own.rows) for group, own in pairs]
    stats: dict[str, Any] = {
        "by": list(options.by),
        "n_groups": len(groups),
        "exact_degree_in_groups": min(found.exact_degree for found in within),
        "rank": sum(own.rank for own in choices),
        "levels": list(options.levels),
        "total_weight": sum(group.scan.total_weight for group in groups),
        "notes": _notes_of_groups(pairs),
    }
    if options.equal_weights:
        stats |= {"exact_guaranteed": False, "equal_weights": True}
        stats["notes"] += _notes_on_shares(pairs, len(atoms))
    else:
        gaps = {group_name(g.value): g.scan.gap(own.degree, own.rows) for g, own in pairs}
        where = f" in the groups {listing([name for name in gaps if not gaps[name] <= EXACT])}"
        degrees = [own.degree for own in choices]
        is_missed = warn_of_a_miss(np.max(list(gaps.values())), max(degrees), where)
        stats["exact_guaranteed"] = is_missed or min(degrees) == 2 * options.order
        stats["notes"] += _notes_on_means(pairs)
    overall = pooled_mismatch(groups, atoms)
    feature_gap = max(group.scan.gap(0, own.rows) for group, own in pairs)
    if options.equal_weights and options.features:
        feature_gap = max(feature_gap, *np.abs(_share_errors(pairs, len(atoms))))
    if options.features:
        stats["exact_features"] = feature_gap <= EXACT
    overall = replace(overall, worst=max(overall.worst, feature_gap))
    return from_points(
        runner, options, atoms.values, atoms.weights, overall, stats, atoms.positions
    )


def groups_job(job: Job, options: Options, n_groups: int) -> Job:
    """Turn the sizes of a plain scan into those of an extraction from so many like groups."""
    count = options.n_scenarios and -(-options.n_scenarios // n_groups)
    one = job_of(job, replace(options, n_scenarios=count, basis="sample"), n_groups)
    room = _room(job.n_variables, options)
    n_pooled = min(room.sample.in_all(n_groups) + room.extremes.in_all(n_groups), job.n_rows)
    return replace(
        one,
        pool_rows=-(-n_pooled // n_groups),
        n_groups=n_groups,
        most_rounds=_most_rounds(n_groups),
    )


def _most_rounds(n_groups: int) -> int:
    return int(np.clip(_ALL_ROUNDS // n_groups, _LEAST_ROUNDS, tuning.MOST_ROUNDS))


def _room(width: int, options: Options) -> Room:
    request = scan_request(width, options)
    if options.loss and not isinstance(options.loss.function, HoldingsLoss):
        # The user's function sees every row of the pools, so together they are as long as one.
        return Room.of_exactly(request, tuning.LOSS_ROWS)
    return Room.of_at_least(width, request, 8 * (options.n_scenarios or 0))


def _n_random(options: Options, value: Any, share: float) -> int:
    """Tell how many random rows a group's scenarios should have to choose from."""
    if options.group_counts is not None:
        return 3 * (listed_count(options.group_counts, value) or 0)
    return int(3 * share * (options.n_scenarios or 0))


def _notes_of_groups(pairs: Sequence[tuple[Group, GroupChoice]]) -> list[str]:
    notes = [f'Group "{group_name(g.value)}": {note}' for g, own in pairs for note in own.notes]
    if len(notes) > _MOST_NOTES:
        notes[_MOST_NOTES:] = [f"{len(notes) - _MOST_NOTES:,} more such notes are left out."]
    return notes


def _notes_on_means(pairs: Sequence[tuple[Group, GroupChoice]]) -> list[str]:
    if not any(own.degree == 0 and group.scan.gap(1, own.rows) > EXACT for group, own in pairs):
        return []
    enough = sum(
        min(scan.terms.whitening.rank + 1 + len(scan.kept) + scan.terms.n_features, scan.n_rows)
        for scan in (group.scan for group, _ in pairs)
    )
    return [f"Not every group has its exact mean. All do from a total of {enough:,} scenarios."]


def _notes_on_shares(pairs: Sequence[tuple[Group, GroupChoice]], count: int) -> list[str]:
    errors = np.abs(_share_errors(pairs, count))
    if errors.max() <= 1 / count:
        return []
    group, own = pairs[int(errors.argmax())]
    return [
        f'With equal weights, the group "{group_name(group.value)}" has '
        f"{percent(len(own.rows) / count)} of the probability, where the panel gives it "
        f"{percent(group.share)}."
    ]


def _share_errors(pairs: Sequence[tuple[Group, GroupChoice]], count: int) -> Floats:
    return np.array([len(own.rows) / count - group.share for group, own in pairs])
