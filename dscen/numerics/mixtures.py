"""The four kinds of Gaussian mixture that "Fast empirical scenarios" tests on."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from dscen.arguments import whole_number
from dscen.errors import DscenError
from dscen.numerics.arrays import Floats
from dscen.numerics.streams import Stream
from dscen.numerics.threads import single_threaded_blas

KINDS = ("random-random", "random-equal", "unit-random", "unit-equal")
"""The clusters' covariances, then their proportions, in the paper's order."""

_MOST_PARAMETERS = 2**26
_MEAN_RANGE = 50.0


@dataclass(frozen=True, eq=False, kw_only=True)
class GaussianMixture:
    """A mixture, and the endless sequence of rows that its seed draws from it.

    Attributes:
        kind, seed: Those that `gaussian_mixture` was given.
        proportions, means, covariances: Each has an entry for each cluster along its first axis.
    """

    kind: str
    seed: int
    proportions: Floats = field(repr=False)
    means: Floats = field(repr=False)
    _factors: Floats | None = field(repr=False)
    """F with covariance FᵀF for each cluster, or `None` for unit covariances."""

    @property
    def covariances(self) -> Floats:
        """(clusters, dim, dim)"""
        if self._factors is None:
            clusters, dim = self.means.shape
            return np.broadcast_to(np.eye(dim), (clusters, dim, dim))
        return self._factors.transpose(0, 2, 1) @ self._factors

    def sample(self, rows: int, *, start: int = 0, dtype: DTypeLike = "float64") -> NDArray[Any]:
        """Return some rows of the sequence: the same that `dscen.generate` writes there.

        Args:
            rows: The number of rows.
            start: The position of the first one, from 0.
            dtype: "float64" or "float32".
        """
        whole_number("rows", rows, 1)
        whole_number("start", start, 0)
        dim = self.means.shape[1]
        values = np.empty((rows, dim), dtype=float_dtype(dtype))
        length = _segment_rows(dim)
        with single_threaded_blas():
            for first in range(start - start % length, start + rows, length):
                low, high = max(first, start), min(first + length, start + rows)
                segment = self._segment(first // length, length)
                values[low - start : high - start] = segment[low - first : high - first]
        return values

    def _segment(self, number: int, length: int) -> Floats:
        """Each segment has its own stream, so that any range of rows can be drawn by itself."""
        rng = _generator(Stream.MIXTURE_ROWS.seeds(self.seed, number))
        counts = rng.multinomial(length, self.proportions)
        values = rng.standard_normal((length, self.means.shape[1]))
        # Drawing cluster by cluster and shuffling takes one matrix product a cluster, not a row.
        for cluster, members in enumerate(np.split(values, np.cumsum(counts)[:-1])):
            centred = members if self._factors is None else members @ self._factors[cluster]
            np.add(centred, self.means[cluster], out=members)
        return values.take(rng.permutation(length), axis=0)


def gaussian_mixture(
    dim: int, *, clusters: int = 5, kind: str = "random-random", seed: int = 0
) -> GaussianMixture:
    """Draw a mixture's parameters as the paper does. Its `sample` method draws rows.

    Means are uniform on (−50, 50). Random covariances have uniformly rotated axes and the absolute
    values of N(1, 1) draws as eigenvalues; random proportions are uniform on the simplex.

    Args:
        dim: The number of variables.
        clusters: The number of Gaussians.
        kind: The covariances, "random" or "unit", then a hyphen, and then the proportions,
            "random" or "equal".
        seed: Draws the parameters, and the rows.

    Examples:
        >>> import dscen
        >>> mixture = dscen.gaussian_mixture(3, clusters=2, kind="unit-equal")
        >>> mixture.proportions
        array([0.5, 0.5])
        >>> mixture.sample(1000).shape
        (1000, 3)
    """
    whole_number("dim", dim, 1)
    whole_number("clusters", clusters, 1)
    whole_number("seed", seed, 0)
    if kind not in KINDS:
        raise DscenError(f"There is no kind of mixture {kind!r}. Use one of {', '.join(KINDS)}.")
    covariances, mixing = kind.split("-")
    n_parameters = int(clusters) * int(dim) ** (2 if covariances == "random" else 1)
    if n_parameters > _MOST_PARAMETERS:
        raise DscenError(
            f"{clusters:,} clusters in {dim:,} dimensions have {n_parameters:,} parameters, and "
            f"the limit is {_MOST_PARAMETERS:,}. Ask for fewer clusters or dimensions, or for a "
            "kind with unit covariances."
        )
    rng = _generator(Stream.MIXTURE.seeds(seed))
    means = rng.uniform(-_MEAN_RANGE, _MEAN_RANGE, (clusters, dim))
    shares = rng.dirichlet(np.ones(clusters))
    return GaussianMixture(
        kind=kind,
        seed=int(seed),
        proportions=shares if mixing == "random" else np.full(clusters, 1 / clusters),
        means=means,
        _factors=_random_factors(rng, clusters, dim) if covariances == "random" else None,
    )


def float_dtype(dtype: DTypeLike) -> np.dtype[Any]:
    for known in (np.dtype("float32"), np.dtype("float64")):
        try:
            if known == dtype:
                return known
        except TypeError:
            break
    raise DscenError(f'dtype must be "float32" or "float64", not {dtype!r}.')


def _random_factors(rng: np.random.Generator, clusters: int, dim: int) -> Floats:
    with single_threaded_blas():
        axes = np.linalg.qr(rng.standard_normal((clusters, dim, dim))).Q
    spreads = np.sqrt(np.abs(rng.normal(1.0, 1.0, (clusters, dim, 1))))
    return np.ascontiguousarray(spreads * axes.transpose(0, 2, 1))


def _segment_rows(dim: int) -> int:
    """A power of two that keeps a segment near the size of a processor's cache."""
    return max(256, 1 << (max(1, 2**17 // dim).bit_length() - 1))


def _generator(seeds: np.random.SeedSequence) -> np.random.Generator:
    return np.random.Generator(np.random.SFC64(seeds))
