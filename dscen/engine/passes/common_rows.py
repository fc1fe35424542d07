"""Finding the rows that hold so much of the probability that they must keep their shares."""

from collections.abc import Mapping

import numpy as np

from dscen.engine import Runner
from dscen.engine.passes.by_group import ByGroup
from dscen.engine.passes.scan_result import Scan
from dscen.engine.passes.scan_statistic import ScanTotals, as_shares
from dscen.engine.passes.summaries import KnownRows, is_common, may_be_common
from dscen.numerics.arrays import Floats
from dscen.numerics.rows import Rows, places_of

_LEAST_ESTIMATE = 0.04
"""A row to which all groups' samples together give less of the probability is not common."""


def finished_scans(runner: Runner, totals: Mapping[int, ScanTotals]) -> dict[int, Scan]:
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
