import asyncio

import dask
import numpy as np
import pytest
import xarray as xr
import zarr

import dscen
from dscen import DscenError


def stored(path):
    return xr.open_zarr(path, chunks=None)["panel"].values


@pytest.mark.parametrize("scheduler", ["synchronous", "threads"])
def test_the_store_holds_the_rows_of_the_mixture(tmp_path, scheduler):
    options = {"clusters": 3, "kind": "random-equal", "seed": 4}
    reports = []
    with dask.config.set(scheduler=scheduler, num_workers=3):
        panel = dscen.generate(
            tmp_path / "g.zarr", rows=9_001, dim=64, progress=reports.append, **options
        )
    expected = dscen.gaussian_mixture(64, **options).sample(9_001)
    np.testing.assert_array_equal(stored(tmp_path / "g.zarr"), expected, strict=True)
    assert (panel.n_rows, panel.n_variables) == (9_001, 64)
    assert (reports[0].done, reports[-1].done, reports[-1].total) == (0, 9_001, 9_001)


def test_rounds_of_tasks_join_up(tmp_path):
    with dask.config.set(scheduler="threads", num_workers=1):
        dscen.generate(tmp_path / "g.zarr", rows=40_000, dim=64, dtype="float32")
    expected = dscen.gaussian_mixture(64).sample(40_000, dtype="float32")
    np.testing.assert_array_equal(stored(tmp_path / "g.zarr"), expected, strict=True)


def test_an_interrupted_run_leaves_the_earlier_store(tmp_path):
    def interrupt(progress):
        if progress.done:
            raise KeyboardInterrupt

    path = tmp_path / "g.zarr"
    dscen.generate(path, rows=5, dim=2)
    dscen.generate(path, rows=7, dim=2)
    with pytest.raises(KeyboardInterrupt):
        dscen.generate(path, rows=9, dim=2, progress=interrupt)
    assert list(tmp_path.iterdir()) == [path]
    assert len(stored(path)) == 7


def test_real_data_is_never_replaced(tmp_path):
    dscen.convert(np.ones((3, 1)), tmp_path / "converted.zarr")
    (tmp_path / "folder.zarr").mkdir()
    (tmp_path / "folder.zarr" / "notes.txt").write_text("notes")
    for name in ("converted.zarr", "folder.zarr"):
        with pytest.raises(DscenError, match="not replaced"):
            dscen.generate(tmp_path / name, rows=5, dim=2)
    assert stored(tmp_path / "converted.zarr").tolist() == [[1]] * 3


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("g.csv", {}, "end in .zarr"),
        ("g.zarr", {"rows": 0}, "`rows` must be"),
        ("g.zarr", {"rows": 10**17}, "GB free"),
        ("g.zarr", {"dtype": "int8"}, "float32"),
        ("g.zarr", {"dtype": "nonsense"}, "float32"),
    ],
)
def test_senseless_requests_write_nothing(tmp_path, name, options, message):
    with pytest.raises(DscenError, match=message):
        dscen.generate(tmp_path / name, **{"rows": 5, "dim": 2} | options)
    assert not list(tmp_path.iterdir())


def test_a_store_can_be_generated_on_s3(s3_bucket):
    panel = dscen.generate(f"{s3_bucket}/g.zarr", rows=100, dim=2)
    read = panel.source.fetch(np.arange(100), panel.variables)
    np.testing.assert_array_equal(read, dscen.gaussian_mixture(2).sample(100))


def test_a_panel_is_written_from_inside_an_event_loop(tmp_path):
    async def as_in_a_notebook():
        with dask.config.set(scheduler="synchronous"):
            dscen.generate(tmp_path / "a.zarr", rows=100, dim=2)

    asyncio.run(as_in_a_notebook())
    stored = zarr.open_array(tmp_path / "a.zarr/panel")[:]
    assert np.array_equal(stored, dscen.gaussian_mixture(2).sample(100))
