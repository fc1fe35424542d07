import json
from importlib.util import find_spec

import distributed
import numpy as np
import pandas as pd
import pytest

import dscen
from tests.oracles import paper_error
from workflows import mixture_study
from workflows.studies.journal import Journal
from workflows.studies.trial import Stopping, run_trial

TINY = ["--rows", "300", "--dims", "2", "--datasets", "1", "--budget", "1000"]


def run(output, *flags):
    return mixture_study.main([*TINY, "--output", str(output), *flags])


def trials(output):
    lines = (output / "trials.jsonl").read_text().splitlines()[1:]
    return pd.DataFrame(map(json.loads, lines))


@pytest.fixture
def no_plots(monkeypatch):
    monkeypatch.setattr(mixture_study, "plot_measure", lambda *_: None)
    monkeypatch.setattr(mixture_study, "plot_contours", lambda *_: None)


@pytest.mark.slow
def test_a_tiny_study_reports_what_an_oracle_measures(tmp_path):
    methods = ["covariance", "omp-classic", "omp-classic-capped", "ghtp", "maxvol", "lasserre"]
    assert run(tmp_path, "--methods", *methods, "--cap", "10") == 0
    found = trials(tmp_path).set_index(["order", "method", "number"]).sort_index()
    assert len(found) == 12 * (2 * len(methods) - 2)
    assert found.loc[1, "ghtp"].value_counts(["kind", "clusters"]).tolist() == [1] * 12
    rows = mixture_study.dataset(2, 5, 300)[0]
    classic = dscen.extract(rows, 2, method="omp-classic", n_scenarios=10)
    record = found.loc[2, "omp-classic-capped", 5]
    assert record["error"] == pytest.approx(paper_error(rows, classic.points, classic.weights, 2))
    assert record["scenarios"] == (classic.weights >= 1e-8).sum()
    summary = pd.read_csv(tmp_path / "summary.csv", index_col=["order", "method"])
    assert summary.loc[(1, "covariance"), ["done", "scenarios"]].tolist() == [12, 3]
    assert summary.loc[[(1, "covariance"), (1, "lasserre")], "error_max"].max() < 1e-12
    assert len(list(tmp_path.glob("mixture-*.png"))) == 4


@pytest.mark.parametrize("method", ["omp", "pyrecombine"])
def test_the_exact_methods_match_with_six_rows(method):
    if method == "pyrecombine" and not find_spec(method):
        pytest.skip("PyRecombine is not installed")
    record = mixture_study.measure(1, 2, method, 0, n_rows=300, stopping=Stopping(), limit=60)
    assert record["error"] < 1e-12
    assert record["scenarios"] <= 6


@pytest.mark.usefixtures("no_plots")
@pytest.mark.slow
def test_a_killed_run_resumes_without_repeating_a_trial(tmp_path):
    run(tmp_path, "--methods", "covariance")
    path, whole = tmp_path / "trials.jsonl", trials(tmp_path)
    lines = path.read_text().splitlines(keepends=True)
    path.write_text("".join(lines[:5]) + lines[5][:20])
    assert run(tmp_path, "--methods", "covariance") == 0
    assert path.read_text().startswith("".join(lines[:5]))
    assert sorted(trials(tmp_path)["error"]) == sorted(whole["error"])


def test_other_settings_are_not_mixed_into_a_run(tmp_path, capsys):
    Journal(tmp_path / "trials.jsonl", {"rows": 300, "cap": 7, "tol": 1e-8}, mixture_study.KEY)
    assert run(tmp_path) == 2
    assert '"cap": 7' in capsys.readouterr().err


@pytest.mark.slow
def test_a_refusal_and_the_time_limit_are_outcomes():
    rows = np.random.default_rng(0).normal(size=(3000, 30))
    refused = run_trial("lasserre", rows, 1, Stopping(), 60)
    assert (refused.status, "its limit is 70" in refused.reason) == ("refused", True)
    assert run_trial("ghtp", rows, 1, Stopping(), 0.02).status == "time limit"


@pytest.mark.parametrize(
    ("statuses", "seconds", "limit", "following"),
    [
        (["done"] * 2, 2.0, 9, [2, 3, 4]),
        (["done"], 11.0, 20, []),
        (["time limit"], 9.0, 9, []),
        (["time limit"], 9.0, 20, [0]),
        (["refused"], None, 9, [1, 2, 3]),
        (["refused"] * 4, None, 9, []),
    ],
)
def test_repeats_go_only_where_there_is_time(tmp_path, statuses, seconds, limit, following):
    journal, cell = Journal(tmp_path / "trials.jsonl", {}, mixture_study.KEY), (1, 2, "ghtp")
    for number, status in enumerate(statuses):
        journal.records[(*cell, number)] = {"status": status, "seconds": seconds}
    effort = mixture_study.Effort(dims=(2,), datasets=1, time_limit=limit, budget=10)
    assert [key[-1] for key in mixture_study.next_trials(journal, cell, effort)] == following


@pytest.mark.cluster
@pytest.mark.usefixtures("no_plots")
@pytest.mark.slow
def test_a_cluster_gives_the_same_figures(tmp_path):
    run(tmp_path / "here", "--methods", "covariance")
    options = {"n_workers": 1, "threads_per_worker": 1, "dashboard_address": None}
    with distributed.LocalCluster(host="127.0.0.1", **options) as cluster:
        address = cluster.scheduler_address
        assert run(tmp_path / "there", "--methods", "covariance", "--scheduler", address) == 0
        assert cluster.scheduler.n_tasks >= 12
    here, there = (trials(tmp_path / name).sort_values("number") for name in ("here", "there"))
    assert here["error"].tolist() == there["error"].tolist()
