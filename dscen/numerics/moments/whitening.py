"""Coordinates in which the rows have mean 0 and unit covariance.

The kernel does not change under an affine map of the variables, while raw monomials of values near
1e8 lose every digit. The map is triangular and not a principal-axes rotation, which would smear
one column's outliers over all coordinates.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from dscen.numerics.arrays import Floats, Integers
from dscen.numerics.moments.monomials import moment_matrix, substitute
from dscen.numerics.moments.tiles import WhitenedSums, moment_sums, whiten
from dscen.numerics.scaling import Scaling

NEGLIGIBLE = 1e-12
"""A column is dropped if the others explain it up to this share of its own spread.

It is measured on the whitened rows, so a sum of two columns that was rounded to float32 stays.
"""
_RESOLUTION = 1e-6
"""The smallest such share that one reading of the second moments can tell from zero."""


@dataclass(frozen=True)
class Whitening:
    """The map `x[columns] - anchor - shift = factor @ u`, with a lower-triangular factor."""

    columns: Integers
    anchor: Floats
    """A row of the panel, so that constant columns and exact relations cancel exactly."""
    shift: Floats
    factor: Floats
    kept: Integers
    """The coordinates that vary. Each of the others is a negligible remainder."""

    @classmethod
    def diagonal(cls, centre: Floats, scale: Floats) -> "Whitening":
        """The whitening `u = (x - centre) / scale`."""
        every = np.arange(len(centre))
        return cls(every, np.array(centre, float), np.zeros(len(centre)), np.diag(scale), every)

    @property
    def rank(self) -> int:
        return len(self.kept)

    def coordinates(self, rows: Floats) -> Floats:
        """The kept coordinates of the rows."""
        whitened = whiten(rows, self)
        return whitened if self.rank == len(self.columns) else whitened.take(self.kept, axis=1)

    @property
    def common(self) -> Floats:
        """The unit vector along which the sum of the standardised variables grows."""
        rows = self.factor / np.abs(self.factor).max(axis=1)[:, None]
        vector = np.zeros(len(rows))
        vector[self.kept] = (rows / np.linalg.norm(rows, axis=1)[:, None]).sum(axis=0)[self.kept]
        return vector / (np.linalg.norm(vector) or 1.0)

    @property
    def transform(self) -> Floats:
        """For the compiled loops: each column's row of the factor, anchor, shift and `common`."""
        entries = (self.factor, self.anchor, self.shift, self.common)
        return np.ascontiguousarray(np.column_stack(entries))

    def measure(self, rows: Floats) -> tuple[Floats, Floats]:
        """Return the rows' squared lengths and their importance."""
        points = whiten(rows, self)
        sizes = np.array([np.einsum("ij,ij->i", points, points), points @ self.common])
        return sizes[0], importance(sizes, max(self.rank, 1))

    def second_moments(self, found: WhitenedSums) -> tuple[Floats, Floats]:
        """The mean and covariance of all coordinates, from their sums."""
        sums = found.squares if len(found.squares) else found.sequence
        with np.errstate(all="ignore"):
            matrix = moment_matrix(sums, len(self.columns), 1) / sums[0]
            mean = matrix[0, 1:]
            return mean, matrix[1:, 1:] - np.outer(mean, mean)

    def spreads(self, covariance: Floats) -> Floats:
        """The columns' standard deviations, in the whitening's order, safe from overflow."""
        size = np.abs(self.factor).max(axis=1)
        unit = self.factor / size[:, None]
        return size * np.sqrt(np.maximum(np.einsum("ij,ij->i", unit @ covariance, unit), 0))

    def suits(self, mean: Floats, covariance: Floats, *, slack: float) -> bool:
        """Tell whether rows of these moments are white within `slack`, and keep all that varies."""
        if not np.isfinite(covariance).all():
            return False
        remainders = np.diag(self.factor) * np.sqrt(np.maximum(np.diag(covariance), 0))
        negligible = remainders <= NEGLIGIBLE * self.spreads(covariance)
        if not np.array_equal(np.flatnonzero(~negligible), self.kept):
            return False
        variances = np.linalg.eigvalsh(covariance[np.ix_(self.kept, self.kept)])
        return bool(
            np.all((variances > slack**-2) & (variances < slack**2))
            and np.all(mean[self.kept] ** 2 <= slack / 10 * np.diag(covariance)[self.kept])
        )

    def refined(self, mean: Floats, covariance: Floats) -> "Whitening":
        """Return the whitening of rows that have this mean and covariance under this one."""
        spreads = self.spreads(covariance)
        step = np.zeros_like(covariance)
        kept = []
        for j in range(len(covariance)):
            column = covariance[j:, j] - step[j:, :j] @ step[j, :j]
            remainder = np.sqrt(max(column[0], 0.0))
            if (
                column[0] > _RESOLUTION**2 * (covariance[j, j] + mean[j] ** 2)
                and remainder * self.factor[j, j] > NEGLIGIBLE * spreads[j]
            ):
                step[j:, j] = column / remainder
                kept.append(j)
        factor = self.factor @ step
        # A remainder is measured against its column's spread; the next reading confirms it.
        for j in np.setdiff1d(np.arange(len(factor)), kept):
            factor[j, j] = spreads[j] or self.factor[j, j]
        shift = self.shift + self.factor @ mean
        return replace(self, shift=shift, factor=factor, kept=np.array(kept, dtype=np.int64))

    def rescaled(self, max_distances: Floats) -> "Whitening":
        """Return a plain scaling under which rows this far from the anchor cannot overflow."""
        return replace(
            self,
            shift=np.zeros(len(max_distances)),
            factor=np.diag(np.where(max_distances > 0, max_distances, 1.0)),
            kept=np.flatnonzero(max_distances > 0),
        )


