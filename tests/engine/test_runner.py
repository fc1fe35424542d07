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
from dscen.engine import Runner, checkpoint, tasks
from dscen.engine.panel import Panel
from dscen.engine.panel.source import Scattered
from tests.engine.toys import CutSource, Sums, covers_each_row_once, cut_panel, rough_values

VALUES = rough_values(37_500)


def as_delayed(arrays, first):
    return dask.delayed(list)(dask.delayed(arrays, traverse=False))


class Flaky:
    """Fails before the last array of its part, as often as `failures` says."""

    def __init__(self, arrays, failures):
        self.arrays, self.failures = arrays, failures

    def __iter__(self):
        yield from self.arrays[:-1]
        if self.failures:
            raise self.failures.pop()
        yield self.arrays[-1]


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
    spans = tasks.task_spans(source)
    assert [block for span in spans for block in range(*span)] == list(range(len(lengths)))
    assert all(0 < last - first <= tasks.MOST_BLOCKS_PER_TASK for first, last in spans)


@pytest.mark.parametrize(("n_rows", "width"), [(20_000_000, 10), (10**9, 4), (77_777_777, 3)])
def test_long_tasks_start_where_pyarrows_row_groups_do(n_rows, width):
    source = CutSource(np.zeros((1, width)), 1)
    source = source.described(bounds=np.append(np.arange(0, n_rows, 2**15), n_rows))
    starts = source.bounds[[first for first, _ in tasks.task_spans(source)]]
    assert len(starts) >= 16
    assert not (starts % 2**20).any()


def test_the_tasks_of_a_released_checkpoint_stay_as_dscen_0_1_0_cut_them():
    source = CutSource(np.zeros((1, 10)), 1)
    source = source.described(bounds=np.append(np.arange(0, 10**8, 2**15), 10**8))
    released = tasks.task_spans(source, rounded=False)
    assert (len(released), released[1], released[-1]) == (75, (41, 82), (3032, 3052))
    assert len(tasks.task_spans(source)) == 32


def test_a_checkpoint_from_before_tasks_were_rounded_keeps_its_tasks(tmp_path, monkeypatch):
    panel = cut_panel(rough_values(400_000))

    def run(stop=math.inf):
        def progress(report):
            if report.done >= stop:
                raise KeyboardInterrupt

        runner = Runner(panel, checkpoint=tmp_path, progress=progress)
        return runner.read(Sums(), "sums"), runner.stats()["resumed"]

    expected, spans = Runner(panel).read(Sums(), "sums"), tasks.task_spans(panel.source)
    with pytest.raises(KeyboardInterrupt):
        run(stop=1)
    file = tmp_path / "pass-00000.npz"
    header, total = checkpoint.decode(file.read_bytes(), file.name)
    del header["rounded_tasks"]
    file.write_bytes(checkpoint.encode(header, total))
    monkeypatch.setattr(tasks, "ROUND_ROWS", 10_000)
    assert tasks.task_spans(panel.source) != spans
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


@pytest.mark.parametrize("legs", [5, 64])
@pytest.mark.parametrize("wrap", [None, as_delayed])
@pytest.mark.usefixtures("small_tasks")
def test_few_partials_are_alive_at_once(monkeypatch, legs, wrap):
    monkeypatch.setattr(tasks, "LEGS", legs)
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
    assert max(counts) <= 5 + math.log2(375 / legs)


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


@pytest.mark.parametrize("in_graph", [False, True])
def test_a_read_that_fails_twice_loses_and_repeats_no_row(in_graph):
    failures = [OSError("reset"), TimeoutError()]

    def wrap(arrays, first):
        part = Flaky(arrays, failures)
        return dask.delayed(list)(part) if in_graph else part

    runner = Runner(cut_panel(VALUES, wrap=wrap))
    assert (
        runner.read(Sums(), "sums")["total"]
        == Runner(cut_panel(VALUES)).read(Sums(), "sums")["total"]
    )
    assert (runner.tally.used, failures) == (len(VALUES), [])


@pytest.mark.parametrize(("error", "attempts"), [(OSError("gone"), 4), (DscenError("bad"), 1)])
def test_a_lasting_failure_arrives_as_itself(monkeypatch, error, attempts):
    monkeypatch.setattr(tasks, "TASK_WAITS", (0, 0, 0))
    failures = [error] * 10
    with pytest.raises(type(error), match=str(error)):
        Runner(cut_panel(VALUES, wrap=lambda arrays, _: Flaky(arrays, failures))).read(
            Sums(), "sums"
        )
    assert len(failures) == 10 - attempts


def test_a_part_with_the_wrong_number_of_rows_is_refused():
    with pytest.raises(DscenError, match="37,500 rows from row 0 on were read as 36,500"):
        Runner(cut_panel(VALUES, wrap=lambda arrays, _: arrays[1:])).read(Sums(), "sums")


def test_a_failure_stops_the_other_threads(monkeypatch):
    monkeypatch.setattr("dscen.engine.runner.task_spans", lambda *_, **__: [(0, 1), (1, 375)])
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
    source.part = lambda first, last: [np.array([[np.nan], [1], [1], [1], [1]])]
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
