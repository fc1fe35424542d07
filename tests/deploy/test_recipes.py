import importlib.metadata
import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import psutil
import pytest
import yaml
import zarr

import dscen
from dscen.cli.flags import parse

DEPLOY = Path(__file__).resolve().parents[2] / "deploy"
MANIFEST = yaml.safe_load((DEPLOY / "kubernetes" / "daskjob.yaml").read_text())
SCHEMA = "dask_kubernetes/operator/deployment/helm/dask-kubernetes-operator/crds/daskjob.yaml"


def closed(schema):
    """Kubernetes drops a field that it does not know, so here one is an error."""
    if isinstance(schema, dict):
        if schema.get("type") == "object" and "properties" in schema:
            schema.setdefault("additionalProperties", False)
        for value in schema.values():
            closed(value)
    return schema


def test_the_manifest_meets_the_operators_schema():
    jsonschema = pytest.importorskip("jsonschema")
    try:
        file = importlib.metadata.distribution("dask-kubernetes").locate_file(SCHEMA)
    except importlib.metadata.PackageNotFoundError:
        pytest.skip("the schema comes with: pip install --no-deps dask-kubernetes")
    definition = yaml.safe_load(file.read_text())["spec"]
    (version,) = definition["versions"]
    assert MANIFEST["apiVersion"] == f"{definition['group']}/{version['name']}"
    assert MANIFEST["kind"] == definition["names"]["kind"]
    schema = closed(version["schema"]["openAPIV3Schema"]["properties"]["spec"])
    validator = jsonschema.Draft4Validator(schema)
    validator.validate(MANIFEST["spec"])
    assert not validator.is_valid({**MANIFEST["spec"], "job": {"spec": {"containers": [{"x": 1}]}}})


def test_the_manifests_commands_parse():
    from distributed.cli import dask_scheduler, dask_worker

    cluster = MANIFEST["spec"]["cluster"]["spec"]
    pods = MANIFEST["spec"]["job"], cluster["scheduler"], cluster["worker"]
    job, scheduler, worker = (pod["spec"]["containers"][0]["args"] for pod in pods)
    assert parse(job[1:]).checkpoint.startswith("s3://")
    for command, arguments in ((dask_scheduler, scheduler), (dask_worker, worker)):
        found = command.main.make_context("dask", arguments[2:]).params
        assert (found["interface"], found["preload_argv"]) == ("eth0", ())


@pytest.mark.cluster
@pytest.mark.skipif(sys.platform != "linux", reason="the loopback interface is named lo on Linux")
def test_the_plain_host_recipe_extracts_and_leaves_no_process(tmp_path):
    rows = np.random.default_rng(0).standard_normal((200_000, 3))
    zarr.create_array(tmp_path / "a panel.zarr", data=rows, chunks=(10_000, 3))
    # In place of a second machine: this hands the command to a shell, as sshd would.
    (tmp_path / "ssh").write_text('#!/bin/bash\ntouch "$5"\nexec bash -c "${@: -1}"\n')
    (tmp_path / "ssh").chmod(0o755)
    path = os.pathsep.join([str(tmp_path), str(Path(sys.executable).parent), os.environ["PATH"]])
    command = [DEPLOY / "hosts" / "extract.sh", "lo", "localhost,second", "a panel.zarr"]
    run = subprocess.Popen(
        [*command, "-o", "out.parquet", "--json"],
        cwd=tmp_path,
        env={**os.environ, "PATH": path, "DSCEN_WORKERS": "1"},
        stdout=subprocess.PIPE,
        start_new_session=True,
    )
    try:
        assert json.loads(run.communicate(timeout=120)[0])["exact"]
        left = [p for p in psutil.process_iter(["cwd"]) if p.info["cwd"] == str(tmp_path)]
        assert (run.returncode, psutil.wait_procs(left, timeout=10)[1]) == (0, [])
    except BaseException:
        os.killpg(run.pid, signal.SIGKILL)
        raise
    assert (tmp_path / "second").exists()
    expected = dscen.extract(tmp_path / "a panel.zarr")
    assert np.array_equal(dscen.load(tmp_path / "out.parquet").weights, expected.weights)
