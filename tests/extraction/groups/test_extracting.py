import json

import dask
import numpy as np
import pandas as pd
import pytest

import dscen
from dscen.cli import main
from tests.awkward import PANELS
from tests.extraction.groups.exactness import assert_exact_in_groups
from tests.oracles import moment_gaps

ABC = ["a", "b", "c"]


def extract(source, *args, **options):
    return dscen.extract(source, *args, **{"by": "zone", "tails": False} | options)


def sizes(scenarios):
    return {value: len(own) for value, own in scenarios.groups().items()}


@pytest.mark.parametrize("order", [1, 2])
def test_without_a_count_each_group_gets_its_rank(table, order):
    scenarios = extract(table, order)
    assert_exact_in_groups(scenarios, table[ABC], table.zone, 2 * order)
    assert max(sizes(scenarios).values()) <= {1: 10, 2: 35}[order]
    assert scenarios.exact and scenarios.stats["exact_guaranteed"]
    assert scenarios.stats["by"] == ["zone"]
    assert scenarios.stats["total_weight"] == 3000


@pytest.mark.parametrize(("count", "degree"), [(3, 0), (11, 0), (12, 1), (29, 1), (30, 2)])
def test_a_total_buys_every_mean_and_then_every_covariance(table, count, degree):
    scenarios = extract(table, n_scenarios=count)
    assert len(scenarios) <= count
    assert scenarios.stats["exact_degree_in_groups"] == degree
    assert_exact_in_groups(scenarios, table[ABC], table.zone, degree)
    error = moment_gaps(table[ABC].to_numpy(), scenarios.points, scenarios.weights, 2)[0]
    assert scenarios.moment_error == pytest.approx(error, abs=1e-12)
    assert any("total of 12" in note for note in scenarios.stats["notes"]) == (degree == 0)


def test_the_overall_error_is_measured_at_higher_orders(table):
    scenarios = extract(table, 2, n_scenarios=30)
    error = moment_gaps(table[ABC].to_numpy(), scenarios.points, scenarios.weights, 4)[0]
    assert scenarios.moment_error == pytest.approx(error) and not scenarios.exact


def test_spare_scenarios_go_by_share(table):
    counts = sizes(extract(table, n_scenarios=60, tails=True))
    north = round(50 * (table.zone == "north").sum() / (table.zone != "west").sum())
    assert counts == {"north": north, "south": 50 - north, "west": 10}


def test_counts_may_be_listed(table):
    counts = {"north": 4, "south": 10, "west": 1}
    assert sizes(extract(table, n_scenarios=counts)) == counts


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_scenarios": 2}, "that works is 3"),
        ({"n_scenarios": 4, "features": np.sin}, "that works is 12"),
        ({"n_scenarios": 3, "keep": [0, 1]}, "that works is 5"),
        ({"n_scenarios": {"north": 5, "south": 5}}, 'no count for "west"'),
        ({"n_scenarios": {"north": 5, "east": 5}}, 'a count for "east"'),
        ({"n_scenarios": {"north": 5}, "by": None}, "with `by`"),
        ({"by": "zome"}, 'Did you mean "zone"'),
        ({"by": "date.moon"}, 'no part "moon"'),
        ({"by": "zone.month"}, "holds no dates"),
        ({"by": "date"}, "more than 2,048 groups"),
        ({"by": np.zeros(3000)}, "must name a column"),
        ({"by": ABC}, "none is left"),
        ({"method": "covariance", "tails": True}, "cannot honour `by`"),
    ],
)
def test_bad_requests_are_refused(table, options, message):
    with pytest.raises(dscen.DscenError, match=message):
        extract(table, **options)


def test_too_many_groups_are_refused_though_the_first_rows_hide_them():
    frame = pd.DataFrame({"zone": np.zeros(40_000), "a": np.arange(40_000.0)})
    frame.loc[5000:8000, "zone"] = np.arange(3001)
    with pytest.raises(dscen.DscenError, match="more than 2,048 groups"):
        extract(frame)


def test_weights_dropped_rows_and_missing_labels(table, small_blocks):
    weights = np.random.default_rng(1).exponential(size=3000) * (table.zone != "south")
    table.loc[::7, "b"] = np.nan
    table.loc[::5, "zone"] = None
    scenarios = extract(dscen.open_panel(table, row_weights=weights, missing="drop"))
    assert list(scenarios.groups()) == ["north", "west", None]
    assert_exact_in_groups(scenarios, table[ABC], table.zone.fillna("?"), 2, weights)


