import os
import shutil
import subprocess

import pytest

import dscen
from tests.sources.reading import rows_of
from workflows import network_rehearsal, storage_benchmark


def has_namespaces():
    if not all(map(shutil.which, ["unshare", "nsenter", "ip"])):
        return False
    probe = [*network_rehearsal.ISOLATED, "ip", "link", "add", "type", "veth"]
    return subprocess.run(probe, capture_output=True).returncode == 0


@pytest.mark.cluster
@pytest.mark.skipif("CI" not in os.environ, reason="it waits a minute for timeouts; set CI=true")
@pytest.mark.slow
def test_a_worker_that_is_cut_off_the_network_changes_no_scenario(capfd):
    if not has_namespaces():
        pytest.skip("it needs Linux, root, iproute2 and util-linux")
    assert network_rehearsal.main(["--rows", "1e6"]) == 0
    assert "ok     the scenarios are those of an unbroken" in capfd.readouterr().out


@pytest.mark.parametrize("form", storage_benchmark.FORMS)
def test_the_benchmarks_stores_hold_the_same_rows(tmp_path, form):
    storage_benchmark.write(tmp_path / form, 640, 3)
    expected = dscen.gaussian_mixture(3).sample(640, dtype="float32")
    assert (rows_of(dscen.open_panel(tmp_path / form)) == expected).all()
