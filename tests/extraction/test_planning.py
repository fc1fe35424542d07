import json
import math
import warnings

import dask
import numpy as np
import pytest
import zarr

import dscen
from dscen import DscenError, DscenWarning
from dscen.extraction import planning

ROWS = np.random.default_rng(0).standard_normal((3000, 3))


def hollow(tmp_path, shape, chunks):
    """A store with metadata alone, of which no row can be read."""
    zarr.create_array(tmp_path / "hollow.zarr", shape=shape, chunks=chunks, dtype="f8")
    return dscen.open_panel(tmp_path / "hollow.zarr")


def test_a_plan_reads_no_rows_and_is_plain_data(tmp_path):
    plan = dscen.plan(hollow(tmp_path, (10**10, 4), (10**6, 4)), 2, workers=100)
    assert (plan.n_rows, plan.n_moments, plan.n_chunks) == (10**10, math.comb(8, 4), 10**4)
    assert (plan.threads, plan.fits) == (100, True)
    assert json.loads(json.dumps(plan.to_dict())) == plan.to_dict()
    assert "70 moments" in str(plan)


def test_a_workers_memory_does_not_grow_with_the_rows(tmp_path):
    short, long = (
        dscen.plan(hollow(tmp_path / str(rows), (rows, 4), (10**5, 4))) for rows in (10**8, 10**11)
    )
    assert long.worker_memory < 1.2 * short.worker_memory < 2**30
    assert long.seconds > 500 * short.seconds


@pytest.mark.parametrize("method", ["omp", "omp-classic", "covariance", "maxvol"])
def test_the_passes_and_tasks_are_those_of_the_run(method):
    reports = []
    options = {"method": method, "progress": reports.append}
    plan = dscen.plan(ROWS, **options)
    assert reports == []
    assert plan.passes == dscen.extract(ROWS, **options).stats["passes"]
    assert plan.n_tasks == sum(at.stage == "moments" and at.done > 0 for at in reports)


@pytest.mark.parametrize(
    ("shape", "chunks", "advice"),
    [
        ((10**7, 4), (100, 4), "cost more to open"),
        ((4 * 10**7, 4), (2 * 10**7, 4), "Reading one chunk"),
        ((10**10, 4), (10**5, 4), "More workers"),
        ((10**11, 4), (10**6, 4), "--checkpoint"),
        ((10**7, 40), (10**4, 40), "--basis sample"),
    ],
)
def test_advice_names_what_would_help(tmp_path, shape, chunks, advice):
    assert any(
        advice in sentence for sentence in dscen.plan(hollow(tmp_path, shape, chunks)).advice
    )


def test_a_small_store_of_many_chunks_is_shared_between_tasks(tmp_path):
    plan = dscen.plan(hollow(tmp_path, (10**5, 2), (10, 2)))
    assert (plan.n_chunks, plan.n_tasks) == (10**4, 16)


def test_a_small_job_gets_no_advice_and_no_warning():
    assert dscen.plan(ROWS).advice == ()
    with warnings.catch_warnings():
        warnings.simplefilter("error", DscenWarning)
        assert "--basis" not in str(dscen.extract(ROWS).stats["notes"])


def test_a_slow_jobs_summary_names_the_faster_basis(monkeypatch):
    monkeypatch.setattr(planning.resources, "pass_seconds", lambda job: job.n_sums)
    assert "--basis sample" in dscen.extract(ROWS).stats["notes"][0]
    assert "--basis" not in str(dscen.extract(ROWS, basis="sample").stats["notes"])


@pytest.mark.parametrize(
    ("shape", "chunks", "options", "message"),
    [
        ((10**12, 4), (10**12, 4), {}, "cannot fit.* this machine has"),
        ((1000, 200), (1000, 200), {}, "20,301 moments"),
        ((10**9, 4), (10**6, 4), {"method": "maxvol"}, "baseline for panels in memory"),
    ],
)
def test_extract_refuses_what_the_plan_says_cannot_fit(tmp_path, shape, chunks, options, message):
    panel = hollow(tmp_path, shape, chunks)
    plan = dscen.plan(panel, **options)
    with pytest.raises(DscenError, match=message) as refusal:
        dscen.extract(panel, **options)
    assert (plan.fits, plan.advice) == (False, (str(refusal.value).replace("\n", " "),))


def test_a_plan_for_future_workers_judges_their_memory(tmp_path):
    panel = hollow(tmp_path, (10**9, 4), (5 * 10**7, 4))
    assert not dscen.plan(panel, workers=8, memory_limit="1GiB").fits
    assert dscen.plan(panel, workers=8, memory_limit="16GiB").fits


def test_a_job_that_may_fit_runs_with_a_warning(monkeypatch):
    monkeypatch.setattr(planning, "_FITS_ANYWHERE", 0)
    monkeypatch.setattr("dscen.engine.schedulers.machine_memory", lambda: 2**28)
    with pytest.warns(DscenWarning, match="may not fit"):
        assert dscen.extract(ROWS, tails=False).exact


def test_more_threads_take_more_memory_and_less_time(tmp_path):
    panel = hollow(tmp_path, (10**9, 4), (10**6, 4))
    one = dscen.plan(panel)
    with dask.config.set(scheduler="threads", num_workers=8):
        eight = dscen.plan(panel)
    assert eight.client_memory > one.client_memory
    assert eight.seconds < one.seconds / 4


def test_a_plan_refuses_the_options_that_extract_refuses():
    with pytest.raises(DscenError, match="cannot honour `tol`"):
        dscen.plan(ROWS, tol=1e-3)
