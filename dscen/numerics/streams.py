"""The independent streams of random numbers that one seed gives."""

from enum import IntEnum

import numpy as np


class Stream(IntEnum):
    """The numbers are part of what a seed means, so they never change."""

    MIXTURE = 0
    MIXTURE_ROWS = 1
    CHECK_DIRECTIONS = 1  # Of another kind of generator than the mixture's rows.
    PRIORITIES = 2
    TAIL_DIRECTIONS = 3
    CANDIDATES = 4
    NOTED_DIRECTIONS = 31
    OPTION_BOOKS = 32
    CARRYING = 33
    PERIOD_DIRECTIONS = 13
    PERIOD_POOL = 14
    PROBES = 9
    VALUATIONS = 40

    def seeds(self, seed: int, *key: int) -> np.random.SeedSequence:
        return np.random.SeedSequence(seed, spawn_key=(int(self), *key))

    def generator(self, seed: int, *key: int) -> np.random.Generator:
        return np.random.default_rng(self.seeds(seed, *key))


def priority_key(seed: int, draw: int) -> int:
    """Return the key of the rows' priorities in a draw: 0 for the scan, or a sweep's number."""
    return int(Stream.PRIORITIES.seeds(seed, draw).generate_state(1, np.uint64)[0])
