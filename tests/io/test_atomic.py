import errno
import os
import resource
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
from fsspec.implementations.memory import MemoryFileSystem

import dscen
from dscen import DscenError, Scenarios

SMALL = Scenarios(points=[[1.0]], weights=[1.0], variables=["old"])
LARGE = Scenarios(points=np.random.default_rng(0).random((4096, 8)), weights=[2**-12] * 4096)


@contextmanager
def full_disk():
    """The system refuses to let any file grow beyond 64 KiB."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (2**16, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize("name", ["s.csv", "s.parquet", "s.zarr"])
def test_a_full_disk_leaves_the_earlier_result(tmp_path, name):
    SMALL.save(tmp_path / name)
    before = contents(tmp_path)
    with pytest.raises(DscenError, match="Free some space") as caught, full_disk():
        LARGE.save(tmp_path / name)
    assert caught.value.errno == errno.EFBIG
    assert contents(tmp_path) == before
    assert not list(tmp_path.glob("*.partial"))


def test_a_failed_swap_puts_the_earlier_store_back(tmp_path, monkeypatch):
    def rename(self, target):
        if self.parent.suffix == ".partial":
            raise OSError(errno.ENOSPC, "No space left on device")
        os.rename(self, target)  # noqa: PTH104

    SMALL.save(tmp_path / "s.zarr")
    before = contents(tmp_path)
    monkeypatch.setattr(Path, "rename", rename)
    with pytest.raises(DscenError) as caught:
        LARGE.save(tmp_path / "s.zarr")
    assert isinstance(caught.value, OSError)
    assert contents(tmp_path) == before


def test_a_replaced_store_keeps_nothing_of_the_earlier(tmp_path):
    Scenarios(points=[[1.0]], weights=[1.0], rows=[7]).save(tmp_path / "s.zarr")
    assert (tmp_path / "s.zarr" / "row").exists()
    SMALL.save(tmp_path / "s.zarr")
    assert not (tmp_path / "s.zarr" / "row").exists()
    assert list(tmp_path.iterdir()) == [tmp_path / "s.zarr"]


def test_a_remote_file_appears_only_when_it_is_whole(tmp_path, monkeypatch):
    def cut_short(self, path, content):
        whole(self, path, content[:1000])
        if len(content) > 1000:
            raise OSError(errno.ENOSPC, "No space left on device")

    whole, url = MemoryFileSystem.pipe_file, f"memory://{tmp_path}/s.csv"
    monkeypatch.setattr(MemoryFileSystem, "pipe_file", cut_short)
    SMALL.save(url)
    with pytest.raises(DscenError) as caught:
        LARGE.save(url)
    assert isinstance(caught.value, OSError)
    assert dscen.load(url).variables == ("old",)


def test_a_link_is_written_through(tmp_path):
    (tmp_path / "a.csv").touch(0o600)
    (tmp_path / "link.csv").symlink_to(tmp_path / "a.csv")
    SMALL.save(tmp_path / "link.csv")
    assert dscen.load(tmp_path / "a.csv").variables == ("old",)
    assert (tmp_path / "a.csv").stat().st_mode & 0o777 == 0o600
    LARGE.save(tmp_path / "a.csv")


@pytest.mark.parametrize("name", ["pipe.csv", "pipe.parquet", "pipe.zarr"])
def test_a_pipe_is_never_replaced(tmp_path, name):
    os.mkfifo(tmp_path / name)
    with pytest.raises(DscenError, match="not a regular file"):
        SMALL.save(tmp_path / name, overwrite=True)
    assert (tmp_path / name).is_fifo()


def test_the_draft_of_a_killed_writer_is_cleared_but_not_that_of_a_living_one(tmp_path):
    def write_meanwhile(progress):
        if not progress.done:
            (living,) = tmp_path.glob("*.partial")
            assert living != abandoned
            dscen.generate(tmp_path / "g.zarr", rows=3, dim=2)
            assert living.exists()

    script = (
        "import os, sys, dscen\n"
        "dscen.generate(sys.argv[1], rows=5, dim=2, progress=lambda _: os._exit(0))"
    )
    subprocess.run([sys.executable, "-c", script, tmp_path / "g.zarr"], check=True)
    (abandoned,) = tmp_path.iterdir()
    assert dscen.generate(tmp_path / "g.zarr", rows=5, dim=2, progress=write_meanwhile).n_rows == 5
