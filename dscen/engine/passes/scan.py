"""Stage 1: sum the moments of a panel or of each of its groups, and gather candidate rows.

A first look at a few blocks fits each group's coordinates. One pass follows, and another for the
groups that those first rows misjudged. Rows that hold much of the probability are *common*, and get
their exact shares.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from dscen.engine import Block, Prepared, Runner
from dscen.engine.panel.keys import group_values, in_group_order
from dscen.engine.passes.by_group import (
    WHOLE_PANEL,
    BestInGroups,
    Budget,
    ByGroup,
    Coded,
    Offer,
    Totals,
)
from dscen.engine.passes.importance import ClippedScaling
from dscen.engine.passes.scan_result import Group, Scan
from dscen.engine.passes.scan_statistic import (
    Fit,
    Room,
    ScanRequest,
    ScanStatistic,
    ScanTotals,
    as_shares,
    is_wide,
)
from dscen.engine.passes.summaries import (
    Draw,
    Each,
    KnownRows,
    all_weigh_one,
    first_blocks,
    first_rows,
    is_common,
    may_be_common,
)
from dscen.errors import DscenError
from dscen.numerics.arrays import Floats
from dscen.numerics.moments import Whitening
from dscen.numerics.moments.kernel import fit_features
from dscen.numerics.moments.whitening import fit_whitening
from dscen.numerics.rows import Rows, content_hashes, places_of
from dscen.numerics.streams import priority_key

_MOST_SCANS = 6
_FIRST_VALUES = 2**20
"""The first rows of all groups share so many values."""
_LEAST_ESTIMATE = 0.04
"""A row to which all groups' samples together give less of the probability is not common."""


def scan_panel(runner: Runner, request: ScanRequest) -> Scan:
    """Scan a panel without groups."""
    with runner.stage("frame"):
        statistic = _fitted_to_panel(runner, request)
    return _finished_scans(runner, _accurate_totals(runner, statistic))[WHOLE_PANEL]


def scan_groups(
    runner: Runner,
    request: ScanRequest,
    room: Room,
    least_sample: Callable[[Any, float], int] = lambda value, share: 0,
) -> list[Group]:
    """Scan each group of a panel that `with_groups` made, and list them in the order of values.

    The request's sizes are the most for one group, and the moment matrix is never summed. Groups
    share the `room` equally, as far as they can fill it. One whose sample is then shorter than
    `least_sample` asks, given its value and its share, is read again.
    """
    with runner.stage("frame"):
        statistic = _fitted_to_groups(runner, replace(request, matrix=False), room)
    totals = _accurate_totals(runner, statistic)
    with runner.stage("labels"):
        members = np.array([own.sample.rows.positions[0] for own in totals.values()])
        values = group_values(runner.panel.source.fetch(members, runner.panel.by))
    weights = np.array([own.total_weight for own in totals.values()])
    keys, shares = list(totals), (weights / weights.sum()).tolist()
    sizes, fits = dict(zip(keys, map(least_sample, values, shares), strict=True)), {}
    for key, own in totals.items():
        if len(own.sample.rows) < min(sizes[key], own.n_rows):
            # Importance is at least 1, so this floor lets enough rows pass if all weigh 1.
            floor = own.n_rows / sizes[key] / 2
            is_useful = floor > 2 and not runner.panel.source.weighted
            fits[key] = Fit(own.fit.coordinates, own.fit.features, floor if is_useful else 0.0)
    most = 2 * max(sizes.values())
    longer = replace(statistic, room=Room(Budget(0, most, most), room.extremes), fits=fits)
    with runner.stage("moments"):
        totals |= _scanned_again(runner, longer, totals)
    scans = _finished_scans(runner, totals)
    return [Group(keys[i], values[i], shares[i], scans[keys[i]]) for i in in_group_order(values)]


def _accurate_totals(runner: Runner, statistic: ScanStatistic) -> dict[int, ScanTotals]:
    """Read the panel, and again for the groups with inaccurate sums or short samples."""
    with runner.stage("moments"), np.errstate(over="ignore", invalid="ignore"):
        totals: dict[int, ScanTotals] = runner.read(statistic, "moments")
        kept = Rows.joined([own.kept for own in totals.values()])
        if absent := set(statistic.request.keep) - set(kept.positions.tolist()):
            place = runner.panel.source.locate(min(absent))
            raise DscenError(
                f"`keep` asks for position {min(absent)} ({place}), but that row has missing "
                "values or a weight of 0, and was left out. Keep another row."
            )
        # The few that are read again get no more room than they would have had among all.
        counts = np.array([own.n_rows for own in totals.values()])
        size = statistic.room.sample.each(counts)
        room = Room.for_each(size, statistic.room.extremes.each(counts))
        fits = {key: _second_fit(own, key in statistic.fits, size) for key, own in totals.items()}
        for _ in range(_MOST_SCANS - 1):
            again = replace(statistic, room=room, fits={k: fit for k, fit in fits.items() if fit})
            found = _scanned_again(runner, again, totals)
            totals |= found
            fits = {key: own.better_fit() for key, own in found.items()}
    return totals


