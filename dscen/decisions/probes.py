"""Holdings near the optimiser's, at which the next scenarios must have the panel's risk.

An optimiser goes where the scenarios are too kind. Fitting them at its earlier answers alone only
moves it to the next hole, so the probes cover a neighbourhood.
"""

import numpy as np

from dscen.decisions import tuning
from dscen.numerics.arrays import Floats


def around_holdings(
    centre: Floats, decisions: list[Floats], rows: Floats, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Holdings, the centre first, and their shares of the cost. `rows` are equally likely."""
    centred = rows - rows.mean(axis=0)

    def lengths(holdings: Floats) -> Floats:
        losses = centred @ holdings.T
        return np.sqrt(np.einsum("ij,ij->j", losses, losses) / len(losses))

    steps = _steps(centre, decisions[-tuning.RECENT :], centred, rng)
    radius = tuning.RADIUS if len(decisions) > 1 else tuning.FIRST_RADIUS
    size = lengths(centre[None])[0] or lengths(np.array([np.ones(len(centre)), *decisions])).max()
    reach = radius * size * np.sqrt(rng.random(len(steps))) / np.maximum(lengths(steps), 1e-300)
    near = centre + steps * reach[:, None]
    lines = [centre + step * (end - centre) for end in decisions for step in tuning.LINE_STEPS]
    line_shares = np.full(len(lines) + 1, tuning.LINE_SHARE / (len(lines) + 1))
    shares = np.append(line_shares, np.full(len(near), (1 - tuning.LINE_SHARE) / len(near)))
    return np.vstack([centre, *lines, near]), shares


def _steps(
    centre: Floats, recent: list[Floats], centred: Floats, rng: np.random.Generator
) -> Floats:
    """Random changes: any of the free holdings, and away from the bound for a few of the others.

    Among hundreds of assets most rest on a bound, and no count could cover all their changes.
    """
    count, width = tuning.N_NEIGHBOURS, len(centre)
    resting = np.zeros(width, dtype=bool)
    if recent:
        resting = np.all([_on_bound(decision) for decision in recent], axis=0)
    free, steps = np.flatnonzero(~resting), np.zeros((count, width))
    if not len(free):
        return rng.standard_normal((count, width))
    # Evenly in the metric of the covariance, so that spreads between like assets count too.
    scale = centred[:, free].std(axis=0)
    standard = centred[:, free] / np.where(scale > 0, scale, np.inf)
    variances, axes = np.linalg.eigh(standard.T @ standard / len(standard))
    roots = np.sqrt(np.where(variances > 1e-9 * variances[-1], variances, np.inf))
    draws = rng.standard_normal((count, len(free))) / roots / np.sqrt(len(free))
    steps[:, free] = draws @ axes.T / np.where(scale > 0, scale, np.inf)
    if resting.any():
        others, deviations = np.flatnonzero(resting), centred.std(axis=0)
        deviations[deviations == 0] = np.inf
        is_funded = abs(centre.sum()) > 0.1 * np.abs(centre).sum()
        for step in steps[count // 4 :]:
            joining = rng.choice(others, min(len(others), int(rng.integers(1, 4))), replace=False)
            amounts = rng.random(len(joining)) / deviations[joining]
            step *= rng.random()
            step[joining] += amounts
            if is_funded:  # Paid for by selling the rest.
                step -= amounts.sum() * centre / centre.sum()
    return steps


def _on_bound(decision: Floats) -> np.ndarray:
    """Several entries that share the least value show a lower bound."""
    least = decision <= decision.min() + 1e-5 * np.abs(decision).max()
    return least & (least.sum() > 1)
