import json
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest

from dscen.cli import main


@dataclass
class Run:
    status: int
    out: str
    err: str

    def facts(self):
        assert self.status == 0, self.err
        return json.loads(self.out)


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    """Runs `dscen` in this process, in an empty folder. A string is split at its spaces."""
    monkeypatch.chdir(tmp_path)

    def run(line, *more):
        try:
            status = main([*line.split(), *map(str, more)])
        except SystemExit as stop:
            status = stop.code
        return Run(status, *capsys.readouterr())

    return run


@pytest.fixture
def table(tmp_path):
    """The frame that is in data.csv."""
    frame = pd.DataFrame(
        np.random.default_rng(0).normal(size=(300, 3)).round(4), columns=["a", "b", "Größe, €"]
    )
    frame.insert(0, "date", pd.date_range("2020-01-01", periods=300))
    frame.to_csv(tmp_path / "data.csv", index=False)
    return frame
