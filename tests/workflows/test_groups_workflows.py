import sys

import numpy as np
import pandas as pd
import pytest

from workflows import groups_benchmark, model_points


def test_the_errors_of_model_points_are_those_of_their_totals():
    policies = pd.DataFrame({"g": list("uuvv"), "cash": [1.0, 3, 2, 2], "stress": [1.0, 1, 1, 2]})
    found = model_points.errors(policies, "g", ["stress"], pd.Series({0: 2.0, 3: 2.0}))
    assert found.to_dict() == pytest.approx({"fitted": 0.5, "stress": 0.2})


@pytest.mark.slow
def test_model_points_are_compared_with_k_means(tmp_path, capsys):
    x = np.random.default_rng(0).lognormal(size=(600, 2))
    policies = pd.DataFrame({"g": np.arange(600) % 2, "a": x[:, 0], "b": x[:, 1], "s": x.prod(1)})
    policies.to_parquet(path := str(tmp_path / "policies.parquet"))
    flags = ["--by", "g", "--stresses", "s", "--count", "12", "--clusters", "12", "--seeds", "1"]
    assert model_points.main([path, *flags]) == 0
    assert "k-means standardised, 12" in capsys.readouterr().out


@pytest.mark.skipif(sys.platform != "linux", reason="peak memory is read from /proc")
@pytest.mark.slow
def test_the_benchmark_of_groups_runs_and_finds_them_exact(capsys):
    groups_benchmark.main(["--rows", "2e5", "--dim", "3", "--groups", "5", "--no-tails"])
    assert "exact up to degree 2 in every group; passes: 2" in capsys.readouterr().out
