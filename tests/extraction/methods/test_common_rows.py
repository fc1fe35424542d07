"""A row with 5 % of the probability, such as a year without a loss, keeps that share."""

import zipfile

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import dscen
from tests import oracles


def losses(n_rows, width, chance, seed=0):
    rng = np.random.default_rng(seed)
    return (rng.random((n_rows, width)) < chance) * rng.lognormal(0, 1, (n_rows, width))


def no_loss(x, weights=None):
    return np.average(~x.any(axis=1), weights=weights)


def assert_keeps_no_loss(found, x, row_weights=None):
    assert no_loss(found.points, found.weights) == pytest.approx(no_loss(x, row_weights), abs=1e-11)


@pytest.mark.tails
def test_a_table_of_losses_keeps_its_chance_of_no_loss_and_its_upper_tails():
    x = losses(50_000, 30, 0.02)
    found = dscen.extract(x)
    assert_keeps_no_loss(found, x)
    oracles.assert_exact_rows(found, x, 1)
    assert len(found) <= 497
    books = np.random.default_rng(1).dirichlet(np.ones(30), 40).T
    for level in (0.95, 0.99):
        wanted = oracles.cvar(x @ books, np.full(len(x), 1 / len(x)), level)
        errors = oracles.cvar(found.points @ books, found.weights, level) / wanted - 1
        assert np.median(np.abs(errors)) < 0.02


@pytest.mark.usefixtures("narrow_search")
@pytest.mark.parametrize("n_rows", [5000, 150_000])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"tails": False},
        {"n_scenarios": 2},
        {"n_scenarios": 5},
        {"n_scenarios": 11},
        {"order": 2, "keep_extremes": True},
        {"features": lambda x: x[:, 0] > 1, "keep": [0, 1, 2, 3]},
        {"loss": lambda x: x.sum(axis=1), "levels": [0.995]},
    ],
)
def test_the_share_is_exact_and_takes_no_further_pass(n_rows, options):
    x = losses(n_rows, 3, 0.2)
    found = dscen.extract(x, **options)
    assert_keeps_no_loss(found, x)
    assert len(found) <= options.get("n_scenarios", 110)
    assert found.stats["exact_degree"] == {2: 0, 5: 1}.get(len(found), 2 * found.order)
    assert found.stats["passes"] <= 2


@pytest.mark.usefixtures("narrow_search")
@pytest.mark.parametrize(("count", "degree"), [(4, 1), (10, 2)])
def test_the_share_never_costs_an_exact_degree(count, degree):
    found = dscen.extract(losses(5000, 3, 0.2), n_scenarios=count)
    assert (len(found), found.stats["exact_degree"]) == (count, degree)
    assert any("With 1 more scenario, it keeps its share" in note for note in found.stats["notes"])


@given(st.integers(1, 3), st.integers(2, 5), st.sampled_from([300, 9000]), st.integers(0, 99))
def test_every_common_row_of_a_discrete_weighted_panel_keeps_its_share(width, top, n_rows, seed):
    rng = np.random.default_rng(seed)
    x = np.minimum(rng.geometric(0.5, (n_rows, width)), top).astype(float)
    weights = rng.lognormal(0, seed % 3, n_rows)
    found = dscen.extract(dscen.open_panel(x, row_weights=weights), tails=False, seed=seed)
    oracles.assert_exact_rows(found, x, 1, weights)
    for row in np.unique(x, axis=0):
        if (share := np.average((x == row).all(axis=1), weights=weights)) >= 0.05:
            assert found.weights @ (found.points == row).all(axis=1) == pytest.approx(share)


def test_one_heavy_row_and_rows_that_the_first_look_misses_are_found():
    x = np.random.default_rng(0).standard_normal((100_000, 2))
    weights = np.ones(len(x))
    x[10_000:18_000], x[777], weights[777] = 0.0, 1.5, 20_000
    panel = dscen.open_panel(da.from_array(x, chunks=(10_000, 2)), row_weights=weights)
    found = dscen.extract(panel, tails=False)
    assert_keeps_no_loss(found, x, weights)
    assert found.weights[found.rows == 777] == pytest.approx(20_000 / weights.sum())


