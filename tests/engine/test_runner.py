import math
import subprocess
import sys
import threading
import time
import weakref
from dataclasses import dataclass

import dask
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dscen import DscenError
from dscen.engine import Runner, run_tasks, stop_if_abandoned, tasks
from dscen.engine.panel import Panel
from dscen.engine.panel.source import Scattered
from tests.engine.toys import CutSource, Sums, covers_each_row_once, cut_panel, rough_values

VALUES = rough_values(37_500)


def as_delayed(arrays, first):
    return dask.delayed(list)(dask.delayed(arrays, traverse=False))


@pytest.mark.usefixtures("small_tasks")
@pytest.mark.parametrize("wrap", [None, as_delayed])
def test_every_local_scheduler_gives_the_same_bits(wrap):
    expected = Runner(cut_panel(VALUES)).read(Sums(), "sums")
    assert expected["total"] == pytest.approx(math.fsum(VALUES[:, 0]), rel=1e-12)
    for threads in (1, 2, 7):
        with dask.config.set(scheduler="threads", num_workers=threads):
            result = Runner(cut_panel(VALUES, wrap=wrap)).read(Sums(), "sums")
        assert result["total"] == expected["total"]
        assert covers_each_row_once(result, len(VALUES))


@given(st.lists(st.integers(0, 10**7), min_size=1, max_size=2000), st.integers(1, 500))
def test_tasks_cover_each_block_once(lengths, width):
    source = CutSource(np.zeros((1, width)), 1)
    source = source.described(bounds=np.cumsum([0, *lengths]))
    cut = tasks.cut_tasks(source)
    assert [block for task in cut for block in task] == list(range(len(lengths)))
    assert all(0 < len(task) <= tasks.MOST_BLOCKS_PER_TASK for task in cut)


@pytest.mark.parametrize(("n_rows", "width"), [(20_000_000, 10), (10**9, 4), (77_777_777, 3)])
def test_long_tasks_start_where_pyarrows_row_groups_do(n_rows, width):
    source = CutSource(np.zeros((1, width)), 1)
    source = source.described(bounds=np.append(np.arange(0, n_rows, 2**15), n_rows))
    starts = source.bounds[[task.start for task in tasks.cut_tasks(source)]]
    assert len(starts) >= 16
    assert not (starts % 2**20).any()


def test_a_checkpoint_keeps_the_tasks_that_it_began_with(tmp_path, monkeypatch):
    panel = cut_panel(rough_values(400_000))

    def run(stop=math.inf):
        def progress(report):
            if report.done >= stop:
                raise KeyboardInterrupt

        runner = Runner(panel, checkpoint=tmp_path, progress=progress)
        return runner.read(Sums(), "sums"), runner.stats()["resumed"]

    expected, cut = Runner(panel).read(Sums(), "sums"), tasks.cut_tasks(panel.source)
    with pytest.raises(KeyboardInterrupt):
        run(stop=1)
    monkeypatch.setattr(tasks, "ROW_GROUP", 10_000)
    assert tasks.cut_tasks(panel.source) != cut
    with pytest.raises(KeyboardInterrupt):
        run(stop=200_000)
    result, resumed = run()
    assert (result["total"], resumed) == (expected["total"], True)
    assert covers_each_row_once(result, 400_000)


@pytest.mark.usefixtures("small_tasks")
def test_the_callers_scheduler_is_called_once_even_if_it_knows_no_callbacks():
    calls = []

    def counting(graph, keys, **_):
        calls.append(keys)
        return dask.get(graph, keys)

    with dask.config.set(scheduler=counting):
        result = Runner(cut_panel(VALUES)).read(Sums(), "sums")
    assert covers_each_row_once(result, len(VALUES))
    assert len(calls) == 1


@pytest.mark.parametrize("trees", [5, 64])
@pytest.mark.parametrize("wrap", [None, as_delayed])
@pytest.mark.usefixtures("small_tasks")
def test_few_partials_are_alive_at_once(monkeypatch, trees, wrap):
    monkeypatch.setattr(tasks, "TREES", trees)
    alive, counts = weakref.WeakValueDictionary(), []

    class Counted(Sums):
        def fold(self, blocks):
            return self._noted(super().fold(blocks))

        def merge(self, left, right):
            return self._noted(super().merge(left, right))

        def _noted(self, partial):
            alive[len(counts)] = partial["ends"]
            counts.append(len(alive))
            return partial

    Runner(cut_panel(VALUES, 100, wrap)).read(Counted(), "sums")
    assert max(counts) <= 5 + math.log2(375 / trees)


@pytest.mark.usefixtures("small_tasks")
def test_progress_rises_from_zero_to_all_rows():
    reports = []
    Runner(cut_panel(VALUES), progress=reports.append).read(Sums(), "sums")
    assert [report.done for report in reports] == [0, 8000, 16000, 24000, 32000, 37500]
    assert {(report.stage, report.total) for report in reports} == {("sums", 37500)}


