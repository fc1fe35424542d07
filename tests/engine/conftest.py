import pytest


@pytest.fixture
def deep_trees(monkeypatch):
    """Only hundreds of millions of rows would otherwise make trees of several tasks."""
    monkeypatch.setattr("dscen.engine.tasks.TREES", 2)
