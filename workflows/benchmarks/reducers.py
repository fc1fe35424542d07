"""Other ways to reduce a panel to `count` weighted rows. All work on the standardised rows."""

import numpy as np
from scipy.cluster.vq import kmeans2, vq
from scipy.spatial.distance import cdist, pdist

PAIRWISE_ROWS = 8192
"""The methods that hold a number for each pair of rows get a random sample of at most this many."""


def _sample(panel: np.ndarray, size: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    rows = panel[np.random.default_rng(seed).permutation(len(panel))[:size]]
    return rows, (rows - rows.mean(axis=0)) / rows.std(axis=0)


def by_medoids(panel: np.ndarray, count: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The row nearest each k-means centre, with its cluster's share."""
    rows, z = _sample(panel, 50_000, seed)
    centres, members = kmeans2(z, z[:count].copy(), iter=30, minit="matrix")
    shares = np.bincount(members, minlength=count) / len(z)
    return rows[vq(centres, z)[0]][shares > 0], shares[shares > 0]


def by_forward_selection(panel: np.ndarray, count: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Heitsch and Römisch: add the row that most cuts the mean distance to the chosen ones."""
    rows, z = _sample(panel, PAIRWISE_ROWS, seed)
    squares = np.einsum("ij,ij->i", z, z)
    distances = np.sqrt(np.maximum(squares + squares[:, None] - 2 * z @ z.T, 0))
    nearest = np.full(len(z), distances.max())
    chosen, totals = [], distances.sum(axis=0)
    for _ in range(count):
        totals[chosen] = np.inf
        chosen.append(int(totals.argmin()))
        closer = np.flatnonzero(distances[chosen[-1]] < nearest)
        before, nearest[closer] = nearest[closer], distances[chosen[-1], closer]
        some = distances[closer]
        totals -= (np.minimum(some, before[:, None]) - np.minimum(some, nearest[closer, None])).sum(
            0
        )
    shares = np.bincount(distances[chosen].argmin(axis=0), minlength=count) / len(z)
    return rows[chosen][shares > 0], shares[shares > 0]


def by_kernel_thinning(panel: np.ndarray, count: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """`goodpoints`, with a Gaussian kernel of the median distance. It can only halve a sample."""
    from goodpoints import kt

    halvings = int(np.log2(min(len(panel), PAIRWISE_ROWS) / count))
    rows, z = _sample(panel, count << halvings, seed)
    width = np.median(pdist(z[:500], "sqeuclidean"))

    def kernel(one: np.ndarray, many: np.ndarray) -> np.ndarray:
        if len(np.atleast_2d(one)) > 1:  # Row by row, for the diagonal.
            return np.exp(-np.sum((one - many) ** 2, axis=1) / width)
        return np.exp(-cdist(np.atleast_2d(one), many, "sqeuclidean")[0] / width)

    return rows[kt.thin(z, halvings, kernel, kernel, seed=seed)], np.full(count, 1 / count)


def by_chance(panel: np.ndarray, count: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    chosen = np.random.default_rng(seed).choice(len(panel), count, replace=False)
    return panel[chosen], np.full(count, 1 / count)


def by_strata(panel: np.ndarray, count: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """One random row from each stratum of the radius. The strata shrink geometrically outwards."""
    z = (panel - panel.mean(axis=0)) / panel.std(axis=0)
    order = np.argsort(-np.einsum("ij,ij->i", z, z))
    # Each stratum gets one row more than its share, so that none is empty.
    edges = np.geomspace(count / 4, len(panel) - count + count / 4, count + 1) - count / 4
    edges = edges.round().astype(int) + np.arange(count + 1)
    chosen = np.random.default_rng(seed).integers(edges[:-1], edges[1:])
    return panel[order[chosen]], np.diff(edges) / len(panel)
