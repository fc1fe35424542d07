"""The implicit kernel K(x, y) = φ(x)·φ(y), of which only the feature map φ is ever evaluated."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from dscen.errors import DscenError
from dscen.numerics.arrays import Floats, require_unmasked
from dscen.numerics.moments.cholesky import Basis
from dscen.numerics.moments.monomials import halves, n_monomials, point_moments, vandermonde
from dscen.numerics.threads import share

_TILE_BYTES = 2**19
_PROBES = 16


@dataclass(frozen=True)
class Features:
    """The user's extra functions of a row, centred and scaled."""

    function: Callable[[Floats], Floats]
    centre: Floats
    scale: Floats

    def __call__(self, rows: Floats) -> Floats:
        if not len(rows):
            return np.empty((0, len(self.centre)))
        return (_checked_features(self.function, rows, len(self.centre)) - self.centre) / self.scale

    def rescaled(self, means: Floats, squares: Floats) -> tuple["Features", Floats]:
        """Given their means and mean squares, return them with variance 1, and their new means."""
        spread = np.sqrt(np.maximum(squares - means**2, 0.0)) * self.scale
        scale = feature_scale(self.centre + means * self.scale, spread)
        return Features(self.function, self.centre, scale), means * self.scale / scale


def feature_scale(mean: Floats, spread: Floats) -> Floats:
    """Return the features' spreads, with a floor that keeps rounding from being blown up."""
    scale = np.maximum(spread, 1e-4 * np.abs(mean))
    return np.where(scale > 0, scale, 1.0)


