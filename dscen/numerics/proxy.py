"""A cheap stand-in for a dear loss, learned from a few hundred valued rows.

The proxy is a kernel ridge regression on standardised rows z. It adds up three parts:

- a line in each variable;
- hinges in each variable, and in the few directions along which the loss changes most, which give
  the kinks of options, limits and guarantees;
- distances to the valued rows, which give whatever is left, such as the interplay of variables.

Fitting alternates two steps. MacKay's update gives each part the prior variance that makes the
valuations likeliest, so parts that explain nothing fade out. And the mean outer product of the
fit's own gradients gives the directions, and the metric of the distances.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import lapack
from scipy.spatial.distance import cdist

from dscen.numerics.arrays import Floats
from dscen.numerics.compiled import compiled_sum

_REACHES = np.array([0, 0.5, 1, 1.5, 2, 2.5, 3, 3.5, 4.5, 5.5, 7, 9, 12])
"""The distances from the mean, in standard deviations, at which a hinge starts to rise."""
_N_HALVES = 25
"""All knots lie on a grid of half deviations, which reaches so many to each side."""
_SIDES = np.repeat([1.0, -1.0], len(_REACHES))
_KNOTS = np.tile(_REACHES, 2)
_N_DIRECTIONS = 8
_N_STEPS = 9
_STEPS_THAT_TURN = range(2, 7)
"""The steps that learn the directions. Those before and after let the variances settle."""
_MOST_ROWS = 1200
"""A fit's time grows with the cube of its rows, so of more it takes an even spread."""
_TILE_ROWS = 256


@dataclass(frozen=True)
class Proxy:
    """Predicts one loss from standardised rows, and how far off each prediction may be."""

    intercept: float
    slopes: Floats
    directions: Floats
    """(d, r): each is scaled so that the rows have a standard deviation of 1 along it."""
    hinge_lines: Floats
    """The hinges of the variables, and then of the directions, as `_as_lines` gives them."""
    metric: Floats
    """(d, d): distances are taken between rows times this."""
    centres: Floats
    """The valued rows times the metric, and then the origin."""
    distance_slopes: Floats
    error_model: "_ErrorModel | None" = None

    def __call__(self, rows: Floats) -> Floats:
        predicted = self.intercept + rows @ self.slopes
        squares, doubled = (self.centres**2).sum(axis=1), -2 * self.centres.T
        for start in range(0, len(rows), _TILE_ROWS):
            tile, out = rows[start : start + _TILE_ROWS], predicted[start : start + _TILE_ROWS]
            _add_lines(np.hstack([tile, tile @ self.directions]), self.hinge_lines, out)
            mapped = tile @ self.metric
            _add_distances(mapped, mapped @ doubled, squares, self.distance_slopes, out)
        return predicted

    def typical_errors(self, rows: Floats, predicted: Floats) -> Floats:
        """Return the mean absolute error to expect of these rows' predictions."""
        assert self.error_model is not None
        return self.error_model(rows, rows @ self.metric, predicted)


def fit_proxy(rows: Floats, losses: Floats, covariance: Floats) -> Proxy:
    """Fit a proxy to the losses of standardised rows, whose panel has this covariance matrix."""
    chosen = np.unique(np.linspace(0, len(rows) - 1, _MOST_ROWS).round().astype(int))
    rows, losses = rows[chosen], losses[chosen]
    largest = np.abs(losses).max() or 1.0
    centre, scale = largest * (losses / largest).mean(), largest * ((losses / largest).std() or 1.0)

    width = rows.shape[1]
    variances = _Variances.initial(width)
    metric = np.eye(width) / np.sqrt(width)
    directions = np.zeros((width, min(width, _N_DIRECTIONS)))
    for step in range(_N_STEPS):
        fit = _Fit(rows, (losses - centre) / scale, variances, metric, directions)
        variances = fit.likelier_variances()
        if step in _STEPS_THAT_TURN:
            metric, directions = _metric_and_directions(fit.gradients(), covariance)
        if step == _STEPS_THAT_TURN[0]:
            variances = variances.with_directions()

    errors = scale * fit.left_out_errors()
    error_model = _ErrorModel.fit(rows, fit.mapped, losses - errors, errors, centre, scale)
    return replace(fit.proxy(centre, scale), error_model=error_model)


@dataclass(frozen=True)
class _Variances:
    """The prior variances of the proxy's parts, for a loss of variance 1."""

    lines: Floats
    hinges: Floats
    """One for each variable, and then for each direction."""
    distances: float
    noise: float

    @classmethod
    def initial(cls, width: int) -> "_Variances":
        hinges = np.append(np.full(width, 0.03 / width), np.zeros(min(width, _N_DIRECTIONS)))
        return cls(np.full(width, 0.3 / width), hinges, 0.3, 0.01)

    def with_directions(self) -> "_Variances":
        hinges = self.hinges.copy()
        hinges[len(self.lines) :] = 0.003
        return replace(self, hinges=hinges)


