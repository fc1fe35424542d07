"""A made-up life and general insurer: 30 risk factors, and five lines of business.

The factors are four markets of six standardised moves each, three biometric moves, and three kinds
of storm, whose losses are 0 in most years.
"""

import numpy as np

_N_MARKETS, _MARKET_SIZE = 4, 6
_STORM_CHANCES, _STORM_SIZES = np.array([0.06, 0.015, 0.005]), np.array([25.0, 70.0, 160.0])
_EXPOSURES = np.random.default_rng(11).dirichlet(np.full(_MARKET_SIZE, 3.0), _N_MARKETS)


def simulate(rows: int, seed: int = 0) -> np.ndarray:
    """Draw so many years. A shared volatility makes the markets fall together."""
    rng = np.random.default_rng([2027, seed])
    markets = 0.6 * rng.standard_normal((rows, _N_MARKETS, _MARKET_SIZE))
    markets += 0.65 * rng.standard_normal((rows, _N_MARKETS, 1))
    markets += 0.45 * rng.standard_normal((rows, 1, 1))
    markets *= rng.lognormal(-0.06, 0.25, (rows, 1, 1))
    storms = (rng.random((rows, 3)) < _STORM_CHANCES) * rng.lognormal(0, 0.8, (rows, 3))
    return np.hstack([markets.reshape(rows, -1), rng.standard_normal((rows, 3)), storms])


def lines(x: np.ndarray) -> np.ndarray:
    """Return the (n, 5) losses of n years: annuities, unit-linked, bonds, property and storms."""
    markets = x[:, :24].reshape(len(x), _N_MARKETS, _MARKET_SIZE)
    rates, shares, credit, land = np.einsum("nmf,mf->mn", markets, _EXPOSURES)
    longevity, lapses, expenses = x[:, 24:27].T
    fund = np.exp(0.17 * shares + 0.03 * rates)
    guarantee = np.maximum(0.9 - fund, 0) * (1 - 0.2 * np.tanh(lapses))
    downgrades = np.maximum(-markets[:, 2] - 1.5, 0) @ _EXPOSURES[2]
    gross = x[:, 27:] @ _STORM_SIZES
    return np.column_stack(
        [
            400 * np.expm1(-0.05 * rates + 0.03 * longevity) + 4 * expenses,
            120 * (1 - fund) + 500 * guarantee,
            -22 * credit + 45 * downgrades,
            150 * -np.expm1(0.1 * land) + 10 * np.maximum(-land - 1, 0) * (credit < -1),
            gross - 0.85 * np.clip(gross - 60, 0, 150),
        ]
    )
