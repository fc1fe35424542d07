import errno
import os
import resource
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest

from dscen import DscenError
from dscen.io import Location, StorageError, atomic_store, write_atomically
from dscen.io.atomic import atomic_file


@contextmanager
def full_disk():
    """The system refuses to let any file grow beyond a mebibyte."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (2**20, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_a_full_disk_leaves_the_earlier_file(tmp_path):
    write_atomically(tmp_path / "a", b"old")
    with pytest.raises(StorageError, match="Free some space") as caught, full_disk():
        write_atomically(tmp_path / "a", bytes(2**21))
    assert caught.value.errno == errno.EFBIG
    assert contents(tmp_path) == {"a": b"old"}


def test_a_full_disk_leaves_the_earlier_store(tmp_path):
    with atomic_store(tmp_path / "s") as folder:
        (folder / "a").write_bytes(b"old")
    with pytest.raises(StorageError), full_disk(), atomic_store(tmp_path / "s") as folder:
        (folder / "b").write_bytes(bytes(2**21))
    assert contents(tmp_path) == {"a": b"old"}


def test_a_failed_swap_puts_the_earlier_store_back(tmp_path, monkeypatch):
    def rename(self, target):
        if self.suffix == ".partial":
            raise OSError(errno.ENOSPC, "No space left on device")
        os.rename(self, target)  # noqa: PTH104

    write_atomically(tmp_path / "s" / "a", b"old")
    monkeypatch.setattr(Path, "rename", rename)
    with pytest.raises(StorageError), atomic_store(tmp_path / "s") as folder:
        (folder / "b").write_bytes(b"new")
    assert contents(tmp_path) == contents(tmp_path / "s") == {"a": b"old"}


def test_a_replaced_store_keeps_nothing_of_the_earlier(tmp_path):
    for name in "ab":
        with atomic_store(tmp_path / "s") as folder:
            (folder / name).write_bytes(b"x")
    assert contents(tmp_path) == {"b": b"x"}


@pytest.mark.parametrize("remote", [False, True])
def test_a_file_appears_only_when_it_is_whole(tmp_path, remote):
    target = Location.of(f"memory://{tmp_path}/a" if remote else tmp_path / "a")
    with atomic_file(target) as file:
        file.write(b"new")
        file.flush()
        assert not target.exists()
    assert target.read() == b"new"


def test_a_link_and_the_permissions_are_kept(tmp_path):
    (tmp_path / "a").touch(0o600)
    (tmp_path / "link").symlink_to(tmp_path / "a")
    write_atomically(tmp_path / "link", b"new")
    assert (tmp_path / "a").read_bytes() == b"new"
    assert (tmp_path / "a").stat().st_mode & 0o777 == 0o600


def test_only_a_file_is_replaced_by_a_file(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    for target in (tmp_path, tmp_path / "pipe"):
        with pytest.raises(DscenError, match="not a regular file"):
            write_atomically(target, b"new")
    assert (tmp_path / "pipe").is_fifo()


def test_the_draft_of_a_killed_writer_is_cleared_but_not_that_of_a_living_one(tmp_path):
    script = (
        "import os, sys; from dscen.io import atomic_store\n"
        "with atomic_store(sys.argv[1]): os._exit(0)"
    )
    subprocess.run([sys.executable, "-c", script, tmp_path / "s"], check=True)
    (abandoned,) = tmp_path.iterdir()
    with atomic_store(tmp_path / "s") as living, atomic_store(tmp_path / "s"):
        assert living.exists()
        assert not abandoned.exists()
