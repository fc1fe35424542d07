"""Model points by `extract(by=)` beside k-means, judged on totals that neither was fitted to.

The table has a row for each policy: its group, its cash flows and present values, and its values
under some stresses.
"""

import argparse
import sys

import numpy as np
import pandas as pd
from scipy.cluster.vq import kmeans2, vq

import dscen
from dscen.phrases import percent
from workflows.cluster.runs import Claims


def by_dscen(policies: pd.DataFrame, by: str, count: int, seed: int) -> pd.Series:
    """Return how many policies each model point stands for, by its position."""
    points = dscen.extract(policies, by=by, n_scenarios=count, seed=seed)
    return pd.Series(points.weights * len(policies), points.rows)


def by_k_means(values: pd.DataFrame, count: int, seed: int, *, standardised: bool) -> pd.Series:
    """Do the same by the usual practice: the policy nearest each centre stands for its cluster."""
    x = values.to_numpy()
    if standardised:
        x = x / np.where(x.std(axis=0) > 0, x.std(axis=0), 1.0)
    distinct = np.unique(x, axis=0)
    start = distinct[np.random.default_rng(seed).permutation(len(distinct))[:count]]
    centres, members = kmeans2(x, start, iter=30, minit="matrix")
    sizes = pd.Series(np.bincount(members, minlength=len(centres)), vq(centres, x)[0])
    return sizes.groupby(level=0).sum()


def errors(policies: pd.DataFrame, by: str, stresses: list[str], counts: pd.Series) -> pd.Series:
    """Return the worst error of a fitted total in any group, and each stress's error overall.

    The first is relative to the sum of that column's absolute values in its group.
    """
    groups, values = policies[by], policies.drop(columns=by)
    gaps = values.mul(counts.reindex(range(len(values)), fill_value=0).to_numpy() - 1, axis=0)
    in_groups = gaps.groupby(groups).sum().abs() / values.abs().groupby(groups).sum()
    overall = (gaps[stresses].sum() / values[stresses].sum()).abs()
    return pd.concat([pd.Series({"fitted": in_groups.drop(columns=stresses).max().max()}), overall])


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("policies", help="a Parquet file")
    parser.add_argument("--by", default="policy_term")
    parser.add_argument("--stresses", default="pv_net_cf_lapse50,pv_net_cf_mort15")
    parser.add_argument("--count", type=int, default=150)
    parser.add_argument("--clusters", type=int, nargs="+", default=[150, 1000])
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args(arguments)
    policies = pd.read_parquet(options.policies).reset_index(drop=True)
    stresses, seeds = options.stresses.split(","), range(options.seeds)
    fitted = policies.drop(columns=stresses)
    own = f"dscen, {options.count}"
    sets = {own: [by_dscen(fitted, options.by, options.count, seed) for seed in seeds]}
    for count in options.clusters:
        for units, standardised in (("in own units", False), ("standardised", True)):
            sets[f"k-means {units}, {count}"] = [
                by_k_means(fitted.drop(columns=options.by), count, seed, standardised=standardised)
                for seed in seeds
            ]
    found = {
        name: pd.DataFrame([errors(policies, options.by, stresses, counts) for counts in tries])
        for name, tries in sets.items()
    }
    ranges = {name: table.agg(_range) for name, table in found.items()}
    print(f"Errors of totals, from the least to the greatest of {options.seeds} seeds:")
    print(pd.DataFrame(ranges).T.rename(columns={"fitted": "worst fitted, in a group"}).to_string())
    claims, worst = Claims(), found[own]["fitted"].max()
    claims.check(worst <= 1e-9, f"every fitted total is exact in each group, to {worst:.0e}")
    return claims.status


def _range(found: pd.Series) -> str:
    return f"{percent(found.min())} to {percent(found.max())}"


if __name__ == "__main__":
    sys.exit(main())
