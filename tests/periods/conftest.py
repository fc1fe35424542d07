import numpy as np
import pytest

from tests.cli.conftest import command as command
from workflows.studies.climates import climate


@pytest.fixture(scope="session")
def hours():
    """120 days of demand, wind and solar, from New Year 2030."""
    return climate(7, 120 / 365)


@pytest.fixture(scope="session")
def assert_sound():
    """Checks what `Periods` promises, against the panel's values with NaN for dropped rows."""

    def check(found, values, *, exact=True):
        values, total = np.asarray(values, float), len(found.assignment)
        rows = found.to_scenarios().rows.reshape(found.paths.shape[:2])
        assert np.array_equal(found.paths, values[rows])
        assert (np.diff(rows) == 1).all()
        assert (np.diff(found.positions) > 0).all()
        assert found.weights.sum() == pytest.approx(1, abs=1e-12)
        assert found.weights.min() >= 1 / total
        assert np.array_equal(found.assignment[found.positions], np.arange(len(found)))
        assert np.abs(found.counts - found.weights * total).max() <= 1
        used = values[np.isfinite(values).all(axis=1)]
        gaps = np.abs(found.weights @ (found.paths - used.mean(axis=0)).mean(axis=1))
        is_exact = (gaps <= 1e-10 * used.std(axis=0) + 1e-14 * np.abs(used).max(axis=0)).all()
        assert found.exact == is_exact
        assert exact is None or is_exact == exact

    return check
