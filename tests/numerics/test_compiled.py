import builtins
import errno
import io
import os
import subprocess
import sys

import numba
import numpy as np
import pytest

import dscen
from dscen.numerics import compiled as compiling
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


def test_a_loop_runs_where_no_folder_can_be_written(folder, monkeypatch):
    def refuse(*args, **options):
        raise OSError(errno.EROFS, "Read-only file system")

    monkeypatch.setattr(os, "makedirs", refuse)
    assert [is_cached(), is_cached()] == [False, False]


def test_code_that_was_saved_for_another_type_or_processor_is_not_run(folder):
    """Two processes that save at once both take the number 1 for their files."""
    loop = compiled(double)
    assert (loop(21), loop(0.25)) == (42, 0.5)
    first, second = sorted(folder.rglob("*.nbc"))
    first.write_bytes(second.read_bytes())
    assert [is_cached(), is_cached()] == [False, True]


def test_a_change_in_the_lanes_compiles_every_loop_anew(monkeypatch):
    assert [is_cached(), is_cached()] == [False, True]
    monkeypatch.setattr(compiling, "_LANES_SOURCE", "WIDTH = 16")
    assert [is_cached(), is_cached()] == [False, True]


SUMS = """
import numpy as np
from dscen.numerics.compiled import compiled_sum, inner_sum

@inner_sum
def sums(values, shares):
    first = second = 0.0
    for t in range(len(values)):
        first += shares[t] * values[t]
        second += shares[t] * values[t] * values[t]
    return first, second

@compiled_sum
def twice(values, shares):
    return sums(values, shares), sums(shares, values)

rng = np.random.default_rng(0)
print([twice(*rng.random((2, n))) for n in range(300)])
print(len(twice.stats.cache_hits))
"""


@pytest.mark.slow
def test_the_first_run_has_the_bits_of_those_that_find_a_cache(folder):
    (folder / "sums.py").write_text(SUMS)
    command = [sys.executable, folder / "sums.py"]
    first, later = (subprocess.check_output(command, text=True).splitlines() for _ in range(2))
    assert (first[1], later[1]) == ("0", "1")
    assert first[0] == later[0]


CHECK = """
import dscen, numpy as np
rows = np.random.default_rng(0).standard_normal((70, 2))
print(dscen.check(dscen.Scenarios(points=rows[:9], weights=np.ones(9) / 9), rows).long_short.median)
found = dscen.extract(rows, tails=False)
print(np.abs(found.weights @ found.points**2 - (rows**2).mean(axis=0)).max())
"""


@pytest.mark.slow
def test_the_loops_run_where_numba_is_switched_off():
    settings = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    command = [sys.executable, "-W", "ignore", "-c", CHECK]
    tail_error, moment_error = map(float, subprocess.check_output(command, env=settings).split())
    rows = np.random.default_rng(0).standard_normal((70, 2))
    compiled_check = dscen.check(dscen.Scenarios(points=rows[:9], weights=np.ones(9) / 9), rows)
    assert tail_error == pytest.approx(compiled_check.long_short.median)
    assert moment_error < 1e-10
