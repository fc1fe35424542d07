"""Numbers that stand for a missing value are refused, and true extremes are not."""

import json
import re
import shlex
from functools import reduce

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import dscen
from dscen import DscenError, open_panel
from dscen.cli import main
from dscen.engine.panel.outlying import Outlying
from dscen.io import layout
from dscen.sources import opening
from tests.sources.reading import advice, normal, refusal, rows_of

RNG = np.random.default_rng(0)
NOISE = normal(2000)


def marks_in(*columns):
    """The count of each value for which these columns are refused."""
    try:
        open_panel(pd.DataFrame(np.column_stack(columns).astype(float)))
    except DscenError as error:
        found = re.findall(r"(\S+) occurs (once|[\d,]+)", str(error))
        return {np.float32(v): int(n.replace("once", "1").replace(",", "")) for v, n in found}
    return {}


@pytest.mark.parametrize(
    ("others", "planted"),
    [
        (NOISE, {-9999: 2}),
        (NOISE, {-9999: 3, -999: 2, -99.99: 5, 9999: 2}),
        (NOISE, {float(np.float32(-99.9)): 2}),
        (NOISE, {9.969209968386869e36: 1}),
        (NOISE, {1e20: 1}),
        (NOISE, {-9999: 1}),
        (NOISE, {99: 1}),
        (NOISE, {9.97e36: 1}),
        (NOISE[:10], {99: 50}),
        (RNG.integers(0, 361, 2000), {999: 7}),
        (RNG.integers(0, 2, 2000), {-99: 2}),
        (RNG.integers(2, 5, 2000), {99: 2}),
        (np.maximum(NOISE, 0), {32767: 2}),
        (15 * NOISE, {-99.99: 2}),
        (np.full(5, np.nan), {-999: 2}),
    ],
)
def test_a_mark_is_found_with_its_count(others, planted):
    column = np.concatenate([others, *(np.full(n, value) for value, n in planted.items())])
    for order in (column, column[::-1], np.random.default_rng(1).permutation(column)):
        assert marks_in(order) == {np.float32(value): count for value, count in planted.items()}


def test_one_mark_in_each_of_several_columns_is_a_repeat_unless_others_reach_it():
    assert marks_in(np.append(9 * NOISE, -99), np.append(-9 * NOISE, -99)) == {-99: 2}
    assert marks_in(*(40 * normal(500, 30)).round()) == {}


def test_a_spike_beyond_a_mark_does_not_hide_it():
    assert marks_in(np.append(NOISE, [999, 999, 1e6])) == {999: 2}


@pytest.mark.parametrize(
    "column",
    [
        np.where(NOISE > 0, 0, 1000 + NOISE),
        NOISE > 2,
        255.0 * (NOISE > 2),
        np.sign(NOISE),
        np.where(NOISE > 2, 1, 1e-3 * NOISE),
        RNG.choice([10, 20, 5000], 2000),
        np.minimum(np.exp(4 + 1.5 * NOISE), 3000),
        np.minimum(np.exp(4 + 1.5 * NOISE), 999),
        np.clip(100 + 300 * NOISE, -500, 999.99),
        np.minimum(np.round(80 + 10 * NOISE), 99),
        RNG.choice([0, 1, 2, 5, 10, 20, 50, 100, 200, 500, 1000], 2000),
        np.append(NOISE, -5000),
        np.append(15 * NOISE, -99.99),
        np.append(NOISE, [-3276.7] * 4),
        np.append(NOISE, [500] * 900),
        np.append(NOISE, [950, 980, 999, 999]),
        np.append(RNG.pareto(1, 2000), [1e6] * 9),
        np.round(RNG.standard_t(2, 2000)),
        1e30 * NOISE,
        np.where(NOISE > 0, 6.022e23, 0),
        np.full(2000, 42.0),
        np.arange(2000),
    ],
)
def test_zeros_indicators_caps_and_spikes_are_no_marks(column):
    assert marks_in(column) == {}


