import pytest


@pytest.fixture
def small_tasks(monkeypatch):
    """One task for each block, and at most five trees, so that a few rows make a deep tree."""
    monkeypatch.setattr(
        "dscen.engine.runner.cut_tasks",
        lambda source: [range(i, i + 1) for i in range(len(source.bounds) - 1)],
    )
    monkeypatch.setattr("dscen.engine.tasks.TREES", 5)
