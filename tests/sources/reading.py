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


def rows_of(panel, blocks_per_task=3):
    """All rows at their positions, with the weights last. Each task travels as to a worker."""
    source = panel.source
    rows = np.full((panel.n_rows, panel.n_variables + source.weighted), np.nan)
    visits = np.zeros(panel.n_rows, dtype=int)
    for first in range(0, panel.n_blocks, blocks_per_task):
        last = min(first + blocks_per_task, panel.n_blocks)
        task, start = source.blocks(first, last), source.bounds[first]
        task = task.compute() if isinstance(task, Delayed) else pickle.loads(pickle.dumps(task))
        for block in task:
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


def fetched(source, rows, names=None):
    """The columns at these rows, in their order, as `Scenarios.fetch` gives them."""
    distinct, places = np.unique(rows, return_inverse=True)
    points, weights = np.zeros((len(distinct), 1)), np.full(len(distinct), 1 / len(distinct))
    scenarios = dscen.Scenarios(points=points, weights=weights, rows=distinct, variables=["none"])
    return scenarios.fetch(source, names).iloc[places].reset_index(drop=True)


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
