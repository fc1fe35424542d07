import json
import re
import tracemalloc

import numpy as np
import pandas as pd
import pytest

import dscen
from dscen import DscenError
from dscen.cli import main


def heavy_tailed(n_rows, width, seed=0):
    rng = np.random.default_rng(seed)
    return rng.standard_t(5, (n_rows, 1)) + rng.standard_t(5, (n_rows, width))


def equal(panel, count, **options):
    scenarios = dscen.extract(panel, n_scenarios=count, equal_weights=True, **options)
    assert len(set(scenarios.rows)) == len(scenarios) == count
    assert np.unique(scenarios.weights) == pytest.approx([1 / count])
    assert scenarios.stats["equal_weights"] is True
    return scenarios


def covariance_error(points, rows):
    wanted = np.cov(rows.T, bias=True)
    return np.linalg.norm(np.cov(points.T, bias=True) - wanted) / np.linalg.norm(wanted)


def test_equally_likely_rows_are_close_in_moments_and_tails():
    rows = heavy_tailed(10_000, 3)
    scenarios = equal(rows, 100)
    assert np.array_equal(scenarios.points, rows[scenarios.rows])
    assert np.abs(scenarios.points.mean(axis=0) - rows.mean(axis=0)).max() < 0.005
    assert covariance_error(scenarios.points, rows) < 0.01
    worst = np.sort(scenarios.points.sum(axis=1))[:5].mean()
    assert worst == pytest.approx(np.sort(rows.sum(axis=1))[:500].mean(), rel=0.04)
    assert not scenarios.exact


def test_higher_moments_and_features_are_close():
    rows = np.random.default_rng(0).gamma(4, size=(5_000, 2))
    scenarios = equal(rows, 80, order=2, tails=False, features=lambda x: np.sin(5 * x))
    points = scenarios.points
    assert np.sin(5 * points).mean(axis=0) == pytest.approx(np.sin(5 * rows).mean(axis=0), abs=3e-3)
    assert (points**4).mean(axis=0) == pytest.approx((rows**4).mean(axis=0), rel=0.02)


def test_a_loss_keeps_its_tail_at_the_given_level():
    rows = heavy_tailed(10_000, 3)

    def straddle(x):
        return np.abs(x[:, 0] - x[:, 1]) * (x[:, 2] > 0)

    scenarios = equal(rows, 100, loss=straddle, levels=0.9, tails=False)
    ours, all_losses = np.sort(straddle(scenarios.points)), np.sort(straddle(rows))
    assert ours[-10:].mean() == pytest.approx(all_losses[-1000:].mean(), rel=0.01)
    assert ours[-11] == pytest.approx(all_losses[-1001], rel=0.05)
    assert scenarios.stats["levels"] == [0.9]


def test_a_level_beyond_the_count_gets_a_note():
    scenarios = equal(heavy_tailed(10_000, 2), 10, levels=0.999)
    assert "The count is too small for the level 0.999" in " ".join(scenarios.stats["notes"])


def test_a_count_above_the_rows_that_a_loss_may_see_is_refused():
    with pytest.raises(DscenError, match="Ask for fewer, or leave out `loss`"):
        equal(heavy_tailed(150_000, 1), 140_000, loss=[1.0])


def test_kept_rows_are_among_the_scenarios_and_the_others_make_up_for_them():
    rows = np.random.default_rng(0).normal(size=(3_000, 2))
    scenarios = equal(rows, 60, keep=[5, 7], keep_extremes=["x0"], tails=False)
    assert {5, 7, rows[:, 0].argmin(), rows[:, 0].argmax()} <= set(scenarios.rows)
    assert covariance_error(scenarios.points, rows) < 0.01
    assert equal(rows, 2, keep=[5, 7]).rows.tolist() == [5, 7]


