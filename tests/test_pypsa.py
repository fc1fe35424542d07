"""`dscen.pypsa` with the real PyPSA, against a programme that shares no code with either.

PyPSA takes seconds to build even the smallest model, so the tests that solve one are slow.
"""

import logging
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import dscen
from dscen import DscenError
from tests.manual import examples

pypsa = pytest.importorskip("pypsa")
highspy = pytest.importorskip("highspy")
pytest.importorskip("dscen.pypsa")

DAYS, STEPS, HOURS = 12, 4, 6.0
QUIET = {"log_to_console": False, "include_objective_constant": False}
LOAD, WIND, SUN = "Load/town/p_set", "Generator/wind/p_max_pu", "Generator/sun/p_max_pu"
INFLOW, FUEL = "StorageUnit/dam/inflow", "Generator/gas/marginal_cost"


@pytest.fixture(autouse=True)
def quiet_solver(caplog):
    caplog.set_level(logging.ERROR)


def make_network(cyclic=True):
    """Wind in the first half of the time and little later, so that every storage has a use."""
    rng = np.random.default_rng(0)
    count = DAYS * STEPS
    network = pypsa.Network()
    network.set_snapshots(pd.date_range("2030-01-01", periods=count, freq="6h"))
    network.snapshot_weightings.loc[:, :] = HOURS
    network.add("Carrier", ["AC", "wind", "sun", "gas"], co2_emissions=[0, 0, 0, 1])
    network.add("Bus", ["grid", "hydrogen"])
    network.add("Load", "town", bus="grid", p_set=8 + 4 * rng.random(count))
    built = {"bus": "grid", "p_nom_extendable": True}
    wind = np.linspace(0.9, 0.05, count) * rng.uniform(0.5, 1, count)
    sun = np.tile([0, 0.8, 0.6, 0], DAYS) * rng.uniform(0.3, 1, count)
    network.add("Generator", "wind", carrier="wind", p_max_pu=wind, capital_cost=900, **built)
    network.add("Generator", "sun", carrier="sun", p_max_pu=sun, capital_cost=500, **built)
    fuel = 30 + rng.random(count)
    network.add("Generator", "gas", carrier="gas", marginal_cost=fuel, capital_cost=100, **built)
    network.add("GlobalConstraint", "cap", sense="<=", constant=60)
    losses = {"efficiency_store": 0.95, "efficiency_dispatch": 0.9, "standing_loss": 0.002}
    cell = {"max_hours": 6, "capital_cost": 250, "cyclic_state_of_charge": True}
    network.add("StorageUnit", "battery", **cell, **losses, **built)
    lake = {"p_nom": 2, "max_hours": 30, "p_min_pu": 0, "inflow": 2 * wind}
    lake |= {"cyclic_state_of_charge": cyclic, "state_of_charge_initial": 0 if cyclic else 20}
    network.add("StorageUnit", "dam", bus="grid", **lake)
    link = {"p_nom_extendable": True, "capital_cost": 100, "efficiency": 0.7}
    network.add("Link", ["in", "out"], bus0=["grid", "hydrogen"], bus1=["hydrogen", "grid"], **link)
    cavern = {"e_nom_extendable": True, "capital_cost": 2, "standing_loss": 0.001, "e_min_pu": 0.1}
    cavern |= {"e_cyclic": cyclic, "e_initial": 0 if cyclic else 90}
    network.add("Store", "cavern", bus="hydrogen", **cavern)
    return network


@pytest.fixture(scope="module")
def network():
    return make_network()


