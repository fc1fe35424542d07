"""How many scenarios each group gets: as the user lists them, or as a share of a total."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from dscen.arguments import whole_number
from dscen.engine.panel.keys import group_name
from dscen.engine.passes import Scan
from dscen.engine.passes.scan_result import Group
from dscen.errors import DscenError
from dscen.extraction.bases import holdable_degrees, orthonormal_bases
from dscen.extraction.options import Options, require_count
from dscen.numerics.arrays import Floats, Integers
from dscen.numerics.threads import each_apart
from dscen.phrases import counted, listing


def read_counts(n_scenarios: Any, by: Sequence[str]) -> tuple[int | None, dict[Any, int] | None]:
    """Read `n_scenarios`, and return the total with any counts by group."""
    if n_scenarios is None:
        return None, None
    if not isinstance(n_scenarios, Mapping | pd.Series):
        return whole_number("n_scenarios", n_scenarios, 1), None
    if not by or not len(n_scenarios):
        raise DscenError(
            "`n_scenarios` (-n) is one count, or with `by` (--by) a dict from each group's value "
            "to its count."
        )
    counts = {value: whole_number("n_scenarios", n, 1) for value, n in n_scenarios.items()}
    return sum(counts.values()), counts


def listed_count(counts: Mapping[Any, int], value: Any) -> int | None:
    """Look up a group's count by its value, or by that value's text, which a flag gives."""
    return counts.get(value, counts.get(group_name(value)))


def counts_for(groups: Sequence[Group], options: Options) -> list[int | None]:
    """Give each group its count. Without a total, that is left to each one's chooser."""
    if options.n_scenarios is None:
        return [None] * len(groups)
    scans = [group.scan for group in groups]
    total, shares = options.n_scenarios, np.array([group.share for group in groups])
    if options.equal_weights:
        most = np.array([scan.n_rows for scan in scans])
        least = np.array([max(len(scan.kept), 1) for scan in scans])
    else:
        most = np.array([most_scenarios(scan) for scan in scans])
        least = np.minimum(next(group_needs(scans, total)), most)
    if options.group_counts is not None:
        return _as_listed(groups, options.group_counts, least).tolist()
    if total < least.sum():
        beside = ", beside its kept rows and features" if least.sum() > len(groups) else ""
        raise DscenError(
            f"{counted(total, 'scenario')} cannot stand for {counted(len(groups), 'group')}: each "
            f"takes at least 1{beside}. The smallest `n_scenarios` (-n) that works is "
            f"{least.sum():,}."
        )
    if options.equal_weights:
        require_count(options, int(most.sum()))
        return apportion(total, shares, least, most).tolist()
    n_common = np.array([scan.n_common for scan in scans])
    return share_count(total, shares, group_needs(scans, total), most, n_common).tolist()


def _as_listed(groups: Sequence[Group], counts: Mapping[Any, int], least: Integers) -> Integers:
    values = [group.value for group in groups]
    names = list(map(group_name, values))
    known = {*values, *names}
    if unknown := [group_name(value) for value in counts if value not in known]:
        raise DscenError(
            f"`n_scenarios` (-n) has a count for {listing(unknown)}, but no usable row is in such "
            f"a group.\nThe groups are: {listing(names, 30)}."
        )
    found = [listed_count(counts, value) for value in values]
    if absent := [name for name, count in zip(names, found, strict=True) if count is None]:
        raise DscenError(
            f"`n_scenarios` (-n) has no count for {listing(absent)}. Give every group one, with "
            "the key None for rows whose label is missing."
        )
    for name, count, needed in zip(names, found, least.tolist(), strict=True):
        if count < needed:
            raise DscenError(
                f'`n_scenarios` (-n) gives the group "{name}" {counted(count or 0, "scenario")}, '
                f"too few for its kept rows and features. The smallest that works is {needed:,}."
            )
    return np.array(found)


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


def share_count(
    total: int,
    shares: Floats,
    needs: Iterable[Integers],
    most: Integers,
    n_common: Integers | int = 0,
) -> Integers:
    """Give every group each of its rising `needs` while the total allows, and the rest by share.

    The groups' common rows come right after the last need that all have. Apart from those, no group
    goes beyond a need that another lacks, nor beyond its `most`. The total must cover the first
    need.

    >>> import numpy as np
    >>> from dscen.extraction.group_counts import share_count
    >>> needs = [np.array([1, 1]), np.array([4, 4]), np.array([10, 10])]
    >>> share_count(16, np.array([0.9, 0.1]), needs, np.array([500, 500]))
    array([10,  6])
    """
    least = np.zeros(len(shares), dtype=np.int64)
    for need in needs:
        need = np.clip(need, least, most)
        if need.sum() > total:
            most = np.minimum(need + n_common, most)
            break
        least = need
    with_common = np.minimum(least + n_common, most)
    if with_common.sum() > total:
        return apportion(total, shares, least, with_common)
    return apportion(total, shares, with_common, most)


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
