"""Vectors of `WIDTH` floats, called lanes, that a compiled loop holds in registers.

Numba vectorises only innermost loops, whose results then go through memory at every step. Lanes
stay in registers across a loop, and compile faster. They take `+`, `-` and `*` among themselves.

`numba_internals.py` replaces each of `OPERATIONS` with vector instructions, which check no bounds
and take only C-contiguous matrices. The bodies below run where that is not possible, or where
Numba is switched off. Lanes have the precision of what they were made from, and the two
precisions do not mix.
"""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from dscen.numerics.arrays import Floats

WIDTH = 32
"""LLVM splits lanes into the processor's registers. So many hide an operation's latency."""
Lanes: TypeAlias = NDArray[np.floating]


def aligned(n_rows: int, length: int) -> Floats:
    """Make zeros that start on a cache line: a vector that straddles two is slower to load."""
    raw = np.zeros(n_rows * length + 8)
    skip = -raw.ctypes.data % 64 // 8
    return raw[skip : skip + n_rows * length].reshape(n_rows, length)


def load(matrix: Floats, row: int, first: int) -> Lanes:
    """Read lanes along a row, from the column `first` on."""
    values = np.empty(WIDTH, matrix.dtype)
    for lane in range(WIDTH):
        values[lane] = matrix[row, np.int64(first) + lane]
    return values


def store(matrix: Floats, row: int, first: int, values: Lanes) -> None:
    """Write lanes along a row, from the column `first` on."""
    for lane in range(WIDTH):
        matrix[row, np.int64(first) + lane] = values[lane]


def gather(matrix: Floats, first: int, column: int) -> Lanes:
    """Read lanes down a column, from the row `first` on."""
    values = np.empty(WIDTH, matrix.dtype)
    for lane in range(WIDTH):
        values[lane] = matrix[np.int64(first) + lane, column]
    return values


def prefetch(matrix: Floats, row: int, first: int) -> None:
    """Have the processor fetch `WIDTH` entries ahead of their use. They need not exist."""


def each(value: float | np.floating) -> Lanes:
    """Put one value in every lane."""
    return np.full(WIDTH, value)


def farthest(bound: Lanes, values: Lanes) -> Lanes:
    """Raise each lane's bound to the absolute value, where that is larger."""
    result = np.empty(WIDTH, bound.dtype)
    for lane in range(WIDTH):
        size = abs(values[lane])
        result[lane] = size if size > bound[lane] else bound[lane]
    return result


def not_below(values: Lanes, bound: Lanes) -> np.uint64:
    """Set a bit for each lane that is NaN or reaches its bound. The first lane's is the lowest."""
    word = np.uint64(0)
    for lane in range(WIDTH):
        if not values[lane] < bound[lane]:
            word |= np.uint64(1) << np.uint64(lane)
    return word


def lowest_bit(word: np.uint64) -> np.uint64:
    """Return the place of the first bit that is set, or 64 if there is none."""
    for place in range(64):
        if (word >> np.uint64(place)) & np.uint64(1):
            return np.uint64(place)
    return np.uint64(64)


OPERATIONS = (load, store, gather, prefetch, each, farthest, not_below, lowest_bit)
