import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from dscen.sources.cubes.grids import assemble, cells_of, lone_cell

VALUES = np.arange(12 * 12).reshape(12, 12)
RANGES = st.tuples(st.integers(0, 11), st.integers(1, 5)).map(
    lambda pair: slice(pair[0], min(sum(pair), 12))
)


def chunk(cell, steps):
    return VALUES[tuple(slice(i * n, (i + 1) * n) for i, n in zip(cell, steps, strict=True))]


@given(st.tuples(RANGES, RANGES), st.tuples(st.integers(1, 12), st.integers(1, 12)))
def test_a_selection_from_chunks_is_that_of_the_whole_array(selection, steps):
    joined = assemble(selection, steps, lambda cells: [chunk(cell, steps) for cell in cells])
    np.testing.assert_array_equal(joined, VALUES[selection])
    lone = lone_cell(selection, steps)
    assert (lone is not None) == (len(cells_of(selection, steps)) == 1)
    if lone:
        np.testing.assert_array_equal(chunk(lone[0], steps)[lone[1]], VALUES[selection])


def test_positions_have_no_lone_chunk():
    assert lone_cell((slice(0, 2), np.array([0, 1])), (4, 4)) is None