def test_a_look_at_some_blocks_counts_as_a_started_pass():
    runner = Runner(cut_panel(VALUES))
    assert runner.read(Sums(), "sums", [2, 37])["ends"].tolist() == [[2000, 2999], [37000, 37499]]
    assert len(runner.read(Sums(), "sums", [])["ends"]) == 0
    runner.read(Sums(), "sums")
    stats = runner.stats()
    assert (stats["passes"], stats["n_rows"], stats["resumed"]) == (2, 37500, False)


@pytest.mark.usefixtures("small_tasks")
def test_missing_rows_are_counted_across_tasks():
    values = VALUES.copy()
    values[[30_000, 1234, 9999]] = np.nan
    with pytest.raises(DscenError, match=r"3 of 37,500 rows .* row 1234"):
        Runner(cut_panel(values)).read(Sums(), "sums")
    runner = Runner(cut_panel(values, missing="drop"))
    runner.read(Sums(), "sums")
    assert (runner.stats()["n_rows"], runner.stats()["n_dropped"]) == (37_497, 3)


@pytest.mark.parametrize("error", [OSError("gone"), DscenError("bad")])
def test_a_failure_arrives_as_itself_and_the_task_is_not_repeated(error):
    failures = [error] * 10

    def failing(arrays, _):
        yield arrays[0]
        raise failures.pop()

    with pytest.raises(type(error), match=str(error)):
        Runner(cut_panel(VALUES, wrap=failing)).read(Sums(), "sums")
    assert len(failures) == 9


@pytest.mark.parametrize("scheduler", ["synchronous", "threads"])
def test_a_map_keeps_its_order_and_takes_few_items_ahead(scheduler):
    items = iter(range(-10_000, 0))
    with dask.config.set(scheduler=scheduler, num_workers=2):
        with run_tasks(abs, items) as results:
            assert [next(results) for _ in range(20)] == list(range(10_000, 9_980, -1))
        with run_tasks(abs, [dask.delayed(-1), -2]) as results:
            assert list(results) == [1, 2]
    assert next(items) < -9_970


def test_a_map_that_fails_stops_its_other_tasks_and_waits_for_them():
    started, ended = threading.Event(), threading.Event()

    def task(fails):
        if fails:
            started.wait(10)
            raise KeyError
        started.set()
        try:
            for _ in range(1000):
                time.sleep(0.01)
                stop_if_abandoned()
        except InterruptedError:
            ended.set()

    with (
        dask.config.set(scheduler="threads", num_workers=2),
        pytest.raises(KeyError),
        run_tasks(task, [True, False]) as results,
    ):
        list(results)
    assert ended.is_set()


def test_a_part_with_the_wrong_number_of_rows_is_refused():
    with pytest.raises(DscenError, match="37,500 rows from row 0 on were read as 36,500"):
        Runner(cut_panel(VALUES, wrap=lambda arrays, _: arrays[1:])).read(Sums(), "sums")


def test_a_failure_stops_the_other_threads(monkeypatch):
    monkeypatch.setattr("dscen.engine.runner.cut_tasks", lambda _: [range(1), range(1, 375)])
    started, stopped, seen = threading.Event(), threading.Event(), []

    @dataclass(frozen=True)
    class Slow(Sums):
        def fold(self, blocks):
            try:
                for block in blocks:
                    if block.start == 0:
                        started.wait(10)
                        raise KeyError
                    seen.append(block.start)
                    started.set()
                    time.sleep(0.02)
            except InterruptedError:
                stopped.set()

    with dask.config.set(scheduler="threads", num_workers=2), pytest.raises(KeyError):
        Runner(cut_panel(VALUES, 100)).read(Slow(), "sums")
    assert stopped.wait(10)
    assert len(seen) < 374


def test_row_positions_beyond_32_bits_are_right():
    source = CutSource(np.zeros((1, 1)), 1)
    source = source.described(bounds=np.array([0, 2**31 - 2, 2**31 + 3, 2**33, 2**33 + 5]))
    source.blocks = lambda first, last: [np.array([[np.nan], [1], [1], [1], [1]])]
    ends = Runner(Panel(source)).read(Sums(), "sums", [1, 3])["ends"]
    assert ends.tolist() == [[2**31 - 1, 2**31 + 2], [2**33 + 1, 2**33 + 4]]


@pytest.mark.slow
def test_a_local_pass_does_not_load_distributed():
    script = (
        "import sys; from dscen.engine.runner import Runner; from tests.engine.toys import *\n"
        "Runner(cut_panel(rough_values(10))).read(Sums(), 'sums')\n"
        "print('distributed' in sys.modules)"
    )
    script = f"import sys; sys.path[:] = {sys.path!r}\n{script}"
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert run.stdout.strip() == "False"


def test_scattered_rows_keep_their_positions():
    def interleaved(arrays, first):
        return [Scattered(array, np.arange(i, 8, 2)) for i, array in enumerate(arrays)]

    values = np.array([[0.0, 2, 4, np.nan, np.nan, 3, 5, 7]]).T
    with pytest.raises(DscenError, match=r"2 of 8 rows .* row 1\b"):
        Runner(cut_panel(values, 4, interleaved)).read(Sums(), "sums")
    result = Runner(cut_panel(values, 4, interleaved, "drop")).read(Sums(), "sums")
    assert result["ends"].tolist() == [[0, 4], [3, 7]]
