"""The examples in the manual run, and its links lead somewhere."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def _run(page):
    names = {}
    for code in re.findall(r"```python\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL):
        exec(code, names)
    return names


def test_the_first_screen_runs_in_an_empty_folder(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert len(_run("README.md")["scenarios"]) == 60
    assert capsys.readouterr().out.startswith("Moments exact; tails typically off by")
    assert (tmp_path / "scenarios.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_the_tutorial_ends_with_a_better_decision_and_its_true_risk(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    made = _run("docs/tutorial.md")
    refined = made["refined"]
    losses = sorted(-made["returns"] @ refined.decision)
    assert refined.actual == pytest.approx(sum(losses[-2500:]) / 2500, rel=1e-4)
    assert refined.claimed == pytest.approx(refined.actual, rel=0.01)
    assert made["claimed"] < refined.actual < made["actual"]


def test_the_stages_example_gives_probabilities():
    assert _run("docs/stages.md")["weights"].sum() == pytest.approx(1)


def test_the_extraction_examples_give_exact_scenarios():
    scenarios = _run("docs/extract.md")["scenarios"]
    assert scenarios.exact
    assert len(scenarios) <= 40


def test_the_recipes_for_groups_hold_totals_and_regimes():
    made = _run("docs/groups.md")
    by_product = made["policies"].groupby("product")
    assert made["counts"].to_numpy() == pytest.approx(by_product.size().to_numpy(), rel=1e-10)
    assert made["totals"].to_numpy() == pytest.approx(by_product.sum().to_numpy(), rel=1e-10)
    assert made["by_regime"]["moment_error"].max() < 1e-10
    assert made["sliced"]["moment_error"].max() > 0.05


def test_the_decision_example_converges_and_evaluates_to_its_actual_risk():
    made = _run("docs/decisions.md")
    assert made["refined"].converged
    assert made["figures"].cvar[0, 0] == pytest.approx(made["refined"].actual, rel=2e-5)


def test_the_recipes_for_sketches_stand_for_their_batches():
    made = _run("docs/sketches.md")
    assert (made["everything"].exact, made["everything"].stats["n_rows"]) == (True, 240_000)
    assert set(made["window"].labels["source"]) == {f"batch {day}" for day in range(2, 6)}
    assert (made["today"].exact, made["today"].stats["n_rows"]) == (True, 160_000)
    assert max(made["errors"][90]) < min(made["errors"][10])


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files_and_headings(page):
    for target, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]*))?\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