def programme(periods, cyclic=True, closed=("battery",), fixed=None, lost_load=500):
    """The least cost of `make_network`, with a level for every step of every real period."""
    model = highspy.Highs()
    model.silent()
    yearly = {"wind": 900, "sun": 500, "gas": 100, "battery": 250, "in": 100, "out": 100}
    size = {name: model.addVariable(obj=cost) for name, cost in (yearly | {"cavern": 2}).items()}
    for name, value in (fixed or {}).items():
        model.addConstr(size[name] == value)
    gains, emissions = {}, 0
    for j, k in np.ndindex(periods.durations.shape):
        given = dict(zip(periods.variables, periods.paths[j, k].tolist(), strict=True))
        length = HOURS * float(periods.durations[j, k])
        hours = length * float(periods.counts[j])
        gas = model.addVariable(obj=hours * given[FUEL])
        short = model.addVariable(obj=hours * lost_load, ub=np.inf if fixed else 0)
        charge, discharge, made, burnt = (model.addVariable() for _ in range(4))
        water, spill = model.addVariable(ub=2), model.addVariable(ub=given[INFLOW])
        flows = [("gas", gas), ("battery", charge), ("battery", discharge)]
        for name, flow in [*flows, ("in", made), ("out", burnt)]:
            model.addConstr(flow <= size[name])
        green = model.addVariable()
        model.addConstr(green <= given[WIND] * size["wind"] + given[SUN] * size["sun"])
        supply = green + gas + short + water + discharge + 0.7 * burnt
        model.addConstr(supply - charge - made == given[LOAD])
        emissions = emissions + hours * gas
        gains["battery", j, k] = length * (0.95 * charge - (1 / 0.9) * discharge)
        gains["dam", j, k] = length * (given[INFLOW] - water - spill)
        gains["cavern", j, k] = length * (0.7 * made - burnt)
    model.addConstr(emissions <= 60)
    storage = {
        "battery": (0.002, 0, 6 * size["battery"], None),
        "dam": (0, 0, 60, None if cyclic else 20),
        "cavern": (0.001, 0.1 * size["cavern"], size["cavern"], None if cyclic else 90),
    }
    width = periods.durations.shape[1]
    steps = [(j, k) for j in periods.assignment for k in range(width)]
    for name, (loss, least, most, initial) in storage.items():
        levels = [model.addVariable() for _ in steps]
        for t, (j, k) in enumerate(steps):
            kept = (1 - loss) ** (HOURS * float(periods.durations[j, k]))
            before = initial if t == 0 and initial is not None else kept * levels[t - 1]
            model.addConstr(levels[t] == before + gains[name, j, k])
            model.addConstr(levels[t] >= least)
            model.addConstr(levels[t] <= most)
            if name in closed and k == width - 1 and t < len(steps) - 1:
                model.addConstr(levels[t] == levels[-1])
    model.run()
    assert model.getModelStatus() == highspy.HighsModelStatus.kOptimal
    return model.getObjectiveValue()


def reduced_time(network, n_periods, n_segments):
    series, stress = dscen.pypsa.series(network), dscen.pypsa.stress(network)
    if n_periods is None:
        return dscen.segments(series, n_segments, stress=stress)
    return dscen.typical_periods(series, n_periods, n_segments=n_segments, stress=stress)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("n_periods", "n_segments", "cyclic", "seasonal", "closed"),
    [
        (None, 20, False, None, []),
        (8, None, True, None, ["battery"]),
        (7, 3, False, None, ["battery"]),
        (7, 3, True, ["battery", "dam"], ["cavern"]),
        (1, 2, True, None, ["battery"]),
    ],
)
def test_the_objective_is_that_of_an_independent_programme(
    n_periods, n_segments, cyclic, seasonal, closed
):
    network = make_network(cyclic)
    periods = reduced_time(network, n_periods, n_segments)
    small = dscen.pypsa.reduce(network, periods, seasonal=seasonal)
    assert small.optimize(**QUIET) == ("ok", "optimal")
    assert small.objective == pytest.approx(programme(periods, cyclic, closed), rel=1e-7)
    if n_periods != 1:
        assert small.storage_units.p_nom_opt["battery"] > 0.1
    if n_periods != 1 and "cavern" not in closed:
        assert small.stores.e_nom_opt["cavern"] > 100