def importance(sizes: Floats, rank: int) -> Floats:
    """How much to over-draw rows: at least 1, and 3 on average.

    `sizes` has their squared lengths, and their parts along the common direction. The tails and
    high moments depend on far rows, and the tails of all long-only mixes on that one direction,
    which the length alone would hardly notice.
    """
    with np.errstate(over="ignore"):
        return 1 + sizes[0] / rank + sizes[1] ** 2


def fit_whitening(rows: Floats, weights: Floats | None = None) -> Whitening:
    """Find the whitening of some rows in memory."""
    middle = np.median(rows[:: max(1, len(rows) // 256)], axis=0)
    max_distances = np.abs(rows - middle).max(axis=0)
    scaled = (rows - middle) / np.where(max_distances > 0, max_distances, 1.0)
    anchor = rows[np.einsum("ij,ij->i", scaled, scaled).argmin()]
    scaled -= scaled.mean(axis=0)
    lengths = np.linalg.norm(scaled, axis=0)
    scaled /= np.where(lengths > 0, lengths, 1.0)
    # Columns that the others explain come last, and are the ones to be dropped.
    columns = scipy.linalg.lapack.dpstrf(scaled.T @ scaled)[1].astype(np.int64) - 1
    whitening = replace(Whitening.diagonal(anchor[columns], np.ones(len(columns))), columns=columns)
    whitening = whitening.rescaled(np.abs(rows - anchor).max(axis=0)[columns])
    for attempt in range(8):
        sums = moment_sums(whitening, 1, rows, weights)
        mean, covariance = whitening.second_moments(sums)
        if attempt and whitening.suits(mean, covariance, slack=1.01):
            break
        whitening = whitening.refined(mean, covariance)
    return whitening


def raw_moments(whitening: Whitening, sequence: Floats, order: int) -> Floats:
    """Restate moments of a whitening's kept coordinates in the panel's units."""
    back = np.argsort(whitening.columns)
    matrix, centre = (
        whitening.factor[:, whitening.kept][back],
        (whitening.anchor + whitening.shift)[back],
    )
    return substitute(sequence, matrix, centre, order)


def standardise(
    whitening: Whitening, sequence: Floats, mean: Floats, covariance: Floats, order: int
) -> tuple[Scaling, Floats]:
    """The standardised variables, and their moments from those of the kept coordinates."""
    back = np.argsort(whitening.columns)
    spreads = whitening.spreads(covariance)
    scale = np.where(spreads > 0, spreads, 1.0)
    matrix = (whitening.factor[:, whitening.kept] / scale[:, None])[back]
    shift = whitening.shift + whitening.factor @ mean
    return (
        Scaling(whitening.anchor[back], shift[back], scale[back]),
        substitute(sequence, matrix, -matrix @ mean[whitening.kept], order),
    )
