from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dscen

HOURS = pd.DataFrame(
    np.random.default_rng(0).normal(size=(240, 2)),
    pd.date_range("2030", periods=240, freq="h", name="time"),
    ["a", "b"],
)


@pytest.fixture(autouse=True)
def inputs(command):
    HOURS.to_csv("hours.csv")
    dscen.sketch(HOURS).save("part.parquet")


@pytest.mark.parametrize(
    ("line", "output"),
    [
        ("extract hours.csv -o", "out.csv"),
        ("extract hours.csv -o s.csv --report", "out.html"),
        ("sketch hours.csv -o", "out.parquet"),
        ("merge part.parquet -o", "out.parquet"),
        ("check part.parquet hours.csv --report", "out.html"),
        ("periods hours.csv -n 4 -o", "out.csv"),
        ("periods hours.csv -n 4 -o p.csv --assignment", "out.csv"),
        ("segments hours.csv -n 4 -o s.csv --report", "out.html"),
        ("generate --rows 5 --dim 2", "out.zarr"),
    ],
)
def test_a_command_replaces_its_own_output_and_another_only_if_told(command, line, output):
    Path(output).write_text("mine")
    before = set(Path().iterdir())
    refused = command(line, output)
    assert refused.status != 0
    assert "--overwrite" in refused.err
    assert Path(output).read_text() == "mine"
    assert set(Path().iterdir()) == before
    assert command(line, output, "--overwrite").status == 0
    assert command(line, output, "--seed", 1).status == 0


def test_the_refusal_comes_before_the_work(command, monkeypatch):
    assert command("extract hours.csv -o s.csv").status == 0
    table = pd.read_csv("s.csv", dtype=str)
    table.assign(cost=1.5).to_csv("s.csv", index=False)
    Path("mine.csv").write_text("row,name,probability,loss\n0,a,0.5,1.0\n1,b,0.5,2.0\n")
    monkeypatch.setattr(dscen, "extract", None)
    for output in ("s.csv", "mine.csv"):
        assert "--overwrite" in command("extract hours.csv -o", output).err


def test_files_that_hold_the_new_result_need_no_digest(command):
    for line in (
        "extract hours.csv -o s.csv",
        "periods hours.csv -n 4 -o p.csv --assignment m.csv",
    ):
        assert command(line).status == 0
        for hidden in Path().glob(".*"):
            hidden.unlink()
        assert "--overwrite" in command(line, "-n", 7).err
        assert command(line).status == 0