class _Fit:
    """The regression for given variances, metric and directions."""

    def __init__(
        self,
        rows: Floats,
        losses: Floats,
        variances: _Variances,
        metric: Floats,
        directions: Floats,
    ):
        self.variances, self.metric, self.directions = variances, metric, directions
        count, self.width = rows.shape
        along = np.hstack([rows, rows @ directions])
        self.hinges = np.maximum(along[:, :, None] * _SIDES - _KNOTS, 0)
        features = np.hstack([rows, self.hinges.reshape(count, -1)])
        self.priors = np.append(variances.lines, np.repeat(variances.hinges, len(_KNOTS)))
        # No valued row reaches most of the far knots, and leaving those out halves the work.
        self.used = features.any(axis=0)
        self.features = features[:, self.used] * np.sqrt(self.priors[self.used])

        self.mapped = rows @ metric
        self.centres = np.vstack([self.mapped, np.zeros(self.width)])
        self.distances = cdist(self.mapped, self.centres)
        # Adding the distances from the origin makes −‖x − y‖ a positive definite kernel.
        lengths = self.distances[:, -1]
        self.distance_kernel = lengths[:, None] + lengths - self.distances[:, :-1]
        self.noise_shape = np.sqrt(1 + (rows**2).mean(axis=1))

        kernel = 1 + self.features @ self.features.T + variances.distances * self.distance_kernel
        diagonal = np.diag_indices(count)
        kernel[diagonal] += variances.noise * self.noise_shape + 1e-10 * kernel[diagonal]
        self.inverse = _inverse(kernel)
        self.dual = self.inverse @ losses
        self.slopes = self._for_all_features(self.dual @ self.features) * np.sqrt(self.priors)

    def likelier_variances(self) -> _Variances:
        """Set each variance to its part's squared size over its degrees of freedom in the fit."""
        freedoms = np.einsum("ij,ij->j", self.features, self.inverse @ self.features)
        sums = np.stack([self.slopes**2, self._for_all_features(freedoms)])
        of_hinges = sums[:, self.width :].reshape(2, -1, len(_KNOTS)).sum(axis=2)
        hinges = [_pooled_ratios(*side) for side in np.split(of_hinges, [self.width], axis=1)]

        dual, kernel = self.dual, self.distance_kernel
        growth = dual @ kernel @ dual / (np.vdot(self.inverse, kernel) or 1.0)
        noise_growth = dual**2 @ self.noise_shape / (self.inverse.diagonal() @ self.noise_shape)
        return _Variances(
            _pooled_ratios(*sums[:, : self.width]),
            np.concatenate(hinges),
            self.variances.distances * np.clip(growth, 0.1, 10),
            max(self.variances.noise * noise_growth, 1e-6),
        )

    def gradients(self) -> Floats:
        """Return the fit's gradient at each valued row."""
        # A distance has no gradient at its own centre.
        apart = np.where(self.distances > 1e-9, self.distances, np.inf)
        pulls = self._distance_slopes() / apart
        of_distances = self.mapped * pulls.sum(axis=1, keepdims=True) - pulls @ self.centres
        of_hinges = ((self.hinges > 0) * (self._hinge_slopes() * _SIDES)).sum(axis=2)
        return (
            self.slopes[: self.width]
            + of_hinges[:, : self.width]
            + of_hinges[:, self.width :] @ self.directions.T
            + of_distances @ self.metric.T
        )

    def left_out_errors(self) -> Floats:
        """Return the error at each valued row of the fit to all the others."""
        return self.dual / self.inverse.diagonal()

    def proxy(self, centre: float, scale: float) -> Proxy:
        """Return the fit as a function, for losses of this centre and scale."""
        intercept = self.dual @ (1 + self.variances.distances * self.distances[:, -1])
        return Proxy(
            centre + scale * intercept,
            scale * self.slopes[: self.width],
            self.directions,
            _as_lines(scale * self._hinge_slopes()),
            self.metric,
            self.centres,
            scale * self._distance_slopes(),
        )

    def _hinge_slopes(self) -> Floats:
        return self.slopes[self.width :].reshape(-1, len(_KNOTS))

    def _distance_slopes(self) -> Floats:
        return self.variances.distances * np.append(-self.dual, self.dual.sum())

    def _for_all_features(self, of_used: Floats) -> Floats:
        values = np.zeros(len(self.priors))
        values[self.used] = of_used
        return values