@settings(max_examples=150)
@given(
    st.lists(
        st.sampled_from([0, 1, 2, 2.5, 3, 7, 50, 99, 400, -8, -99, -999, 1e20, np.nan, np.inf]),
        min_size=1,
        max_size=60,
    ),
    st.integers(1, 3),
    st.integers(1, 200),
    st.randoms(),
)
def test_the_counts_are_exact_however_the_rows_are_cut(values, width, repeats, random):
    rows = np.column_stack([random.sample(values, len(values)) for _ in range(width)])
    rows = np.repeat(rows, repeats, axis=0).astype(float)
    whole, parts = Outlying.among(width), []
    assert whole.watch(rows) == np.isfinite(rows).all()
    for part in np.array_split(rows, random.randint(1, 5)):
        parts.append(Outlying.among(width))
        for block in np.array_split(part, 2):
            parts[-1].watch(block)
    for found in (whole, reduce(Outlying.merge, parts)):
        assert_array_equal(found.ranges, whole.ranges)
        for at, (low, high) in enumerate(found.ranges):
            finite = rows[np.isfinite(rows[:, at]), at]
            outside = np.unique(finite[(finite < low) | (finite > high)], return_counts=True)
            assert found.outside().get(at, {}) == dict(zip(*outside, strict=True))


ROWS = normal(1500, 3)
ROWS[:, 1] = np.arange(1500) % 360
ROWS[[900, 1400, 1499], 0] = 99
FRAME = pd.DataFrame(ROWS, columns=["x0", "x1", "x2"])


def _saved(path, save):
    save(path)
    return path


SOURCES = {
    "array": lambda _: ROWS,
    "Dask array": lambda _: da.from_array(ROWS, chunks=(400, 2)),
    "frame": lambda _: FRAME,
    "Dask frame": lambda _: dd.from_pandas(FRAME, npartitions=3),
    "Dataset": lambda _: FRAME.to_xarray(),
    "npy": lambda at: _saved(at / "a.npy", lambda path: np.save(path, ROWS)),
    "Zarr": lambda at: _saved(at / "a.zarr", lambda path: zarr.create_array(path, data=ROWS)),
    "NetCDF": lambda at: _saved(at / "a.nc", FRAME.to_xarray().to_netcdf),
    "Parquet": lambda at: _saved(at / "a.parquet", FRAME.to_parquet),
    "Feather": lambda at: _saved(at / "a.feather", FRAME.to_feather),
    "CSV": lambda at: _saved(at / "a.csv", FRAME.to_csv),
}


@pytest.mark.parametrize("kind", SOURCES)
def test_every_source_is_refused_with_a_flag_that_settles_it(kind, tmp_path, monkeypatch):
    monkeypatch.setattr(layout, "BLOCK_BYTES", 1)
    monkeypatch.setattr(opening, "_SMALL_TABLE", 0)
    source = SOURCES[kind](tmp_path)
    panel, message = open_panel(source, na_values=False), refusal(source)
    assert '99 occurs 3 times in "x0"' in message
    assert_allclose(dscen.extract(panel, method="covariance").mean(), ROWS.mean(axis=0))
    expected = ROWS.copy()
    expected[[900, 1400, 1499], 0] = np.nan
    for marks in (advice(message, "na-values")["na_values"], {"x0": [99]}, {"x0": 99.0}):
        settled = open_panel(source, na_values=marks, missing="drop")
        assert_array_equal(rows_of(settled), expected)
    assert np.isnan(settled.source.fetch(np.array([900]), ["x0"])["x0"][0])
    assert settled.source.fingerprint() != panel.source.fingerprint()
    assert_allclose(
        dscen.extract(settled, method="covariance").mean(), ROWS[ROWS[:, 0] != 99].mean(axis=0)
    )
    everywhere = rows_of(open_panel(source, na_values=99))
    assert_array_equal(everywhere, np.where(ROWS == 99, np.nan, ROWS))


def test_convert_refuses_marks_and_takes_them(tmp_path):
    with pytest.raises(DscenError, match="99 occurs 3 times"):
        dscen.convert(ROWS, tmp_path / "a.zarr")
    panel = dscen.convert(ROWS, tmp_path / "b.zarr", na_values={"x0": [99]})
    assert np.isnan(rows_of(panel)).sum(axis=0).tolist() == [3, 0, 0]
    assert_array_equal(rows_of(dscen.convert(ROWS, tmp_path / "a.zarr", na_values=False)), ROWS)


