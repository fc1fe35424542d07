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
from dscen.engine.panel.outlying import Outlying, _watch
from dscen.numerics import rows as gathered
from dscen.numerics.compiled import DeferredJit, compiled, when_compiling
from dscen.numerics.moments import monomials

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


@pytest.mark.slow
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


def test_only_the_first_loop_that_is_not_cached_is_announced():
    told = []
    with when_compiling(lambda: told.append("first")):
        is_cached(), compiled(double)(1.5)
    with when_compiling(lambda: told.append("later")):
        is_cached()
    assert told == ["first"]


def test_a_deferred_loop_is_compiled_once_it_has_had_many_values():
    loop = compiled(double)
    deferred = DeferredJit(loop)
    assert (deferred.for_values(100_000)(21), loop.signatures) == (42, [])
    assert deferred.for_values(100_000) is loop


@pytest.mark.parametrize("seed", range(4))
def test_numpy_gives_the_bits_of_the_loops_that_it_stands_in_for(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    points = rng.standard_t(1, (300, seed + 1)) * 10.0 ** rng.choice([0, 0, 200], (300, 1))
    offsets = np.cumsum(rng.integers(1, 9, 300)) if seed % 2 else None

    def results(n_given):
        for loop in (monomials._FILL, gathered._HASH, gathered._DRAW):
            monkeypatch.setattr(loop, "_n_values", n_given)
            assert hasattr(loop.for_values(0), "py_func") == (n_given > 0)
        drawn = gathered.draw_above(3.0, np.abs(points[:, 0]), 2**40, offsets, 2**64 - 1 - seed)
        return monomials.vandermonde(points, 3), gathered.content_hashes(points), *drawn

    for in_numpy, in_loops in zip(results(0), results(2**30), strict=True):
        np.testing.assert_array_equal(in_numpy, in_loops)


@pytest.mark.parametrize("seed", range(4))
def test_python_finds_the_outlying_values_that_compiled_code_does(seed):
    rng = np.random.default_rng(seed)
    rows = rng.standard_t(2, (700, 3)).round(seed)
    rows.flat[rng.integers(0, rows.size, 9)] = rng.choice([-999, 1e308, np.nan, -np.inf], 9)
    rows.flags.writeable = False
    slow, fast = Outlying.among(3).state, Outlying.among(3).state
    assert DeferredJit(_watch).interpreted(rows, slow) == _watch(rows, fast)
    assert np.array_equal(slow, fast)
