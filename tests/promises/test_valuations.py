"""Valuations that were paid for must outlast every release.

`valuations-3/` is the checkpoint of `evaluate(ROWS, loss, levels=0.9, budget=100)`, in format 3.
"""

import shutil
from pathlib import Path

import numpy as np
import pytest

import dscen

ROWS = np.arange(1.0, 1001.0)[:, None] * [37, 101] % [1009, 997]


def loss(x):
    return np.maximum(x[:, 0] - x[:, 1], 0)


def test_saved_valuations_are_all_reused(tmp_path):
    folder = shutil.copytree(Path(__file__).parent / "valuations-3", tmp_path / "state")
    asked = []

    def counted(x):
        asked.extend(x)
        return loss(x)

    found = dscen.evaluate(ROWS, counted, levels=0.9, budget=100, checkpoint=folder)
    assert len(asked) == 3  # They show that this function gives the saved losses.
    assert len(found.valued) == 100
    np.testing.assert_array_equal(found.valued["loss"], loss(ROWS)[found.valued["row"]])
    assert found.cvar[0, 0] == pytest.approx(np.sort(loss(ROWS))[-100:].mean(), rel=0.01)
