import pytest


@pytest.fixture
def small_tasks(monkeypatch):
    """One task for each block, and at most five legs, so that a few rows make a deep tree."""
    monkeypatch.setattr(
        "dscen.engine.runner.task_spans",
        lambda source, **_: [(i, i + 1) for i in range(len(source.bounds) - 1)],
    )
    monkeypatch.setattr("dscen.engine.tasks.LEGS", 5)
