import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dscen.numerics.rows import content_hashes, draw_above, sorted_places_of, systematic_sample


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


@given(st.integers(0, 30), st.integers(0, 999))
def test_even_steps_draw_the_count_and_each_place_with_its_chance(size, seed):
    rng = np.random.default_rng(seed)
    masses = rng.lognormal(0, 2, 25) * (rng.random(25) < 0.8)
    draws = [systematic_sample(masses, size, offset) for offset in (np.arange(100) + 0.5) / 100]
    shares = np.bincount(np.concatenate([places for places, _ in draws]), minlength=25) / 100
    for places, chances in draws:
        assert len(set(places)) == min(size, np.count_nonzero(masses))
        assert np.abs(shares[places] - chances).max(initial=0) <= 0.0101


def test_equal_rows_have_equal_hashes_wherever_they_stand():
    rows = np.random.default_rng(0).integers(-1, 2, (203, 3)) * np.array([1.0, -1.0, 0.5])
    hashes = content_hashes(np.vstack([rows, rows + 0.0]))
    assert np.array_equal(hashes[:203], hashes[203:])
    assert len(set(hashes)) == len(set(map(tuple, rows)))
