import numba
import numpy as np
import pytest

from dscen.numerics import lanes
from dscen.numerics.lanes import WIDTH, each, farthest, gather, load, not_below, prefetch, store


def loop(rows, out):
    prefetch(rows, 2**40, 0)
    column = gather(rows, 3, 1)
    store(out, 0, 5, column * each(2.5))
    store(out, 1, 0, farthest(load(out, 1, 0), column - load(out, 2, 1)))
    store(out, 2, 2, column + each(-1.0))


@pytest.mark.parametrize("run", [loop, numba.njit(loop)], ids=["python", "compiled"])
def test_lanes_compute_as_slices_do_and_touch_nothing_else(run):
    rng = np.random.default_rng(0)
    rows, out = rng.standard_normal((WIDTH + 3, 7)), rng.standard_normal((3, WIDTH + 6))
    wanted, column = out.copy(), rows[3:, 1]
    wanted[0, 5:-1] = 2.5 * column
    wanted[1, :WIDTH] = np.maximum(out[1, :WIDTH], np.abs(column - out[2, 1 : WIDTH + 1]))
    wanted[2, 2:-4] = column - 1
    run(rows, out)
    assert np.array_equal(out, wanted)


def marks(values):
    return not_below(load(values, 0, 1) + load(values, 0, 1), each(values[0, 0]))


@pytest.mark.parametrize("run", [marks, numba.njit(marks)], ids=["python", "compiled"])
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_a_word_marks_the_lanes_that_are_not_below_a_bound(run, dtype):
    values = np.zeros((1, WIDTH + 1), dtype)
    values[0, [0, 1, 3, 4, WIDTH]] = 2, 1, np.nan, 0.75, 5
    assert run(values) == 2**0 + 2**2 + 2 ** (WIDTH - 1)


def products(matrix, rows, vector, out):
    found = lanes.dots(matrix, rows, 2, vector)
    store(out, 0, 0, lanes.where_above(found, each(0.0), found, each(-1.0)))
    return lanes.total(found), lanes.count_bits(not_below(found, each(0.0)))


@pytest.mark.parametrize("run", [products, numba.njit(products)], ids=["python", "compiled"])
@pytest.mark.parametrize("width", [lanes.DOT_WIDTH, 3 * lanes.DOT_WIDTH])
def test_listed_rows_are_multiplied_chosen_and_added_up(run, width):
    rng = np.random.default_rng(0)
    matrix, vector = rng.integers(-9, 9, (50, width)) * 1.0, rng.integers(-9, 9, width) * 1.0
    rows, out = rng.integers(50, size=WIDTH + 2).astype(np.uint64), np.empty((1, WIDTH))
    wanted = (matrix[rows[2:]] * vector).sum(axis=1)
    assert run(matrix, rows, vector, out) == (wanted.sum(), np.sum(wanted >= 0))
    assert np.array_equal(out[0], np.where(wanted > 0, wanted, -1))


@pytest.mark.parametrize("kind", [{"order": "F"}, {"dtype": "f4"}], ids=["by columns", "single"])
def test_a_matrix_that_would_be_misread_is_refused(kind):
    with pytest.raises(numba.TypingError):
        numba.njit(loop)(np.zeros((WIDTH + 3, 7), **kind), np.zeros((3, WIDTH + 6)))
