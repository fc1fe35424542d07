from types import SimpleNamespace

import pytest

import dscen
from workflows import billion_rows
from workflows.cluster.runs import Claims, scratch_folder


def test_too_small_a_disk_is_refused_and_left_clean(tmp_path):
    with pytest.raises(SystemExit, match="GB free"), scratch_folder(tmp_path, 1e18):
        pass
    assert list(tmp_path.iterdir()) == []


@pytest.mark.slow
def test_the_separate_check_passes_a_true_result_and_fails_a_wrong_one(tmp_path, capsys):
    store, other = tmp_path / "a.zarr", tmp_path / "b.zarr"
    for seed, path in enumerate((store, other)):
        dscen.generate(path, rows=5000, dim=4, dtype="float32", seed=seed)
    run, claims = billion_rows.measure(store), Claims()
    billion_rows.check_results(claims, store, [run])
    assert claims.status == 0
    billion_rows.check_results(claims, other, [run])
    assert (claims.status, capsys.readouterr().out.count("FAILED")) == (1, 2)


def test_the_projection_names_the_slowest_limit(capsys):
    scenarios = SimpleNamespace(stats={"n_rows": 10**9, "seconds": {"moments": 25.0}})
    run = billion_rows.Run(scenarios, 26.0, 0.0, 1.0, 120, 5.0, 10**10)
    billion_rows.project(run, per_task=1e-3)
    printed = capsys.readouterr().out
    for expected in ("cores: 5.0 s", "scheduler: 13.0 s", "Gbit/s: 80.0 s", "First limit: storage"):
        assert expected in printed
