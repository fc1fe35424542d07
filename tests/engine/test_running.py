"""Passes on this machine, as a user's `loss`, `progress` and Dask arrays see them."""

import math
import subprocess
import sys
import threading
import time
import tracemalloc

import dask
import dask.array as da
import numpy as np
import pytest
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st

import dscen
from dscen import DscenError

_RNG = np.random.default_rng(0)
ROWS = _RNG.standard_normal((800_000, 3)) * 10.0 ** _RNG.integers(-3, 3, (800_000, 1))
"""Enough for several tasks. The last bits of their sums depend on the order."""


def total(block):
    return block.sum(axis=1)


@pytest.mark.usefixtures("deep_trees")
@pytest.mark.parametrize("rows", [ROWS, da.from_array(ROWS, (50_000, 3), name=False)])
def test_every_local_scheduler_gives_the_same_bits(rows):
    def without_callbacks(graph, keys, **_):
        return dask.get(graph, keys)

    expected = dscen.moments(rows).sequence
    assert expected[1] == pytest.approx(math.fsum(ROWS[:, 0]) / len(ROWS), rel=1e-10)
    for scheduler, threads in [("threads", 1), ("threads", 7), (without_callbacks, None)]:
        with dask.config.set(scheduler=scheduler, num_workers=threads):
            assert np.array_equal(dscen.moments(rows).sequence, expected)


@settings(max_examples=20, deadline=None)
@given(st.lists(st.integers(0, 40), min_size=2, max_size=150).filter(lambda n: sum(n) > 1))
def test_each_row_is_read_once_in_any_chunks(lengths):
    values = np.arange(sum(lengths), dtype=float)[:, None]
    found = dscen.moments(da.from_array(values, (tuple(lengths), 1))).sequence
    assert found == pytest.approx([1, values.mean(), (values**2).mean()], rel=1e-12)


def test_work_that_a_dask_arrays_chunks_share_is_done_once_in_a_pass():
    calls = []
    shift = dask.delayed(lambda: calls.append(1) or np.ones(3))()
    rows = da.from_array(ROWS, (50_000, 3), name=False) + da.from_delayed(shift, (3,), float)
    panel, passes = dscen.open_panel(rows), []
    calls.clear()
    dscen.evaluate(panel, total, progress=lambda at: at.done or passes.append(at.stage))
    assert 0 < len(calls) <= len(passes) + 1


@pytest.mark.usefixtures("deep_trees")
@pytest.mark.parametrize("is_lazy", [False, True])
def test_few_results_of_tasks_are_held_at_once(tmp_path, is_lazy):
    width = 400
    rows = np.random.default_rng(1).standard_normal((12_000, width)).astype("f4")
    store = zarr.create_array(tmp_path, data=rows, chunks=(300, width))
    source = da.from_zarr(store) if is_lazy else tmp_path
    peaks = {}

    def progress(at):
        peaks[at.stage, at.done > 0] = tracemalloc.get_traced_memory()[1]
        if at.done == 0:
            tracemalloc.reset_peak()

    assert dscen.plan(source, method="covariance").n_tasks >= 12
    dscen.extract(rows[:500], method="covariance")
    tracemalloc.start()
    try:
        dscen.extract(source, method="covariance", progress=progress)
    finally:
        tracemalloc.stop()
    one_block, one_result = 8 * 1200 * width, 8 * width**2
    assert peaks["moments", True] < 3 * one_block + 7 * one_result


def test_progress_rises_from_zero_to_all_rows_in_the_callers_thread():
    reports, threads = [], set()

    def progress(at):
        threads.add(threading.current_thread())
        if at.stage == "moments":
            reports.append((at.done, at.total))

    with dask.config.set(scheduler="threads"):
        found = dscen.extract(ROWS, tails=False, progress=progress)
    done = [done for done, _ in reports]
    assert (done[0], done[-1], done) == (0, len(ROWS), sorted(set(done)))
    assert len(done) == 1 + dscen.plan(ROWS).n_tasks > 4
    assert {n_rows for _, n_rows in reports} == {len(ROWS)}
    assert threads == {threading.current_thread()}
    assert (found.stats["passes"], found.stats["resumed"]) == (2, False)


@pytest.mark.usefixtures("deep_trees")
def test_missing_rows_are_counted_across_tasks():
    rows = ROWS.copy()
    rows[[700_000, 1234, 299_999], 0] = np.nan
    with pytest.raises(DscenError, match=r"3 of 800,000 rows .* row 1234"):
        dscen.moments(rows)
    stats = dscen.extract(dscen.open_panel(rows, missing="drop"), tails=False).stats
    assert (stats["n_rows"], stats["n_dropped"]) == (799_997, 3)


def test_a_task_that_fails_is_not_repeated():
    calls = []

    def failing(block):
        if len(block) > 1000:
            calls.append(len(block))
            raise OSError("gone")
        return total(block)

    with pytest.raises(DscenError, match="raised OSError: gone"):
        dscen.evaluate(ROWS, failing)
    assert len(calls) == 1


def test_a_failure_stops_the_other_threads_and_waits_for_them(tmp_path):
    rows = np.arange(2.0**24, dtype="f4")[:, None]
    zarr.create_array(tmp_path, data=rows, chunks=(2**19, 1), compressors=None)
    started, begun, ended = threading.Event(), [], []

    def loss(block):
        is_of_a_pass = 1000 < len(block) == np.ptp(block) + 1  # A sample's rows have gaps.
        if is_of_a_pass and block[0, 0] == 0:
            started.wait(10)
            raise KeyError
        if is_of_a_pass:
            begun.append(block[0, 0])
            started.set()
            time.sleep(0.5)
            ended.append(block[0, 0])
        return block[:, 0]

    assert dscen.plan(tmp_path).n_tasks == 16
    with (
        dask.config.set(scheduler="threads", num_workers=2),
        pytest.raises(DscenError, match="raised KeyError"),
    ):
        dscen.evaluate(tmp_path, loss)
    assert len(begun) == len(ended) == 1


@pytest.mark.slow
def test_a_local_pass_does_not_load_distributed():
    script = "import sys, dscen; dscen.moments([[1.0], [2.0]]); print('distributed' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "False\n"