@pytest.mark.slow
def test_all_periods_linked_are_the_original_which_may_be_solved_and_stays_as_it_was():
    network = make_network(cyclic=False)
    network.stores.loc["cavern", "marginal_cost_storage"] = 0.01
    before = dscen.pypsa.series(network)
    network.optimize(**QUIET)
    pd.testing.assert_frame_equal(dscen.pypsa.series(network), before)
    periods = reduced_time(network, DAYS, None)
    small = dscen.pypsa.reduce(network, periods, seasonal=["battery", "dam", "cavern"])
    assert network.is_solved
    assert not small.is_solved
    assert small.generators_t.p.empty
    twin = small.copy()
    twin.optimize(**QUIET)
    assert twin.objective == pytest.approx(network.objective, rel=1e-7)
    assert "Store link" in twin.model.constraints
    assert periods.expand(twin.loads_t.p).equals(network.loads_t.p)


def test_each_weighting_is_scaled_from_the_networks_own(network):
    network = network.copy()
    network.snapshot_weightings["objective"] = 100.0
    periods = reduced_time(network, 7, 2)
    small = dscen.pypsa.reduce(network, periods)
    totals = small.snapshot_weightings.sum()
    assert_allclose(totals[["objective", "generators", "stores"]], [4800, 288, 7 * 24])
    assert list(small.snapshots[::2]) == list(periods.starts)
    hours = small.snapshot_weightings
    assert_allclose(hours.generators / hours.stores, periods.counts.repeat(2))
    small = dscen.pypsa.reduce(network, periods, seasonal=[])
    energy = small.snapshot_weightings.generators @ small.loads_t.p_set["town"]
    assert energy == pytest.approx(HOURS * network.loads_t.p_set["town"].sum())


def test_periods_of_other_series_take_the_networks_values_and_warn_of_its_means(network):
    series = dscen.pypsa.series(network)
    periods = dscen.typical_periods(series[[LOAD]].set_axis(["demand"], axis=1), 3)
    with pytest.warns(dscen.DscenWarning, match="other series"):
        small = dscen.pypsa.reduce(network, periods)
    assert_allclose(small.generators_t.p_max_pu["wind"], series[WIND][small.snapshots])
    for wrong in (dscen.typical_periods(series[:-STEPS], 7), series):
        with pytest.raises(DscenError):
            dscen.pypsa.reduce(network, wrong)


def test_the_stress_counts_existing_plants_and_keeps_to_the_limits(network):
    network = network.copy()
    load = network.loads_t.p_set["town"].mean()
    assert dscen.pypsa.stress(network) == pytest.approx(
        {LOAD: 1, WIND: -1.5 * load, SUN: -1.5 * load}
    )
    network.generators.loc["sun", ["p_nom_extendable", "p_nom"]] = [False, 4]
    assert dscen.pypsa.stress(network) == pytest.approx({LOAD: 1, WIND: 4 - 3 * load, SUN: -4})
    network.generators.loc["wind", "p_nom_max"] = 7
    assert dscen.pypsa.stress(network)[WIND] == -7
    network.generators.loc["wind", "active"] = False
    assert dscen.pypsa.stress(network) == {LOAD: 1, SUN: -4}


@pytest.mark.slow
def test_operating_costs_what_the_programme_does_and_prices_the_shortage(network):
    capacities = 0.9 * dscen.pypsa.solve(network, reduced_time(network, None, 10))
    with pytest.raises(DscenError, match=r"(?s)infeasible.*lost_load"):
        dscen.pypsa.operate(network, capacities)
    costs, prices = dscen.pypsa.operate(network, capacities, lost_load=500)
    fixed = {name.split("/")[1]: value for name, value in capacities.items()}
    whole = reduced_time(network, None, DAYS * STEPS)
    assert costs.sum() == pytest.approx(programme(whole, closed=(), fixed=fixed), rel=1e-7)
    assert prices.shape == (DAYS * STEPS, 1)
    assert prices[costs.argmax(), 0] == pytest.approx(500)
    assert not network.is_solved
    with pytest.raises(DscenError, match="Generator/wind/p_nom"):
        dscen.pypsa.operate(network, capacities.drop("Generator/wind/p_nom"))
    with pytest.raises(DscenError, match="price above 0"):
        dscen.pypsa.operate(network, capacities, lost_load=-1)


