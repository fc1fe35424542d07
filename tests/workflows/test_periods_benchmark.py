import numpy as np
import pytest

from workflows import periods_benchmark
from workflows.studies import capacity_programme as programme
from workflows.studies.climates import climate


@pytest.mark.slow
@pytest.mark.parametrize("name", periods_benchmark.SETTINGS)
def test_the_programme_and_the_dual_dispatch_find_one_optimum(name):
    days, setting = (
        climate(0, 1).to_numpy().reshape(-1, 24, 3)[::31],
        periods_benchmark.SETTINGS[name],
    )
    built = programme.build(days, np.full(12, 1 / 12), setting, np.arange(12))
    least = programme.least_cost(days, setting)
    assert programme.total_cost(built, days, setting) == pytest.approx(least, rel=2e-5)


@pytest.mark.slow
def test_typical_days_lead_to_good_decisions():
    found = periods_benchmark.compare(
        [climate(11, 1), climate(12, 1)], [24], 1, list(programme.SETTINGS)
    )
    assert np.median(found["dscen"]["battery"]) < 0.04
    assert np.median(found["dscen, stress"]["battery"]) < 0.01
    assert np.max(found["dscen, stress"]["curves"]) < 0.04
