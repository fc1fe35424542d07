"""A name in a file is shown, but a terminal never obeys it."""

import json
import re

import numpy as np
import pandas as pd
import pytest

import dscen
from dscen.cli import main

NAME = "a\x1b]0;title\x07\x9b2J\r\u202eb"
OBEYED = re.compile("[\x00-\x09\x0b-\x1f\x7f-\x9f\u202e]")


@pytest.fixture
def table():
    frame = pd.DataFrame(np.random.default_rng(0).random((240, 2)), columns=[NAME, "c"])
    frame["time"] = pd.date_range("2030-01-01", periods=240, freq="h")
    return frame.assign(**{f"site{NAME}": [NAME, "other"] * 120})


def test_nothing_that_is_printed_at_a_prompt_holds_one(table, tmp_path):
    table.to_parquet(tmp_path / f"{NAME}.parquet")
    panel, by = dscen.open_panel(tmp_path / f"{NAME}.parquet"), f"site{NAME}"
    scenarios = dscen.extract(panel, n_scenarios=12, by=by, tails=False)
    holdings = pd.Series({"c": 1.0}, name=NAME)
    found = dscen.check(scenarios, panel, loss=holdings, by=by)
    periods = dscen.typical_periods(table[["time", NAME, "c"]], 2, stress={NAME: 1})
    shown = [panel, scenarios, found, found.verdict, found.panel, found.loss, found.loss.panel]
    for result in (*shown, periods, dscen.plan(panel, by=by)):
        assert not OBEYED.search(str(result))
    assert r"a\x1b]0;title" in repr(scenarios)
    assert scenarios.variables == (NAME, "c")


def test_errors_and_warnings_show_them_as_escapes(table, tmp_path):
    with pytest.raises(dscen.DscenError, match=r"a\\x1b") as refused:
        dscen.extract(table.assign(**{NAME: table[NAME].where(table.c > 0.1)}))
    (table[[NAME, "c"]] + 1).to_parquet(tmp_path / f"{NAME}.parquet")
    with pytest.warns(dscen.DscenWarning, match=r"a\\x1b") as warned:
        dscen.check(dscen.extract(table, tails=False), tmp_path / f"{NAME}.parquet")
    assert not OBEYED.search(f"{refused.value} {warned[0].message}")


def test_no_command_prints_one_but_its_json_has_the_name(table, tmp_path, capsys):
    source, output = (str(tmp_path / f"{NAME}{end}.parquet") for end in ("", "out"))
    table.to_parquet(source)
    assert main(["extract", source, "-o", output, "--no-tails", "--by", f"site{NAME}"]) == 0
    assert main(["check", output, source]) == 0
    assert main(["plan", source, "--variables", "absent"]) == 2
    with pytest.raises(SystemExit):
        main(["plan", source, f"--{NAME}"])
    assert not OBEYED.search("".join(capsys.readouterr()))
    assert main(["check", output, source, "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["variables"] == [NAME, "c"]
