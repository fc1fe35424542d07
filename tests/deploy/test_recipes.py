import importlib.metadata
import json
import os
import runpy
import signal
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import psutil
import pytest
import yaml
import zarr
from dask.utils import parse_bytes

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


@pytest.mark.slow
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


def test_a_workers_container_has_room_for_its_nanny():
    (worker,) = MANIFEST["spec"]["cluster"]["spec"]["worker"]["spec"]["containers"]
    (limit,) = (word.partition("=")[2] for word in worker["args"] if "--memory-limit" in word)
    assert parse_bytes(worker["resources"]["limits"]["memory"] + "B") >= parse_bytes(limit) + 2**28


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="it runs a shell script")
def test_a_slurm_job_whose_cluster_never_starts_is_requeued(tmp_path):
    for command in ("srun", "scontrol"):
        (tmp_path / command).write_text(f'#!/bin/bash\necho "$@" >{command}.words\n')
        (tmp_path / command).chmod(0o755)
    np.save(tmp_path / "a.npy", np.eye(3))
    settings = {
        "PATH": os.pathsep.join([str(tmp_path), str(Path(sys.executable).parent), os.defpath]),
        "SLURM_SUBMIT_DIR": str(DEPLOY.parent),
        "SLURM_JOB_ID": "7",
        "SLURM_NTASKS": "4",
        "SLURM_CPUS_PER_TASK": "8",
        "DSCEN_WORK": str(tmp_path),
        "DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT": "100ms",
    }
    command = ["bash", DEPLOY / "slurm" / "extract.sbatch", "lo", "a.npy", "-o", "out.csv"]
    assert subprocess.run(command, cwd=tmp_path, env=os.environ | settings).returncode == 1
    assert (tmp_path / "scontrol.words").read_text() == "requeue 7\n"
    assert "--cpus-per-task=8" in (tmp_path / "srun.words").read_text().split()


def test_the_first_slurm_task_is_left_to_the_client(monkeypatch):
    started = []

    def runner(**options):
        started.append((os.environ["SLURM_PROCID"], os.environ["SLURM_NTASKS"]))

    monkeypatch.setitem(sys.modules, "dask_jobqueue.slurm", SimpleNamespace(SLURMRunner=runner))
    main = runpy.run_path(str(DEPLOY / "slurm" / "start_cluster.py"))["main"]
    for rank in "012":
        monkeypatch.setenv("SLURM_PROCID", rank)
        monkeypatch.setenv("SLURM_NTASKS", "3")
        main("lo", "scheduler.json")
    assert started == [("0", "2"), ("1", "2")]


@pytest.mark.cluster
@pytest.mark.skipif(sys.platform != "linux", reason="the loopback interface is named lo on Linux")
@pytest.mark.slow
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


# In place of SLURM: this runs a job at once, and an array's tasks one after another.
SBATCH = """#!/bin/bash
last=0
while [[ $1 == --* ]]; do
    [[ $1 == --array=* ]] && last=${1##*-}
    echo "$1" >>sbatch.words
    shift
done
for task in $(seq 0 "$last"); do SLURM_ARRAY_TASK_ID=$task "$@" >&2 || exit 1; done
echo 7
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="it runs a script that needs a recent Bash")
def test_the_job_array_sketches_each_source_and_merges_them_in_order(tmp_path):
    (tmp_path / "sbatch").write_text(SBATCH)
    (tmp_path / "sbatch").chmod(0o755)
    rows = np.random.default_rng(0).standard_normal((3000, 2))
    np.save(tmp_path / "z $(first).npy", rows[:2500])
    np.save(tmp_path / "a second.npy", rows[2500:2800])
    np.save(tmp_path / "third.npy", rows[2800:])
    path = os.pathsep.join([str(tmp_path), str(Path(sys.executable).parent), os.defpath])
    command = [DEPLOY / "slurm" / "sketches.sh", "all.parquet", "z $(first).npy", "a second.npy"]
    settings = os.environ | {"PATH": path, "DSCEN_MOST_TASKS": "2"}
    subprocess.run(
        [*command, "third.npy", "--", "--size", "200"], cwd=tmp_path, env=settings, check=True
    )
    merged = dscen.load(tmp_path / "all.parquet")
    assert len(merged) <= 200
    assert np.array_equal(merged.points, rows[merged.rows])
    assert np.allclose(merged.covariance(), np.cov(rows.T, bias=True), rtol=1e-12)
    words = (tmp_path / "sbatch.words").read_text().split()
    assert {"--array=0-1", "--dependency=afterok:7"} <= set(words)