def _second_fit(totals: ScanTotals, was_fitted: bool, size: int) -> Fit | None:
    """Tell how to read a group again, if its sums or its sample of `size` rows fall short."""
    request, better = totals.statistic.request, totals.better_fit()
    if was_fitted:
        fits_anew = better is not None and totals.is_whole
    else:
        # Features are summed about a centre, which must be the group's own.
        fits_anew = better is not None or request.features is not None
    if fits_anew and len(totals.sample.rows):
        return _fit(request, totals.sample.weighted(1.0))
    if better is None and 3 * len(totals.sample.rows) < min(size, totals.n_rows):
        return Fit(totals.fit.coordinates, totals.fit.features)
    return better


def _scanned_again(
    runner: Runner, statistic: ScanStatistic, totals: Mapping[int, ScanTotals]
) -> dict[int, ScanTotals]:
    """Scan just the groups with fits. One whose sample holds all its rows needs no pass."""
    request = replace(statistic.request, keep=(), keep_extremes=())
    statistic = replace(statistic, request=request, others=None)
    at_hand = {key: fit for key, fit in statistic.fits.items() if totals[key].is_whole}
    found: dict[int, ScanTotals] = {}
    if at_hand:
        rows = Rows.joined([totals[key].sample.rows for key in at_hand])
        keys = np.repeat(list(at_hand), [totals[key].n_rows for key in at_hand])
        room = replace(statistic.room, sample=Budget(0, len(rows), len(rows)))
        local = replace(statistic, fits=at_hand, room=room)
        block = Block(rows.values, rows.weights, 0, rows.positions, keys)
        found |= local.finish(local.fold([block]))
    if unread := {key: fit for key, fit in statistic.fits.items() if key not in at_hand}:
        found |= runner.read(replace(statistic, fits=unread), "moments")
    return {key: replace(own, kept=totals[key].kept) for key, own in found.items()}


def _fit(request: ScanRequest, rows: Rows) -> Fit:
    """Prepare the scan of a group of which these rows are typical."""
    features = fit_features(request.features, rows.values) if request.features else None
    if is_wide(rows.values.shape[1]):
        return Fit(ClippedScaling.fit(rows), features)
    return Fit(fit_whitening(rows.values, rows.weights / rows.weights.max()), features)


def _fitted_to_panel(runner: Runner, request: ScanRequest) -> ScanStatistic:
    panel, width = runner.panel, runner.panel.n_variables
    rows = first_rows(runner, 1024 if is_wide(width) else max(3072, 32 * width))
    fit, salt = _fit(request, rows), 0
    if all_weigh_one(panel) and panel.n_rows > request.n_random:
        # Enough rows pass this floor to fill the sample, and tasks return only those.
        fit = replace(fit, least_priority=2 * panel.n_rows / max(request.n_random, 1))
    if request.seed_by_content:
        own = fit.coordinates
        centre = own.anchor if isinstance(own, Whitening) else own.centre
        salt = int(content_hashes(centre[None])[0])
    room, key = Room.for_each(request.n_random, request.n_extreme), priority_key(request.seed, salt)
    repeated = may_be_common(as_shares(rows, rows.weights.sum()))
    return ScanStatistic(
        request, panel.variables, False, room, key, {WHOLE_PANEL: fit}, None, repeated
    )