def test_a_panel_of_hardly_anything_but_one_row_stays_exact():
    x = losses(5000, 2, 0.5)
    weights = np.where(x.any(axis=1), 1e-9, 1.0)
    found = dscen.extract(dscen.open_panel(x, row_weights=weights), n_scenarios=30)
    oracles.assert_exact_rows(found, x, 1, weights)


@pytest.mark.usefixtures("narrow_search")
def test_a_large_count_and_a_later_day_keep_the_share():
    x = losses(40_000, 2, 0.3)
    assert_keeps_no_loss(dscen.extract(x, n_scenarios=6500), x)
    monday = dscen.extract(x[:-2000], n_scenarios=40)
    assert_keeps_no_loss(dscen.extract(x[2000:], n_scenarios=40, start=monday), x[2000:])


@pytest.mark.usefixtures("narrow_search")
@pytest.mark.parametrize("options", [{"tails": False}, {"n_scenarios": 27}, {"n_scenarios": 33}])
def test_each_group_keeps_the_share_even_where_the_row_is_common_only_overall(options):
    parts = [losses(n, 3, chance) for n, chance in [(30_000, 0.1), (900, 0.3), (20_000, 0.8)]]
    table = pd.DataFrame(np.vstack(parts)).assign(line=np.repeat([0, 1, 2], [30_000, 900, 20_000]))
    found = dscen.extract(table.sample(frac=1, random_state=0), by="line", **options)
    assert found.stats["exact_degree_in_groups"] == (1 if options.get("n_scenarios") == 27 else 2)
    for line, group in found.groups().items():
        assert_keeps_no_loss(group, parts[line])


@pytest.mark.usefixtures("narrow_search")
@pytest.mark.parametrize("size", [25, 600])
@pytest.mark.parametrize("by", [None, "line"])
def test_sketches_their_merges_and_streams_keep_the_share(size, by):
    parts = [losses(12_000, 3, chance, seed) for seed, chance in enumerate([0.1, 0.3, 0.2])]
    tables = [pd.DataFrame(x) for x in parts]
    if by:
        tables = [table.assign(line=table.index % 2) for table in tables]
    sketches = [dscen.sketch(table, size=size, by=by) for table in tables]
    merged, x = dscen.merge(sketches, size=size), np.vstack(parts)
    assert_keeps_no_loss(sketches[0], parts[0])
    for found in merged, dscen.sketch(iter(tables), size=size, by=by), dscen.extract(merged):
        assert_keeps_no_loss(found, x)
        assert found.exact


def test_equal_weights_stay_equal():
    found = dscen.extract(losses(3000, 2, 0.3), n_scenarios=40, equal_weights=True)
    assert np.array_equal(found.weights, np.full(40, 1 / 40))
    assert not found.stats["notes"]


def test_a_saved_scan_that_did_not_weigh_the_row_is_reused(tmp_path):
    x = losses(200_000, 3, 0.2)
    dscen.extract(x, tails=False, checkpoint=tmp_path)
    saved = tmp_path / "pass-00001.npz"
    with zipfile.ZipFile(saved) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(saved, "w") as archive:
        for name in members.keys() - {f"total.common.{k}.npy" for k in ("positions", "weights")}:
            archive.writestr(name, members[name])
    reports = []
    found = dscen.extract(x, tails=False, checkpoint=tmp_path, progress=reports.append)
    assert {report.stage for report in reports if report.done < report.total} == {"common"}
    assert_keeps_no_loss(found, x)


def test_a_row_that_one_small_group_makes_common_keeps_its_share_in_the_whole_panel():
    x, line = np.random.default_rng(0).lognormal(size=(20_000, 2)), np.repeat([0, 1], [19_700, 300])
    x[:900], x[-200:] = 0.0, 0.0
    assert_keeps_no_loss(
        dscen.extract(pd.DataFrame(x).assign(line=line), by="line", tails=False), x
    )
