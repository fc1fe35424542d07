"""From the path or URL of a table to a source of rows."""

import os
from collections.abc import Sequence
from typing import Any

import fsspec
import pyarrow.csv

from dscen.panel.source import Source
from dscen.tables.options import TableOptions


def is_table(source: Any) -> bool:
    """Whether `open_table` is the reader for this source."""
    return isinstance(source, str | os.PathLike) and os.fspath(source).endswith(".csv")


def open_table(
    source: Any,
    *,
    variables: Sequence[str] | None = None,
    index: Sequence[str] | None = None,
    row_weights: Any = None,
    options: TableOptions | None = None,
) -> Source:
    """Open a table."""
    from dscen.panel.frames import FrameSource

    name = os.fspath(source)
    (options or TableOptions()).refuse_all_but((), name)
    with fsspec.open(name) as file:
        frame = pyarrow.csv.read_csv(file).to_pandas()
    return FrameSource(frame, variables=variables, index=index, row_weights=row_weights, name=name)
