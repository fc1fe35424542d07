import numpy as np
import pytest
import zarr

import dscen
from dscen import DscenError

ROWS = np.random.default_rng(2).standard_t(6, (400_000, 2))


@pytest.fixture
def store(tmp_path):
    zarr.create_array(tmp_path / "panel.zarr", data=ROWS, chunks=(150_000, 2))
    return tmp_path / "panel.zarr"


def stop_within(stage):
    def progress(at):
        if at.stage == stage and 0 < at.done < at.total:
            raise KeyboardInterrupt

    return progress


def assert_resumes(store, folder, stage, **options):
    with pytest.raises(KeyboardInterrupt):
        dscen.extract(store, checkpoint=folder, progress=stop_within(stage), **options)
    reports = []
    resumed = dscen.extract(store, checkpoint=folder, progress=reports.append, **options)
    unbroken = dscen.extract(store, **options)
    assert np.array_equal(resumed.points, unbroken.points)
    assert np.array_equal(resumed.weights, unbroken.weights)
    assert (resumed.stats["resumed"], unbroken.stats["resumed"]) == (True, False)
    assert next(at.done for at in reports if at.stage == stage) > 0


@pytest.mark.filterwarnings("error::dscen.DscenWarning")
@pytest.mark.parametrize(
    ("stage", "options"),
    [
        ("moments", {"features": lambda block: np.maximum(block, 1), "keep_extremes": True}),
        ("moments", {"method": "covariance"}),
        ("sweep", {"method": "omp-classic"}),
    ],
)
@pytest.mark.usefixtures("narrow_search")
def test_a_stopped_extraction_ends_as_an_unbroken_one(store, tmp_path, stage, options):
    assert_resumes(store, tmp_path / "saved", stage, **options)


def test_a_checkpoint_can_live_on_s3(store, s3_bucket):
    assert_resumes(store, f"{s3_bucket}/saved", "moments", tails=False)


def test_a_store_that_has_changed_since_is_refused(store, tmp_path):
    with pytest.raises(KeyboardInterrupt):
        dscen.extract(store, checkpoint=tmp_path / "saved", progress=stop_within("moments"))
    zarr.open_array(store)[7, 0] = 1.5
    with pytest.raises(DscenError, match="changed since"):
        dscen.extract(store, checkpoint=tmp_path / "saved")
