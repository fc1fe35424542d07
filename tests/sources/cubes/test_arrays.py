import pickle

import dask.array as da
import numpy as np
import pytest
import zarr
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import dscen
from dscen import DscenError, open_panel
from tests.sources.reading import fetched, normal, rows_of


@pytest.mark.parametrize("dtype", ["?", "u1", ">i8", "f2", ">f4", "g"])
def test_every_real_dtype_is_read(dtype):
    values = np.abs(9 * normal(5, 2)).astype(dtype)
    panel = open_panel(values)
    assert_array_equal(rows_of(panel), values)
    assert_array_equal(fetched(panel, [4]).iloc[[0]], values[4:])


@pytest.mark.parametrize("kind", [np.asanyarray, lambda x: da.from_array(x, 1, asarray=False)])
def test_masked_values_are_missing(kind):
    panel = open_panel(kind(np.ma.masked_equal([[1, 9], [3, 4]], 9)))
    assert_array_equal(rows_of(panel), [[1, np.nan], [3, 4]])
    assert_array_equal(fetched(panel, [0]), [[1, np.nan]])


@pytest.mark.parametrize("value", [2**53 + 1, -(2**53) - 1, 2**63 - 1, np.uint64(2**64 - 1)])
def test_integers_that_float64_would_round_are_refused(value):
    with pytest.raises(DscenError, match=f"{value}, which float64 cannot hold"):
        rows_of(open_panel(np.array([[value]])))


def test_a_vector_is_one_variable():
    assert_array_equal(rows_of(open_panel(np.arange(3))), [[0], [1], [2]])


def test_axes_may_be_given_by_number():
    values = normal(2, 3, 4)
    assert_array_equal(rows_of(open_panel(values, sample_dims=[0, 1])), values.reshape(6, 4))
    assert_array_equal(rows_of(open_panel(values[0], sample_dims=1)), values[0].T)


def test_a_task_carries_only_its_own_rows(small_blocks):
    panel = open_panel(normal(256 * 50, 2), row_weights=np.ones(256 * 50))
    assert len(pickle.dumps(panel.source.blocks(7, 8))) < 2 * 256 * 3 * 8


def lengths(size):
    cuts = st.lists(st.integers(0, size), max_size=4)
    return cuts.map(lambda inner: tuple(np.diff([0, *sorted(inner), size]).tolist()))


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.tuples(lengths(9), lengths(7), lengths(3)))
def test_uneven_and_empty_dask_chunks_are_read(small_cubes, chunks):
    values = normal(9, 7, 3)
    panel = open_panel(da.from_array(values, chunks), sample_dims=[0, 1])
    assert_array_equal(rows_of(panel), values.reshape(63, 3))
    found = fetched(panel, [62, 8], panel.variables)
    assert_array_equal(found, values.reshape(63, 3)[[62, 8]])


def test_a_dask_array_gives_the_scenarios_of_its_values():
    values = normal(900, 3)
    scenarios = dscen.extract(da.from_array(values, (100, 2)), tails=False)
    assert scenarios.exact
    assert_array_equal(scenarios.points, values[scenarios.rows])


def test_dask_chunks_of_unknown_or_wrong_size_are_refused():
    values = da.from_array(normal(8, 2), 4)
    with pytest.raises(DscenError, match="compute_chunk_sizes"):
        open_panel(values[values[:, 0] > 0])
    with pytest.raises(DscenError, match="declares"):
        rows_of(open_panel(values.map_blocks(lambda block: block[1:])))


def test_a_store_behind_a_dask_array_is_watched(tmp_path):
    array = zarr.create_array(tmp_path, data=normal(8, 2), chunks=(4, 2))
    before = open_panel(da.from_zarr(array) + 1).source.fingerprint()
    array[:4] = 1
    assert open_panel(da.from_zarr(array) + 1).source.fingerprint() != before
    (tmp_path / "c/1/0").unlink()
    with pytest.raises(DscenError, match="absent"):
        open_panel(da.from_zarr(array) + 1)


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("dims", [[0], [2, 0], [0, 1, 2]])
def test_a_npy_file_is_read_like_its_array(tmp_path, order, dims, small_cubes):
    values = np.asarray(normal(7, 3, 5), dtype=">f4", order=order)
    np.save(tmp_path / "a.npy", values)
    panel = open_panel(tmp_path / "a.npy", sample_dims=dims)
    expected = np.moveaxis(values, dims, range(len(dims))).reshape(panel.n_rows, -1)
    assert_array_equal(rows_of(panel), expected)
    assert_array_equal(fetched(panel, [6, 2], panel.variables), expected[[6, 2]])


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("shape", [(600_000, 3), (3, 600_000)])
def test_a_slice_of_a_large_npy_file_is_read(tmp_path, order, shape):
    values = np.asarray(normal(*shape), order=order)
    np.save(tmp_path / "a.npy", values)
    axis = int(np.argmax(shape))
    panel = open_panel(tmp_path / "a.npy", sample_dims=axis, variables=["x0", "x2"])
    assert_array_equal(rows_of(panel), np.moveaxis(values, axis, 0)[:, [0, 2]])


def test_a_npy_file_of_records_is_a_table(tmp_path):
    np.save(tmp_path / "a.npy", np.array([("x", 1.5)], dtype=[("site", "U1"), ("load", "f8")]))
    source = open_panel(tmp_path / "a.npy").source
    assert (source.variables, source.label_names) == (("load",), ("site",))
    assert source.locations == (str(tmp_path / "a.npy"),)


def test_bad_npy_files_are_refused(tmp_path):
    path = tmp_path / "a.npy"
    np.save(path, np.array([{}], dtype=object))
    with pytest.raises(DscenError, match="pickled"):
        open_panel(path)
    np.save(path, normal(9, 2))
    for content, message in [(path.read_bytes()[:-1], "cut short"), (b"a,b", r"not a \.npy")]:
        path.write_bytes(content)
        with pytest.raises(DscenError, match=message):
            open_panel(path)


def test_a_result_does_not_replace_the_store_behind_a_dask_array(tmp_path):
    path = tmp_path / "a.zarr"
    dscen.generate(path, rows=50, dim=2)
    scenarios = dscen.extract(da.from_zarr(str(path / "panel")), tails=False)
    with pytest.raises(DscenError, match="source"):
        scenarios.save(path, overwrite=True)
