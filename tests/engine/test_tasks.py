"""Panels that a test cannot make, for which a source with other bounds or blocks stands in."""

from dataclasses import replace

import numpy as np
import pytest

import dscen
from dscen.engine.tasks import cut_tasks


@pytest.mark.parametrize(("n_rows", "width"), [(20_000_000, 10), (10**9, 4), (77_777_777, 3)])
def test_long_tasks_start_where_pyarrows_row_groups_do(n_rows, width):
    source = dscen.open_panel(np.eye(width)).source
    source = source.described(bounds=np.append(np.arange(0, n_rows, 2**15), n_rows))
    starts = source.bounds[[task.start for task in cut_tasks(source)]]
    assert len(starts) >= 16
    assert not (starts % 2**20).any()


def test_row_positions_beyond_32_bits_are_right():
    panel = dscen.open_panel(np.ones((5, 1)))
    source = panel.source.described(
        bounds=2**33 + np.array([0, 5]),
        blocks=lambda first, last: [np.array([[1], [2], [np.nan], [1], [1]])],
        locate=str,
    )
    with pytest.raises(dscen.DscenError, match=str(2**33 + 2)):
        dscen.moments(replace(panel, source=source))


def test_blocks_with_the_wrong_number_of_rows_are_refused():
    panel = dscen.open_panel(np.ones((5, 1)))
    source = panel.source.described(blocks=lambda first, last: [np.ones((4, 1))])
    with pytest.raises(dscen.DscenError, match="5 rows from row 0 on were read as 4"):
        dscen.moments(replace(panel, source=source))
