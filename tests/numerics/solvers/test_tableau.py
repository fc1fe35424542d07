import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dscen.numerics.solvers.exchange import Tableau


@given(st.lists(st.integers(0, 11), max_size=120), st.integers(0, 4), st.integers(0, 999))
def test_any_sweeps_solve_the_system_on_the_swept_indices(toggles, block, seed):
    rng = np.random.default_rng(seed)
    root, right = rng.standard_normal((12, 30)), rng.standard_normal(12)
    matrix = root @ root.T
    tableau, swept = Tableau(matrix.copy(), right.copy()), np.arange(12) < block
    if block:
        tableau.sweep_block(slice(block))
    for k in toggles:
        tableau.sweep(k, back=swept[k])
        swept[k] = not swept[k]
    inverse, across = np.linalg.inv(matrix[swept][:, swept]), matrix[swept][:, ~swept]
    solution = inverse @ right[swept]
    assert tableau.values[swept] == pytest.approx(solution)
    assert tableau.values[~swept] == pytest.approx(right[~swept] - solution @ across)
    rows, diagonal = np.array([tableau.row(k) for k in range(12)]), tableau.diagonal.copy()
    assert rows == pytest.approx(tableau.block(np.arange(12), np.arange(12)))
    assert rows.diagonal() == pytest.approx(diagonal)
    assert rows[swept][:, swept] == pytest.approx(-inverse)
    remaining = matrix[~swept][:, ~swept] - across.T @ inverse @ across
    assert rows[~swept][:, ~swept] == pytest.approx(remaining)
