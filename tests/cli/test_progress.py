import sys
from datetime import datetime
from types import SimpleNamespace

import numba
import pytest

import dscen
from dscen import Progress
from dscen.cli.progress import parsing_watcher
from dscen.engine import StepProgress


@pytest.fixture
def during(command, monkeypatch):
    """Runs a command whose work is a function of `progress`, and gives its standard error."""
    panel = dscen.open_panel([[1.0]])

    def run(work):
        monkeypatch.setattr(dscen, "generate", lambda _, progress, **__: (work(progress), panel)[1])
        done = command("generate a.zarr --rows 1 --dim 1")
        assert done.status == 0, done.err
        return done.err

    return run


@pytest.fixture
def logged(during, monkeypatch):
    """Gives the lines that are logged for some reports, each with the second at which it comes."""

    def lines_of(*reports):
        clock = SimpleNamespace(monotonic=(seconds for seconds, _ in reports).__next__)
        monkeypatch.setattr("dscen.cli.progress.time", clock)
        log = during(lambda show: [show(progress) for _, progress in reports])
        stamps, lines = zip(*(line.split(" ", 1) for line in log.splitlines()), strict=True)
        assert all(datetime.fromisoformat(stamp).tzinfo for stamp in stamps)
        return lines

    return lines_of


def test_log_lines_are_spaced_and_give_the_rate_since_resuming(logged):
    done = {0: 4_000, 1: 4_100, 20: 6_000, 21: 6_100, 25: 10_000}
    assert logged(*((time, Progress("moments", rows, 10_000)) for time, rows in done.items())) == (
        "moments: 4,000 of 10,000 rows (40%)",
        "moments: 6,000 of 10,000 rows (60%), 100 rows/s, 0:00:40 left",
        "moments: 10,000 of 10,000 rows (100%), 240 rows/s, 0:00:00 left",
    )


def test_a_repeated_stage_starts_its_own_clock(logged):
    done = {0: 0, 1: 500, 100: 0, 102: 500}
    lines = logged(*((time, Progress("sweep", rows, 500)) for time, rows in done.items()))
    assert "250 rows/s" in lines[-1]


def test_work_on_the_client_is_counted_in_steps(logged):
    reports = (0, StepProgress("weights", 3, 48)), (4, StepProgress("weights", 48, 48))
    assert logged(*reports) == ("weights: 3 of 48 steps", "weights: 48 of 48 steps")


def test_only_a_long_parse_is_shown():
    shown = []
    watch = parsing_watcher(shown.append)
    for done, total in [(5, 5), (4, 9), (9, 9), (7, 7)]:
        watch(done, total)
    assert shown == [Progress("parsing", 4, 9), Progress("parsing", 9, 9)]


def test_a_terminal_gets_a_bar(during, monkeypatch):
    def work(show):
        show(Progress("moments", 50, 100))

    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert during(work).startswith("\rmoments:  50%|")


def test_only_the_first_loop_that_is_compiled_is_announced(during):
    loop = numba.njit(lambda x: 2 * x)
    assert during(lambda _: (loop(1), loop(1.5))).count("Compiling") == 1
    assert during(lambda _: loop(2)) == ""
