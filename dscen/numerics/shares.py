"""Sharing a total count among groups."""

from collections.abc import Iterable

import numpy as np

from dscen.numerics.arrays import Floats, Integers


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
    >>> from dscen.numerics.shares import share_count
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
