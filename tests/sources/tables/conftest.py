import warnings
from types import SimpleNamespace

import numpy as np
import pytest

import dscen
from dscen.sources.tables import chunks, files, outline


@pytest.fixture(scope="session")
def read():
    """Opens a source and reads all of it. Any warning is collected in `warnings`."""

    def read(source, **options):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            panel = (
                source if isinstance(source, dscen.Panel) else dscen.open_panel(source, **options)
            )
        kept = np.delete(np.arange(panel.n_rows), panel.source.left_out)
        part = panel.source.blocks(0, panel.n_blocks)
        blocks = list(part.compute() if hasattr(part, "dask") else part)
        return SimpleNamespace(
            source=panel.source,
            variables=list(panel.variables),
            blocks=blocks,
            values=np.concatenate(blocks)[kept],
            labels=panel.source.labels(kept).to_dict("list"),
            notes=" ".join(panel.source.notes),
            warnings=" ".join(str(w.message) for w in caught if w.category is dscen.DscenWarning),
        )

    return read


@pytest.fixture
def write(tmp_path):
    def write(content, name="table.csv"):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.fixture
def large(monkeypatch):
    """Makes a file of some kilobytes take the path of one of many gigabytes."""
    monkeypatch.setattr(files, "CHUNK_BYTES", 4096)
    monkeypatch.setattr(outline, "_SAMPLE_BYTES", 64)
    monkeypatch.setattr(chunks, "MEMORY_BYTES", 4096)
