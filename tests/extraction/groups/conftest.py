import numpy as np
import pandas as pd
import pytest


@pytest.fixture
def small_blocks(monkeypatch):
    """Blocks of 256 rows, and short samples, so that a small panel behaves like a long one."""
    monkeypatch.setattr("dscen.io.layout.BLOCK_BYTES", 1)
    monkeypatch.setattr("dscen.engine.passes.scan_statistic.SAMPLE_VALUES", 8_000)


@pytest.fixture
def table():
    """Three zones of unlike sizes, places and scales, over two years."""
    rng = np.random.default_rng(0)
    codes = rng.choice(3, 3000, p=[0.6, 0.3, 0.1])
    values = rng.standard_t(6, (3000, 3)) * (1 + 3 * codes[:, None]) + 10 * codes[:, None]
    frame = pd.DataFrame(values, columns=["a", "b", "c"])
    frame.insert(0, "zone", np.array(["north", "south", "west"])[codes])
    frame.insert(0, "date", pd.date_range("2020-01-01", periods=3000, freq="6h"))
    return frame
