import numpy as np
import pytest

from tests import oracles
from workflows import budget_benchmark


def test_the_truth_is_that_of_the_oracle():
    rng = np.random.default_rng(0)
    lines, weights = rng.standard_normal((200, 2)), rng.dirichlet(np.ones(200))
    found = budget_benchmark.risks(lines, weights, 0.9)
    assert found[2] == pytest.approx(oracles.cvar(lines.sum(axis=1), weights, 0.9))
    assert found[3:].sum() == pytest.approx(found[2])
    totals = lines.sum(axis=1)
    assert weights[totals > found[1]].sum() <= 0.1 < weights[totals >= found[1]].sum()


@pytest.mark.slow
def test_a_budget_beats_the_usual_ways_on_the_insurer():
    insurer = next(budget_benchmark.cases(30_000))
    table = budget_benchmark.compare(insurer, budget=500, n_seeds=3, n_peer_seeds=2)
    assert (table[["CVaR", "allocation"]].idxmin() == "evaluate").all()
    assert table.loc["evaluate", "CVaR"] < 1.5