def gas_network(n_days):
    """Gas is bought at one price, may wait in a cheap store, and is burnt under a cap."""
    rng = np.random.default_rng(1)
    count = n_days * STEPS
    network = pypsa.Network()
    network.set_snapshots(pd.date_range("2030-01-01", periods=count, freq="6h"))
    network.snapshot_weightings.loc[:, :] = HOURS
    network.add("Carrier", ["AC", "wind", "gas"], co2_emissions=[0, 0, 1])
    network.add("Bus", ["grid", "gas"])
    network.add("Load", "town", bus="grid", p_set=8 + 4 * rng.random(count))
    wind = rng.random(n_days).repeat(STEPS) * rng.uniform(0.7, 1, count)
    built = {"p_nom_extendable": True, "capital_cost": 60 * n_days}
    network.add("Generator", "wind", bus="grid", carrier="wind", p_max_pu=wind, **built)
    network.add("Generator", "well", bus="gas", carrier="gas", p_nom=1e4, marginal_cost=3)
    network.add("Link", "turbine", bus0="gas", bus1="grid", efficiency=0.5, p_nom=30)
    network.add("Store", "tank", bus="gas", e_nom_extendable=True, capital_cost=1e-3, e_cyclic=True)
    network.add("GlobalConstraint", "cap", sense="<=", constant=120 * n_days)
    return network


@pytest.mark.slow
@pytest.mark.parametrize(("n_days", "period", "count"), [(120, "1D", 16), (121, "3D", 12)])
def test_a_linked_store_makes_no_energy(n_days, period, count):
    network = gas_network(n_days)
    series, stress = dscen.pypsa.series(network), dscen.pypsa.stress(network)
    periods = dscen.typical_periods(series, count, period=period, stress=stress)
    small = dscen.pypsa.reduce(network, periods)
    small.optimize(**QUIET)
    hours = small.snapshot_weightings.generators
    burnt = hours @ small.links_t.p0["turbine"]
    assert burnt == pytest.approx(hours @ small.generators_t.p["well"], rel=1e-7)
    assert burnt == pytest.approx(120 * n_days, rel=1e-7)
    assert hours.sum() == pytest.approx(24 * n_days)
    network.optimize(**QUIET)
    assert small.objective == pytest.approx(network.objective, rel=0.02)


def test_a_store_that_is_added_after_the_weightings_were_set_is_refused():
    network = gas_network(30)
    network.remove("Store", "tank")
    small = dscen.pypsa.reduce(network, reduced_time(network, 6, None))
    assert list(small.global_constraints.index) == ["cap"]
    small.add("Store", "tank", bus="gas", e_nom=1e4, e_cyclic=True)
    with pytest.raises(DscenError, match="energy from nothing"):
        small.optimize(**QUIET)


def exported(network, method, path):
    getattr(network, method)(path)
    return pypsa.Network(path)


def merged_into_another(network):
    other = pypsa.Network(snapshots=network.snapshots)
    other.snapshot_weightings = network.snapshot_weightings
    return other.merge(network)


@pytest.mark.slow
@pytest.mark.parametrize(
    "copied",
    [
        lambda small, folder: exported(small, "export_to_netcdf", folder / "small.nc"),
        lambda small, folder: exported(small, "export_to_csv_folder", folder),
        lambda small, _: small.slice_network(buses=small.buses.index),
        lambda small, _: small.copy(ignore_standard_types=True),
        lambda small, _: small.copy(snapshots=small.snapshots),
        lambda small, _: merged_into_another(small),
    ],
)
def test_a_copy_without_the_storage_rules_fails_to_optimise(copied, network, tmp_path):
    twin = copied(dscen.pypsa.reduce(network, reduced_time(network, 7, 2)), tmp_path)
    with pytest.raises(KeyError, match=r"lost the rules of its storage.*dscen.pypsa.reduce"):
        twin.optimize(**QUIET)
    with pytest.raises(DscenError, match="typical periods already"):
        dscen.pypsa.series(twin)


@pytest.mark.slow
def test_a_pickle_keeps_the_rules_and_a_file_keeps_the_results(network, tmp_path):
    periods = reduced_time(network, 7, 2)
    small = pickle.loads(pickle.dumps(dscen.pypsa.reduce(network, periods)))
    for _ in range(2):
        small.optimize(**QUIET)
        assert small.objective == pytest.approx(programme(periods), rel=1e-7)
    saved = exported(small, "export_to_netcdf", tmp_path / "small.nc")
    assert_allclose(saved.stores_t.e, small.stores_t.e)
    assert saved.global_constraints.mu["cap"] == small.global_constraints.mu["cap"]
    with pytest.raises(KeyError, match="lost the rules"):
        saved.optimize(**QUIET)


