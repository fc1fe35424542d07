"""Reading a panel back through the contract of its source."""

import csv
import pickle
import re
import shlex

import numpy as np
import pytest
from dask.delayed import Delayed

import dscen
from dscen.engine.panel.source import Scattered


def rows_of(panel, blocks_per_part=3):
    """All rows at their positions, with the weights last. Each part travels as to a worker."""
    source = panel.source
    rows = np.full((panel.n_rows, panel.n_variables + source.weighted), np.nan)
    visits = np.zeros(panel.n_rows, dtype=int)
    for first in range(0, panel.n_blocks, blocks_per_part):
        last = min(first + blocks_per_part, panel.n_blocks)
        part, start = source.blocks(first, last), source.bounds[first]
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


def refusal(source, **options):
    """The message with which a source is refused, on opening or in the first pass."""
    with pytest.raises(dscen.DscenError) as caught:
        dscen.moments(dscen.open_panel(source, **options), order=1)
    return str(caught.value)


def advice(message, flag):
    """The first value that a message gives a flag, as a keyword of `open_panel`."""
    value = re.search(rf"--{flag} ('[^']*'|\S+)", message)[1]
    (value,) = shlex.split(value if len(value) == 1 else value.removesuffix("."))
    if flag in ("index", "variables", "na-values"):
        value = next(csv.reader([value]))
    elif value.isdecimal():
        value = int(value)
    return {flag.replace("-", "_"): value}