def fit_features(function: Callable[[Floats], Floats], rows: Floats) -> Features:
    """Centre and scale the features on some rows, and check that each depends on its row alone."""
    values = _checked_features(function, rows)
    centre = values.mean(axis=0)
    scale = feature_scale(centre, values.std(axis=0))
    some = slice(len(rows) // 2, None, 3)
    again = _checked_features(function, rows[some], values.shape[1])
    if np.any(np.abs(again - values[some]) > 1e-9 * (scale + np.abs(again))):
        raise DscenError(
            "`features` gave other values for the same rows in another block. It sees the panel "
            "in blocks, so each row's features must depend on that row alone: compute any means "
            "or quantiles beforehand, and use no random numbers."
        )
    return Features(function, centre, scale)


def _checked_features(
    function: Callable[[Floats], Floats], rows: Floats, count: int | None = None
) -> Floats:
    """Call the user's function and check its values. `count` is how many it gave before."""
    try:
        values = np.asanyarray(function(rows.copy()))
    except MemoryError:
        raise
    except Exception as error:
        raise DscenError(
            f"`features` raised {type(error).__name__}: {error}\nIt is called with NumPy arrays of "
            f"shape (n, {rows.shape[1]}), whose columns are the panel's variables in their order."
        ) from error
    require_unmasked(values, "what `features` returned")
    values = np.asarray(values)
    if values.ndim == 1:
        values = values[:, None]
    if values.ndim != 2 or len(values) != len(rows) or count not in (None, values.shape[1]):
        raise DscenError(
            f"`features` returned shape {values.shape} for a block of shape {rows.shape}. It must "
            f"return one row for each row that it is given: shape ({len(rows)}, {count or 'k'})."
        )
    if values.dtype.kind not in "biuf":
        raise DscenError(f"`features` returned {values.dtype} values. It must return real numbers.")
    finite = np.isfinite(values)
    if not finite.all():
        row, column = np.argwhere(~finite)[0]
        raise DscenError(
            f"Feature {column} is {values[row, column]} for the row {rows[row]}. A mean cannot be "
            "matched through NaN or infinity: make `features` finite on every row."
        )
    return values.astype(np.float64)


class Coordinates(Protocol):
    """The variables of the monomials. They are whitened, or on a wide panel standardised."""

    @property
    def rank(self) -> int: ...

    def coordinates(self, rows: Floats) -> Floats: ...


@dataclass(frozen=True)
class Terms:
    """What is matched: the monomials of a whitening's coordinates, and then any features."""

    whitening: Coordinates
    degree: int
    features: Features | None = None

    @property
    def n_monomials(self) -> int:
        return n_monomials(self.whitening.rank, self.degree)

    @property
    def n_features(self) -> int:
        return len(self.features.centre) if self.features else 0

    def __call__(self, rows: Floats) -> Floats:
        monomials = vandermonde(self.points(rows), self.degree)
        return np.hstack([monomials, self.features(rows)]) if self.features else monomials

    def sums(self, rows: Floats, weights: Floats) -> Floats:
        """Return `weights @ self(rows)`, from the far fewer monomials of half the degree."""
        if self.degree < 2:
            return weights @ self(rows)
        sums = point_moments(self.points(rows), weights, self.degree // 2)
        return np.append(sums, weights @ self.features(rows)) if self.features else sums

    def points(self, rows: Floats) -> Floats:
        return self.whitening.coordinates(rows) if self.degree else rows[:, :0]

    def combine(self, rows: Floats, coefficients: Floats) -> Floats:
        """Return `self(rows) @ coefficients`, holding only a tile of monomials at a time."""
        count = self.n_monomials
        result = np.empty((len(rows), coefficients.shape[1]))
        self._by_tiles(rows, lambda some, tile: np.matmul(tile, coefficients[:count], result[some]))
        if self.features:
            result += self.features(rows) @ coefficients[count:]
        return result

    def largest(self, rows: Floats, coefficients: Floats) -> Floats:
        """Return each row's largest absolute value among some polynomials, given as columns."""
        result = np.empty(len(rows))

        def measure(some: slice, tile: Floats) -> None:
            values = coefficients.T @ tile.T
            np.abs(values, out=values).max(axis=0, out=result[some])

        self._by_tiles(rows, measure)
        return result

    def _by_tiles(self, rows: Floats, work: Callable[[slice, Floats], object]) -> None:
        points = self.points(rows)
        step = max(128, _TILE_BYTES // (8 * self.n_monomials))
        strips = [slice(first, first + step) for first in range(0, len(rows), step)]
        share(lambda some: work(some, vandermonde(points[some], self.degree)), strips)


@dataclass(frozen=True)
class Kernel:
    """The feature map φ, which is the terms in an orthonormal basis. Features are only scaled."""

    terms: Terms
    basis: Basis

    def __call__(self, rows: Floats) -> Floats:
        return self.evaluate(self.terms(rows))

    def evaluate(self, terms: Floats) -> Floats:
        """Return φ, given the terms of rows or their means."""
        count = self.terms.n_monomials
        orthonormal = self.basis.evaluate(terms[..., :count])
        if terms.shape[-1] == count:
            return orthonormal
        return np.concatenate([orthonormal, terms[..., count:]], axis=-1)

    def coefficients(self, combination: Floats) -> Floats:
        """Write the function φ·ρ as a combination of terms, for one ρ or for columns of them."""
        count = self.terms.n_monomials
        return np.concatenate([self.basis.coefficients(combination[:count]), combination[count:]])

    @cached_property
    def probes(self) -> Floats:
        """The coefficients of a few random combinations of φ, as columns."""
        count = self.terms.n_monomials + self.terms.n_features
        return self.coefficients(np.random.default_rng(0).standard_normal((count, _PROBES)))

    def lengths(self, rows: Floats) -> Floats:
        """Estimate a multiple of each row's ‖φ‖ from the probes, which spares r² of work a row."""
        return np.linalg.norm(self.terms.combine(rows, self.probes), axis=1)


class Scorer:
    """Evaluates one combination of terms after another on the same rows.

    A polynomial of degree 2q is a quadratic form in the far fewer monomials up to degree q, so only
    those are stored.
    """

    def __init__(self, terms: Terms, rows: Floats):
        self._count, half = terms.n_monomials, (terms.degree + 1) // 2
        self._lower = vandermonde(terms.points(rows), half)
        self._halves = halves(terms.whitening.rank, half)
        self.features = terms.features(rows) if terms.features else np.empty((len(rows), 0))

    def __call__(self, coefficients: Floats) -> Floats:
        polynomial = coefficients[: self._count]
        is_linear = self._count == self._lower.shape[1]
        values = self._lower @ polynomial if is_linear else self._quadratic_form(polynomial)
        if self.features.size:
            values += self.features @ coefficients[self._count :]
        return values

    def sums(self, weights: Floats, transform: Callable[[Floats], Floats] = np.asarray) -> Floats:
        """Return the weighted sum of each term, or with a `transform` of its size or its square."""
        of_features = weights @ transform(self.features)
        if self._count == self._lower.shape[1]:
            return np.append(weights @ transform(self._lower), of_features)
        step = max(512, _TILE_BYTES // (16 * self._lower.shape[1]))
        products = np.zeros((self._lower.shape[1],) * 2)
        for first in range(0, len(weights), step):
            tile = transform(self._lower[first : first + step])
            products += (tile.T * weights[first : first + step]) @ tile
        return np.append(products[self._halves], of_features)

    def _quadratic_form(self, polynomial: Floats) -> Floats:
        form = np.zeros((self._lower.shape[1],) * 2)
        form[self._halves] = polynomial
        values = np.empty(len(self._lower))
        step = max(64, _TILE_BYTES // (16 * len(form)))

        def fill(start: int) -> None:
            for first in range(start, min(start + 16 * step, len(values)), step):
                tile = self._lower[first : first + step]
                np.einsum("ij,ij->i", tile @ form, tile, out=values[first : first + step])

        share(fill, range(0, len(values), 16 * step))
        return values
