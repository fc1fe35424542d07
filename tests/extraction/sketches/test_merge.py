"""A merge stands for its parts' panels, laid end to end."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import dscen
from dscen import cli
from tests import oracles

RNG = np.random.default_rng(0)
LARGE, SMALL = RNG.standard_normal((20_000, 2)), RNG.standard_normal((2_000, 2)) + 1
BOTH = np.vstack([LARGE, SMALL])


@pytest.fixture(scope="module")
def parts():
    return [dscen.sketch(LARGE, size=400, name="large"), dscen.sketch(SMALL, size=400)]


def worst_gap(merged, x, degree=2, row_weights=None):
    return oracles.moment_gaps(x, merged.points, merged.weights, degree, row_weights)[1]


@given(st.lists(st.sampled_from([1, 3, 40, 2000]), min_size=2, max_size=4), st.integers(0, 999))
def test_parts_of_any_size_scale_and_mean_merge_exactly(sizes, seed):
    rng = np.random.default_rng(seed)
    panels = [
        rng.standard_t(5, (size, 3)) * 10.0 ** rng.integers(-2, 3, 3) + rng.normal(0, 30, 3)
        for size in sizes
    ]
    panels[0][:, 1] = 7.0
    merged, x = (
        dscen.merge([dscen.sketch(p, size=300) for p in panels], size=300),
        np.vstack(panels),
    )
    assert merged.exact
    assert worst_gap(merged, x) < 1e-10
    assert np.array_equal(merged.points, x[merged.rows])


def test_a_rare_event_that_one_part_saw_keeps_its_probability():
    panels = [np.column_stack([RNG.normal(size=(9000, 2)), np.zeros(9000)]) for _ in range(4)]
    panels[2][[5, 77], 2] = 1.0
    merged = dscen.merge((dscen.sketch(panel, size=300) for panel in panels), size=300)
    assert merged.weights[merged.points[:, 2] == 1].sum() == pytest.approx(2 / 36_000, rel=1e-9)
    assert worst_gap(merged, np.vstack(panels)) < 1e-10


@pytest.mark.parametrize("count", [40, pytest.param(1000, marks=pytest.mark.slow)])
def test_merges_in_a_row_stay_exact_and_their_files_small(count, tmp_path):
    batches = [RNG.standard_t(6, (400, 2)) * (1 + i / count) + i / 50 for i in range(count)]
    total = dscen.sketch(batches[0], 2, size=300)
    for batch in batches[1:]:
        total = dscen.merge([total, dscen.sketch(batch, 2, size=300)], size=300)
    x = np.vstack(batches)
    assert total.exact
    assert worst_gap(total, x, 4) < 1e-10
    assert np.array_equal(total.points, x[total.rows])
    assert np.array_equal(total.labels["source_row"], total.rows % 400)
    total.save(tmp_path / "total.parquet")
    assert (tmp_path / "total.parquet").stat().st_size < 100_000


@pytest.mark.parametrize("n_rows", [3000, pytest.param(400_000, marks=pytest.mark.slow)])
def test_windows_share_most_rows_though_long_ones_are_thinned_on_the_way(n_rows):
    rng = np.random.default_rng(0)
    sketches = [dscen.sketch(rng.normal(size=(n_rows, 2)), size=n_rows * 3 // 4) for _ in range(11)]
    today, next_day = (dscen.merge(iter(sketches[day : day + 10]), size=1000) for day in (0, 1))
    assert today.exact
    assert np.isin(today.rows, next_day.rows + n_rows).mean() > 0.85


def test_labels_tell_each_rows_part_and_survive_later_merges_and_files(parts, tmp_path):
    frame = pd.DataFrame(SMALL + 5, columns=["x0", "x1"])[["x1", "x0"]].assign(source="mine")
    frame.to_parquet(tmp_path / "third.parquet")
    dscen.merge(parts).save(tmp_path / "first.zarr")
    merged = dscen.merge([tmp_path / "first.zarr", dscen.sketch(tmp_path / "third.parquet")])
    labels, x = merged.labels, np.vstack([BOTH, SMALL + 5])
    names = list(labels["source"].unique())
    assert names[::2] == ["large", "third.parquet"]
    starts = labels["source"].map(dict(zip(names, [0, 20_000, 22_000], strict=True)))
    assert np.array_equal(labels["source_row"] + starts, merged.rows)
    assert np.array_equal(labels["source_"].notna(), merged.rows >= 22_000)
    assert dscen.check(merged, x).from_panel
    assert np.array_equal(merged.fetch(x), merged.points)


def test_results_count_by_their_panels_and_hold_only_what_all_hold():
    results = [dscen.extract(LARGE, 2, tails=False), dscen.extract(SMALL, tails=False)]
    merged = dscen.merge(results)
    assert (merged.order, merged.exact, merged.stats["n_rows"]) == (1, True, 22_000)
    assert worst_gap(merged, BOTH) < 1e-10
    means_only = dscen.merge([results[0], dscen.extract(SMALL, n_scenarios=4, tails=False)])
    assert (means_only.exact, means_only.stats["exact_degree"]) == (False, 1)
    new_points = dscen.merge([results[0], dscen.extract(SMALL, method="covariance")])
    assert new_points.rows is None
    assert worst_gap(new_points, BOTH) < 1e-10


def test_weights_replace_the_totals(parts):
    row_weights = np.repeat([1 / 20_000, 3 / 2000], [20_000, 2000])
    assert worst_gap(dscen.merge(parts, weights=[1, 3]), BOTH, 2, row_weights) < 1e-10


def test_parts_without_a_total_need_weights(parts, tmp_path):
    result = dscen.extract(SMALL, tails=False)
    older = replace(result, stats={"n_rows": 2000})
    with pytest.raises(dscen.DscenError, match=r"how much part 2 stands for.*--weights"):
        dscen.merge([parts[0], older])
    merged = dscen.merge([parts[0], older], weights=[20_000, 2000])
    assert merged.rows is None
    assert worst_gap(merged, BOTH) < 1e-10
    result.save(tmp_path / "small.csv")
    with pytest.raises(dscen.DscenError, match="--weights"):
        dscen.merge([parts[0], tmp_path / "small.csv"])
    merged = dscen.merge([parts[0], tmp_path / "small.csv"], weights=[10, 1])
    assert worst_gap(merged, BOTH) < 1e-10
    assert not merged.exact


def test_a_set_that_was_reduced_again_counts_as_its_first_panel(parts, tmp_path):
    first = dscen.extract(SMALL, n_scenarios=60, tails=False)
    first.save(tmp_path / "first.parquet")
    for source in (first, tmp_path / "first.parquet", dscen.sketch(first)):
        again = dscen.extract(source, tails=False)
        for reduced in (again, dscen.extract(again, tails=False)):
            merged = dscen.merge([parts[0], reduced])
            assert (merged.exact, merged.stats["n_rows"], merged.rows) == (True, 22_000, None)
            assert worst_gap(merged, BOTH) < 1e-10


def test_a_set_that_was_reduced_again_is_no_more_exact_than_the_first(parts, tmp_path):
    means_only = dscen.extract(SMALL, n_scenarios=4, tails=False)
    merged = dscen.merge([parts[0], dscen.extract(means_only, tails=False)])
    assert (merged.exact, merged.stats["exact_degree"]) == (False, 1)
    means_only.save(tmp_path / "first.csv")
    with pytest.raises(dscen.DscenError, match="--weights"):
        dscen.merge([parts[0], dscen.extract(tmp_path / "first.csv", tails=False)])


def test_merges_of_merges_tell_apart_files_of_the_same_name(tmp_path):
    panels, weeks = np.split(LARGE[:400], 4), []
    for week, days in enumerate([panels[:2], panels[2:]]):
        (tmp_path / str(week)).mkdir()
        paths = [tmp_path / str(week) / name for name in ("mon.npy", "tue.npy")]
        for path, day in zip(paths, days, strict=True):
            np.save(path, day)
        weeks.append([dscen.sketch(path) for path in paths])
    for last in ([dscen.merge(weeks[1])], weeks[1]):
        merged = dscen.merge([dscen.merge(weeks[0]), *last])
        names = list(merged.labels["source"].unique())
        assert [name[:7] for name in names] == ["mon.npy", "tue.npy"] * 2
        for name, row, point in zip(*merged.labels.T.to_numpy(), merged.points, strict=True):
            assert np.array_equal(panels[names.index(name)][row], point)


@pytest.mark.parametrize("suffix", [".parquet", ".zarr"])
def test_several_results_in_a_list_or_an_iterator_name_merge(parts, tmp_path, suffix):
    paths = [tmp_path / f"{number}{suffix}" for number in range(2)]
    for part, path in zip(parts, paths, strict=True):
        part.save(path)
    tables = [part.to_pandas() for part in parts]
    for several in (parts, paths, [dscen.open_panel(path) for path in paths], tables):
        for function in (dscen.sketch, dscen.extract):
            for source in (iter(several), several):
                with pytest.raises(dscen.DscenError, match=r"dscen\.merge"):
                    function(pd.concat(tables) if source is tables else source)
    with pytest.raises(dscen.DscenError, match=r"dscen\.merge"):
        dscen.extract(str(tmp_path / f"*{suffix}"))


def test_bad_parts_are_refused(parts, tmp_path):
    parts[0].save(tmp_path / "renamed.parquet")
    other = dscen.sketch(pd.DataFrame(SMALL, columns=["x0", "y"]), size=100)
    for given_parts, options, message in [
        ([parts[0], tmp_path / "renamed.parquet"], {}, "given twice: in part 1, and in .*renamed"),
        ([dscen.merge(parts), parts[1]], {}, "given twice"),
        ([parts[0], other], {}, 'only one of them has "x1", "y"'),
        ([], {}, "no parts"),
        ([LARGE], {}, "dscen.sketch"),
        (str(tmp_path / "none-*.parquet"), {}, "No file matches"),
        (parts, {"weights": [1]}, "more parts"),
        (parts, {"weights": [1, 2, 3]}, "3 `weights` for 2 parts"),
        (parts, {"weights": [1, -2]}, "above 0"),
    ]:
        with pytest.raises(dscen.DscenError, match=message):
            dscen.merge(given_parts, **options)
    with pytest.raises(dscen.DscenError, match="would lose the sketch's totals"):
        parts[0].save(tmp_path / "sketch.csv")


def test_several_results_read_as_one_table_name_merge_and_its_advice_works(parts, tmp_path):
    for name, panel in (("large", LARGE), ("small", SMALL)):
        dscen.extract(panel, tails=False).save(tmp_path / f"result-{name}.parquet")
    pattern = str(tmp_path / "result-*.parquet")
    for options in ({}, {"row_weights": "probability", "index": "row"}):
        with pytest.raises(dscen.DscenError, match=r"count the same.*dscen merge") as caught:
            dscen.open_panel(pattern, **options)
        assert "--row-weights" not in str(caught.value)
    assert worst_gap(dscen.merge(pattern), BOTH) < 1e-10
    for number, part in enumerate(parts):
        part.save(tmp_path / f"sketch-{number}.parquet")
    for source in (parts, str(tmp_path / "sketch-*.parquet")):
        with pytest.raises(dscen.DscenError, match=r"count the same.*dscen merge"):
            dscen.extract(source)


def test_the_commands_sketch_merge_and_extract(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for name, panel in (("monday", LARGE), ("tuesday", SMALL)):
        np.save(f"{name}.npy", panel)
        assert cli.main(["sketch", f"{name}.npy", "-o", f"{name}.parquet", "--size", "500"]) == 0
    assert cli.main(["merge", "monday.parquet", "tuesday.parquet", "-o", "week.zarr"]) == 0
    assert "2 parts, which stand for 22,000 rows" in capsys.readouterr().out
    words = ["extract", "week.zarr", "--no-tails", "-o", "out.parquet", "--json"]
    assert cli.main([*words, "--order", "2"]) == 0
    facts, found = json.loads(capsys.readouterr().out), dscen.load("out.parquet")
    assert (facts["exact"], facts["exact_degree"], facts["n_rows"]) == (False, 2, 22_000)
    assert np.array_equal(found.points, BOTH[found.rows])
    assert set(found.labels["source"]) <= {"monday.npy", "tuesday.npy"}
    assert cli.main(["sketch", "monday.npy", "-o", "monday.csv"]) == 2
    assert cli.main(["merge", "*day.parquet", "-o", "monday.parquet"]) == 2
    assert dscen.load("monday.parquet").stats["n_rows"] == 20_000
