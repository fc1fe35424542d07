"""Reading a panel back through the contract of its source."""

import pickle

import numpy as np
from dask.delayed import Delayed

from dscen.engine.panel.source import Scattered


def rows_of(panel, blocks_per_part=3):
    """All rows at their positions, with the weights last. Each part travels as to a worker."""
    source = panel.source
    rows = np.full((panel.n_rows, panel.n_variables + source.weighted), np.nan)
    visits = np.zeros(panel.n_rows, dtype=int)
    for first in range(0, panel.n_blocks, blocks_per_part):
        last = min(first + blocks_per_part, panel.n_blocks)
        part, start = source.part(first, last), source.bounds[first]
        part = part.compute() if isinstance(part, Delayed) else pickle.loads(pickle.dumps(part))
        for block in part:
            values = block.values if isinstance(block, Scattered) else block
            neighbours = np.arange(start, start + len(values))
            positions = block.positions if isinstance(block, Scattered) else neighbours
            assert (np.diff(positions) > 0).all()
            rows[positions] = values
            visits[positions] += 1
            start += len(values)
        assert start == source.bounds[last]
    assert (visits == 1).all()
    return rows


def normal(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)
