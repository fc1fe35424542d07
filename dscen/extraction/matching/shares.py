"""Sharing a total count of scenarios among groups."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from dscen.engine.passes import Scan
from dscen.extraction.matching.bases import holdable_degrees, orthonormal_bases
from dscen.numerics.arrays import Floats, Integers
from dscen.numerics.threads import each_apart


def share_count(total: int, shares: Floats, needs: Iterable[Integers], most: Integers) -> Integers:
    """Give every group each of its rising `needs` while the total allows, and the rest by share.

    No group goes beyond a need that another lacks, nor beyond its `most`. The total must cover the
    first need.

    >>> import numpy as np
    >>> from dscen.extraction.matching.shares import share_count
    >>> needs = [np.array([1, 1]), np.array([4, 4]), np.array([10, 10])]
    >>> share_count(16, np.array([0.9, 0.1]), needs, np.array([500, 500]))
    array([10,  6])
    """
    least = np.zeros(len(shares), dtype=np.int64)
    for need in needs:
        need = np.clip(need, least, most)
        if need.sum() > total:
            return apportion(total, shares, least, need)
        least = need
    return apportion(total, shares, least, most)


def apportion(total: int, shares: Floats, least: Integers, most: Integers) -> Integers:
    """Return whole counts within these bounds that are as near to the shares as they can be.

    This is Webster's method. They add up to `total`, or to the bound that is nearest to it.
    """

    def counts(log_scale: float) -> Integers:
        with np.errstate(over="ignore"):
            return np.clip(np.floor(np.exp(log_scale + logs) + 0.5), least, most).astype(np.int64)

    logs, low, high = np.log(np.maximum(shares, 1e-300)), -2.0, 800.0
    for _ in range(64):
        middle = (low + high) / 2
        low, high = (middle, high) if counts(middle).sum() <= total else (low, middle)
    found = counts(low)
    # Groups of equal shares gain their next scenario at the same scale.
    tied = np.flatnonzero(counts(high) > found)
    found[tied[: max(total - found.sum(), 0)]] += 1
    return found


def group_needs(scans: Sequence[Scan], total: int) -> Iterator[Integers]:
    """Yield what each group takes for its share, then for its mean, and then for each order."""
    extra = np.array([len(scan.kept) + scan.terms.n_features for scan in scans])
    for degree in reversed(holdable_degrees(scans[0].terms.degree)):

        def rank(scan: Scan, degree: int = degree) -> int:
            return orthonormal_bases(scan, degree, total).ranks[degree] if degree else 1

        yield extra + np.array(list(each_apart(rank, scans)))


def most_scenarios(scan: Scan) -> int:
    """Count the rows from which a group's scenarios can come, without repeats if all are known."""
    if scan.whole:
        return len(np.union1d(scan.others.positions, scan.kept.positions))
    return scan.n_rows
