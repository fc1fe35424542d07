import numpy as np
import pytest

from workflows.benchmarks.reducers import by_strata
from workflows.levels_benchmark import Study
from workflows.studies import risk_books


def test_the_stratified_sample_is_unbiased():
    panel = risk_books.simulate(0, 2000)
    draws = [by_strata(panel, 100, seed) for seed in range(100)]
    assert draws[0][1].sum() == pytest.approx(1)
    means = [weights @ (points**2).sum(axis=1) for points, weights in draws]
    assert np.mean(means) == pytest.approx((panel**2).sum(axis=1).mean(), rel=0.01)


@pytest.mark.slow
def test_each_argument_helps_with_its_own_question():
    study = Study(risk_books, batch_rows=40_000, n_batches=5, n_days=2, count=100, n_seeds=1)
    far, books, rolling = dict(study.far()), dict(study.books()), dict(study.rolling())
    assert far["`levels`"][2] < far["default"][2]
    assert np.all(books["`levels` and `loss`"][:3] < books["stratified sample"][:3])
    assert rolling["`start`"][0] < rolling["afresh"][0]
    assert rolling["`start`"][2] > 0.6
