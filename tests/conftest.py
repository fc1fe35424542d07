from pathlib import Path

import dask
import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

REAL_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


@pytest.fixture(autouse=True)
def synchronous_scheduler():
    with dask.config.set(scheduler="synchronous"):
        yield


@pytest.fixture(scope="session")
def real_file():
    """Finds a real panel by name. Their licences keep them out of the repository."""

    def find(name):
        if not (REAL_DATA / name).exists():
            pytest.skip(f"the real panel {name} is not distributed with dscen")
        return REAL_DATA / name

    return find