@pytest.mark.parametrize("order", [1, 2])
def test_groups_that_the_first_rows_miss_are_exact(small_blocks, order):
    rng = np.random.default_rng(2)
    zone = np.repeat(np.arange(9), [2000, 1, 2, 7, 700, 3000, 800, 30, 2460])
    x = rng.standard_normal((9000, 3)) * 10.0 ** (zone[:, None] - 5) + 1e3 * (zone[:, None] % 3)
    x[zone == 4, 1] = 0.1
    x[zone == 6, 2] = 0.0
    frame = pd.DataFrame(x, columns=ABC).assign(zone=zone)
    scenarios = extract(frame, order)
    assert scenarios.variables == tuple(ABC)
    assert_exact_in_groups(scenarios, x, zone, 2 * order)
    assert scenarios.stats["passes"] <= 4


def test_interleaved_groups_take_one_pass(table, small_blocks):
    frame = pd.concat([table] * 3, ignore_index=True)
    frame[ABC] += np.random.default_rng(0).normal(size=(9000, 3))
    stages = []
    scenarios = extract(frame, progress=lambda at: stages.append((at.stage, at.done)))
    assert_exact_in_groups(scenarios, frame[ABC], frame.zone)
    assert [name for name, done in stages if done == 0] == ["frame", "moments", "groups"]


def test_groups_that_need_more_rows_share_their_sweeps(small_blocks):
    rng = np.random.default_rng(3)
    zone, x = np.arange(16_000) % 8, rng.standard_normal((16_000, 2))
    frame = pd.DataFrame(x, columns=["a", "b"]).assign(zone=zone)

    def rare(rows):
        return np.abs(rows[:, :1] - np.linspace(-1, 1, 4)) < 0.002

    scenarios = extract(frame, features=rare)
    assert 2 < scenarios.stats["passes"] < 8
    assert scenarios.stats["exact_features"]
    for value, own in scenarios.groups().items():
        assert own.expectation(rare) == pytest.approx(
            rare(x[zone == value]).mean(axis=0), abs=1e-11
        )


def test_kept_rows_and_extremes_go_with_their_groups(table, small_blocks):
    scenarios = extract(table, keep=[5, 2999], keep_extremes=["a"], n_scenarios=34)
    assert {5, 2999, table.a.argmin(), table.a.argmax()} <= set(scenarios.rows)
    assert scenarios.weights[scenarios.rows == 5] >= (1 - 1e-12) / 3000
    assert_exact_in_groups(scenarios, table[ABC], table.zone)


def test_a_wide_panel_has_exact_shares_and_a_measured_error(small_blocks):
    zone, x = np.arange(1200) % 2, np.random.default_rng(4).standard_normal((1200, 3))
    x = x @ np.random.default_rng(5).standard_normal((3, 160)) + zone[:, None]
    scenarios = extract(pd.DataFrame(x).assign(zone=zone), n_scenarios={0: 8, 1: 8})
    z = np.column_stack([np.ones(1200), (x - x.mean(axis=0)) / x.std(axis=0)])
    wanted, atoms = np.triu(z.T @ z / 1200), z[scenarios.rows]
    gaps = np.triu(atoms.T * scenarios.weights @ atoms) - wanted
    assert scenarios.moment_error == pytest.approx(np.linalg.norm(gaps) / np.linalg.norm(wanted))
    assert [own.stats["share"] for own in scenarios.groups().values()] == pytest.approx([0.5, 0.5])


def test_equal_weights_give_the_nearest_shares(table, small_blocks):
    scenarios = extract(table, n_scenarios=50, equal_weights=True)
    assert np.all(scenarios.weights == 1 / 50)
    assert sizes(scenarios) == (50 * table.zone.value_counts(normalize=True)).round().to_dict()
    assert not scenarios.stats["exact_guaranteed"]


def test_a_group_with_a_large_count_gets_a_larger_sample(table, small_blocks, monkeypatch):
    monkeypatch.setattr("dscen.numerics.tails.search.EqualSearch.run", lambda *given: given[3])
    frame = table.assign(zone=np.maximum(np.arange(3000) % 100 - 60, 0))
    counts = dict.fromkeys(range(40), 1) | {0: 500}
    panel = dscen.open_panel(frame, row_weights=np.ones(3000))
    assert sizes(extract(panel, n_scenarios=counts, equal_weights=True)) == counts