def town(loads):
    network = pypsa.Network(snapshots=range(len(loads)))
    network.add("Bus", "town", v_nom=20)
    network.add("Load", "town", bus="town", p_set=loads)
    return network


@pytest.mark.slow
def test_operating_the_best_capacities_with_line_losses_costs_the_optimum():
    network = town([40.0, 90.0, 60.0])
    network.add("Bus", "plant", v_nom=20)
    network.add("Generator", "gas", bus="plant", p_nom=500, marginal_cost=10)
    line = {"s_nom_extendable": True, "s_nom_max": 400, "capital_cost": 1, "r": 0.3, "x": 1}
    network.add("Line", "line", bus0="plant", bus1="town", **line)
    losses = {"transmission_losses": {"mode": "tangents", "segments": 3}}
    network.optimize(assign_all_duals=True, **losses, **QUIET)
    assert list(dscen.pypsa.series(network)) == [LOAD]
    capacities = {"Line/line/s_nom": network.lines.s_nom_opt["line"]}
    costs, _ = dscen.pypsa.operate(network, capacities, lost_load=1e4, **losses)
    assert costs.sum() == pytest.approx(network.objective, rel=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("curve", "costs", "prices"),
    [
        ({0: 10, 0.5: 10, 1: 30}, [20, 110, 40], [10, 30, 10]),
        # A price that falls makes it an integer programme.
        ({0: 30, 0.5: 30, 1: 10}, [60, 170, 120], [30, 10, 30]),
    ],
)
def test_piecewise_costs_fall_on_their_own_snapshots_with_real_prices(curve, costs, prices):
    network = town([2.0, 7.0, 4.0])
    network.add("Generator", "gas", bus="town", p_nom=10, marginal_cost=curve)
    found = dscen.pypsa.operate(network, {})
    assert_allclose(found[0], costs)
    assert_allclose(found[1][:, 0], prices)


@pytest.mark.slow
def test_ordered_sets_have_real_prices_too():
    network = town([2.0, 7.0, 4.0])
    network.add("Generator", "gas", bus="town", p_nom=10, marginal_cost={0: 30, 0.5: 30, 1: 10})
    way = {"component": "Generator", "attribute": "marginal_cost", "sign": ">=", "method": "sos2"}
    costs, prices = dscen.pypsa.operate(network, {}, piecewise_options=[way], reformulate_sos=True)
    assert_allclose(costs, [60, 170, 120])
    assert_allclose(prices[:, 0], [30, 10, 30])


@pytest.mark.slow
def test_quadratic_costs_fall_on_their_own_snapshots():
    network = town([2.0, 7.0, 4.0])
    network.add("Generator", "gas", bus="town", p_nom=9, marginal_cost=1, marginal_cost_quadratic=2)
    assert_allclose(dscen.pypsa.operate(network, {})[0], [10, 105, 36], rtol=1e-6)


ONCE = [1.0] + [np.nan] * (DAYS * STEPS - 1)


@pytest.mark.parametrize(
    ("kind", "attributes"),
    [
        ("Generator", {"committable": True}),
        ("Generator", {"maintainable": True}),
        ("Generator", {"ramp_limit_up": 0.0}),
        ("Generator", {"ramp_limit_down": [0.5] * len(ONCE)}),
        ("Generator", {"p_set": ONCE}),
        ("Link", {"delay": 6}),
        ("Process", {"delay1": 6}),
        ("StorageUnit", {"state_of_charge_set": ONCE}),
        ("Store", {"e_set": 0.0}),
        ("Store", {"e_min_pu": np.nan_to_num(ONCE)}),
    ],
)
def test_what_is_tied_to_snapshots_is_refused_by_name(kind, attributes, network):
    odd = network.copy()
    odd.add(kind, "odd one", **attributes)
    with pytest.raises(DscenError, match=f"{kind}.*odd one.*{next(iter(attributes))}"):
        dscen.pypsa.series(odd)


