"""A rehearsal of the manual's page on periods, which builds and solves two models in solph."""

import warnings
from types import SimpleNamespace

import numpy as np
import pytest

from tests.manual import run_examples
from workflows.studies import capacity_programme as programme

NEVER = 1e5  # The recipes have no baseload plant.

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def made():
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "CAUTION! You specified the 'tsa_parameters'")
        names = run_examples("periods.md")
        return names | run_examples("energy.md", "oemof.solph", days=names["days"])


def test_solph_claims_the_cost_of_the_whole_year(made):
    setting = programme.Setting((100, 35, NEVER, 55, 4 * 14), (15, 400, 10_000))
    year = made["hours"].to_numpy().reshape(-1, 24, 3)
    least = 8760 * programme.least_cost(year, setting, 1e-3)
    assert made["yearly_cost"] == pytest.approx(least, rel=0.04)


def test_the_seasonal_store_is_linked_through_the_map(made):
    setting = programme.Setting((100, 35, NEVER, 55, 50, 60, 6), (15, 400, 10_000), seasonal=True)
    days, filling = made["days"], made["filling"]
    built = programme.build(days.paths, days.counts / 365, setting, days.assignment)
    cost = 8760 * programme.total_cost(built, days.paths[days.assignment], setting)
    # The dispatch of the days in a row may differ between repeats of a day, so it can be cheaper.
    assert 0.999 * cost <= made["seasonal"].objective() <= 1.03 * cost
    assert np.ptp(filling) == pytest.approx(100 * built[-1], rel=0.05)
    assert np.ptp(filling) > 24 * 7
    assert list(filling.index) == list(made["hours"].index)
    assert filling.iloc[-1] == pytest.approx(0, abs=1e-4)


def test_refine_finds_the_best_capacities_for_the_whole_year(made):
    year, refined = made["hours"].to_numpy().reshape(-1, 24, 3), made["refined"]
    best = made["solve"](SimpleNamespace(paths=year, weights=np.full(365, 1 / 365)))
    assert refined.converged
    assert refined.actual == pytest.approx(made["cost"](best, year).mean(), rel=0.005)


def test_runs_in_order_find_the_cheapest_gas_capacity(made):
    operated = made["operated"]
    least = min(made["operate"](gas)[0].mean() for gas in np.linspace(0.6, 1.3, 15))
    assert operated.converged
    assert operated.actual <= 1.01 * least


def test_the_weather_years_start_at_new_year_and_have_the_means(made):
    years, decades = made["years"], made["decades"]
    assert set(years.starts.strftime("%m-%d %H")) == {"01-01 00"}
    assert (decades @ [1, -1.5, -1.5]).idxmax().year in years.starts.year
    assert years.to_scenarios().mean() == pytest.approx(decades.mean().to_numpy())