def test_each_group_goes_on_from_its_own_earlier_scenarios(table, small_blocks):
    earlier = extract(table[:2950][table.zone[:2950] != "west"])
    scenarios = extract(table, start=earlier, n_scenarios={"north": 14, "south": 14, "west": 10})
    assert_exact_in_groups(scenarios, table[ABC], table.zone)
    assert scenarios.stats["n_carried"] >= 0.8 * len(earlier)
    with pytest.raises(dscen.DscenError, match="lacks the labels"):
        extract(table, start=earlier, by="date.year")


def test_a_loss_function_sees_no_more_rows_for_more_groups(table, monkeypatch):
    monkeypatch.setattr("dscen.numerics.tails.tuning.LOSS_ROWS", 900)
    seen = []

    def loss(rows):
        seen.append(len(rows))
        return rows.sum(axis=1)

    scenarios = extract(table, loss=loss, levels=[0.9], n_scenarios=45)
    assert sum(seen) < 900 + 400
    assert_exact_in_groups(scenarios, table[ABC], table.zone)


def test_threads_and_a_resumed_checkpoint_give_the_same_bits(table, small_blocks, tmp_path):
    options = {"n_scenarios": 20, "by": ["zone", "date.year"], "checkpoint": tmp_path}
    table = table[:2900]
    alone = extract(table, **options | {"checkpoint": None})

    def interrupt(at):
        if at.stage == "moments" and at.done:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        extract(table, progress=interrupt, **options)
    with dask.config.set(scheduler="threads", num_workers=3):
        resumed = extract(table, **options)
    assert resumed.stats["resumed"]
    assert np.array_equal(resumed.rows, alone.rows)
    assert np.array_equal(resumed.weights, alone.weights)
    with pytest.raises(dscen.DscenError, match="other data"):
        extract(table.assign(zone=table.zone.to_numpy()[::-1]), **options)


@pytest.mark.parametrize("suffix", [".csv", ".parquet", ".zarr"])
def test_groups_survive_a_file(table, tmp_path, suffix):
    table["zone"] = table.zone.map({"north": 1.0, "south": 2.0})
    by = ["zone", "date.season"]
    scenarios = extract(table, by=by)
    scenarios.save(tmp_path / f"s{suffix}")
    loaded = dscen.load(tmp_path / f"s{suffix}")
    if suffix == ".csv":
        with pytest.raises(dscen.DscenError, match="Name the labels"):
            loaded.groups()
    groups = loaded.groups(by if suffix == ".csv" else None)
    assert list(groups) == [(z, s) for z in (1, 2, None) for s in ("DJF", "JJA", "MAM", "SON")]
    inside = table.zone.isna() & table.date.dt.month.isin([6, 7, 8])
    assert groups[None, "JJA"].mean() == pytest.approx(table.loc[inside, ABC].mean().to_numpy())
    if suffix == ".csv":
        assert set(loaded.groups("date.year")) <= {2020, 2021, 2022}


def test_the_command_takes_groups(table, tmp_path, capsys):
    source, output = str(tmp_path / "t.csv"), str(tmp_path / "s.parquet")
    table.assign(zone=table.zone.str.len()).to_csv(source, index=False)
    flags = [source, "--by", "zone", "--no-tails", "-n", "4=10,5=4", "--json"]
    assert main(["extract", *flags, "-o", output]) == 0
    facts = json.loads(capsys.readouterr().out)
    assert (facts["variables"], facts["exact_degree_in_groups"]) == (ABC, 1)
    assert sizes(dscen.load(output)) == {4: 10, 5: 4}
    assert main(["plan", *flags]) == 0
    assert json.loads(capsys.readouterr().out)["n_variables"] == 3


def test_a_plan_grows_with_the_groups(table):
    few, many = (dscen.plan(table, by=by) for by in ("zone", "date.dayofyear"))
    assert many.seconds > 10 * few.seconds


@pytest.mark.slow
@pytest.mark.parametrize("name", PANELS)
def test_awkward_panels_are_exact_in_groups(name, monkeypatch):
    monkeypatch.setattr("dscen.engine.passes.scan_statistic.SAMPLE_VALUES", 20_000)
    x = np.asarray(PANELS[name](), float)[:60_000]
    zone = np.arange(len(x)) % 3
    assert_exact_in_groups(extract(pd.DataFrame(x).assign(zone=zone)), x, zone)
