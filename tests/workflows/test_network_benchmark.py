import numpy as np
import pandas as pd
import pytest

from workflows import network_benchmark
from workflows.studies import network_programme as programme


def test_a_steady_load_without_wind_or_sun_is_met_by_gas():
    series = pd.DataFrame({"a load": np.full(16, 2.0), "a solar": 0.0, "b load": 3.0})
    network = programme.Network(series, [("a", "b")])
    built = programme.build(network, network.all_steps)
    assert built[built > 1e-9].to_dict() == pytest.approx({"a gas": 2, "b gas": 3})
    costs, prices = programme.Dispatch(network)(2 * built)
    assert costs.sum() == pytest.approx(10 * 55 + 5 * 48 * 0.15)
    assert prices == pytest.approx(np.full((16, 2), 0.15))


@pytest.mark.slow
@pytest.mark.parametrize("size", [(None, 100), (16, 4)])
def test_runs_of_the_model_lead_to_good_capacities(size, tmp_path):
    network = programme.made_up_network(3, cavern=False, days=120)
    least = network_benchmark.least_cost(network, tmp_path)
    costs = network_benchmark.costs_of(network, network_benchmark.Size(*size), seeds=1, rounds=5)
    assert least <= costs["dscen, operate"][0] <= min(1.03 * least, costs["dscen"][0])
