import inspect
import re
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dscen

pytestmark = pytest.mark.usefixtures("table", "narrow_search", "blank_figures")
EXTRACT = "extract data.csv -o out.csv"


@pytest.fixture
def calls(monkeypatch):
    """The options that reach `extract`, which then runs with its defaults."""
    seen, extract = [], dscen.extract

    def record(panel, progress, **options):
        seen.append(options)
        return extract(panel, tails=False)

    monkeypatch.setattr(dscen, "extract", record)
    return seen


def failing(error):
    def extract(*_, **__):
        raise error

    return extract


def test_extract_writes_exact_scenarios_and_says_what_it_did(command, table):
    run = command(EXTRACT)
    assert run.status == 0
    written = pd.read_csv("out.csv", parse_dates=["date"])
    assert list(written) == ["row", "date", "probability", "a", "b", "Größe, €"]
    assert written["date"].tolist() == table["date"][written["row"]].tolist()
    covariance = np.cov(written.iloc[:, 3:].T, aweights=written["probability"], bias=True)
    np.testing.assert_allclose(covariance, table.iloc[:, 1:].cov(ddof=0), atol=1e-10)
    lines = {line[:11].strip(): line[11:] for line in run.out.splitlines()}
    assert lines["Read"].endswith("data.csv: 300 rows")
    assert (lines["Variables"], lines["Labels"]) == ("3: a, b, 'Größe, €'", "date")
    assert lines["Scenarios"].startswith(f"{len(written)} rows")
    assert lines["Accuracy"].startswith("exact")
    assert lines["Wrote"].startswith("out.csv")
    assert "300 of 300 rows" in run.err


def test_json_holds_the_promised_keys(command):
    facts = command("extract data.csv -o out.parquet --json").facts()
    saved = dscen.load("out.parquet")
    assert (facts["n_scenarios"], facts["variables"]) == (len(saved), ["a", "b", "Größe, €"])
    assert (facts["exact"], facts["moment_error"]) == (True, saved.moment_error)
    assert all(facts[key] == value for key, value in saved.stats.items() if key != "notes")


def test_every_argument_has_a_flag(command):
    functions = {
        "extract": [dscen.extract, dscen.open_panel],
        "sketch": [dscen.sketch, dscen.open_panel],
        "merge": [dscen.merge],
        "check": [dscen.check, dscen.open_panel],
        "periods": [dscen.typical_periods, dscen.open_panel],
        "segments": [dscen.segments, dscen.open_panel],
        "plan": [dscen.plan, dscen.open_panel],
        "convert": [dscen.convert],
        "generate": [dscen.generate],
    }
    renamed = {"tails": "no_tails", "loss": "portfolios"}
    for name, mirrored in functions.items():
        wanted = {
            renamed.get(parameter.name, parameter.name)
            for function in mirrored
            for parameter in inspect.signature(function).parameters.values()
            if parameter.kind is not parameter.VAR_KEYWORD
        }
        wanted -= {"row_weights"} if name in ("periods", "segments") else set()
        shown = command(f"{name} --help").out
        offered = {flag.replace("-", "_") for flag in re.findall(r"--([a-z-]+)", shown)}
        by_position = {"panel", "source", "sources", "parts", "scenarios", "dest"}
        assert wanted - offered <= {"progress", *by_position}, name
        assert ({"separator", "undated"} <= offered) == (name not in ("generate", "merge"))


def test_every_kind_of_mixture_can_be_generated(command):
    for kind in ("random-random", "random-equal", "unit-random", "unit-equal"):
        assert command(f"generate {kind}.zarr --rows 5 --dim 2 --kind {kind}").status == 0


def test_only_the_flags_given_reach_extract(command, calls):
    command(EXTRACT)
    command(
        f"{EXTRACT} --order 2 -n 1e2 --method omp-classic --no-tails --keep 3,4 --keep 9 --seed 0 "
        "--basis sample --tol 1e-3 --checkpoint state --features numpy:abs --keep-extremes"
    )
    assert calls[0] == {}
    assert calls[1] == {
        **{"order": 2, "n_scenarios": 100, "method": "omp-classic", "tails": False, "seed": 0},
        **{"keep": [3, 4, 9], "basis": "sample", "tol": 1e-3, "checkpoint": "state"},
        **{"features": np.abs, "keep_extremes": True},
    }


def test_levels_portfolios_and_a_start_reach_extract(command, calls):
    Path("own.csv").write_text("fund,b,a\nfirst,0.25,0.75\n")
    command(f"{EXTRACT} --levels 0.99,0.999 --portfolios own.csv --start earlier.csv")
    assert list(calls[0]["levels"]) == [0.99, 0.999]
    assert calls[0]["loss"].to_dict("list") == {"b": [0.25], "a": [0.75]}
    assert calls[0]["start"] == "earlier.csv"


def test_tail_directions_are_aligned_by_name(command, calls):
    Path("own.csv").write_text("fund,b,a\nfirst,0.25,0.75\nsecond,-1.5,2.5\n")
    command(f"{EXTRACT} --tail-directions own.csv")
    assert calls[0]["tails"].to_dict("list") == {"b": [0.25, -1.5], "a": [0.75, 2.5]}


def test_tail_directions_in_an_unknown_variable_are_refused(command, table):
    Path("own.csv").write_text("fund,b,a\nfirst,0.25,0.75\nsecond,-1.5,2.5\n")
    assert command(f"{EXTRACT} --tail-directions own.csv").status == 0
    assert command(f"{EXTRACT} --tail-directions own.csv --variables a").status == 2


