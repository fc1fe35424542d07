"""dscen uses private parts of Numba for speed, and works without them."""

import json
import subprocess
import sys

import numpy as np
import pytest

import dscen
from dscen.numerics import compiled


def test_numba_still_has_every_private_name():
    from dscen.numerics import numba_internals  # Its error names what has gone.

    assert compiled.USES_NUMBA_INTERNALS
    loop = compiled.inner(lambda x: 2 * x)
    loop.compile("int64(int64)")
    library = loop.overloads[loop.signatures[0]].library
    assert isinstance(library, numba_internals._Library)
    assert library._codegen._data_layout
    assert library._final_module


WITHOUT_A_NAME = """
import json, numba, numpy as np
numba.njit(lambda: 0)()  # Numba has then imported all that it needs of itself.
del numba.core.caching.NullCache
import dscen
from dscen.numerics import compiled

rows = np.random.default_rng(0).standard_t(5, (70_000, 3))
found = dscen.extract(rows, tails=False)
tail_error = dscen.check(dscen.Scenarios(points=rows[:9], weights=np.ones(9) / 9), rows).long_short
squares = found.weights @ found.points**2
print(json.dumps([compiled.USES_NUMBA_INTERNALS, squares.tolist(), tail_error.median]))
"""


@pytest.mark.slow
def test_plain_njit_gives_the_same_results_where_a_private_name_has_gone():
    run = subprocess.run([sys.executable, "-c", WITHOUT_A_NAME], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    uses_internals, squares, tail_error = json.loads(run.stdout)
    assert not uses_internals
    assert "more slowly" in run.stderr and "NullCache" in run.stderr
    rows = np.random.default_rng(0).standard_t(5, (70_000, 3))
    assert squares == pytest.approx((rows**2).mean(axis=0), rel=1e-10)
    usual = dscen.check(dscen.Scenarios(points=rows[:9], weights=np.ones(9) / 9), rows)
    assert tail_error == pytest.approx(usual.long_short.median)
