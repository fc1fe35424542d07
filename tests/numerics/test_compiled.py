import builtins
import errno
import io
import os
import subprocess
import sys

import numba
import pytest

from dscen.numerics.compiled import compiled

pytestmark = pytest.mark.usefixtures("folder")


def double(x):
    return 2 * x


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    return tmp_path


def is_cached():
    """Whether a new process would be spared the compilation."""
    function = compiled(double)
    assert function(21) == 42
    return bool(function.stats.cache_hits)


def zero_the_middle(data):
    return data[:200] + bytes(400) + data[600:]


@pytest.mark.parametrize("damage", [lambda _: b"", lambda data: data[:-9], zero_the_middle])
def test_a_damaged_cache_is_made_anew(folder, damage):
    assert [is_cached(), is_cached()] == [False, True]
    for file in folder.rglob("*.nb?"):
        file.write_bytes(damage(file.read_bytes()))
    assert [is_cached(), is_cached()] == [False, True]


def test_a_full_disk_costs_only_the_cache(folder, monkeypatch):
    def full(file, mode="r", *args, real=open, **options):
        if "w" in mode and "double" in str(file):
            real(file, mode).close()
            raise OSError(errno.ENOSPC, "No space left on device")
        return real(file, mode, *args, **options)

    monkeypatch.setattr(builtins, "open", full)
    monkeypatch.setattr(io, "open", full)
    assert [is_cached(), is_cached()] == [False, False]
    assert not [path for path in folder.rglob("*") if path.is_file()]


def test_unlike_processors_never_write_the_same_file(folder):
    script = folder / "loop.py"
    script.write_text("from dscen.numerics.compiled import compiled\ncompiled(lambda x: x)(1)")

    def files_written_alone(**settings):
        subprocess.run([sys.executable, script], env=os.environ | settings, check=True)
        files = set(folder.rglob("*.nb?"))
        for file in files:
            file.unlink()
        return files

    own, other = files_written_alone(), files_written_alone(NUMBA_CPU_NAME="generic")
    assert own and other and not own & other