def test_other_kinds_of_time_are_refused(network):
    uneven, invested, stochastic = (network.copy() for _ in range(3))
    uneven.snapshot_weightings.iloc[0] = 12
    invested.investment_periods = [2030, 2040]
    stochastic.set_scenarios({"low": 0.5, "high": 0.5})
    cases = [
        (uneven, "weightings differ"),
        (invested, "investment periods"),
        (stochastic, "scenarios"),
    ]
    for odd, words in [*cases, (pypsa.Network(), "No input"), ("grid.nc", "pypsa.Network")]:
        with pytest.raises(DscenError, match=words):
            dscen.pypsa.series(odd)


def test_storage_that_typical_periods_would_get_wrong_is_refused():
    network = make_network(cyclic=False)
    periods = reduced_time(network, 7, None)
    for seasonal, words in [("cavern", r"(?s)dam.*stock.*seasonal"), ("cave", "cave")]:
        with pytest.raises(DscenError, match=words):
            dscen.pypsa.reduce(network, periods, seasonal=seasonal)
    small = dscen.pypsa.reduce(network, periods)
    with pytest.raises(DscenError, match="all of its snapshots"):
        small.optimize(small.snapshots[:4], **QUIET)
    small.generators.loc["gas", "committable"] = True
    with pytest.raises(DscenError, match="committable"):
        small.optimize(**QUIET)
    network.stores.loc["cavern", "carrier"] = "gas"
    with pytest.raises(DscenError, match=r'(?s)"cap".*cavern.*dscen.segments'):
        dscen.pypsa.reduce(network, periods)
    assert len(dscen.pypsa.reduce(network, reduced_time(network, None, 9)).snapshots) == 9


@pytest.mark.slow
def test_the_manuals_five_lines_reach_the_programmes_objective(network):
    assert not pypsa.options.general.allow_network_requests
    names = {"network": network}
    exec(examples("energy.md", "PyPSA")[0], names)
    assert len([line for line in examples("energy.md", "PyPSA")[0].splitlines() if line]) == 5
    assert names["small"].objective == pytest.approx(programme(names["days"]), rel=1e-7)


@pytest.mark.slow
def test_the_manuals_refinement_reports_the_cost_of_its_capacities(network):
    names = {"network": network, "dscen": dscen}
    names |= {"series": dscen.pypsa.series(network), "stress": dscen.pypsa.stress(network)}
    exec(examples("energy.md", "PyPSA")[1], names)
    assert names["refined"].converged
    fixed = {name.split("/")[1]: value for name, value in names["capacities"].items()}
    whole = reduced_time(network, None, DAYS * STEPS)
    actual = programme(whole, closed=(), fixed=fixed, lost_load=10_000)
    assert names["refined"].actual * DAYS * STEPS == pytest.approx(actual, rel=1e-6)


@pytest.mark.slow
def test_the_manuals_stochastic_network_builds_for_the_weighted_scenarios():
    names = {}
    exec(examples("energy.md", "PyPSA")[2], names)
    town, scenarios = names["town"], names["scenarios"]
    wind, gas = town.generators.p_nom_opt.groupby(level="name").first()[["wind", "gas"]]

    def cost(wind, gas, rows, weights):
        lacking = np.outer(rows[:, 1], [60, 90, 100, 80]) - np.multiply(wind, [0.6, 0.3, 0.2, 0.5])
        burnt = lacking.clip(0, gas).sum(axis=1)
        shed = (lacking - gas).clip(0).sum(axis=1)
        return 75 * wind + 40 * gas + np.average(rows[:, 0] * burnt + 500 * shed, weights=weights)

    assert town.objective == pytest.approx(cost(wind, gas, scenarios.points, scenarios.weights))
    draws, factors = names["draws"].to_numpy(), np.linspace(0.7, 1.3, 13)
    nearby = [cost(a * wind, b * gas, draws, None) for a in factors for b in factors]
    assert cost(wind, gas, draws, None) < 1.01 * min(nearby)
