import io
import sys
from datetime import datetime

import numba

from dscen import Progress
from dscen.cli.progress import LogLines, parsing_watcher, shown_progress
from dscen.engine import StepProgress


def logged(*reports):
    stream, times = io.StringIO(), (seconds for seconds, _ in reports)
    log = LogLines(stream, clock=lambda: next(times))
    for _, progress in reports:
        log(progress)
    stamps, lines = zip(
        *(line.split(" ", 1) for line in stream.getvalue().splitlines()), strict=True
    )
    assert all(datetime.fromisoformat(stamp).tzinfo for stamp in stamps)
    return lines


def test_log_lines_are_spaced_and_give_the_rate_since_resuming():
    done = {0: 4_000, 1: 4_100, 20: 6_000, 21: 6_100, 25: 10_000}
    assert logged(*((time, Progress("moments", rows, 10_000)) for time, rows in done.items())) == (
        "moments: 4,000 of 10,000 rows (40%)",
        "moments: 6,000 of 10,000 rows (60%), 100 rows/s, 0:00:40 left",
        "moments: 10,000 of 10,000 rows (100%), 240 rows/s, 0:00:00 left",
    )


def test_a_repeated_stage_starts_its_own_clock():
    done = {0: 0, 1: 500, 100: 0, 102: 500}
    lines = logged(*((time, Progress("sweep", rows, 500)) for time, rows in done.items()))
    assert "250 rows/s" in lines[-1]


def test_work_on_the_client_is_counted_in_steps():
    reports = (0, StepProgress("weights", 3, 48)), (4, StepProgress("weights", 48, 48))
    assert logged(*reports) == ("weights: 3 of 48 steps", "weights: 48 of 48 steps")


def test_only_a_long_parse_is_shown():
    shown = []
    watch = parsing_watcher(shown.append)
    for done, total in [(5, 5), (4, 9), (9, 9), (7, 7)]:
        watch(done, total)
    assert shown == [Progress("parsing", 4, 9), Progress("parsing", 9, 9)]


def test_a_terminal_gets_a_bar(capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    with shown_progress() as show:
        show(Progress("moments", 50, 100))
    assert capsys.readouterr().err.startswith("\rmoments:  50%|")


def test_only_the_first_loop_that_is_compiled_is_announced(capsys):
    loop = numba.njit(lambda x: 2 * x)
    with shown_progress():
        loop(1), loop(1.5)
    assert capsys.readouterr().err.count("Compiling") == 1
    with shown_progress():
        loop(2)
    assert capsys.readouterr().err == ""