def test_the_command_takes_the_flags_of_the_refusal(tmp_path, capsys):
    FRAME.to_csv(tmp_path / "a.csv", index=False)
    command = ["extract", str(tmp_path / "a.csv"), "--method", "covariance", "-o"]
    assert main([*command, str(tmp_path / "a.parquet")]) != 0
    assert "--no-na-values" in capsys.readouterr().err
    assert main([*command, str(tmp_path / "a.parquet"), "--no-na-values"]) == 0
    assert_allclose(dscen.load(tmp_path / "a.parquet").mean(), ROWS.mean(axis=0))


def test_a_resumed_pass_remembers_the_marks(tmp_path):
    for _ in range(2):
        with pytest.raises(DscenError, match="99 occurs 3 times"):
            dscen.extract(ROWS, method="covariance", checkpoint=tmp_path)


def test_rows_of_weight_zero_may_hold_anything():
    weights = ROWS[:, 0] != 99
    for source in (ROWS, FRAME):
        found = dscen.extract(open_panel(source, row_weights=weights), tails=False)
        assert_allclose(found.mean(), ROWS[weights].mean(axis=0))


def test_the_flag_in_the_refusal_can_be_pasted_into_a_shell(tmp_path, capsys):
    frame = FRAME.rename(columns={"x0": 'Height, "max" = $HOME'})
    frame.to_parquet(path := tmp_path / "a.parquet")
    word = shlex.split(refusal(path).partition("--na-values")[2])[0]
    flags = ["--na-values", word, "--missing", "drop", "--no-tails", "--json"]
    assert main(["extract", str(path), "-o", str(tmp_path / "out.csv"), *flags]) == 0
    assert json.loads(capsys.readouterr().out)["n_dropped"] == 3


def test_a_name_stands_for_all_the_columns_of_its_array_or_long_table():
    values = np.array([[9.0, 1], [2, 9]])
    cube = xr.Dataset({"z": (("time", "level"), values), "u": (("time", "level"), values)})
    rows = rows_of(open_panel(cube, sample_dims="time", na_values={"z": 9, "u/1": 1}))
    assert_array_equal(rows, [[np.nan, 1, 9, np.nan], [2, np.nan, 2, 9]])
    long = pd.DataFrame({"day": list("ppqq"), "name": list("abab"), "v": values.ravel()})
    for marks, count in [({"v": 9}, 2), ({"a": 9}, 1)]:
        panel = open_panel(long, pivot=("name", "v"), na_values=marks)
        assert np.isnan(rows_of(panel)).sum() == count


def test_a_word_may_be_one_variables_mark_and_hold_an_equals_sign(tmp_path):
    (tmp_path / "a.csv").write_text("a,b\n1.5,2\nMM,3\nx=y,4\n2.5,5\n")
    rows = rows_of(open_panel(tmp_path / "a.csv", na_values=["a=MM", "x=y"]))
    assert_array_equal(rows[:, 0], [1.5, np.nan, np.nan, 2.5])
    with pytest.raises(DscenError, match='has "MM"'):
        open_panel(tmp_path / "a.csv", na_values=["b=MM", "x=y"])


def test_a_mark_that_cannot_apply_is_refused():
    for source, marks in [(FRAME, {"X0": 99}), (ROWS, {"X0": 99}), (ROWS, ["X0=99"])]:
        with pytest.raises(DscenError, match='Did you mean "x0"'):
            open_panel(source, na_values=marks)
    with pytest.raises(DscenError, match="holds only numbers"):
        open_panel(ROWS, na_values="gone")
    assert 'Did you mean "x0"' in refusal(FRAME, na_values="X0=99")


@pytest.mark.parametrize("missing", ["error", "drop"])
def test_the_error_on_gaps_names_the_variables_without_a_value(missing):
    frame = pd.DataFrame({"old": np.nan, "flat": 5.0, "new": [np.nan, 1.5, 2.5]})
    message = refusal(frame, missing=missing)
    assert 'no value at all in "old". To leave out such variables' in message
    assert dscen.extract(dscen.open_panel(frame, missing="drop-empty")).stats["n_rows"] == 2
