import numpy as np
import pytest

from dscen.numerics.rows import draw_above


def test_rows_are_drawn_by_their_positions_and_in_proportion_to_their_importance():
    importance = np.tile([1.0, 4.0], 50_000)
    places, scores = draw_above(40.0, importance, 7, None, key=3)
    assert scores.min() > 40
    assert np.bincount(places % 2) == pytest.approx([1250, 5000], rel=0.1)

    offsets = np.arange(0, len(importance), 3)
    some, theirs = draw_above(40.0, importance[offsets], 2, offsets + 5, key=3)
    assert np.array_equal(offsets[some], places[places % 3 == 0])
    assert np.array_equal(theirs, scores[places % 3 == 0])
