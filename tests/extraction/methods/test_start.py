"""`start`: going on from earlier scenarios."""

import numpy as np
import pandas as pd
import pytest

import dscen
from tests import sparing

ROWS = np.random.default_rng(0).standard_t(5, (2200, 3))
BEFORE, AFTER = ROWS[:2000], ROWS[200:]


@pytest.fixture(scope="module")
def earlier():
    return dscen.extract(BEFORE, n_scenarios=60)


def weights_by_value(scenarios):
    return dict(zip(map(tuple, scenarios.points), scenarios.weights, strict=True))


def changes(earlier, later):
    """The relative change of weight of each row that stayed."""
    old, new = weights_by_value(earlier), weights_by_value(later)
    return np.array([abs(new[row] / old[row] - 1) for row in old if row in new])


def test_rows_stay_near_their_weights_though_their_positions_change(earlier):
    later = dscen.extract(AFTER, n_scenarios=60, start=earlier)
    assert later.exact
    assert np.array_equal(later.points, AFTER[later.rows])
    assert later.stats["n_carried"] == len(changes(earlier, later))
    assert later.stats["n_carried"] >= 0.9 * np.sum(earlier.rows >= 200)
    assert np.median(changes(earlier, later)) < 0.15


def test_on_the_same_panel_nearly_nothing_changes(earlier):
    later = dscen.extract(BEFORE, n_scenarios=60, start=earlier)
    assert later.stats["n_carried"] >= 57
    assert np.median(changes(earlier, later)) < 0.05


def test_rows_outside_the_sample_are_found_by_a_pass_that_resumes(earlier, tmp_path):
    more = np.random.default_rng(1).standard_t(5, (30_000, 3))
    panel = np.vstack([more, BEFORE, BEFORE])
    earlier.save(tmp_path / "earlier.csv")
    options = {"n_scenarios": 60, "tails": False, "checkpoint": tmp_path / "state"}
    first, second = (dscen.extract(panel, start=tmp_path / "earlier.csv", **options) for _ in "12")
    assert first.exact
    assert first.stats["n_carried"] == len(earlier)
    assert np.array_equal(first.points, panel[first.rows])
    assert second.stats["resumed"]
    assert np.array_equal(first.weights, second.weights)


@pytest.mark.parametrize(
    ("options", "least"),
    [
        ({"n_scenarios": 25}, 18),
        ({"n_scenarios": 130}, 45),
        ({"n_scenarios": 60, "features": np.abs, "keep": [5]}, 45),
        ({"n_scenarios": 60, "loss": [1, 1, 0], "tails": False}, 45),
    ],
)
def test_rows_stay_under_other_options(earlier, options, least):
    later = dscen.extract(AFTER, start=earlier, **options)
    assert later.exact
    assert len(later) <= options["n_scenarios"]
    assert later.stats["n_carried"] >= least


@pytest.mark.parametrize("atoms_per_mean", [2, np.inf], ids=["drawn", "searched"])
def test_a_large_set_is_carried(earlier, atoms_per_mean, monkeypatch):
    sparing.call_counts_large(monkeypatch, 25, atoms_per_mean)
    later = dscen.extract(AFTER, n_scenarios=60, start=earlier)
    assert later.exact
    assert len(later) <= 60
    assert later.stats["n_carried"] >= 45


def test_a_count_that_holds_the_whole_panel_returns_it(earlier):
    later = dscen.extract(BEFORE, n_scenarios=2000, start=earlier)
    assert np.allclose(later.weights, 1 / 2000)
    assert later.stats["n_carried"] == len(earlier)


def test_a_wide_panel_carries_rows_too():
    rows = np.random.default_rng(0).standard_normal((420, 160))
    first = dscen.extract(rows[:400], n_scenarios=30, tails=False)
    later = dscen.extract(rows[20:], n_scenarios=30, tails=False, start=first)
    assert later.stats["n_carried"] >= 0.9 * np.sum(first.rows >= 20)


def test_variables_are_paired_by_name(earlier):
    frame = pd.DataFrame(BEFORE, columns=earlier.variables).iloc[:, ::-1]
    later = dscen.extract(frame, n_scenarios=60, tails=False, start=earlier)
    assert np.array_equal(later.rows, earlier.rows)


def test_a_start_that_shares_no_row_warns(earlier):
    with pytest.warns(dscen.DscenWarning, match="no row of `start`"):
        later = dscen.extract(BEFORE.round(3), n_scenarios=60, tails=False, start=earlier)
    assert later.exact
    assert later.stats["n_carried"] == 0


def test_near_neighbours_keep_the_weights_of_the_rows_that_they_replace(earlier):
    with pytest.warns(dscen.DscenWarning, match="no row of `start`"):
        later = dscen.extract(BEFORE.round(3), n_scenarios=60, start=earlier)
    rounded = dscen.Scenarios(points=earlier.points.round(3), weights=earlier.weights)
    assert len(changes(rounded, later)) >= 54
    assert np.median(changes(rounded, later)) < 0.05


def test_distant_neighbours_are_replaced_by_better_rows():
    rows = np.random.default_rng(0).standard_t(5, (3300, 15))
    first, panel = dscen.extract(rows[:1800], n_scenarios=60), rows[1500:]
    later, fresh = (
        dscen.check(dscen.extract(panel, n_scenarios=60, start=start), panel)
        for start in (first, None)
    )
    assert later.moment_error < 1.5 * fresh.moment_error
    assert later.long_short.median < 1.5 * fresh.long_short.median


def test_starts_that_cannot_work_are_refused(earlier):
    for panel, options, message in [
        (AFTER, {"start": AFTER[:5]}, "must be earlier Scenarios"),
        (AFTER, {"start": "absent.csv"}, "does not exist"),
        (np.hstack([AFTER, AFTER**2]), {"start": earlier}, "lacks the variables"),
        (AFTER, {"start": earlier, "method": "covariance"}, "cannot honour `start`"),
        (AFTER, {"start": earlier, "n_scenarios": 9, "equal_weights": True}, "cannot go with"),
    ]:
        with pytest.raises(dscen.DscenError, match=message):
            dscen.extract(panel, **options)
