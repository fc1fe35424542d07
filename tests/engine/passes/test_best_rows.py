from functools import reduce

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from dscen.engine import Block
from dscen.engine.passes.summaries import BestRows, Scored


@given(st.integers(1, 40), st.sampled_from([2, 8, 1000]), st.booleans(), st.integers(0, 10**6))
def test_the_best_rows_are_those_of_a_plain_sort_for_any_cut(size, levels, distinct, seed):
    rng = np.random.default_rng(seed)
    values = rng.integers(0, levels, (600, 2)).astype(float)
    scores = values.sum(axis=1)
    best = BestRows(2, size, floor=0.0, distinct=distinct)
    partials = []
    for task in np.split(np.arange(600), [250, 260]):
        parts = np.array_split(task, rng.integers(1, 9))
        blocks = (Scored(Block(values[part], None, int(part[0])), scores[part]) for part in parts)
        partials.append(best.fold(blocks))
    expected = {}
    for row in sorted(np.flatnonzero(scores > 0), key=lambda row: (-scores[row], row)):
        expected.setdefault(tuple(values[row]) if distinct else row, row)
    found = best.finish(reduce(best.merge, partials)).rows
    assert found.positions.tolist() == list(expected.values())[:size]
