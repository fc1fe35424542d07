import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dscen.numerics.rows import draw_above, sorted_places_of


def test_rows_are_drawn_by_their_positions_and_in_proportion_to_their_importance():
    importance = np.tile([1.0, 4.0], 50_000)
    places, scores = draw_above(40.0, importance, 7, None, key=3)
    assert scores.min() > 40
    assert np.bincount(places % 2) == pytest.approx([1250, 5000], rel=0.1)

    offsets = np.arange(0, len(importance), 3)
    some, theirs = draw_above(40.0, importance[offsets], 2, offsets + 5, key=3)
    assert np.array_equal(offsets[some], places[places % 3 == 0])
    assert np.array_equal(theirs, scores[places % 3 == 0])


@given(st.integers(1, 4), st.integers(0, 30), st.integers(0, 99))
def test_bisection_finds_the_first_equal_row_as_a_plain_search_does(width, n_among, seed):
    rng = np.random.default_rng(seed)
    values, among = (rng.choice([-1.0, -0.0, 0.0, 2.0], (n, width)) for n in (50, n_among))
    listed = sorted(among.tolist())
    wanted = [listed.index(row) if row in listed else -1 for row in values.tolist()]
    assert sorted_places_of(values, np.reshape(listed, (-1, width))).tolist() == wanted
