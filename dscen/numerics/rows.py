"""Rows gathered from a panel, and the hashes that draw and tell them apart."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dscen.numerics.arrays import Floats, Integers
from dscen.numerics.compiled import compiled, inner

_NO_OFFSETS = np.empty(0, np.int64)
_MINUS_ZERO = np.float64(-0.0).view(np.uint64)
_STEP = np.uint64(0x9E3779B97F4A7C15)


@dataclass(frozen=True)
class Rows:
    """Some rows of a panel, unaltered, with their positions and a weight each."""

    positions: Integers
    values: Floats
    weights: Floats

    @classmethod
    def joined(cls, sets: Sequence["Rows"]) -> "Rows":
        """Put many sets of rows one after another."""
        return cls(
            np.concatenate([rows.positions for rows in sets]),
            np.concatenate([rows.values for rows in sets]),
            np.concatenate([rows.weights for rows in sets]),
        )

    def __len__(self) -> int:
        return len(self.positions)

    def __getitem__(self, chosen: np.ndarray | slice) -> "Rows":
        return Rows(self.positions[chosen], self.values[chosen], self.weights[chosen])

    def __add__(self, other: "Rows") -> "Rows":
        return Rows.joined([self, other])

    def weighing(self, weights: np.ndarray | float) -> "Rows":
        """The same rows with other weights."""
        return Rows(self.positions, self.values, np.zeros(len(self)) + weights)

    def resampled(self, size: int) -> Floats:
        """So many equally likely values: each row repeated in proportion to its weight."""
        reached = np.cumsum(self.weights)
        return self.values[np.searchsorted(reached, (np.arange(size) + 0.5) * (reached[-1] / size))]

    def merged(self, keys: np.ndarray | None = None) -> "Rows":
        """The first row of each value, or of each key, with the weight of all that share it."""
        keys = content_hashes(self.values) if keys is None else keys
        _, first, group = np.unique(keys, return_index=True, return_inverse=True)
        if len(first) == len(self):
            return self
        order = np.argsort(first)
        return self[first[order]].weighing(np.bincount(group, self.weights)[order])


@dataclass(frozen=True)
class Selection:
    """Some of a list of candidates, by their indices in it, with a weight each."""

    indices: Integers
    weights: Floats

    @classmethod
    def of(cls, indices: Any, weights: np.ndarray | float) -> "Selection":
        """Make one from any sequence of indices, and a weight for each or for all."""
        return cls(np.asarray(indices, np.int64), np.zeros(len(indices)) + weights)

    def __len__(self) -> int:
        return len(self.indices)

    def __getitem__(self, chosen: np.ndarray | slice) -> "Selection":
        return Selection(self.indices[chosen], self.weights[chosen])

    def __add__(self, other: "Selection") -> "Selection":
        return Selection(
            np.concatenate([self.indices, other.indices]),
            np.concatenate([self.weights, other.weights]),
        )

    def weighing(self, weights: np.ndarray | float) -> "Selection":
        """Return the same candidates with other weights."""
        return Selection.of(self.indices, weights)

    def rows_of(self, candidates: Rows) -> Rows:
        """Return the selected rows, with these weights."""
        return candidates[self.indices].weighing(self.weights)


def _mix_each(state: Any) -> Any:
    """The output function of the SplitMix64 generator, for one state or an array of them."""
    state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return state ^ (state >> np.uint64(31))


_mix = inner(_mix_each)


@inner
def _mixed_with(state: np.uint64, bits: np.uint64) -> Any:
    return _mix(state + (np.uint64(0) if bits == _MINUS_ZERO else bits) + _STEP)


@compiled
def _hash_rows(bits: np.ndarray, hashes: np.ndarray) -> None:
    # Each hash is one long chain of operations, so those of four rows are worked on side by side.
    last = len(bits) - 1
    for i in range(0, len(bits), 4):
        k, m, n = min(i + 1, last), min(i + 2, last), min(i + 3, last)
        a = b = c = d = np.uint64(0)
        for j in range(bits.shape[1]):
            a, b = _mixed_with(a, bits[i, j]), _mixed_with(b, bits[k, j])
            c, d = _mixed_with(c, bits[m, j]), _mixed_with(d, bits[n, j])
        hashes[i], hashes[k], hashes[m], hashes[n] = a, b, c, d


def content_hashes(values: Floats) -> np.ndarray:
    """A 64-bit number for each row that is equal for equal rows."""
    hashes = np.empty(len(values), dtype=np.uint64)
    _hash_rows(np.require(values, np.float64, ["C", "W"]).view(np.uint64), hashes)
    return hashes


def uniform_numbers(positions: Integers, key: int) -> Floats:
    """Give each position a random number from (0, 1], which depends only on it and on the key."""
    bits = _mix_each(np.uint64(key) + positions.astype(np.uint64) * _STEP)
    return ((bits >> np.uint64(11)) + 1.0) * 2.0**-53


def priority_sample(masses: Floats, uniforms: Floats, size: int) -> tuple[Integers, Floats]:
    """Draw `size` of more rows in proportion to their masses. Return their places and chances."""
    priorities = masses / uniforms
    best = np.argpartition(-priorities, size)[: size + 1]
    places, threshold = np.sort(best[:size]), priorities[best[size]]
    return places, np.minimum(masses[places] / threshold, 1.0)


def systematic_sample(masses: Floats, size: int, offset: float) -> tuple[Integers, Floats]:
    """Draw `size` places at even steps along the masses, and return them with their chances.

    So each stretch of neighbours gets its fair number of draws. A mass of a step or more is sure to
    be drawn, and the `offset` from 0 to 1 places the first step.
    """
    is_sure = (masses > 0) & (np.count_nonzero(masses) <= size)
    while True:
        others = np.flatnonzero(~is_sure & (masses > 0))
        n_steps = size - np.count_nonzero(is_sure)
        if n_steps <= 0 or not len(others):
            return np.flatnonzero(is_sure), np.ones(np.count_nonzero(is_sure))
        step = masses[others].sum() / n_steps
        if masses[others].max() < step:
            break
        is_sure |= masses >= step
    drawn = np.searchsorted(np.cumsum(masses[others])[:-1], (np.arange(n_steps) + offset) * step)
    places = np.union1d(np.flatnonzero(is_sure), others[drawn])
    return places, np.minimum(masses[places] / step, 1.0)


def places_of(values: Floats, among: Floats) -> Integers:
    """Return the first place at which `among` has each of these rows, or −1 if it has none."""
    known, firsts = np.unique(content_hashes(among), return_index=True)
    if not len(known):
        return np.full(len(values), -1)
    hashes = content_hashes(values)
    nearest = np.searchsorted(known, hashes).clip(max=len(known) - 1)
    places = firsts[nearest]
    is_found = known[nearest] == hashes
    is_found[is_found] = (among[places[is_found]] == values[is_found]).all(axis=1)
    return np.where(is_found, places, -1)


def sorted_places_of(values: Floats, among: Floats) -> Integers:
    """Do as `places_of`, for rows `among` that are in lexicographic order.

    Bisection tells most rows from a few others by one value, so it is far faster than hashing.
    """
    places, values = np.empty(len(values), np.int64), np.ascontiguousarray(values).view()
    values.flags.writeable = False  # One compiled version serves all callers.
    _bisect(values, among.copy(), places)
    return places


@compiled
def _bisect(values: Floats, among: Floats, places: Integers) -> None:
    width = values.shape[1]
    for i in range(len(values)):
        low, high, places[i] = 0, len(among), -1
        while low < high:
            middle, j = (low + high) // 2, 0
            while j < width and values[i, j] == among[middle, j]:
                j += 1
            if j == width:
                places[i], high = middle, middle
            elif values[i, j] < among[middle, j]:
                high = middle
            else:
                low = middle + 1


def draw_above(
    floor: float, importance: Floats, start: int, offsets: Integers | None, key: int
) -> tuple[Integers, Floats]:
    """The places of the rows whose priority is above `floor`, and their priorities.

    A row's priority is its importance over a uniform number that depends only on the key and its
    position, which is `start` plus its offset, or else its place. So the rows of highest priority
    are a sample in proportion to importance, whatever the chunking.
    """
    places, found = np.empty(len(importance), np.int64), np.empty(len(importance))
    offsets = _NO_OFFSETS if offsets is None else np.array(offsets, np.int64)
    importance = np.ascontiguousarray(importance, np.float64)
    count = _draw(float(floor), importance, int(start), offsets, np.uint64(key), places, found)
    return places[:count], found[:count]


@compiled
def _draw(
    floor: float,
    importance: Floats,
    start: int,
    offsets: Integers,
    key: np.uint64,
    places: Integers,
    found: Floats,
) -> int:
    count = 0
    for i in range(len(importance)):
        position = np.uint64(start + (offsets[i] if len(offsets) else i))
        bits = _mix(key + position * _STEP)
        priority = importance[i] * 2.0**53 / (np.int64(bits >> np.uint64(11)) + 1.0)
        if priority > floor:
            places[count], found[count] = i, priority
            count += 1
    return count
