import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import dscen
from tests import oracles
from workflows import portfolio_study
from workflows.studies.cvar_programme import Programme, cvar
from workflows.studies.trial import Stopping


def market(days, assets, seed=0):
    rng = np.random.default_rng(seed)
    risk = np.linspace(0.5, 1.5, assets)
    return (0.2 + rng.standard_t(5, (days, 1)) + rng.normal(size=(days, assets))) * risk


@pytest.fixture
def files(tmp_path):
    days = pd.RangeIndex(1000, 1600, name="day")
    rate = pd.DataFrame({"RF": np.linspace(0, 0.05, 600)}, days)
    pd.DataFrame(market(600, 3), days).add(rate["RF"], axis=0).to_csv(tmp_path / "returns.csv")
    rate[::-1].to_csv(tmp_path / "factors.csv")
    return tmp_path / "returns.csv", tmp_path / "factors.csv"


def run(files, *flags):
    output = files[0].parent / "output"
    return portfolio_study.main([*map(str, files), "--output", str(output), *flags]), output


@pytest.mark.parametrize("short", [0.0, 0.5])
def test_the_programme_agrees_with_a_search_over_two_assets(short):
    returns = market(150, 2) + np.array([0.0, 0.5])
    probabilities = np.random.default_rng(1).dirichlet(np.ones(150))
    shares = np.linspace(-short, 1 + short, 4001)
    gains = returns @ [1 - shares, shares]
    risks = oracles.cvar(-gains, probabilities, 0.9)
    limit = risks[2500]
    best = shares[np.where(risks <= limit, probabilities @ gains, -np.inf).argmax()]
    portfolio = Programme(0.9, limit, short).solve(returns, probabilities)
    np.testing.assert_allclose(portfolio, [1 - best, best], atol=1e-6)
    assert Programme(0.9, risks.min() - 0.01, short).solve(returns, probabilities) is None


@given(st.integers(0, 99), st.sampled_from(portfolio_study.LEVELS), st.sampled_from([0.0, 0.3]))
def test_adding_rows_finds_the_optimum_of_the_plain_programme(seed, level, short):
    returns = market(230, 4, seed)
    programme = Programme(level, cvar(-returns.mean(axis=1), level), short)
    plain = programme.solve(returns, np.full(230, 1 / 230))
    np.testing.assert_allclose(programme.solve_by_adding_rows(returns), plain, atol=1e-7)


@pytest.mark.slow
def test_a_tiny_study_reports_what_an_oracle_measures(files):
    flags = [
        "--train",
        "400",
        "--splits",
        "2",
        "--refine-splits",
        "0",
        "--methods",
        "covariance",
        "omp-classic",
    ]
    status, output = run(files, *flags)
    assert status == 0
    table = pd.read_csv(output / "portfolios.csv", index_col=["method", "split", "level"])
    train, test = portfolio_study.split_days(market(600, 3), 1, 400)
    assert len(np.unique(np.vstack([train, test]), axis=0)) == 600
    even = np.full(400, 1 / 400)
    limit = oracles.cvar(-train.mean(axis=1, keepdims=True), even, 0.95)[0]
    scenarios = dscen.extract(train, method="covariance")
    portfolio = Programme(0.95, limit).solve(scenarios.points, scenarios.weights)
    best = train.mean(axis=0) @ Programme(0.95, limit).solve(train, even)
    risk = oracles.cvar(-train @ portfolio[:, None], even, 0.95)[0]
    row = table.loc["covariance", 1, 0.95]
    assert row["cvar_excess"] == pytest.approx(100 * (risk / limit - 1))
    assert row["return_lost"] == pytest.approx(100 * (1 - train.mean(axis=0) @ portfolio / best))
    assert row["test_mean"] == pytest.approx(test.mean(axis=0) @ portfolio)
    assert table.loc["all rows", "cvar_excess"].max() < 1e-6
    assert table.loc["all rows, plain", "return_lost"].abs().max() < 1e-6
    assert (output / "portfolio.png").stat().st_size > 0
    recorded = (output / "trials.jsonl").read_text()
    assert run(files, *flags)[0] == 0
    assert (output / "trials.jsonl").read_text() == recorded


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("day,Mkt\n1000,0.1\n", 'no column "RF"'),
        ("day,RF\n1000,0.1\n", "lacks 599 days"),
        ("day,RF\n1000,0.1\n1001,-99.99\n", "repeated day at 1001"),
        ("day,RF\n1000,0.1\n1000,0.1\n", "repeated day at 1000"),
    ],
)
def test_unusable_files_get_a_message(files, capsys, text, message):
    files[1].write_text(text)
    assert run(files)[0] == 2
    assert message in capsys.readouterr().err


@pytest.mark.slow
def test_default_scenarios_come_close_to_all_rows_on_the_fama_french_returns(real_file):
    names = ("ff25_daily.csv", "ff_factors_daily.csv")
    returns = portfolio_study.excess_returns(*map(real_file, names))
    assert returns.shape == (24_854, 25)
    assert returns[0, 0] == pytest.approx(-0.8 - 0.009)
    design = portfolio_study.Design(train=10_000, order=1, short=0.0, stopping=Stopping())
    ours, best = (
        pd.concat(
            pd.DataFrame(portfolio_study.measure(method, split, returns, design, 120)["levels"])
            for split in range(3)
        )
        for method in ("omp", "all rows")
    )
    assert (ours["train_cvar"] / ours["limit"]).median() <= 1.03
    assert (ours["train_mean"] / best["train_mean"]).median() == pytest.approx(1, abs=0.02)
