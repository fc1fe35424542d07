"""The local stages of a job that is large enough for the client's threads to share them."""

import dask
import numpy as np
import pytest

import dscen


@pytest.mark.slow
def test_the_scenarios_are_exact_and_do_not_depend_on_the_number_of_threads(monkeypatch):
    monkeypatch.setattr("dscen.extraction.pursuit._MANY_MEANS", 500)
    monkeypatch.setattr("dscen.numerics.tails.tuning.WORK", 1)
    x = np.random.default_rng(0).standard_t(6, (1400, 31))
    alone = dscen.extract(x)
    with dask.config.set(scheduler="threads", num_workers=3):
        shared = dscen.extract(x)
    assert np.array_equal(shared.points, alone.points)
    assert np.array_equal(shared.weights, alone.weights)
    assert len(alone.weights) <= 528
    assert not alone.stats["notes"]
    found, wanted = (np.column_stack([np.ones(len(rows)), rows]) for rows in (alone.points, x))
    assert np.abs((found.T * alone.weights) @ found - wanted.T @ wanted / len(x)).max() < 1e-11
