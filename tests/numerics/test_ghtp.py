import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from dscen.numerics.baselines import graded_pursuit


def textbook_supports(matrix, target, steps):
    matrix = matrix / np.linalg.norm(matrix, axis=0)
    x = np.zeros(matrix.shape[1])
    for size in range(1, steps + 1):
        support = np.argsort(-np.abs(x + matrix.T @ (target - matrix @ x)))[:size]
        x = np.zeros_like(x)
        x[support] = np.linalg.pinv(matrix[:, support]) @ target
        yield sorted(support)


def test_every_step_is_the_textbook_one_and_some_drop_a_row():
    rng = np.random.default_rng(0)
    features, target = rng.normal(1.0, size=(300, 20)), rng.normal(size=20)
    supports = list(textbook_supports(features.T, target, 15))
    for steps, support in enumerate(supports, 1):
        assert graded_pursuit(features, target, n_steps=steps, tol=0).tolist() == support
    assert not set().union(*supports) <= set(supports[-1])


@given(st.integers(0, 99), st.integers(1, 5))
def test_a_planted_support_is_recovered_and_ends_the_search(seed, sparsity):
    rng = np.random.default_rng(seed)
    features = rng.normal(size=(200, 120)) * rng.uniform(0.1, 10, size=(200, 1))
    planted = np.sort(rng.choice(200, sparsity, replace=False))
    target = rng.uniform(1, 2, sparsity) @ features[planted]
    assert graded_pursuit(features, target, n_steps=50, tol=1e-10).tolist() == planted.tolist()


def test_repeated_rows_do_not_stop_the_fit():
    features = np.repeat(np.eye(3), 2, axis=0)
    support = graded_pursuit(features, np.array([3.0, 2.0, 1.0]), n_steps=6, tol=1e-12)
    assert set(support // 2) == {0, 1, 2}
