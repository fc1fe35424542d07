import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from dscen.extraction.group_counts import apportion, share_count


@given(
    st.lists(st.tuples(st.floats(1e-9, 1), st.integers(1, 40)), min_size=1, max_size=9), st.data()
)
def test_a_total_is_used_up_and_meets_the_needs_in_turn(groups, data):
    shares, most = map(np.array, zip(*groups, strict=True))
    total = data.draw(st.integers(len(groups), 400))
    needs = [np.full(len(groups), need) for need in (1, 4, 10)]
    counts = share_count(total, shares / shares.sum(), needs, most)
    assert counts.sum() == min(total, most.sum()) and np.all(counts <= most)
    for need in np.minimum(needs, most):
        assert np.all(counts >= need) if need.sum() <= total else np.all(counts <= need)


def test_equal_shares_differ_by_at_most_one():
    counts = apportion(10, np.full(4, 0.25), np.ones(4, int), np.full(4, 99))
    assert counts.tolist() == [3, 3, 2, 2]


def test_common_rows_come_after_the_last_need_that_all_groups_have():
    needs, most, n_common = [np.full(2, n) for n in (1, 4, 10)], np.full(2, 99), np.array([1, 2])
    counts = [share_count(n, np.array([0.99, 0.01]), needs, most, n_common) for n in (8, 17, 20)]
    assert np.array_equal(counts, [[4, 4], [11, 6], [10, 10]])
