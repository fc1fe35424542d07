"""The examples in the manual run, and its links lead somewhere."""

import re
import shlex
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dscen
from dscen.cli import main
from dscen.cluster import use_scheduler
from tests.manual import PAGES, ROOT, TEXTS, run_examples

BUCKET, SCHEDULER = "s3://bucket", "tcp://head:8786"


def test_the_first_screen_runs_in_an_empty_folder(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert len(run_examples("README.md")["scenarios"]) == 60
    assert capsys.readouterr().out.startswith("Moments exact; tails typically off by")
    assert (tmp_path / "scenarios.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_the_tutorial_shows_an_understated_risk_that_refine_mends(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    made = run_examples("tutorial.md")
    refined = made["refined"]
    losses = sorted(-made["returns"] @ refined.decision)
    assert refined.actual == pytest.approx(sum(losses[-1000:]) / 1000, rel=1e-4)
    assert made["claimed"] < refined.actual < made["actual"]

    understated = 1 - made["claimed"] / made["actual"]
    assert understated > 3 * made["found"].long_only.median
    assert understated > made["found"].long_short.median
    assert refined.converged
    assert abs(1 - refined.claimed / refined.actual) < min(0.04, understated / 3)


def test_the_stages_example_gives_probabilities():
    assert run_examples("method.md")["weights"].sum() == pytest.approx(1)


def test_the_extraction_examples_give_exact_scenarios_and_regimes():
    made = run_examples("scenarios.md")
    assert made["scenarios"].exact
    assert len(made["scenarios"]) <= 40
    assert made["tuesday"].stats["n_carried"] > 20
    assert made["by_regime"]["moment_error"].max() < 1e-10
    assert made["sliced"]["moment_error"].max() > 0.05


def test_the_recipes_for_sketches_stand_for_their_batches():
    made = run_examples("batches.md")
    assert (made["everything"].exact, made["everything"].stats["n_rows"]) == (True, 240_000)
    assert set(made["window"].labels["source"]) == {f"batch {day}" for day in range(2, 6)}
    assert (made["today"].exact, made["today"].stats["n_rows"]) == (True, 160_000)


def test_the_check_example_measures_its_own_loss_and_writes_a_report(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    made = run_examples("accuracy.md")
    losses = np.sort(-made["returns"] @ [0.5, 0.5, 0])
    assert made["found"].loss.panel.cvar[0, 0] == pytest.approx(losses[-1000:].mean(), rel=1e-4)
    assert "<html" in (tmp_path / "report.html").read_text("utf-8")


def test_the_cube_example_weighs_its_rows_by_area():
    made = run_examples("panels.md")
    means = made["cube"].weighted(made["area"]).mean().to_array().to_numpy()
    assert dscen.moments(made["panel"]).sequence[1:3] == pytest.approx(means)


def test_every_page_with_python_is_run_by_some_test():
    tests = "".join(file.read_text("utf-8") for file in (ROOT / "tests").rglob("test_*.py"))
    with_python = [name for name, text in TEXTS.items() if "```python" in text]
    assert [name for name in with_python if f'{name}"' not in tests] == []


def _commands(name):
    scripts = "".join(re.findall(r"```sh\n(.*?)```", TEXTS[name], re.DOTALL))
    return re.findall(r"^dscen (.*)", scripts, re.MULTILINE)


def _pages_with_commands(*, remote):
    lines = {name: " ".join(_commands(name)) for name in TEXTS}
    return [name for name, words in lines.items() if words and ("://" in words) == remote]


@pytest.fixture
def named_files(tmp_path, monkeypatch):
    """Makes up the files that the manual's commands read, in the working folder."""
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    days = pd.date_range("2020-01-01", periods=400, name="date")
    returns = pd.DataFrame(rng.standard_t(5, (400, 3)), days, ["a", "b", "c"])
    returns.to_csv("returns.csv")
    returns.where(returns > -3, -99.99).to_csv("industries.zip")
    long = returns.reset_index().melt("date", var_name="ticker", value_name="close")
    long.to_parquet("prices_long.parquet")
    events = {"Year": rng.integers(1, 200_001, 400), "Contract": ["A", "B"] * 200}
    pd.DataFrame(events).assign(Loss=rng.lognormal(size=400)).to_csv("losses.csv", index=False)
    Path("load").mkdir()
    returns.to_csv("load/2020.csv.gz")
    hours = pd.date_range("2030-01-01", periods=60 * 24, freq="h", name="time")
    series = pd.DataFrame(rng.random((len(hours), 3)), hours, ["demand", "wind", "solar"])
    series.to_csv("hours.csv")
    for seed, name in enumerate(["monday", "tuesday"]):
        dscen.generate(f"{name}.zarr", rows=400, dim=3, seed=seed)


def _run_command(line):
    words = shlex.split(line, comments=True)
    assert main(words) == 0, line
    if "-o" in words:
        assert dscen.load(words[words.index("-o") + 1]).weights.sum() == pytest.approx(1)


@pytest.mark.parametrize("name", _pages_with_commands(remote=False))
def test_the_commands_run_and_write_scenarios(name, named_files):
    for line in _commands(name):
        _run_command(line)


@pytest.mark.cluster
@pytest.mark.parametrize("name", _pages_with_commands(remote=True))
def test_the_commands_run_with_a_bucket_and_a_cluster(name, named_files, s3_bucket):
    dscen.convert("returns.csv", f"{s3_bucket}/returns.zarr")
    with use_scheduler(workers=1) as client:
        address = client.scheduler.address
        for line in _commands(name):
            _run_command(line.replace(BUCKET, s3_bucket).replace(SCHEDULER, address))


def test_the_workflows_that_the_manual_names_exist():
    names = set(re.findall(r"(?:workflows\.|`)(\w+_(?:benchmark|study))", "".join(TEXTS.values())))
    assert names
    assert [name for name in names if find_spec(f"workflows.{name}") is None] == []


@pytest.mark.parametrize("page", [*PAGES, ROOT / "CHANGELOG.md"], ids=lambda page: page.name)
def test_links_lead_to_files_and_headings(page):
    for target, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]*))?\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_readme_lists_every_page():
    listed = set(re.findall(r"\]\((docs/[^)#]*\.md)\)", TEXTS["README.md"].split("## Manual")[1]))
    assert {ROOT / name for name in listed} == set(PAGES[1:])