def _fitted_to_groups(runner: Runner, request: ScanRequest, room: Room) -> ScanStatistic:
    """Fit each group of which enough rows were seen, and all of them together for the rest."""
    samples, (sizes, weights) = _first_rows_of_groups(runner)
    n_random, n_extreme = room.sample.each(sizes), room.extremes.each(sizes)
    enough, fits = min(2 * runner.panel.n_variables + 8, 64), {}
    for (key, rows), n_rows, weight in zip(samples.items(), sizes, weights.tolist(), strict=True):
        if len(rows) < enough:
            continue
        fits[key] = fit = _fit(request, rows)
        if n_rows > 2 * n_random:
            # Enough rows pass these floors to fill the lists, and tasks return only those.
            lengths = np.sort(fit.coordinates.measure(rows.values)[0])
            n_beyond = max(4, int(2 * n_extreme * len(rows) / n_rows))
            least_length = float(lengths[-n_beyond]) if n_beyond < len(rows) else 0.0
            fits[key] = Fit(fit.coordinates, fit.features, 2.5 * weight / n_random, least_length)
    some = Rows.joined([rows[: 1 + 4096 // len(samples)] for rows in samples.values()])
    key = priority_key(request.seed, 0)
    return ScanStatistic(
        request, runner.panel.variables, True, room, key, fits, _fit(request, some)
    )


def _first_rows_of_groups(runner: Runner) -> tuple[dict[int, Rows], Any]:
    """Draw rows of each group in a few blocks, and guess the groups' lengths and weights."""
    panel, width = runner.panel, runner.panel.n_variables
    wanted = max(3072, 4 * width)
    budget = Budget(_FIRST_VALUES // (width + 4), min(max(64, 4 * width), 256), wanted)
    look = Prepared(_glance, Each({"totals": Totals(), "sample": BestInGroups(budget, key=0)}))
    blocks = first_blocks(panel, wanted)
    found = runner.read(look, "frame", blocks)
    factor = panel.n_rows / np.diff(panel.source.bounds)[blocks].sum()
    if not found["totals"]:
        # Those blocks may hold no usable row. A whole pass finds some, or says why there are none.
        found, factor = runner.read(look, "frame"), 1.0
    totals, drawn = found["totals"], found["sample"].items()
    # Of a group that some blocks lack, as in a sorted panel, these few say little.
    is_spread = (totals["blocks"] >= max(totals["blocks"].max(), len(blocks))) | (factor == 1)
    guesses = np.where(is_spread, factor * np.array([totals["rows"], totals["weight"]]), 0.0)
    return {key: Draw(own.rows, floor).weighted(1.0) for key, (own, floor) in drawn}, guesses


def _glance(block: Block) -> list[dict[str, Any]]:
    coded = Coded.of(block)
    n_rows, weight = coded.sums(None), coded.sums(block.weights).astype(np.float64)
    totals = {"keys": coded.keys, "rows": n_rows, "weight": weight, "blocks": np.ones_like(n_rows)}
    offer = Offer(coded, np.ones(len(block.values)), np.zeros(len(coded.keys)))
    return [{"totals": totals, "sample": offer}]


def _finished_scans(runner: Runner, totals: Mapping[int, ScanTotals]) -> dict[int, Scan]:
    """Turn each group's totals into a `Scan` that knows its common rows.

    A row that is common in the whole panel counts as common in every group that has it.
    """
    scans = {key: own.to_scan() for key, own in totals.items()}
    likely = {key: _likely_common(totals[key], scan) for key, scan in scans.items()}
    anywhere = Rows.joined(list(likely.values())).merged().values
    if not len(anywhere):
        return scans
    sampled = {key: _among(scan.sample, anywhere) for key, scan in scans.items()}
    overall = _pooled(sampled, scans)
    overall = overall[overall.weights > _LEAST_ESTIMATE]
    wanted = {key: (own + overall).merged().values for key, own in likely.items()}
    weighed = _weighed(runner, wanted, totals, scans)
    overall = _pooled(weighed, scans)
    overall = overall[is_common(overall.weights, sum(scan.n_rows for scan in scans.values()))]
    for key, rows in weighed.items():
        is_common_overall = places_of(rows.values, overall.values) >= 0
        common = rows[is_common_overall | is_common(rows.weights, scans[key].n_rows)]
        scans[key] = scans[key].with_common(common)
    return scans


def _weighed(
    runner: Runner,
    wanted: Mapping[int, Floats],
    totals: Mapping[int, ScanTotals],
    scans: Mapping[int, Scan],
) -> dict[int, Rows]:
    """Find the exact shares of each group's wanted rows, by one more pass if the scan lacks any."""
    weighed, unread = {}, {}
    for key, scan in scans.items():
        weighed[key] = _among(scan.sample if scan.whole else totals[key].weighed, wanted[key])
        if not scan.whole and len(weighed[key]) < len(wanted[key]):
            unread[key] = KnownRows(wanted[key])
    if unread:
        with runner.stage("moments"):
            for key, rows in runner.read(ByGroup(unread), "common").items():
                weighed[key] = as_shares(rows, scans[key].total_weight)
    return weighed


def _likely_common(totals: ScanTotals, scan: Scan) -> Rows:
    """Return the rows that may be common: those drawn often, and those heavy by themselves."""
    drawn = as_shares(totals.sample.rows, scan.total_weight)
    values = drawn.values[is_common(drawn.weights, scan.n_rows)]
    if scan.repeats is not None:
        values = np.vstack([values, may_be_common(scan.repeats)])
    return _among(scan.sample, values)


def _among(rows: Rows, points: Floats) -> Rows:
    """Return the rows that equal one of the points."""
    return rows[places_of(rows.values, points) >= 0] if len(points) else rows[:0]


def _pooled(rows: Mapping[int, Rows], scans: Mapping[int, Scan]) -> Rows:
    """Add up the groups' distinct rows, at their probabilities in the whole panel."""
    weighted = [own.weighing(own.weights * scans[key].total_weight) for key, own in rows.items()]
    total_weight = sum(scan.total_weight for scan in scans.values())
    return as_shares(Rows.joined(weighted).merged(), total_weight)
