from collections import Counter

import pytest

from dscen.io import Location, layout
from dscen.sources.cubes import blocks


@pytest.fixture
def small_cubes(monkeypatch):
    """Small cubes are cut as large ones are."""
    monkeypatch.setattr(blocks, "rows_per_block", lambda width: 8)
    monkeypatch.setattr(blocks, "LARGEST_BLOCK_BYTES", 512)


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(layout, "BLOCK_BYTES", 1)


@pytest.fixture
def reads(monkeypatch):
    """Counts the requests for each file from now on, by path and first byte."""
    counts, read = Counter(), Location.read

    def counted(self, key="", start=0, length=None):
        counts[(self / key).url, start] += 1
        return read(self, key, start, length)

    monkeypatch.setattr(Location, "read", counted)
    return counts