@pytest.mark.parametrize(
    "words", [['b,"Größe, €"'], ['b, "Größe, €"'], ["b", "--variables", "Größe, €"]]
)
def test_a_name_may_hold_a_comma(command, calls, words):
    run = command(f"{EXTRACT} --json --keep-extremes", "Größe, €", "--variables", *words)
    assert run.facts()["variables"] == ["b", "Größe, €"]
    assert calls[0]["keep_extremes"] == ["Größe, €"]


def test_values_may_start_with_a_minus(command, table):
    table.loc[[3, 4], "a"] = -99.99, -999
    table.rename(columns={"b": "-b"}).to_csv("data.csv", index=False)
    run = command(f"{EXTRACT} --na-values -99.99,-999 --variables -b,a --missing drop --json")
    assert (run.facts()["n_dropped"], run.facts()["variables"]) == (2, ["-b", "a"])


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("extract absent.csv -o out.csv", "absent.csv"),
        ("extract data.csv", "--output"),
        (f"{EXTRACT} --varibles a", "did you mean --variables"),
        (f"{EXTRACT} --variables c", '"c"'),
        (f"{EXTRACT} --order 1.5", "whole number"),
        (f"{EXTRACT} --order -1", "order"),
        (f"{EXTRACT} --method covariance --keep 1", "covariance"),
        (f"{EXTRACT} --features absent:f", "PYTHONPATH"),
        (f"{EXTRACT} --workers 2 --scheduler sync", "not allowed"),
        (f"{EXTRACT} --workers 0", "--workers"),
        (f"{EXTRACT} --memory-limit 1GB", "--workers"),
        ("check data.csv data.csv", "probability"),
        ("generate g.zarr --rows 0 --dim 2", "rows"),
        ("convert data.csv", "DEST"),
        ("explode", "invalid choice"),
    ],
)
def test_bad_input_gets_status_2_and_writes_nothing(command, line, message):
    run = command(line)
    assert (run.status, run.out) == (2, "")
    assert run.err.startswith("error: ")
    assert message in run.err
    assert [path.name for path in Path().iterdir()] == ["data.csv"]


@pytest.mark.parametrize(
    ("outputs", "message"),
    [
        ("-o data.csv", "is the source"),
        ("-o out.zarr --checkpoint out.zarr/state", "--checkpoint"),
        ("-o out.xlsx", ".csv, .parquet or .zarr"),
        ("-o other.csv", "not replaced"),
        ("-o other.csv/out.csv", "not a folder"),
        ("-o out.csv --report data.csv", "data.csv"),
        ("-o out.csv --report other.csv/page.html", "not a folder"),
    ],
)
def test_a_bad_output_is_refused_before_the_work(command, calls, outputs, message):
    Path("other.csv").write_text("a\n1\n")
    run = command(f"extract data.csv {outputs}")
    assert (run.status, calls) == (2, [])
    assert message in run.err


def test_a_missed_guarantee_is_written_with_status_3(command, monkeypatch):
    exact = dscen.extract("data.csv", tails=False)

    def miss(*_, **__):
        warnings.warn("No match.", dscen.DscenWarning, stacklevel=1)
        return replace(exact, exact=False)

    monkeypatch.setattr(dscen, "extract", miss)
    run = command(EXTRACT)
    assert (run.status, run.err) == (3, "warning: No match.\n")
    assert len(dscen.load("out.csv")) == len(exact)


def test_a_count_too_small_for_an_exact_match_is_no_failure(command):
    assert command(f"{EXTRACT} -n 5 --json").facts()["exact"] is False


@pytest.mark.parametrize(
    ("error", "has_traceback"),
    [(OSError(28, "Disk full."), False), (MemoryError(), False), (KeyError("bug"), True)],
)
def test_other_failures_get_status_1(command, monkeypatch, error, has_traceback):
    monkeypatch.setattr(dscen, "extract", failing(error))
    run = command(EXTRACT)
    assert (run.status, "Traceback" in run.err) == (1, has_traceback)


def test_no_output_holds_credentials(command, monkeypatch):
    url = "memory://ann:hunter2secret@bucket/out.csv"
    runs = [command("extract data.csv -o", url, *more) for more in ([], ["--json"])]
    runs.append(command(EXTRACT, f"--unknown={url}"))
    monkeypatch.setattr(dscen, "extract", failing(KeyError("wrong password hunter2secret")))
    runs.append(command("extract data.csv -o", url))
    assert [run.status for run in runs] == [0, 0, 2, 1]
    for run in runs:
        assert "***" in run.out + run.err
        assert "hunter2" not in run.out + run.err


def test_check_reads_only_the_variables_of_the_scenarios(command, table):
    table.loc[3, "b"] = np.nan
    table.to_csv("data.csv", index=False)
    assert command(f"{EXTRACT} --variables a --report first.html").status == 0
    facts = command("check out.csv data.csv --missing drop --report second.html --json").facts()
    assert (facts["exact"], facts["n_rows"]) == (True, 300)
    assert all("<html" in Path(f"{name}.html").read_text("utf-8") for name in ("first", "second"))


def test_converted_and_generated_stores_can_be_planned_and_extracted(command):
    Path("again.csv").write_bytes(Path("data.csv").read_bytes())
    converted = command("convert data.csv again.csv twice.zarr --json").facts()
    assert (converted["n_rows"], converted["labels"]) == (600, ["date"])
    assert "1,000 rows" in command("generate g.zarr --rows 1e3 --dim 2 --kind unit-equal").out
    assert "1,000 rows" in command("plan g.zarr --order 2 --workers 8 --memory-limit 2GiB").out
    for store, rank in (("twice.zarr", 10), ("g.zarr", 6)):
        facts = command(f"extract {store} -o out.zarr --json").facts()
        assert (facts["exact"], facts["rank"]) == (True, rank)