def _inverse(kernel: Floats) -> Floats:
    lower = lapack.dpotri(np.linalg.cholesky(kernel), lower=True)[0]
    return lower + np.tril(lower, -1).T


def _pooled_ratios(squares: Floats, freedoms: Floats) -> Floats:
    """Draw each ratio a little towards the common one, so that no part fades out for good."""
    return (squares + 0.1 * squares.mean()) / (freedoms + 0.1 * freedoms.mean() + 1e-300) + 1e-10


def _metric_and_directions(gradients: Floats, covariance: Floats) -> tuple[Floats, Floats]:
    # The lines already give the mean gradient. What varies about it is left for the other parts.
    varying = gradients - 0.8 * gradients.mean(axis=0)
    sizes, axes = np.linalg.eigh(varying.T @ varying / len(varying))
    sizes, axes = np.maximum(sizes[::-1], 0) + 1e-12, axes[:, ::-1]
    variances = np.einsum("ij,ij->j", axes, covariance @ axes).clip(min=1e-12)
    # Noisy gradients overstate how much the axes differ, and the power tempers that.
    stretch = sizes**0.7
    metric = axes * np.sqrt(stretch / (stretch @ variances))
    return metric, (axes / np.sqrt(variances))[:, :_N_DIRECTIONS]


@dataclass(frozen=True)
class _ErrorModel:
    """The size of a proxy's errors, as a log-linear function of how far out a row lies."""

    centre: float
    scale: float
    coefficients: Floats
    limits: tuple[float, float]
    """Those of the logarithm, which is not trusted far beyond the valued rows."""

    @classmethod
    def fit(
        cls,
        rows: Floats,
        mapped: Floats,
        predicted: Floats,
        errors: Floats,
        centre: float,
        scale: float,
    ) -> "_ErrorModel":
        """Fit a gamma regression with a light ridge, by damped steps of Fisher scoring."""
        traits = _traits(rows, mapped, (predicted - centre) / scale)
        sizes = np.abs(errors) / scale + 1e-9
        ridge = np.diag([0.0, 2, 2, 2, 2])
        coefficients = np.array([np.log(sizes.mean()), 0, 0, 0, 0])
        for _ in range(15):
            surprises = np.minimum(sizes / np.exp(traits @ coefficients), 20) - 1
            slope = surprises @ traits - ridge @ coefficients
            coefficients += 0.7 * np.linalg.solve(traits.T @ traits + ridge, slope)
        fitted = traits @ coefficients
        return cls(centre, scale, coefficients, (fitted.min(), fitted.max() + 0.5))

    def __call__(self, rows: Floats, mapped: Floats, predicted: Floats) -> Floats:
        traits = _traits(rows, mapped, (predicted - self.centre) / self.scale)
        return self.scale * np.exp(np.clip(traits @ self.coefficients, *self.limits))


def _traits(rows: Floats, mapped: Floats, standard_losses: Floats) -> Floats:
    plain = np.einsum("ij,ij->i", rows, rows) / rows.shape[1]
    learned = np.einsum("ij,ij->i", mapped, mapped)
    height = np.arcsinh(standard_losses)
    return np.column_stack(
        [np.ones(len(rows)), np.log(0.3 + plain), np.log(0.3 + learned), height, np.abs(height)]
    )


def _as_lines(hinge_slopes: Floats) -> Floats:
    """Turn sums of hinges into the intercept and slope that they have on each half deviation."""
    starts = np.arange(-_N_HALVES, _N_HALVES) / 2
    is_rising = (starts[:, None] + 0.25) * _SIDES > _KNOTS
    return np.stack([hinge_slopes @ (is_rising * part).T for part in (-_KNOTS, _SIDES)], axis=2)


@compiled_sum
def _add_lines(along: Floats, lines: Floats, out: Floats) -> None:
    for row in range(len(along)):
        total = 0.0
        for column in range(along.shape[1]):
            value = along[row, column]
            half = np.uint64(min(max(2 * value + _N_HALVES, 0.0), 2 * _N_HALVES - 1))
            total += lines[column, half, 0] + lines[column, half, 1] * value
        out[row] += total


@compiled_sum
def _add_distances(
    mapped: Floats, cross_terms: Floats, squares: Floats, slopes: Floats, out: Floats
) -> None:
    for row in range(len(mapped)):
        own = 0.0
        for column in range(mapped.shape[1]):
            own += mapped[row, column] ** 2
        total = 0.0
        for centre in range(len(slopes)):
            # Rounding can leave a tiny negative square at a centre itself.
            total += slopes[centre] * np.sqrt(abs(own + cross_terms[row, centre] + squares[centre]))
        out[row] += total
