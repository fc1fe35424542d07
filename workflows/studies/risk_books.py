"""A made-up risk model: a simulator of 20 factors, and 16 books that are not linear in them.

The factors are standardised moves, and a fall is bad. They form four sectors of five.
"""

import numpy as np
from scipy.special import ndtr

N_SECTORS, SECTOR_SIZE = 4, 5
WIDTH = N_SECTORS * SECTOR_SIZE
_SECTOR = np.repeat(np.arange(N_SECTORS), SECTOR_SIZE)
_MARKET_SHARE = np.linspace(0.2, 0.55, WIDTH)
_SECTOR_SHARE = 0.15
_HOLDINGS = np.random.default_rng(0).dirichlet(np.full(WIDTH, 0.4), (3, 4))
"""For each of three kinds of book, four books' holdings."""


def simulate(batch: int, rows: int = 500_000) -> np.ndarray:
    """Draw one batch of moves: Student's t with 7 degrees of freedom, and rare crashes.

    One row in 250 has a crash of a whole sector, and one in 30 a fall of a single factor.
    """
    rng = np.random.default_rng([2024, batch])
    moves = rng.standard_normal((rows, WIDTH)) * np.sqrt(1 - _MARKET_SHARE - _SECTOR_SHARE)
    moves += rng.standard_normal((rows, 1)) * np.sqrt(_MARKET_SHARE)
    moves += rng.standard_normal((rows, N_SECTORS))[:, _SECTOR] * np.sqrt(_SECTOR_SHARE)
    moves /= np.sqrt(rng.gamma(3.5, 1 / 2.5, (rows, 1)))
    crashes = np.flatnonzero(rng.random(rows) < 1 / 250)
    in_sector = rng.integers(N_SECTORS, size=(len(crashes), 1)) == _SECTOR
    moves[crashes] -= in_sector * rng.gamma(2, 1.2, (len(crashes), 1))
    falls = np.flatnonzero(rng.random(rows) < 1 / 30)
    moves[falls, rng.integers(WIDTH, size=len(falls))] -= rng.gamma(2, 1.0, len(falls))
    return moves


def books(x: np.ndarray) -> np.ndarray:
    """Return the (n, 16) losses of n rows of moves.

    There are four books of each kind: sold puts far from the money, sold straddles, layers of
    reinsurance, and a guarantee on the second worst factor of a sector.
    """
    puts = _normal_put(x, strike=-2.5) - _normal_put(np.zeros(1), strike=-2.5)
    straddles = 2 * (_normal_put(x, strike=0.0) - _normal_put(np.zeros(1), strike=0.0)) + x
    layers = np.clip(np.maximum(-x, 0) ** 2 - 5, 0, 40)
    second_worst = np.sort(x.reshape(len(x), N_SECTORS, SECTOR_SIZE), axis=2)[:, :, 1]
    held = [payoffs @ h.T for payoffs, h in zip((puts, straddles, layers), _HOLDINGS, strict=True)]
    return np.hstack([*held, np.maximum(-1 - second_worst, 0)])


def _normal_put(forward: np.ndarray, strike: float, deviation: float = 1.5) -> np.ndarray:
    """Price a put by Bachelier's formula."""
    depth = (strike - forward) / deviation
    return deviation * (depth * ndtr(depth) + np.exp(-(depth**2) / 2) / np.sqrt(2 * np.pi))
