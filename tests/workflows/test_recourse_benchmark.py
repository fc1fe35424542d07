import numpy as np
import pytest

from workflows import recourse_benchmark
from workflows.studies.recourse import PROBLEMS


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_duals_are_the_slopes_and_the_least_loss_is_that_of_one_programme(name):
    problem = PROBLEMS[name]()
    rows = problem.demands(500)
    best = problem.solve(rows, np.full(500, 1 / 500))
    assert problem.least_loss(rows) == pytest.approx(problem.loss(best, rows).mean(), rel=1e-4)

    bought, step = 1.01 * best, 1e-4 * np.random.default_rng(0).standard_normal(len(best))
    losses, gradients = problem.loss_and_gradient(bought, rows[:70])
    assert problem.loss(bought + step, rows[:70]) - losses == pytest.approx(gradients @ step, 1e-3)


@pytest.mark.slow
@pytest.mark.tails
def test_gradients_beat_the_ways_that_solve_no_programme(capsys):
    recourse_benchmark.main(["--problems=plants", "--rows=2000", "--budget=4000", "--seeds=1"])
    lines = (line.rsplit(maxsplit=2) for line in capsys.readouterr().out.strip().splitlines()[2:])
    found = {name: (float(regret), int(solved)) for name, regret, solved in lines}
    regret, solved = found["refine with gradients"]
    assert 0 < solved <= 4000
    assert -0.01 < regret < min(found[way][0] for way in ("random", "k-means", "extract")) / 2
