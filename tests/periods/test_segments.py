import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dscen
from dscen.periods import tuning

STRESS = {"demand": 1, "wind": -1.5, "solar": -1.5}


def means_by_loop(values, durations):
    parts = np.split(values, np.cumsum(durations))[:-1]
    return np.array([part.mean(axis=0) for part in parts])


def hidden_cost(series, firsts):
    """What the segments' means take from the hinges of one series, whose high values are dear."""
    tails, shares = np.array(tuning.TAIL_SIZES), tuning.SHARES_WITH_STRESS
    emphasis = np.maximum(tails, 1 / len(series)) ** -tuning.SEGMENT_RARITY
    highs, lows = np.quantile(series, [1 - tails, tails])

    def cost(step):
        above, below = np.maximum(step - highs, 0), np.maximum(lows - step, 0)
        return emphasis @ (shares["stress"] * above + shares["corners"] * (above + below) / 2)

    parts = np.split(series, firsts[1:])
    hidden = sum(sum(map(cost, part)) - len(part) * cost(part.mean()) for part in parts)
    return hidden + 1e-6 * sum(len(part) * part.var() for part in parts)  # This breaks ties.


def first_steps(series, count):
    (durations,) = dscen.segments(series[:, None], count, stress=[1]).durations
    return (durations.cumsum() - durations).tolist()


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.integers(1, 8))
def test_the_cuts_of_a_short_series_are_the_best_of_all(seed, count):
    series = np.random.default_rng(seed).normal(size=8)
    every = ([0, *cuts] for cuts in itertools.combinations(range(1, 8), count - 1))
    least = min(hidden_cost(series, firsts) for firsts in every)
    firsts = first_steps(series, count)
    assert len(firsts) == count
    assert hidden_cost(series, firsts) == pytest.approx(least, abs=1e-5)


def test_merging_takes_the_cheapest_neighbours_first(monkeypatch):
    monkeypatch.setattr(tuning, "SHORT_SEGMENTS", 1)
    series = np.random.default_rng(0).normal(size=30)
    firsts = list(range(30))
    while len(firsts) > 6:
        fewer = [firsts[:i] + firsts[i + 1 :] for i in range(1, len(firsts))]
        firsts = min(fewer, key=lambda some: hidden_cost(series, some))
    assert first_steps(series, 6) == firsts


@pytest.mark.parametrize("stress", [None, [1, -1]])
def test_planted_levels_are_recovered(stress):
    rng = np.random.default_rng(0)
    durations, levels = rng.integers(1, 9, 300), rng.random((300, 2))
    found = dscen.segments(np.repeat(levels, durations, axis=0), 300, stress=stress)
    assert found.durations.tolist() == [durations.tolist()]
    assert found.paths[0] == pytest.approx(levels, rel=1e-14)


def test_segments_are_the_means_of_their_steps(hours):
    found = dscen.segments(hours, 200, stress=STRESS)
    assert (found.paths.shape, found.exact, found.durations.sum()) == ((1, 200, 3), True, 2880)
    assert found.paths[0] == pytest.approx(means_by_loop(hours.to_numpy(), found.durations[0]))
    assert (found.weights.tolist(), found.assignment.tolist()) == ([1], [0])
    table, expanded = found.to_pandas(), found.expand(pd.Series(range(200)))
    assert list(table) == ["period", "step", "duration", "time", "probability", *hours]
    assert table["probability"].to_numpy() == pytest.approx(table["duration"] / 2880)
    assert expanded.tolist() == np.repeat(range(200), found.durations[0]).tolist()
    assert table["time"].tolist() == expanded.drop_duplicates().index.tolist()
    stress = hours @ pd.Series(STRESS)
    assert (found.paths[0] @ list(STRESS.values())).max() > stress.quantile(0.995)


def test_segments_do_not_depend_on_the_chunks(hours, tmp_path):
    chunks = {name: {"chunks": (101,)} for name in hours}
    hours.to_xarray().to_zarr(tmp_path / "hours.zarr", encoding=chunks, consolidated=False)
    stored = dscen.segments(tmp_path / "hours.zarr", 90, stress=STRESS)
    found = dscen.segments(hours[list(stored.variables)], 90, stress=STRESS)
    assert np.array_equal(stored.durations, found.durations)
    assert stored.paths == pytest.approx(found.paths)


def test_dropped_rows_count_in_no_duration_and_gaps_are_noted(hours):
    holed = hours[:300].drop(hours.index[50:60]).copy()
    holed.iloc[[0, 100, 101], 0] = np.nan
    found = dscen.segments(dscen.open_panel(holed, missing="drop"), 20, stress=STRESS)
    assert (found.durations.sum(), found.exact) == (287, True)
    means = holed.dropna().groupby(found.expand(pd.Series(range(20)))).mean()
    assert found.paths[0] == pytest.approx(means.to_numpy())
    assert "not evenly spaced in 1 place, first before 2030-01-03 12:00" in repr(found)


def test_typical_periods_are_merged_within_each(hours):
    found = dscen.typical_periods(hours[5:], 8, n_segments=4, stress=STRESS)
    assert (found.paths.shape, found.exact) == ((8, 4, 3), True)
    for start, path, durations in zip(found.starts, found.paths, found.durations, strict=True):
        assert durations.sum() == 24
        assert path == pytest.approx(means_by_loop(hours[start:].to_numpy(), durations))
    table = found.to_pandas()
    means = table["probability"] @ table[list(hours)]
    assert means.tolist() == pytest.approx(hours[5:].mean().tolist())
    days = np.repeat(range(32), found.durations.ravel()).reshape(8, 24)
    expected = days[found.assignment].ravel()[5:]
    assert np.array_equal(found.expand(np.arange(32).reshape(8, 4)), expected)


def test_a_column_named_duration_gets_an_underscore():
    found = dscen.segments(pd.DataFrame({"duration": [1.0, 1.0, 4.0]}), 2)
    assert found.to_pandas()[["duration", "duration_"]].to_numpy().tolist() == [[2, 1], [1, 4]]


def test_counts_beyond_the_steps(hours):
    with pytest.raises(dscen.DscenError, match="a period has only 24 steps"):
        dscen.typical_periods(hours, 4, n_segments=25)
    found = dscen.segments(hours[:5], 9)
    assert np.array_equal(found.paths[0], hours[:5])
    assert "only 5 usable rows" in repr(found)


def test_the_commands_write_segments(command, hours, tmp_path):
    hours.to_csv(tmp_path / "hours.csv")
    run = command("segments hours.csv -n 50 --stress demand=1,wind=-1 -o s.zarr --report s.html")
    assert run.status == 0, run.err
    assert "50 for 2,880 rows" in run.out
    found = dscen.segments("hours.csv", 50, stress={"demand": 1, "wind": -1})
    assert np.array_equal(dscen.Periods.load("s.zarr").durations, found.durations)
    assert "50 segments for 2,880 steps; exact means" in (tmp_path / "s.html").read_text("utf-8")
    assert command("periods hours.csv -n 5 --n-segments 3 -o p.csv").status == 0
    assert pd.read_csv("p.csv").groupby("period")["duration"].sum().tolist() == [24] * 5
