"""Which rows are worth valuing, by what the proxies predict and how far off they may be."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dscen.numerics.arrays import Floats, Integers
from dscen.numerics.proxy import Proxy
from dscen.numerics.risk import weighted_cvar, weighted_quantile
from dscen.numerics.rows import Rows
from dscen.numerics.scaling import Scaling

_FARTHEST = 1e6
"""No row counts as more standard deviations out, so that no square overflows."""
_CVAR_WEIGHT = 0.7
"""What the CVaR's need for a row counts beside the quantile's."""
_MEAN_SHARE, _EVEN_SHARE = 0.08, 0.05
"""The shares of a draw that serve the mean, and that go to any row, whatever the proxy says."""


def standardised(scaling: Scaling, rows: Floats) -> Floats:
    with np.errstate(over="ignore"):
        return np.clip(scaling.standardise(rows), -_FARTHEST, _FARTHEST)


def remoteness(scaling: Scaling, rows: Floats) -> Floats:
    """Return a number that is about 1 for an ordinary row, and up to 30 for one far out."""
    standard = standardised(scaling, rows)
    return 0.2 + np.minimum(np.einsum("ij,ij->i", standard, standard) / rows.shape[1], 30)


class Forecast(NamedTuple):
    """What the proxies say of n rows."""

    lines: Floats
    """(n, k): each proxy's prediction."""
    losses: Floats
    errors: Floats
    """The predictions and typical errors of the losses: of each line, or of their total."""


@dataclass(frozen=True)
class Proxies:
    """A proxy for each column that the user's function returns."""

    scaling: Scaling
    each: Sequence[Proxy]
    are_lines: bool
    """Whether the columns are the lines of one total."""

    def __call__(self, rows: Floats) -> Forecast:
        standard = standardised(self.scaling, rows)
        lines = [proxy(standard) for proxy in self.each]
        errors = [
            p.typical_errors(standard, line) for p, line in zip(self.each, lines, strict=True)
        ]
        losses = np.sum(lines, axis=0)[None] if self.are_lines else np.array(lines)
        if self.are_lines:
            errors = [np.hypot.reduce(errors)]
        return Forecast(np.transpose(lines), losses.T, np.transpose(errors))


class _Tail(NamedTuple):
    """One loss at one level, as the proxies see it."""

    column: int
    quantile: float
    mean_excess: float

    def chances(self, forecast: Forecast) -> tuple[Floats, Floats]:
        """Return each row's chance of lying beyond the quantile, and that of being misplaced."""
        gaps = (forecast.losses[:, self.column] - self.quantile) / forecast.errors[:, self.column]
        size = np.minimum(np.abs(gaps), 1e6)
        # Within a factor of two, this is the tail of Student's t with five degrees of freedom.
        misplaced = 0.5 * (1 + size / 3 + size**2 / 5) ** -2.5
        return np.where(gaps > 0, 1 - misplaced, misplaced), misplaced


@dataclass(frozen=True)
class Aims:
    """The tails that are wanted, and how much each row matters to them.

    A mean is estimated best if each row's chance follows the size of its error. For the quantile
    that is the deviation of whether the row lies beyond it. For the CVaR it is the proxy's error,
    times the root of the chance that it does.
    """

    tails: Sequence[_Tail]

    @classmethod
    def of(cls, forecast: Forecast, probabilities: Floats, levels: Floats) -> "Aims":
        quantiles = weighted_quantile(forecast.losses, probabilities, levels)
        excesses = weighted_cvar(forecast.losses, probabilities, levels) - quantiles
        columns = np.indices(quantiles.shape)[1]
        return cls(list(map(_Tail, columns.flat, quantiles.flat, excesses.flat)))

    def scores_and_order(self, forecast: Forecast, masses: Floats) -> tuple[Floats, Integers]:
        """Return the rows' claims to be valued, and an order in which like rows are neighbours.

        `masses` are the rows' probabilities, and 0 for those that have been valued.
        """

        def shares(sizes: Floats) -> Floats:
            claims = masses * (sizes / sizes.max())
            return claims / (claims.sum() or 1.0)

        squares = np.zeros(forecast.losses.shape)
        for tail in self.tails:
            beyond, misplaced = tail.chances(forecast)
            for_quantile = shares(np.sqrt(misplaced * (1 - misplaced)))
            for_cvar = shares(forecast.errors[:, tail.column] * np.sqrt(beyond))
            squares[:, tail.column] += for_quantile**2 + (_CVAR_WEIGHT * for_cvar) ** 2
        for_tails = np.sqrt(squares.sum(axis=1))
        scores = (
            (1 - _MEAN_SHARE - _EVEN_SHARE) * for_tails / (for_tails.sum() or 1.0)
            + _MEAN_SHARE * np.mean([shares(errors) for errors in forecast.errors.T], axis=0)
            + _EVEN_SHARE * shares(np.ones(len(masses)))
        )
        neediest = squares.argmax(axis=1)
        return scores, np.lexsort((forecast.losses[np.arange(len(masses)), neediest], neediest))

    def sizes_in_tails(self, forecast: Forecast) -> Iterator[Floats]:
        """Yield, for each tail, about how much each row adds to its probability and its CVaR."""
        for tail in self.tails:
            excess = np.maximum(forecast.losses[:, tail.column] - tail.quantile, 0)
            unit = tail.mean_excess + forecast.errors[:, tail.column]
            yield np.sqrt(tail.chances(forecast)[0]) * (1 + excess / unit)


@dataclass(frozen=True)
class TailImportance:
    """The importance under which a pool holds most of the rows that may lie in a tail."""

    proxies: Proxies
    aims: Aims
    mean_sizes: Floats

    @classmethod
    def of(cls, proxies: Proxies, pool: Rows, levels: Floats) -> "TailImportance":
        forecast = proxies(pool.values)
        aims = Aims.of(forecast, pool.weights, levels)
        sizes = [pool.weights @ sizes for sizes in aims.sizes_in_tails(forecast)]
        return cls(proxies, aims, np.array(sizes))

    def __call__(self, rows: Floats) -> Floats:
        importance = remoteness(self.proxies.scaling, rows)
        sizes = self.aims.sizes_in_tails(self.proxies(rows))
        for size, mean in zip(sizes, self.mean_sizes, strict=True):
            importance += size / (mean * len(self.mean_sizes))
        return importance