@pytest.mark.parametrize("n_rows", [1_000, 20_000])
def test_a_common_value_is_taken_as_often_as_its_share_asks(n_rows):
    rows = np.random.default_rng(0).permutation(np.tile([0.0] * 7 + [1, 1, 5], n_rows // 10))
    scenarios = equal(rows[:, None], 20, tails=False)
    assert np.sort(scenarios.points[:, 0]).tolist() == [0] * 14 + [1] * 4 + [5] * 2
    assert scenarios.exact


def test_row_weights_set_the_aim_and_weightless_rows_are_never_taken():
    rows = np.random.default_rng(0).normal(size=(8_000, 2))
    weights = np.exp(rows[:, 0]) * (rows[:, 1] > 0)
    scenarios = equal(dscen.open_panel(rows, row_weights=weights), 50, tails=False)
    assert weights[scenarios.rows].min() > 0
    mean = np.average(rows, axis=0, weights=weights)
    assert scenarios.points.mean(axis=0) == pytest.approx(mean, abs=0.005)


def test_rows_from_a_sketch_are_the_panel_s_and_close_to_it():
    rows = heavy_tailed(10_000, 2)
    scenarios = equal(dscen.sketch(rows, size=1_000), 40, tails=False)
    assert np.array_equal(scenarios.points, rows[scenarios.rows])
    assert covariance_error(scenarios.points, rows) < 0.01


@pytest.mark.parametrize("by", [None, "site"])
@pytest.mark.parametrize(("weight", "value", "count"), [(1000, 0.0, 10), (45, 40.0, 500)])
def test_a_row_too_heavy_for_one_scenario_is_refused_with_a_count_that_works(
    by, weight, value, count
):
    rows, weights = heavy_tailed(1001, 2), np.append(weight, np.ones(1000))
    rows[0] = value
    frame = pd.DataFrame(rows, columns=["a", "b"]).assign(site="north")
    panel = dscen.open_panel(frame, row_weights=weights, na_values=False)
    with pytest.raises(DscenError, match=r"A row has .* Leave out `equal_weights`") as refusal:
        dscen.extract(panel, n_scenarios=count, equal_weights=True, by=by)
    most = int(re.search(r"at most (\d+)", str(refusal.value))[1])
    found = dscen.extract(panel, n_scenarios=most, equal_weights=True, by=by, tails=False)
    mean = np.average(rows, axis=0, weights=weights)
    deviation = np.sqrt(np.average((rows - mean) ** 2, axis=0, weights=weights))
    assert np.all(np.abs(found.points.mean(axis=0) - mean) < 0.1 * deviation)


@pytest.mark.parametrize("count", [1, 2, 29, 30])
@pytest.mark.parametrize("spread", [0.0, 1.0])
def test_every_count_up_to_the_rows_is_met(count, spread):
    equal(spread * heavy_tailed(30, 2), count)


def test_a_wide_panel_is_much_closer_than_a_random_sample():
    rows = heavy_tailed(1_500, 160)
    points = equal(rows, 60, tails=False).points
    assert covariance_error(points, rows) < 0.7 * covariance_error(rows[:60], rows)
    assert np.linalg.norm(points.mean(axis=0) - rows.mean(axis=0)) < 0.5 * np.sqrt(160 / 60)


@pytest.mark.slow
def test_a_set_that_is_swapped_in_parts_is_close_as_a_whole():
    rows = heavy_tailed(4_000, 2)
    assert covariance_error(equal(rows, 700, tails=False).points, rows) < 1e-3


@pytest.mark.slow
def test_a_large_count_forms_no_matrix_of_its_square():
    rows = heavy_tailed(60_000, 2)
    equal(rows[:100], 5, tails=False)  # Compiling takes memory of its own.
    tracemalloc.start()
    try:
        points = equal(rows, 20_000, tails=False).points
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 8 * 20_000**2 / 10
    assert covariance_error(points, rows) < 1e-4


def test_the_seed_alone_decides_the_rows():
    rows = heavy_tailed(2_000, 2)
    first, again, other = (equal(rows, 20, tails=False, seed=seed).rows for seed in (1, 1, 2))
    assert first.tolist() == again.tolist() != other.tolist()


@pytest.mark.parametrize("function", [dscen.extract, dscen.plan])
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "needs a count"),
        ({"n_scenarios": 31}, "largest `n_scenarios` .* is 30"),
        ({"n_scenarios": 2, "keep": [1, 2, 3]}, "smallest `n_scenarios` .* is 3"),
        ({"n_scenarios": 5, "method": "maxvol"}, "cannot honour `equal_weights`"),
        ({"n_scenarios": 5, "equal_weights": "no"}, "must be True or False"),
    ],
)
def test_what_cannot_be_equally_likely_is_refused(function, options, message):
    with pytest.raises(DscenError, match=message):
        function(heavy_tailed(30, 2), **({"equal_weights": True} | options))


def test_dropped_rows_do_not_count_as_usable():
    rows = heavy_tailed(30, 2)
    rows[:4, 0] = np.nan
    with pytest.raises(DscenError, match="that works is 26"):
        equal(dscen.open_panel(rows, missing="drop"), 27)


def test_the_plan_counts_no_moment_matrix():
    panel, options = np.zeros((100_000, 100)), {"n_scenarios": 6_000}
    with_equal = dscen.plan(panel, equal_weights=True, **options)
    assert with_equal.client_memory < dscen.plan(panel, **options).client_memory / 2


def test_the_command_writes_equal_probabilities_and_exits_with_0(tmp_path, capsys):
    source, output = str(tmp_path / "panel.npy"), str(tmp_path / "scenarios.csv")
    np.save(source, heavy_tailed(500, 2))
    flags = ["-n", "25", "--equal-weights", "--no-tails", "--json", "--scheduler", "sync"]
    assert main(["extract", source, "-o", output, *flags]) == 0
    assert json.loads(capsys.readouterr().out)["equal_weights"] is True
    assert pd.read_csv(output)["probability"].tolist() == pytest.approx([0.04] * 25)
